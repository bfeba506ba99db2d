//! BITFIELD: integers of any width at any bit offset of a string.

use slotway_protocol::number::parse_i64;

use super::bitmaps;
use super::common::Change;
use crate::commands::prelude::*;
use crate::value::Blob;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

#[derive(Clone, Copy)]
struct Field {
    offset_bits: usize,
    width_bits: usize,
    signed: bool,
}

impl Field {
    fn parse(context: &Context, kind: &[u8], offset: &[u8]) -> Outcome<Self> {
        let (signed, width_bits) = match kind.split_first().map(|(&sign, width)| (sign, parse_i64(width))) {
            Some((b'i', Some(width_bits @ 1..=64))) => (true, width_bits as usize),
            Some((b'u', Some(width_bits @ 1..=63))) => (false, width_bits as usize),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. \
                     Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let (offset, unit_bits) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, width_bits));
        Ok(Self { offset_bits: bitmaps::parse_offset(context, offset, unit_bits)?, width_bits, signed })
    }

    fn end_bytes(self) -> usize {
        (self.offset_bits + self.width_bits).div_ceil(8)
    }

    /// The bytes that the field touches, as the top of one number. What lies beyond the string is zero.
    fn window(self, bytes: &[u8]) -> u128 {
        let present = bytes.get(self.offset_bits / 8..self.end_bytes().min(bytes.len())).unwrap_or_default();
        let mut window = [0; 16];
        window[..present.len()].copy_from_slice(present);
        u128::from_be_bytes(window)
    }

    /// How far the field's lowest bit is from the window's.
    fn shift(self) -> usize {
        128 - self.offset_bits % 8 - self.width_bits
    }

    /// Keeps as many low bits of `number` as the field has.
    fn wrap(self, number: i128) -> i64 {
        let unused_bits = 128 - self.width_bits;
        let top = number << unused_bits;
        if self.signed { (top >> unused_bits) as i64 } else { (top as u128 >> unused_bits) as i64 }
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap((self.window(bytes) >> self.shift()) as i128)
    }

    fn write(self, bytes: &mut [u8], number: i64) {
        let mask = ((1 << self.width_bits) - 1) << self.shift();
        let window = self.window(bytes) & !mask | (number as u128) << self.shift() & mask;
        let target = &mut bytes[self.offset_bits / 8..self.end_bytes()];
        target.copy_from_slice(&window.to_be_bytes()[..target.len()]);
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let most = (1 << (self.width_bits - usize::from(self.signed))) - 1;
        let least = if self.signed { -most - 1 } else { 0 };
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(least, most) as i64),
            Overflow::Fail => (least..=most).contains(&number).then_some(number as i64),
        }
    }
}

fn parse_steps(context: &Context, request: Request) -> Outcome<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    let mut options = Options::new(request, 2);
    while let Some(word) = options.next() {
        if parse::is(word, "overflow") {
            let modes = [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
            overflow = parse::choice(options.value()?, &modes)
                .ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))?;
            continue;
        }
        let arity = parse::choice(word, &[("get", 2), ("set", 3), ("incrby", 3)]);
        let arity = arity.filter(|&arity| arity <= options.remaining()).ok_or(Error::SYNTAX)?;
        let field = Field::parse(context, options.value()?, options.value()?)?;
        let action = match arity {
            2 => Action::Get,
            _ if parse::is(word, "set") => Action::Set(parse::integer(options.value()?)?, overflow),
            _ => Action::Increment(parse::integer(options.value()?)?, overflow),
        };
        steps.push((field, action));
    }
    Ok(steps)
}

pub fn bitfield(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, steps) = (request.arg(1), parse_steps(context, request)?);
    reply.array(steps.len());
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let Some(length_bytes) = writes.map(|(field, _)| field.end_bytes()).max() else {
        let bytes = context.read::<Blob>(key)?.map_or(&[][..], |string| string);
        steps.iter().for_each(|(field, _)| reply.integer(field.read(bytes)));
        return Ok(());
    };
    if context.command().id == CommandId::BitfieldRo {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let (bytes, grew) = bitmaps::grown(context, key, length_bytes)?;
    let changed_count =
        steps.into_iter().filter(|&(field, action)| perform(field, action, bytes, reply)).count();
    Change::of(changed_count.max(grew.into())).record(context, key, Events::STRING, "setbit");
    Ok(())
}

/// Answers one step and says whether it changed a bit.
fn perform(field: Field, action: Action, bytes: &mut [u8], reply: &mut Reply) -> bool {
    let old = field.read(bytes);
    let new = match action {
        Action::Get => Some(old),
        // Redis takes a negative number for an unsigned field as a huge one, so it saturates upwards.
        Action::Set(number, overflow) if !field.signed => field.fit((number as u64).into(), overflow),
        Action::Set(number, overflow) => field.fit(number.into(), overflow),
        Action::Increment(increment, overflow) => {
            field.fit(i128::from(old) + i128::from(increment), overflow)
        }
    };
    let Some(new) = new else {
        reply.null();
        return false;
    };
    reply.integer(if matches!(action, Action::Set(..)) { old } else { new });
    if new != old {
        field.write(bytes, new);
    }
    new != old
}
