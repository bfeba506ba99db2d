//! What a proxy tells the dashboard about its traffic.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Blob;

/// The upper bounds of the latency buckets. One more bucket takes all that is slower.
pub const LATENCY_BOUNDS_US: [u64; 14] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000,
    10_000_000,
];
/// A proxy names no more hot keys than this.
pub const MAX_HOT_KEYS: usize = 32;
/// A hot key's name is [shortened](Blob::shortened) to this length.
pub const MAX_HOT_KEY_BYTES: usize = 256;

/// A proxy's traffic. The counts run from its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Load {
    /// When the counts were taken.
    pub uptime_ms: u64,
    /// Those that were answered.
    pub requests: u64,
    /// Error replies, from the proxy and from the servers.
    pub errors: u64,
    /// How many timed requests fell into each bucket of [`LATENCY_BOUNDS_US`], and then how many were slower.
    pub latency_counts: Vec<u64>,
    pub clients: u64,
    pub buffer_bytes: u64,
    /// The busiest keys of the last seconds, busiest first.
    pub hot_keys: Vec<HotKey>,
}

/// What a proxy counts together with its [`Load`]. One of release 0.1.0 sends none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct LoadDetails {
    /// The position and the count of each bucket of [`super::FINE_LATENCY_BOUNDS_US`] that is not empty.
    pub latencies: Vec<(usize, u64)>,
    /// Requests and connections that failed for the cluster's sake, and not for a client's mistake.
    pub failures: u64,
    /// The error that the latest of them got.
    pub last_failure: String,
    /// The slot of each of [`Load::hot_keys`].
    pub hot_key_slots: Vec<u16>,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_bytes: u64,
    /// The commands that locked slots, by the prefixes that a colocation rule would need, or else as `other`.
    pub locking_commands: BTreeMap<String, u64>,
}

/// A key that is asked for often.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct HotKey {
    pub database: u8,
    pub key: Blob,
    /// Estimated from a sample of the requests.
    pub requests_per_second: u64,
}
