//! LZF, the compression of strings in RDB files.
//!
//! The `lzf` crate clears half a megabyte for every string it compresses and allocates whatever size the
//! input claims, which rules it out for millions of short strings and for untrusted payloads.
//!
//! A control byte below 32 announces that many literal bytes and one more. Otherwise its top three bits,
//! plus another byte if they are all set, give a match's length less two; its low five bits and the
//! following byte give the distance less one.

pub const LITERAL_RUN_MAX: usize = 32;
const MATCH_MIN_BYTES: usize = 3;
const MATCH_MAX_BYTES: usize = 264;
pub const DISTANCE_MAX: usize = 8192;
const LONG_MATCH: usize = 7;

/// Compresses strings, reusing its memory from one to the next.
#[derive(Default)]
pub struct Compressor {
    /// By the hash of three bytes, where they were last seen. A wrong position only misses a match.
    positions: Vec<u32>,
    output: Vec<u8>,
}

impl Compressor {
    /// The compressed form of `input`, if that is worth its header.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        let table_bits = input.len().clamp(64, DISTANCE_MAX).ilog2() + 1;
        self.positions.clear();
        self.positions.resize(1 << table_bits, 0);
        self.output.clear();
        let (mut at, mut literal_start) = (1, 0);
        while let Some(&[first, second, third]) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let slot =
                u32::from_le_bytes([first, second, third, 0]).wrapping_mul(0x9E37_79B1) >> (32 - table_bits);
            let seen = std::mem::replace(&mut self.positions[slot as usize], at as u32) as usize;
            let pairs = input[at..].iter().zip(&input[seen..]).take(MATCH_MAX_BYTES);
            let length = if at - seen > DISTANCE_MAX { 0 } else { pairs.take_while(|(a, b)| a == b).count() };
            if length < MATCH_MIN_BYTES {
                // The longer nothing matches the faster we skip, so random data costs little.
                at += 1 + (at - literal_start) / 256;
                continue;
            }
            self.literals(&input[literal_start..at]);
            self.reference(at - seen - 1, length - 2);
            at += length;
            literal_start = at;
        }
        if self.output.len() + (input.len() - literal_start) + 4 >= input.len() {
            return None;
        }
        self.literals(&input[literal_start..]);
        (self.output.len() + 4 < input.len()).then_some(&self.output)
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(LITERAL_RUN_MAX) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    fn reference(&mut self, distance: usize, length: usize) {
        self.output.push((length.min(LONG_MATCH) << 5 | distance >> 8) as u8);
        if length >= LONG_MATCH {
            self.output.push((length - LONG_MATCH) as u8);
        }
        self.output.push(distance as u8);
    }
}

/// Expands `input` onto the end of `output`. Returns `None` unless that gives exactly `length_bytes`.
pub fn decompress(mut input: &[u8], length_bytes: u64, output: &mut Vec<u8>) -> Option<()> {
    let first = output.len();
    while !input.is_empty() {
        expand_one(&mut input, output, first)?;
        if (output.len() - first) as u64 > length_bytes {
            return None;
        }
    }
    ((output.len() - first) as u64 == length_bytes).then_some(())
}

/// Expands one literal run or match. The string starts at `first` in `output`.
#[inline]
pub fn expand_one(input: &mut &[u8], output: &mut Vec<u8>, first: usize) -> Option<()> {
    let control = usize::from(*input.split_off_first()?);
    if control < LITERAL_RUN_MAX {
        output.extend_from_slice(input.split_off(..=control)?);
    } else {
        let extra = if control >> 5 == LONG_MATCH { usize::from(*input.split_off_first()?) } else { 0 };
        let distance = ((control & 0x1F) << 8 | usize::from(*input.split_off_first()?)) + 1;
        let start = output.len().checked_sub(distance).filter(|&start| start >= first)?;
        let end = output.len() + (control >> 5) + extra + 2;
        // A match may overlap its own output, which then repeats.
        while output.len() < end {
            output.extend_from_within(start..output.len().min(start + end - output.len()));
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compression_is_reversible_and_declines_noise() {
        for mut rng in (0..60).map(fastrand::Rng::with_seed) {
            let (mut compressor, mut expanded) = (Compressor::default(), b"earlier".to_vec());
            let noise = Vec::from_iter((0..rng.usize(40..9000)).map(|_| rng.u8(..)));
            assert_eq!(compressor.compress(&noise), None);
            let words = (0..rng.usize(100..2000)).map(|_| noise[..rng.usize(..40)].repeat(rng.usize(..20)));
            let input = Vec::from_iter(words.flatten());
            let compressed = compressor.compress(&input).unwrap();
            assert_eq!(decompress(compressed, input.len() as u64, &mut expanded), Some(()));
            assert_eq!(expanded, [b"earlier", &input[..]].concat());
            assert_eq!(decompress(compressed, input.len() as u64 - 1, &mut Vec::new()), None);
        }
        assert_eq!(decompress(b"\x20\x00", 3, &mut b"earlier".to_vec()), None);
    }
}
