//! The figures of the whole cluster that neither the status nor the traffic has.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// `GET` answers [`Overview`]. It asks no server.
pub const OVERVIEW_ROUTE: &str = "/api/v1/overview";

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub keys: KeyCount,
    pub zones: super::Zones,
    pub pins: Vec<super::Pin>,
    pub backups: BackupStatus,
    /// `None` if no proxy reports on it.
    pub cache: Option<CacheTraffic>,
    /// The commands across groups, by the prefixes that a colocation rule would need to keep them on one, or as `other`.
    pub across_groups: BTreeMap<String, CrossGroupTraffic>,
}

/// The applications' keys, each counted once even while a job has copies of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct KeyCount {
    /// `None` while any group cannot be counted.
    pub total: Option<u64>,
    /// Those groups.
    pub uncounted_groups: Vec<String>,
}

/// The latest backup, and any backup or restore that is under way.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BackupStatus {
    /// The moment of the latest that was stored whole.
    pub last_unix_ms: Option<u64>,
    /// What a running backup has fetched. Its size is not known before its end.
    pub fetched_bytes: Option<u64>,
    pub restore: Option<RestoreProgress>,
    /// Whether a restore has begun to write, and not finished.
    pub has_unfinished_restore: bool,
}

/// A restore reads its files twice: to check them, and to write their keys.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RestoreProgress {
    pub is_writing: bool,
    pub bytes: u64,
    pub total_bytes: u64,
}

/// The hot-key caches of all proxies.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CacheTraffic {
    pub hits_per_second: f64,
    pub misses_per_second: f64,
    pub bytes: u64,
}

/// Some commands across groups, on all proxies.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CrossGroupTraffic {
    pub commands_per_second: f64,
    /// Since each live proxy started.
    pub commands: u64,
}
