//! Which of the 16384 slots a key belongs to, as in Redis Cluster.

use crc::{CRC_16_XMODEM, Crc, Table};

/// It takes sixteen bytes at a step.
static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// How many slots the keyspace is cut into.
pub const SLOT_COUNT: usize = 16384;

/// The part of `key` that is hashed: what stands between its first `{` and the next `}`, unless that is
/// empty or missing, in which case it is the whole key.
#[inline]
pub fn hash_tag(key: &[u8]) -> &[u8] {
    let Some(open) = memchr::memchr(b'{', key) else { return key };
    let rest = &key[open + 1..];
    match memchr::memchr(b'}', rest) {
        Some(length) if length > 0 => &rest[..length],
        _ => key,
    }
}

/// CRC16 (XMODEM) of the key's hash tag, modulo [`SLOT_COUNT`].
#[inline]
pub fn key_slot(key: &[u8]) -> u16 {
    CRC.checksum(hash_tag(key)) % SLOT_COUNT as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_the_standard_check_string() {
        assert_eq!(key_slot(b"123456789"), 0x31c3);
    }

    #[test]
    fn takes_only_the_first_complete_tag() {
        for (key, tag) in
            [("{a}b", "a"), ("x{a}{b}", "a"), ("{{a}}", "{a"), ("{}{a}", "{}{a}"), ("}{a", "}{a")]
        {
            assert_eq!(hash_tag(key.as_bytes()), tag.as_bytes());
        }
    }
}
