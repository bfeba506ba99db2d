//! The node's settings, under Redis's names. `settings` lists them; `file` reads and rewrites redis.conf.

mod check;
mod file;
mod formats;
mod renames;
mod rewrite;
mod settings;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use slotway_link::ClientCertificates;

pub use check::{Checked, check_config};
pub(crate) use file::{Startup, read, read_without_includes};
pub(crate) use renames::{Renamed, Renames};
pub(crate) use settings::{Access, Setting, all, find};

use crate::client::Client;
use crate::keyspace::{Events, Policy};
use crate::log::Verbosity;
use crate::server::ShutdownOptions;
use crate::value::EncodingLimits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SyncPolicy {
    Always,
    #[default]
    EverySecond,
    Never,
}

/// Who may do something that is off by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Permission {
    #[default]
    Nobody,
    Everybody,
    ThisMachine,
}

impl Permission {
    pub fn allows(self, client: &Client) -> bool {
        self == Self::Everybody || (self == Self::ThisMachine && client.addresses.is_on_this_machine)
    }
}

/// Zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OutputLimit {
    pub hard_bytes: usize,
    pub soft_bytes: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ClientMemoryLimit {
    #[default]
    Unlimited,
    Bytes(usize),
    /// Of `maxmemory`.
    Percent(usize),
}

/// Save when this many changes are this old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostAndPort {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for HostAndPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host.escape_debug(), self.port)
    }
}

/// The `tls-*` settings. A file that is not given is empty.
#[derive(Clone, Default)]
pub(crate) struct TlsConfig {
    pub port: u16,
    pub cert_file: String,
    pub key_file: String,
    pub client_cert_file: String,
    pub client_key_file: String,
    pub ca_file: String,
    pub clients: ClientCertificates,
    pub protocols: String,
    pub replicates: bool,
    pub migrates: bool,
}

/// The value of every setting. The table in `settings` gives each field's name, range and default.
#[derive(Clone, Default)]
pub(crate) struct Config {
    /// The file that was read, if any.
    pub file: Option<PathBuf>,
    pub renames: Renames,

    pub bind: String,
    pub port: u16,
    pub tcp_backlog: i32,
    pub tcp_keepalive_seconds: u64,
    pub unix_socket: String,
    pub unix_socket_mode: u32,
    pub protected_mode: bool,
    pub max_clients: usize,
    pub idle_timeout_seconds: u64,
    pub proto_max_bulk_bytes: usize,
    pub query_buffer_limit_bytes: usize,
    /// Indexed by [`crate::client::Class`].
    pub output_limits: [OutputLimit; 3],
    pub client_memory_limit: ClientMemoryLimit,
    pub tls: TlsConfig,

    pub daemonize: bool,
    pub disables_huge_pages: bool,
    pub supervised: &'static str,
    pub pid_file: String,
    pub log_file: String,
    pub log_format: slotway_link::log::Format,
    pub verbosity: Verbosity,
    pub hz: u64,
    pub shutdown_timeout_seconds: u64,
    pub shutdown_on_interrupt: ShutdownOptions,
    pub shutdown_on_terminate: ShutdownOptions,

    pub required_password: Vec<u8>,
    pub acl_file: String,
    pub acl_log_length: usize,
    pub acl_allows_all_channels: bool,
    pub debug_command: Permission,
    pub module_command: Permission,
    pub protected_settings: Permission,

    pub database_count: usize,
    pub encoding: EncodingLimits,
    pub keyspace_events: Events,
    pub tracking_max_keys: usize,
    pub busy_threshold_ms: u64,
    pub script_memory_limit_bytes: usize,
    pub slow_log_threshold_us: i64,
    pub slow_log_length: usize,
    pub latency_threshold_ms: u64,
    /// Whether the log leaves out the names of keys, and errors that may quote a command.
    pub hides_user_data: bool,

    pub maxmemory_bytes: usize,
    pub maxmemory_policy: Policy,
    pub maxmemory_samples: usize,
    pub eviction_tenacity: u8,
    pub lfu_log_factor: u32,
    pub lfu_decay_minutes: u32,

    pub directory: String,
    pub snapshot_name: String,
    pub save_points: Vec<SavePoint>,
    pub stops_writes_on_save_error: bool,
    pub compresses_snapshots: bool,
    pub deletes_sync_files: bool,
    pub append_only: bool,
    pub aof_name: String,
    pub aof_directory: String,
    pub aof_sync: SyncPolicy,
    pub skips_sync_during_rewrite: bool,
    pub rewrite_growth_percent: u64,
    pub rewrite_min_bytes: u64,
    pub loads_truncated_aof: bool,
    pub aof_timestamps: bool,

    pub primary: Option<HostAndPort>,
    pub primary_user: Vec<u8>,
    pub primary_password: Vec<u8>,
    pub serves_stale_data: bool,
    pub replica_read_only: bool,
    pub replica_priority: u32,
    pub replica_announced: bool,
    pub announced_host: String,
    pub announced_port: u16,
    pub replica_ignores_maxmemory: bool,
    pub replica_ignores_disk_errors: bool,
    pub diskless_sync: bool,
    pub diskless_sync_delay_seconds: u64,
    pub diskless_sync_max_replicas: usize,
    pub replica_ping_seconds: u64,
    pub replication_timeout_seconds: u64,
    pub backlog_bytes: usize,
    pub backlog_ttl_seconds: u64,
    pub min_replicas: usize,
    pub min_replicas_lag_seconds: u64,

    /// Settings that change nothing here, kept for CONFIG GET and CONFIG REWRITE.
    inert: BTreeMap<&'static str, Vec<u8>>,
}

impl Config {
    pub fn with_defaults() -> Self {
        let mut config = Self::default();
        for setting in all() {
            setting.set(&mut config, setting.default.as_bytes()).expect("a default is valid");
        }
        config
    }

    pub fn client_memory_limit_bytes(&self) -> Option<usize> {
        /// A lower limit would close clients that are doing nothing unusual.
        const LEAST_BYTES: usize = 128 * 1024;
        let bytes = match self.client_memory_limit {
            ClientMemoryLimit::Unlimited => 0,
            ClientMemoryLimit::Bytes(bytes) => bytes,
            ClientMemoryLimit::Percent(percent) => self.maxmemory_bytes / 100 * percent,
        };
        (bytes > 0).then_some(bytes.max(LEAST_BYTES))
    }
}
