//! Redis's RDB format, of snapshot files and DUMP payloads, from the oldest encodings to those of Redis 8.8 and Valkey 9.
//!
//! A collection is read in pieces, so the reader needs little memory however large it is. Input is never trusted: damage
//! is an [`Error`] with its offset, and memory is allocated only for bytes that arrived.

mod collection;
mod convert;
mod error;
mod file;
mod format;
mod item;
mod legacy;
pub mod listpack;
mod lzf;
pub mod payload;
mod sink;
mod source;
pub mod stream;
mod summary;

pub use collection::{Piece, read_collection};
pub use convert::convert;
pub use error::{Cause, Error, Result};
pub use file::{Entry, FileReader, KeyMetadata};
pub use format::{Kind, Type, Version, kind, opcode, prefix};
pub use item::{Item, read_signed, signed_width_bytes};
pub use sink::Sink;
pub use source::Source;
pub use summary::Summary;
