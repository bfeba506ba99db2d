//! The part of the API that shows what is busy, slow or large.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Blob;

/// `GET` takes [`TrafficQuery`] and answers [`Traffic`].
pub const TRAFFIC_ROUTE: &str = "/api/v1/traffic";
/// `GET` answers [`HotKeys`].
pub const HOT_KEYS_ROUTE: &str = "/api/v1/hot-keys";
/// `GET` takes [`super::SlowLogSearch`] and answers [`super::SlowLogMatches`]. They extend [`SlowLogQuery`] and [`SlowLog`].
pub const SLOW_LOG_ROUTE: &str = "/api/v1/slow-log";
/// `GET` takes [`BigKeysQuery`], scans for about a second and answers [`BigKeys`]. A scan goes on only while
/// it is asked for.
pub const BIG_KEYS_ROUTE: &str = "/api/v1/big-keys";

/// No list of hot or big keys is longer.
pub const MAX_LISTED_KEYS: usize = 50;
/// How many keys of each group a scan measures, unless told otherwise.
pub const DEFAULT_SAMPLE_KEYS: u64 = 1_000_000;

/// Which samples are wanted.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TrafficQuery {
    /// Only those that were taken later than this.
    pub after_unix_ms: u64,
}

/// What the cluster has been doing, and what each part of it is doing now.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    /// The leading dashboard's clock.
    pub time_unix_ms: u64,
    /// One a second for the last hour, oldest first. There is none for a second in which no proxy reported,
    /// or from before this dashboard took the lead.
    pub samples: Vec<TrafficSample>,
    /// The proxies that have reported lately.
    pub proxies: Vec<ProxyTraffic>,
    pub servers: Vec<ServerTraffic>,
}

/// About a second of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Rates {
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    /// Interpolated within a histogram's bucket. `None` if no request was timed.
    pub p50_us: Option<u64>,
    pub p99_us: Option<u64>,
    pub clients: u64,
}

/// The traffic of all proxies together.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrafficSample {
    pub time_unix_ms: u64,
    #[serde(flatten)]
    pub rates: Rates,
}

/// The traffic of one proxy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProxyTraffic {
    pub id: String,
    #[serde(flatten)]
    pub rates: Rates,
    pub buffer_bytes: u64,
    pub uptime_ms: u64,
}

/// The load on one data server. The figures are `None` while it does not answer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServerTraffic {
    pub address: String,
    pub commands_per_second: Option<u64>,
    /// Its `maxmemory`, where 0 is no limit.
    pub max_memory_bytes: Option<u64>,
    /// Only for a replica that shares its primary's history.
    pub lag: Option<Lag>,
}

/// How far a replica is behind its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Lag {
    /// How much of the replication stream it lacks.
    pub bytes: u64,
    /// For how long the primary has been seen to have something that it lacks.
    pub ms: u64,
}

/// The busiest keys over all proxies.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HotKeys {
    /// Busiest first.
    pub keys: Vec<PlacedHotKey>,
    /// All requests, for comparison.
    pub requests_per_second: f64,
}

/// A key that is asked for often, and where it lives.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PlacedHotKey {
    pub database: u8,
    pub key: Blob,
    /// Estimated from a sample of the requests.
    pub requests_per_second: u64,
    /// `None` only for a long name that a proxy of release 0.1.0 has cut.
    pub slot: Option<u16>,
    pub group: Option<String>,
}

/// Which slow commands are wanted.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SlowLogQuery {
    /// At most this many of the latest. Without it, all that were read.
    pub limit: Option<usize>,
}

/// The slow logs of all primaries and replicas.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SlowLog {
    /// Newest first.
    pub commands: Vec<SlowCommand>,
    /// The servers that are missing from it, each with the cause.
    pub problems: Vec<String>,
}

/// One entry of a server's slow log.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SlowCommand {
    /// The server's number for it.
    pub id: u64,
    /// By the server's clock, in whole seconds.
    pub time_unix_ms: u64,
    pub duration_us: u64,
    /// The command and its arguments, as far as the server kept them.
    pub arguments: Vec<Blob>,
    pub group: String,
    pub server: String,
    /// The client that sent it or, if no proxy remembers that, the server's own client.
    pub client_address: String,
    pub client_name: Blob,
    /// Whether a dashboard sent it. Its arguments are then left out, since they may be credentials.
    pub internal: bool,
}

/// Steers the scan for big keys, which all callers share.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BigKeysQuery {
    /// Begin a new scan instead of carrying on with the latest.
    pub restart: bool,
    /// How many keys of each group a scan that begins now measures. The default is 1,000,000.
    pub sample: Option<u64>,
}

/// What the scan for big keys has found so far.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BigKeys {
    /// Largest first.
    pub keys: Vec<BigKey>,
    pub keys_scanned: u64,
    /// How many keys the scanned servers hold.
    pub keys_total: u64,
    /// Whether the scan has ended, having seen every key or its sample of each group.
    pub complete: bool,
    pub started_unix_ms: u64,
    /// The groups whose scan failed, each with the cause.
    pub problems: Vec<String>,
}

/// A key that takes much memory.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BigKey {
    pub database: u8,
    /// [Shortened](Blob::shortened) to 1,024 bytes.
    pub key: Blob,
    pub group: String,
    /// What TYPE says.
    #[serde(rename = "type")]
    pub kind: String,
    /// What MEMORY USAGE says, which for a collection over 1 MB is an estimate.
    pub bytes: u64,
    /// Its elements or, for a string, its bytes. `None` for a module's type.
    pub length: Option<u64>,
}
