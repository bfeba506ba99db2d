//! Looking through the names of a primary's keys.

use std::io;
use std::time::Duration;

use slotway_link::CallError;
use slotway_topology::{Blob, INTERNAL_PREFIX};

use super::{Servers, strings};

const KEYS_PER_SCAN: &[u8] = b"1000";
/// A scan is worth waiting for on a server that is slow.
const SCAN_TIMEOUT: Duration = Duration::from_secs(30);

/// The keys that a search picked out.
pub(crate) struct Found {
    /// A key that moves within the server's table during the scan can be counted twice.
    pub count: u64,
    pub example_database: u32,
    pub example: Blob,
}

impl Found {
    /// Such as `3 keys (for example "a" in database 0)`.
    pub(crate) fn describe(&self) -> String {
        let Self { count, example_database, example } = self;
        match count {
            1 => format!("the key {example} in database {example_database}"),
            _ => format!("{count} keys (for example {example} in database {example_database})"),
        }
    }
}

/// Scans all keys for those that `is_wanted` picks. Slotway's own are passed over.
pub(crate) async fn search(
    servers: &Servers,
    address: &str,
    is_wanted: impl Fn(u8, &[u8]) -> bool,
) -> Result<Option<Found>, CallError> {
    let mut connection = servers.connect(address).await?;
    connection.set_timeout(SCAN_TIMEOUT);
    let databases: Vec<_> = connection.info().await?.databases().map(|(number, _)| number).collect();
    let mut found: Option<Found> = None;
    for database in databases {
        connection.call(&["SELECT", &database.to_string()]).await?;
        let number = u8::try_from(database).unwrap_or(u8::MAX);
        let mut cursor = b"0".to_vec();
        loop {
            let reply = connection.call(&[b"SCAN", &cursor[..], b"COUNT", KEYS_PER_SCAN]).await?;
            let Some([next, keys]) = reply.as_array() else {
                return Err(io::Error::other("the reply to SCAN is malformed").into());
            };
            for key in strings(keys).filter(|key| !key.starts_with(INTERNAL_PREFIX) && is_wanted(number, key))
            {
                let first = || Found { count: 0, example_database: database, example: key.into() };
                found.get_or_insert_with(first).count += 1;
            }
            cursor = next.as_bytes().unwrap_or(b"0").to_vec();
            if cursor == b"0" {
                break;
            }
        }
    }
    Ok(found)
}
