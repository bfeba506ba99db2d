//! `bit`: operations on signed 32-bit integers.

use super::Functions;
use crate::vm::{Failure, Returns, Stack};

pub(super) const FUNCTIONS: Functions = &[
    ("tobit", |stack| result(stack, argument(stack, 1)?)),
    ("bnot", |stack| result(stack, !argument(stack, 1)?)),
    ("bswap", |stack| result(stack, argument(stack, 1)?.swap_bytes())),
    ("band", |stack| fold(stack, |left, right| left & right)),
    ("bor", |stack| fold(stack, |left, right| left | right)),
    ("bxor", |stack| fold(stack, |left, right| left ^ right)),
    ("lshift", |stack| shift(stack, u32::wrapping_shl)),
    ("rshift", |stack| shift(stack, u32::wrapping_shr)),
    ("arshift", |stack| shift(stack, |bits, places| (bits as i32).wrapping_shr(places) as u32)),
    ("rol", |stack| shift(stack, u32::rotate_left)),
    ("ror", |stack| shift(stack, u32::rotate_right)),
    ("tohex", tohex),
];

fn argument(stack: Stack, position: i32) -> Result<u32, Failure> {
    // The sum's last binary place is worth 1, so its low bits are the rounded number modulo 2^32.
    const ALIGNER: f64 = (3_u64 << 51) as f64;
    Ok((stack.number_argument(position)? + ALIGNER).to_bits() as u32)
}

fn result(stack: Stack, bits: u32) -> Returns {
    stack.push_number(bits as i32);
    Ok(1)
}

fn fold(stack: Stack, combine: fn(u32, u32) -> u32) -> Returns {
    let mut bits = argument(stack, 1)?;
    for position in (2..=stack.top()).rev() {
        bits = combine(bits, argument(stack, position)?);
    }
    result(stack, bits)
}

fn shift(stack: Stack, operation: fn(u32, u32) -> u32) -> Returns {
    result(stack, operation(argument(stack, 1)?, argument(stack, 2)?))
}

/// The second argument is the number of digits, negative for upper case.
fn tohex(stack: Stack) -> Returns {
    let bits = argument(stack, 1)?;
    let width = if stack.top() < 2 { 8 } else { argument(stack, 2)? as i32 };
    let digits = if width < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    stack.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
