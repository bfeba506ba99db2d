//! The format's versions and its fixed bytes.

use crate::error::Cause;

pub(crate) static CHECKSUM: crc::Crc<u64, crc::Table<16>> =
    crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);
pub(crate) type Digest = crc::Digest<'static, u64, crc::Table<16>>;

/// Redis and Valkey share the versions up to 11, and neither reads the other's later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub u16);

impl Version {
    pub const REDIS_6: Self = Self(9);
    pub const REDIS_7: Self = Self(10);
    const LAST_SHARED: u16 = 11;
    const NEWEST_REDIS: u16 = 14;
    const VALKEY_9: u16 = 80;

    /// Whether this crate reads it.
    pub fn is_known(self) -> bool {
        matches!(self.0, 1..=Self::NEWEST_REDIS | Self::VALKEY_9)
    }

    pub(crate) fn is_valkeys(self) -> bool {
        self.0 >= Self::VALKEY_9
    }

    /// Whether a hash's fields can expire on a server that writes this version.
    pub fn has_expiring_fields(self) -> bool {
        self.0 > Self::LAST_SHARED
    }

    /// Whether a server that writes this version reads `other`.
    pub fn reads(self, other: Self) -> bool {
        other.0 <= self.0 && (other.0 <= Self::LAST_SHARED || other.is_valkeys() == self.is_valkeys())
    }
}

/// A value's type, as TYPE tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
}

/// A value's type and encoding.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub byte: u8,
    pub of_type: Type,
    /// The version that brought it.
    pub since: Version,
}

impl Kind {
    /// What `byte` announces in `version`.
    pub(crate) fn new(byte: u8, version: Version) -> Result<Self, Cause> {
        use kind::*;
        let (of_type, since) = match byte {
            STRING => (Type::String, 1),
            LIST | LIST_ZIPLIST | LIST_ZIPLISTS => (Type::List, 7),
            LIST_LISTPACKS => (Type::List, 10),
            SET | SET_INTEGERS => (Type::Set, 2),
            SET_LISTPACK => (Type::Set, 11),
            HASH | HASH_ZIPMAP | HASH_ZIPLIST => (Type::Hash, 4),
            HASH_LISTPACK => (Type::Hash, 10),
            SORTED_SET | SORTED_SET_TEXT | SORTED_SET_ZIPLIST => (Type::SortedSet, 8),
            SORTED_SET_LISTPACK => (Type::SortedSet, 10),
            STREAM_1 => (Type::Stream, 9),
            STREAM_2 => (Type::Stream, 10),
            STREAM_3 => (Type::Stream, 11),
            MODULE_DRAFT | MODULE => return Err(Cause::Module),
            EXPIRING_HASH_FIRST if version.is_valkeys() => (Type::Hash, Version::VALKEY_9),
            _ if version.is_valkeys() => return Err(Cause::UnknownType(byte)),
            EXPIRING_HASH_FIRST..=EXPIRING_HASH_LISTPACK => (Type::Hash, 12),
            STREAM_4 => (Type::Stream, 13),
            STREAM_5 => (Type::Stream, 14),
            opcode::KEY_MODULE_DATA => return Err(Cause::Module),
            _ => return Err(Cause::UnknownType(byte)),
        };
        Ok(Self { byte, of_type, since: Version(since) })
    }
}

/// The bytes that announce a value's type and encoding.
pub mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_DRAFT: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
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
    /// A hash whose fields can expire. Valkey 9 and the candidates for Redis 7.4 each have their own under this number.
    pub const EXPIRING_HASH_FIRST: u8 = 22;
    pub const EXPIRING_HASH_LISTPACK_FIRST: u8 = 23;
    pub const EXPIRING_HASH: u8 = 24;
    pub const EXPIRING_HASH_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;

    /// Within [`LIST_LISTPACKS`]: a chunk that is one bare element.
    pub const PLAIN_CHUNK: u64 = 1;
    /// Within [`LIST_LISTPACKS`]: a chunk that is a listpack.
    pub const PACKED_CHUNK: u64 = 2;
}

/// The bytes that announce a record other than a key.
pub mod opcode {
    pub const KEY_MODULE_DATA: u8 = 243;
    pub const SLOT_SIZE: u8 = 244;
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
pub mod prefix {
    pub const LENGTH_14_BITS: u8 = 0x40;
    pub const LENGTH_32_BITS: u8 = 0x80;
    pub const LENGTH_64_BITS: u8 = 0x81;
    pub const INTEGER_8_BITS: u8 = 0xC0;
    pub const INTEGER_16_BITS: u8 = 0xC1;
    pub const INTEGER_32_BITS: u8 = 0xC2;
    pub const COMPRESSED: u8 = 0xC3;
}
