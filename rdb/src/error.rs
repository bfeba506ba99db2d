//! Why RDB data cannot be read or converted, and where.

use std::io;

/// A damaged length can make a key of megabytes, so messages quote only this much.
const QUOTED_KEY_MAX_BYTES: usize = 128;

pub type Result<T> = std::result::Result<T, Error>;

/// A failure to read, with its place.
#[derive(Debug, thiserror::Error)]
#[error("{cause} at byte {offset}{}", in_key(key.as_deref()))]
pub struct Error {
    pub cause: Cause,
    offset: u64,
    key: Option<Box<[u8]>>,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("the data ends early")]
    Truncated,
    #[error("reading failed ({0})")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(&'static str),
    #[error("RDB version {0}, which is neither one of Redis up to 8.8 nor that of Valkey 9,")]
    Version(u16),
    #[error("value type {0}, which Slotway does not know,")]
    UnknownType(u8),
    #[error("data of a module, which only a server with that module can load,")]
    Module,
    #[error("wrong checksum ({stored:016x} stored, {computed:016x} computed)")]
    Checksum { stored: u64, computed: u64 },
    /// The data is sound, and whoever is to take it has no place for this.
    #[error("{0}, which the receiving server cannot hold,")]
    Unrepresentable(&'static str),
}

fn in_key(key: Option<&[u8]>) -> String {
    key.map(|key| format!(", in the key \"{}\"", key.escape_ascii())).unwrap_or_default()
}

impl Error {
    pub(crate) fn new(offset: u64, cause: Cause) -> Self {
        Self { offset, cause, key: None }
    }

    pub fn without_key(self) -> Self {
        Self { key: None, ..self }
    }

    pub fn in_key(self, key: &[u8]) -> Self {
        Self { key: Some(key[..key.len().min(QUOTED_KEY_MAX_BYTES)].into()), ..self }
    }
}
