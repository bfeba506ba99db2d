//! The identifier of a stream entry.

use std::fmt;

/// A time in milliseconds and a sequence number within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    /// The first part.
    pub time_ms: u64,
    /// The second part.
    pub sequence: u64,
}

impl StreamId {
    /// `0-0`, which no entry has.
    pub const MIN: Self = Self { time_ms: 0, sequence: 0 };
    /// The greatest identifier.
    pub const MAX: Self = Self { time_ms: u64::MAX, sequence: u64::MAX };

    /// The identifier right after this one.
    pub fn next(self) -> Option<Self> {
        self.to_number().checked_add(1).map(Self::from_number)
    }

    /// The identifier right before this one.
    pub fn previous(self) -> Option<Self> {
        self.to_number().checked_sub(1).map(Self::from_number)
    }

    /// Both parts as one number that sorts the same way.
    pub fn to_number(self) -> u128 {
        u128::from(self.time_ms) << 64 | u128::from(self.sequence)
    }

    /// The inverse of [`Self::to_number`].
    pub fn from_number(number: u128) -> Self {
        Self { time_ms: (number >> 64) as u64, sequence: number as u64 }
    }

    /// The identifier as clients see it.
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [0; 41], length: 0 };
        let (mut time, mut sequence) = (itoa::Buffer::new(), itoa::Buffer::new());
        for part in [time.format(self.time_ms), "-", sequence.format(self.sequence)] {
            text.bytes[text.length..][..part.len()].copy_from_slice(part.as_bytes());
            text.length += part.len();
        }
        text
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.time_ms, self.sequence)
    }
}

/// An identifier written out, without an allocation.
pub struct IdText {
    bytes: [u8; 41],
    length: usize,
}

impl std::ops::Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}
