//! Searching the slow logs, and finding the clients behind their entries.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::SlowCommand;

/// A server's slow log keeps this much of each argument.
const LOGGED_ARGUMENT_BYTES: usize = 128;
const FINGERPRINT_ARGUMENTS: usize = 6;

/// Which slow commands are wanted, out of all that the servers and proxies keep.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SlowLogSearch {
    /// At most this many, and never more than 1,000.
    pub limit: Option<usize>,
    /// The slowest first, instead of the newest.
    pub slowest: bool,
    /// Text that the command, its group, its server or its client must contain, in either case.
    pub filter: String,
}

/// The answer to a [`SlowLogSearch`].
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct SlowLogMatches {
    pub commands: Vec<TracedCommand>,
    /// The servers that are missing from it, each with the cause.
    pub problems: Vec<String>,
    /// How many entries match, listed or not.
    pub matched: usize,
    /// How many were searched, and the time of the oldest.
    pub searched: usize,
    pub oldest_unix_ms: Option<u64>,
    /// Older entries that servers keep, and that were too many to read.
    pub unread: u64,
}

/// A slow command, and the way by which it came.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TracedCommand {
    /// One that a proxy ran across groups has no group, and that proxy as its server.
    #[serde(flatten)]
    pub command: SlowCommand,
    /// The proxy whose client is named. Without one, the client is the server's own.
    #[serde(default)]
    pub proxy: Option<String>,
    /// How many more clients sent the same command in those seconds. The entry may be any one's.
    #[serde(default)]
    pub other_clients: usize,
}

/// Asks a proxy who sent the command in an entry of a server's slow log.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SenderQuestion {
    /// The command's [`fingerprint`].
    pub fingerprint: u32,
    /// The first and the last second in which the proxy may have been waiting for it.
    pub unix_seconds: (u64, u64),
}

/// A proxy's answer to a [`SenderQuestion`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Sender {
    pub address: String,
    pub name: String,
    /// As in [`TracedCommand::other_clients`].
    pub other_clients: usize,
}

/// The same for a request and for its entry in a slow log.
pub fn fingerprint<'a>(arguments: impl Iterator<Item = &'a [u8]>) -> u32 {
    let mut hash = Sha256::new();
    for argument in arguments.take(FINGERPRINT_ARGUMENTS) {
        hash.update(&argument[..argument.len().min(LOGGED_ARGUMENT_BYTES)]);
        hash.update(b"\0");
    }
    u32::from_be_bytes(*hash.finalize().first_chunk().expect("a digest is longer"))
}
