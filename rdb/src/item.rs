//! The elements of Redis's packed layouts.

use slotway_protocol::number::parse_i64;

/// An element in stored form. Text that is the canonical form of an integer is kept as that integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// Any other text.
    Bytes(&'a [u8]),
    /// An integer.
    Integer(i64),
}

impl<'a> Item<'a> {
    /// The stored form of `bytes`.
    #[inline]
    pub fn of(bytes: &'a [u8]) -> Self {
        parse_i64(bytes).map_or(Self::Bytes(bytes), Self::Integer)
    }

    /// The integer, if this is one in either form.
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => parse_i64(bytes),
            Self::Integer(number) => Some(number),
        }
    }
}

/// Reads a little-endian two's-complement integer of one to eight bytes.
#[inline]
pub fn read_signed(bytes: &[u8]) -> i64 {
    let (&top, rest) = bytes.split_last().expect("an integer has at least one byte");
    rest.iter().rev().fold(i64::from(top as i8), |number, &byte| number << 8 | i64::from(byte))
}

/// The fewest bytes that hold `number` in two's complement.
#[inline]
pub fn signed_width_bytes(number: i64) -> usize {
    let magnitude = if number < 0 { !number } else { number };
    (65 - magnitude.leading_zeros() as usize).div_ceil(8)
}
