//! The sparse encoding: runs of equal registers.
//!
//! `00llllll` is up to 64 zeros, `01llllll llllllll` up to 16,384, and `1vvvvvll` up to four registers of
//! a value up to 32. Lengths and values are stored less one.

use super::{Corrupt, HEADER_BYTES, Registers};

const SHORT_ZEROS_MAX: usize = 64;
const LONG_ZEROS_FLAG: u8 = 0x40;
const VALUES_FLAG: u8 = 0x80;
const VALUE_MAX: u8 = 32;
const VALUES_MAX: usize = 4;

/// After a change, Redis tries this many steps at joining runs. Doing the same keeps the bytes equal.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    length: usize,
    size_bytes: usize,
}

/// What an attempt to raise a register did.
pub enum Raised {
    Yes,
    /// It was high enough already.
    No,
    /// The value or the result is too large for this encoding.
    NeedsDense,
}

fn decode(bytes: &[u8]) -> Option<Run> {
    let first = *bytes.first()?;
    let (value, stored_length, size_bytes) = match first {
        ..LONG_ZEROS_FLAG => (0, first.into(), 1),
        LONG_ZEROS_FLAG..VALUES_FLAG => (0, u16::from_be_bytes([first & 0x3F, *bytes.get(1)?]), 2),
        VALUES_FLAG.. => ((first >> 2 & 0x1F) + 1, (first & 3).into(), 1),
    };
    Some(Run { value, length: usize::from(stored_length) + 1, size_bytes })
}

fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || decode(body).inspect(|run| body = &body[run.size_bytes..]))
}

fn values_byte(value: u8, length: usize) -> u8 {
    VALUES_FLAG | (value - 1) << 2 | (length - 1) as u8
}

pub fn append_zeros(bytes: &mut Vec<u8>, length: usize) {
    match length {
        0 => {}
        1..=SHORT_ZEROS_MAX => bytes.push(length as u8 - 1),
        _ => bytes.extend([LONG_ZEROS_FLAG | ((length - 1) >> 8) as u8, (length - 1) as u8]),
    }
}

pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result<(), Corrupt> {
    let (mut rest, mut size_bytes) = (&mut registers[..], 0);
    for run in runs(body) {
        let covered = rest.split_off_mut(..run.length).ok_or(Corrupt)?;
        if run.value > 0 {
            covered.iter_mut().for_each(|register| *register = run.value.max(*register));
        }
        size_bytes += run.size_bytes;
    }
    if rest.is_empty() && size_bytes == body.len() { Ok(()) } else { Err(Corrupt) }
}

pub fn describe(body: &[u8]) -> String {
    let describe = |run: Run| match (run.value, run.size_bytes) {
        (0, 1) => format!("z:{}", run.length),
        (0, _) => format!("Z:{}", run.length),
        (value, _) => format!("v:{value},{}", run.length),
    };
    runs(body).map(describe).collect::<Vec<_>>().join(" ")
}

/// Raises one register of the whole string `bytes`, which may grow to `max_bytes`.
pub fn raise(bytes: &mut Vec<u8>, index: usize, value: u8, max_bytes: usize) -> Result<Raised, Corrupt> {
    if value > VALUE_MAX {
        return Ok(Raised::NeedsDense);
    }
    let (mut previous_offset, mut offset, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
    let run = loop {
        let run = decode(&bytes[offset..]).ok_or(Corrupt)?;
        if before < run.length {
            break run;
        }
        (previous_offset, offset, before) = (offset, offset + run.size_bytes, before - run.length);
    };
    if run.value >= value {
        return Ok(Raised::No);
    }
    let mut pieces = Vec::with_capacity(5);
    for (value, length) in [(run.value, before), (value, 1), (run.value, run.length - before - 1)] {
        match value {
            0 => append_zeros(&mut pieces, length),
            _ => pieces.extend((length > 0).then(|| values_byte(value, length))),
        }
    }
    if pieces.len() > run.size_bytes && bytes.len() + pieces.len() - run.size_bytes > max_bytes {
        return Ok(Raised::NeedsDense);
    }
    bytes.splice(offset..offset + run.size_bytes, pieces);
    join_runs(bytes, previous_offset);
    Ok(Raised::Yes)
}

fn join_runs(bytes: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = decode(&bytes[offset..]) else { return };
        match decode(&bytes[offset + run.size_bytes..]) {
            Some(next)
                if run.value > 0 && next.value == run.value && run.length + next.length <= VALUES_MAX =>
            {
                bytes.remove(offset);
                bytes[offset] = values_byte(run.value, run.length + next.length);
            }
            _ => offset += run.size_bytes,
        }
    }
}
