//! Why an RDB file cannot be read, and where.

use std::io;

use super::NEWEST_READ_VERSION;

/// A failure to read, with its place.
#[derive(Debug, thiserror::Error)]
#[error("{cause} at byte {offset}{}", in_key(key.as_deref()))]
pub struct Error {
    pub(super) offset: u64,
    pub(super) cause: Cause,
    pub(super) key: Option<Box<[u8]>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("the data ends early")]
    Truncated,
    #[error("reading failed ({0})")]
    Io(io::Error),
    #[error("{0}")]
    Damaged(&'static str),
    #[error("RDB version {0}, where this server reads 1 to {NEWEST_READ_VERSION} (Redis 7.2),")]
    Version(u16),
    #[error("unknown value type {0}")]
    UnknownType(u8),
    #[error("data of a Redis module, which this server cannot load,")]
    Module,
    #[error("wrong checksum ({stored:016x} stored, {computed:016x} computed)")]
    Checksum { stored: u64, computed: u64 },
}

/// A damaged length can make a key of megabytes, so messages quote only this much.
pub(super) const QUOTED_KEY_MAX_BYTES: usize = 128;

fn in_key(key: Option<&[u8]>) -> String {
    key.map(|key| format!(", in the key \"{}\"", key.escape_ascii())).unwrap_or_default()
}

impl Error {
    pub(super) fn new(offset: u64, cause: Cause) -> Self {
        Self { offset, cause, key: None }
    }

    /// Whether the input merely stopped, with nothing wrong before that.
    #[cfg(test)]
    pub fn is_truncated(&self) -> bool {
        matches!(self.cause, Cause::Truncated)
    }
}
