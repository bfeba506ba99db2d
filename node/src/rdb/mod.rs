//! Redis's RDB format: snapshot files and DUMP payloads.
//!
//! Reading takes every encoding of Redis 6.2 to 7.2. Writing keeps to what Redis 7.0 loads. Input is never
//! trusted: damage is an [`Error`] with its offset, and memory is allocated only for bytes that arrived.

mod decode;
mod encode;
mod error;
mod legacy;
mod lzf;
mod payload;
mod reader;
mod sink;
mod source;
mod stream;
#[cfg(test)]
mod tests;
mod writer;

pub use payload::{
    PayloadError, dump, dump_functions, is_newer_than_written, restore, restore_functions, with_footer,
};
pub use reader::{Reader, Record};
pub use writer::Writer;

const MAGIC: &[u8; 5] = b"REDIS";
/// The format of Redis 7.0.
const WRITTEN_VERSION: u16 = 10;
/// The format of Redis 7.2.
const NEWEST_READ_VERSION: u16 = 11;

static CHECKSUM: crc::Crc<u64, crc::Table<16>> = crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);
type Digest = crc::Digest<'static, u64, crc::Table<16>>;

/// What a snapshot records about a key beside its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyMetadata {
    /// The key's deadline in Unix time.
    pub expires_at_ms: Option<i64>,
    /// The time since its last use, kept under LRU eviction.
    pub idle_seconds: Option<u64>,
    /// Its logarithmic use counter, kept under LFU eviction.
    pub frequency: Option<u8>,
}

/// The bytes that announce a value's type and encoding.
mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_DRAFT: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTEGERS: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;

    /// Within [`LIST_LISTPACKS`]: a chunk that is one bare element.
    pub const PLAIN_CHUNK: u64 = 1;
    /// Within [`LIST_LISTPACKS`]: a chunk that is a listpack.
    pub const PACKED_CHUNK: u64 = 2;
}

/// The bytes that announce a record other than a key.
mod opcode {
    pub const FUNCTION: u8 = 245;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DATABASE_SIZE: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The first bytes of lengths and strings that are not a short length.
mod prefix {
    pub const LENGTH_14_BITS: u8 = 0x40;
    pub const LENGTH_32_BITS: u8 = 0x80;
    pub const LENGTH_64_BITS: u8 = 0x81;
    pub const INTEGER_8_BITS: u8 = 0xC0;
    pub const INTEGER_16_BITS: u8 = 0xC1;
    pub const INTEGER_32_BITS: u8 = 0xC2;
    pub const COMPRESSED: u8 = 0xC3;
}
