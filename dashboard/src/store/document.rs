//! What a record holds: the line `slotway-store FORMAT SHA256`, then the JSON that the checksum covers.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Revision, Store, StoreError, StoreResult};
use crate::util::sha256_hex;

const MAGIC: &str = "slotway-store";
/// The format that is written, and the newest that can be read.
pub(super) const FORMAT: u32 = 1;

/// Reads and verifies the document under `key`.
pub(crate) async fn read<T: DeserializeOwned>(
    store: &dyn Store,
    key: &str,
) -> StoreResult<Option<(T, Revision)>> {
    let Some(record) = store.read(key).await? else { return Ok(None) };
    Ok(Some((decode(&record.bytes, &store.place(key))?, record.revision)))
}

/// Stores `value` under `key`, whatever is there.
pub(crate) async fn overwrite(store: &dyn Store, key: &str, value: &impl Serialize) -> StoreResult<()> {
    let revision = store.read(key).await?.map(|record| record.revision);
    store.write(key, encode(value), revision).await.map(drop)
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let json = serde_json::to_string_pretty(value).expect("stored values have string keys") + "\n";
    format!("{MAGIC} {FORMAT} {}\n{json}", sha256_hex(json.as_bytes())).into_bytes()
}

/// `place` is for messages.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], place: &str) -> StoreResult<T> {
    let damaged = |cause: &str| StoreError::Damaged { place: place.into(), cause: cause.into() };
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    let header = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let json = parts.next().unwrap_or_default();
    let mut words = header.split(' ');
    let (Some(MAGIC), Some(Ok(format))) = (words.next(), words.next().map(str::parse::<u32>)) else {
        return Err(damaged("it does not start with a Slotway header"));
    };
    // Before anything else is looked at, since a newer format may have changed all the rest.
    if format > FORMAT {
        return Err(StoreError::Newer { place: place.into(), found: format });
    }
    if words.next() != Some(&sha256_hex(json)) {
        return Err(damaged("its checksum does not match"));
    }
    serde_json::from_slice(json).map_err(|error| damaged(&error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_truncation_and_changed_byte_is_noticed() {
        let bytes = encode(&["a", "b"]);
        assert_eq!(decode::<Vec<String>>(&bytes, "here").unwrap(), ["a", "b"]);
        for position in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[position] ^= 2;
            assert!(decode::<Vec<String>>(&changed, "here").is_err(), "byte {position}");
            assert!(decode::<Vec<String>>(&bytes[..position], "here").is_err(), "length {position}");
        }
    }
}
