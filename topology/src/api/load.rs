//! What a proxy tells the dashboard about its traffic.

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
/// A hot key's name is cut to this length.
pub const MAX_HOT_KEY_BYTES: usize = 256;

/// A proxy's traffic. The counts run from its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Load {
    /// When the counts were taken.
    pub uptime_ms: u64,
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

/// A key that is asked for often.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct HotKey {
    pub database: u8,
    pub key: Blob,
    /// Estimated from a sample of the requests.
    pub requests_per_second: u64,
}
