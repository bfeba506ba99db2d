//! The table of settings.

use std::sync::LazyLock;

use slotway_link::ClientCertificates;
use slotway_link::log::Format as LogFormat;

use super::formats::*;
use super::{Config, Permission, SyncPolicy};
use crate::keyspace::Policy;
use crate::log::Verbosity;

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;

const PERMISSIONS: &[(&str, Permission)] =
    &[("no", Permission::Nobody), ("yes", Permission::Everybody), ("local", Permission::ThisMachine)];
const SYNC_POLICIES: &[(&str, SyncPolicy)] =
    &[("everysec", SyncPolicy::EverySecond), ("always", SyncPolicy::Always), ("no", SyncPolicy::Never)];
const SUPERVISORS: &[(&str, &str)] =
    &[("upstart", "upstart"), ("systemd", "systemd"), ("auto", "auto"), ("no", "no")];
const CLIENT_CERTIFICATES: &[(&str, ClientCertificates)] = &[
    ("no", ClientCertificates::Ignored),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
];
/// `legacy` is Valkey's name for its text.
const LOG_FORMATS: &[(&str, LogFormat)] =
    &[("text", LogFormat::Text), ("json", LogFormat::Json), ("legacy", LogFormat::Text)];
const CHANNEL_DEFAULTS: &[(&str, bool)] = &[("allchannels", true), ("resetchannels", false)];

/// When a setting may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Mutable,
    /// Only at start-up.
    Fixed,
    /// At run time only with `enable-protected-configs`, since it chooses where files are written.
    Protected,
}

#[derive(Clone, Copy)]
enum Storage {
    Field {
        get: fn(&Config) -> Vec<u8>,
        set: fn(&mut Config, &[u8]) -> Result<(), String>,
    },
    /// Accepted and remembered, without effect.
    Inert,
    /// Only its default is accepted, for this reason.
    Unsupported(&'static str),
}

pub(crate) struct Setting {
    pub name: &'static str,
    /// The older spelling.
    pub alias: Option<String>,
    pub default: &'static str,
    pub access: Access,
    pub is_list: bool,
    storage: Storage,
}

impl Setting {
    fn new(
        name: &'static str,
        default: &'static str,
        access: Access,
        is_list: bool,
        storage: Storage,
    ) -> Self {
        let alias = match name {
            "busy-reply-threshold" => Some("lua-time-limit".to_owned()),
            "masterauth" | "masteruser" => Some(name.replace("master", "primary")),
            "slowlog-log-slower-than" => Some("commandlog-execution-slower-than".to_owned()),
            "slowlog-max-len" => Some("commandlog-slow-execution-max-len".to_owned()),
            "set-max-listpack-entries" | "set-max-listpack-value" => None,
            "replica-announced" | "replica-ignore-disk-write-errors" => None,
            "cluster-allow-replica-migration" | "repl-diskless-sync-max-replicas" => None,
            _ => Some(name.replace("replica", "slave").replace("listpack", "ziplist")),
        };
        let alias = alias.filter(|alias| alias != name && name != "tls-replication");
        Self { name, alias, default, access, is_list, storage }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name).chain(self.alias.as_deref())
    }

    pub fn is_inert(&self) -> bool {
        matches!(self.storage, Storage::Inert)
    }

    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.storage {
            Storage::Field { get, .. } => get(config),
            _ => config.inert.get(self.name).cloned().unwrap_or_else(|| self.default.into()),
        }
    }

    pub fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        match self.storage {
            Storage::Field { set, .. } => set(config, text),
            Storage::Unsupported(_) if text.eq_ignore_ascii_case(self.default.as_bytes()) => Ok(()),
            Storage::Unsupported(reason) => Err(reason.to_owned()),
            Storage::Inert => {
                // Its default shows what kind of value it takes.
                if matches!(self.default, "yes" | "no") && !self.is_list {
                    YesNo.parse(text, &mut false)?;
                } else if self.default.parse::<u64>().is_ok() {
                    Memory(0).parse(text, &mut 0_u64)?;
                }
                config.inert.insert(self.name, text.to_vec());
                Ok(())
            }
        }
    }
}

fn is_list<T, F: Format<T>>(_: &F, _: fn(&Config) -> &T) -> bool {
    F::IS_LIST
}

macro_rules! fields {
    ($($name:literal = $default:literal, $access:ident, $($field:ident).+: $format:expr;)*) => {
        [$(Setting::new($name, $default, Access::$access, is_list(&$format, |config| &config.$($field).+), Storage::Field {
            get: |config| $format.print(&config.$($field).+),
            set: |config, text| $format.parse(text, &mut config.$($field).+),
        }),)*]
    };
}

fn honoured() -> impl Iterator<Item = Setting> {
    let settings = fields! {
        "bind" = "127.0.0.1", Mutable, bind: Addresses;
        "port" = "6379", Mutable, port: Integer(0, 65535);
        "tcp-backlog" = "511", Fixed, tcp_backlog: Integer(0, INT);
        "tcp-keepalive" = "300", Mutable, tcp_keepalive_seconds: Integer(0, INT);
        "unixsocket" = "", Fixed, unix_socket: Text;
        "unixsocketperm" = "0", Fixed, unix_socket_mode: FileMode;
        "protected-mode" = "yes", Mutable, protected_mode: YesNo;
        "maxclients" = "10000", Mutable, max_clients: Integer(1, u32::MAX as i64);
        "timeout" = "0", Mutable, idle_timeout_seconds: Integer(0, INT);
        "proto-max-bulk-len" = "512mb", Mutable, proto_max_bulk_bytes: Memory(1 << 20);
        "client-query-buffer-limit" = "1gb", Mutable, query_buffer_limit_bytes: Memory(1 << 20);
        "client-output-buffer-limit" = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Mutable,
            output_limits: OutputLimits;
        "maxmemory-clients" = "0", Mutable, client_memory_limit: ClientMemory;

        "tls-port" = "0", Mutable, tls.port: Integer(0, 65535);
        "tls-cert-file" = "", Mutable, tls.cert_file: Text;
        "tls-key-file" = "", Mutable, tls.key_file: Text;
        "tls-client-cert-file" = "", Mutable, tls.client_cert_file: Text;
        "tls-client-key-file" = "", Mutable, tls.client_key_file: Text;
        "tls-ca-cert-file" = "", Mutable, tls.ca_file: Text;
        "tls-auth-clients" = "yes", Mutable, tls.clients: Choice(CLIENT_CERTIFICATES);
        "tls-protocols" = "", Mutable, tls.protocols: Text;
        "tls-replication" = "no", Mutable, tls.replicates: YesNo;
        "tls-cluster" = "no", Mutable, tls.migrates: YesNo;

        "daemonize" = "no", Fixed, daemonize: YesNo;
        "disable-thp" = "yes", Fixed, disables_huge_pages: YesNo;
        "supervised" = "no", Fixed, supervised: Choice(SUPERVISORS);
        "pidfile" = "", Fixed, pid_file: Text;
        "logfile" = "", Fixed, log_file: Text;
        "hide-user-data-from-log" = "no", Mutable, hides_user_data: YesNo;
        "loglevel" = "notice", Mutable, verbosity: Choice(Verbosity::NAMES);
        "log-format" = "text", Fixed, log_format: Choice(LOG_FORMATS);
        "hz" = "10", Mutable, hz: Integer(0, INT);
        "shutdown-timeout" = "10", Mutable, shutdown_timeout_seconds: Integer(0, INT);
        "shutdown-on-sigint" = "default", Mutable, shutdown_on_interrupt: OnSignal;
        "shutdown-on-sigterm" = "default", Mutable, shutdown_on_terminate: OnSignal;

        "requirepass" = "", Mutable, required_password: Binary;
        "aclfile" = "", Fixed, acl_file: Text;
        "acllog-max-len" = "128", Mutable, acl_log_length: Integer(0, LONG);
        "acl-pubsub-default" = "resetchannels", Mutable, acl_allows_all_channels: Choice(CHANNEL_DEFAULTS);
        "enable-debug-command" = "no", Fixed, debug_command: Choice(PERMISSIONS);
        "enable-module-command" = "no", Fixed, module_command: Choice(PERMISSIONS);
        "enable-protected-configs" = "no", Fixed, protected_settings: Choice(PERMISSIONS);

        "databases" = "16", Fixed, database_count: Integer(1, 65536);
        "notify-keyspace-events" = "", Mutable, keyspace_events: EventClasses;
        "tracking-table-max-keys" = "1000000", Mutable, tracking_max_keys: Integer(0, LONG);
        "busy-reply-threshold" = "5000", Mutable, busy_threshold_ms: Integer(0, LONG);
        "script-memory-limit" = "1gb", Mutable, script_memory_limit_bytes: Memory(0);
        "slowlog-log-slower-than" = "10000", Mutable, slow_log_threshold_us: Integer(-1, LONG);
        "slowlog-max-len" = "128", Mutable, slow_log_length: Integer(0, LONG);
        "latency-monitor-threshold" = "0", Mutable, latency_threshold_ms: Integer(0, LONG);

        "hash-max-listpack-entries" = "512", Mutable, encoding.hash_max_listpack_entries: Integer(0, LONG);
        "hash-max-listpack-value" = "64", Mutable, encoding.hash_max_listpack_value: Memory(0);
        "set-max-intset-entries" = "512", Mutable, encoding.set_max_intset_entries: Integer(0, LONG);
        "set-max-listpack-entries" = "128", Mutable, encoding.set_max_listpack_entries: Integer(0, LONG);
        "set-max-listpack-value" = "64", Mutable, encoding.set_max_listpack_value: Integer(0, LONG);
        "zset-max-listpack-entries" = "128", Mutable, encoding.zset_max_listpack_entries: Integer(0, LONG);
        "zset-max-listpack-value" = "64", Mutable, encoding.zset_max_listpack_value: Memory(0);
        "list-max-listpack-size" = "-2", Mutable, encoding.list_max_listpack_size: Integer(-INT - 1, INT);
        "stream-node-max-entries" = "100", Mutable, encoding.stream_node_max_entries: Integer(0, LONG);
        "stream-node-max-bytes" = "4096", Mutable, encoding.stream_node_max_bytes: Memory(0);
        "hll-sparse-max-bytes" = "3000", Mutable, encoding.hll_sparse_max_bytes: Memory(0);

        "maxmemory" = "0", Mutable, maxmemory_bytes: Memory(0);
        "maxmemory-policy" = "noeviction", Mutable, maxmemory_policy: Choice(Policy::NAMES);
        "maxmemory-samples" = "5", Mutable, maxmemory_samples: Integer(1, 64);
        "maxmemory-eviction-tenacity" = "10", Mutable, eviction_tenacity: Integer(0, 100);
        "lfu-log-factor" = "10", Mutable, lfu_log_factor: Integer(0, INT);
        "lfu-decay-time" = "1", Mutable, lfu_decay_minutes: Integer(0, INT);

        "dir" = ".", Protected, directory: Text;
        "dbfilename" = "dump.rdb", Protected, snapshot_name: FileName;
        "save" = "3600 1 300 100 60 10000", Mutable, save_points: SavePoints;
        "stop-writes-on-bgsave-error" = "yes", Mutable, stops_writes_on_save_error: YesNo;
        "rdbcompression" = "yes", Mutable, compresses_snapshots: YesNo;
        "rdb-del-sync-files" = "no", Mutable, deletes_sync_files: YesNo;
        "appendonly" = "no", Mutable, append_only: YesNo;
        "appendfilename" = "appendonly.aof", Fixed, aof_name: FileName;
        "appenddirname" = "appendonlydir", Fixed, aof_directory: FileName;
        "appendfsync" = "everysec", Mutable, aof_sync: Choice(SYNC_POLICIES);
        "no-appendfsync-on-rewrite" = "no", Mutable, skips_sync_during_rewrite: YesNo;
        "auto-aof-rewrite-percentage" = "100", Mutable, rewrite_growth_percent: Integer(0, INT);
        "auto-aof-rewrite-min-size" = "64mb", Mutable, rewrite_min_bytes: Memory(0);
        "aof-load-truncated" = "yes", Mutable, loads_truncated_aof: YesNo;
        "aof-timestamp-enabled" = "no", Mutable, aof_timestamps: YesNo;

        "replicaof" = "", Fixed, primary: Primary;
        "masteruser" = "", Mutable, primary_user: Binary;
        "masterauth" = "", Mutable, primary_password: Binary;
        "replica-serve-stale-data" = "yes", Mutable, serves_stale_data: YesNo;
        "replica-read-only" = "yes", Mutable, replica_read_only: YesNo;
        "replica-priority" = "100", Mutable, replica_priority: Integer(0, INT);
        "replica-announced" = "yes", Mutable, replica_announced: YesNo;
        "replica-announce-ip" = "", Mutable, announced_host: Text;
        "replica-announce-port" = "0", Mutable, announced_port: Integer(0, 65535);
        "replica-ignore-maxmemory" = "yes", Mutable, replica_ignores_maxmemory: YesNo;
        "replica-ignore-disk-write-errors" = "no", Mutable, replica_ignores_disk_errors: YesNo;
        "repl-diskless-sync" = "yes", Mutable, diskless_sync: YesNo;
        "repl-diskless-sync-delay" = "5", Mutable, diskless_sync_delay_seconds: Integer(0, INT);
        "repl-diskless-sync-max-replicas" = "0", Mutable, diskless_sync_max_replicas: Integer(0, INT);
        "repl-ping-replica-period" = "10", Mutable, replica_ping_seconds: Integer(1, INT);
        "repl-timeout" = "60", Mutable, replication_timeout_seconds: Integer(1, INT);
        "repl-backlog-size" = "1mb", Mutable, backlog_bytes: Memory(1);
        "repl-backlog-ttl" = "3600", Mutable, backlog_ttl_seconds: Integer(0, LONG);
        "min-replicas-to-write" = "0", Mutable, min_replicas: Integer(0, INT);
        "min-replicas-max-lag" = "10", Mutable, min_replicas_lag_seconds: Integer(0, INT);
    };
    settings.into_iter()
}

/// Settings whose other values would promise something that the node does not do.
const UNSUPPORTED: &[(&str, &str, &str)] = &[
    (
        "cluster-enabled",
        "no",
        "a node does not speak the Redis Cluster bus; Slotway's proxies do the sharding",
    ),
    ("bind-source-addr", "", "the node cannot choose the address that it connects from"),
    ("socket-mark-id", "0", "the node cannot mark its sockets for a firewall"),
    ("propagation-error-behavior", "ignore", "a replica logs and counts a failed command, but does not stop"),
];

/// The same for settings of Redis 7.4 to 8.8 and of Valkey. Files may have these, but CONFIG does not know them.
const LATER_UNSUPPORTED: &[(&str, &str, &str)] = &[
    ("aof-load-corrupt-tail-max-size", "0", "the node does not drop a corrupt end of its append-only file"),
    ("import-mode", "no", "a primary always expires and evicts its keys"),
    ("rdma-port", "0", "the node does not speak RDMA"),
    ("tls-auth-clients-user", "off", "the node does not log a client in by its certificate"),
    ("unixsocketgroup", "", "the node cannot give its socket to another group"),
];

/// Those of their settings that have no meaning here. One that ends in `-` stands for all that start so.
const LATER_INERT: &str = "\
    active-defrag-cycle-us aof-rewrite-cpulist array- availability-zone bgsave-cpulist bio-cpulist cluster- commandlog- \
    dual-channel-replication-enabled events-per-io-thread extended-redis-compatibility key-memory-histograms \
    lazyexpire-nested-arbitrary-keys log-format log-timestamp-format lookahead max-new-connections-per-cycle \
    max-new-tls-connections-per-cycle mptcp prefetch-batch-max-size rdb-version-check rdma- repl-mptcp \
    replica-full-sync-buffer-limit server-cpulist slot-migration-max-failover-repl-bytes slowlog-entry- stream-idmp- \
    vset-force-single-threaded-execution";

/// What a file's line means that is about a later server's setting. `None` if there is no such setting either.
pub(crate) fn check_later(name: &str, value: &[u8]) -> Option<Result<(), String>> {
    if let Some((_, default, reason)) = LATER_UNSUPPORTED.iter().find(|(known, ..)| *known == name) {
        return Some(if value.eq_ignore_ascii_case(default.as_bytes()) {
            Ok(())
        } else {
            Err((*reason).into())
        });
    }
    let is_named = |known: &str| known == name || (known.ends_with('-') && name.starts_with(known));
    LATER_INERT.split_whitespace().any(is_named).then_some(Ok(()))
}

/// Names and defaults of settings that tune what the node does not have, or always does.
const INERT: &str = "\
    active-defrag-cycle-max=25 active-defrag-cycle-min=1 active-defrag-ignore-bytes=104857600 \
    active-defrag-max-scan-fields=1000 active-defrag-threshold-lower=10 active-defrag-threshold-upper=100 \
    active-expire-effort=1 activedefrag=no activerehashing=yes always-show-logo=no aof-disable-auto-gc=no \
    aof-rewrite-incremental-fsync=yes aof-use-rdb-preamble=yes aof_rewrite_cpulist= bgsave_cpulist= bio_cpulist= \
    cluster-allow-pubsubshard-when-down=yes cluster-allow-reads-when-down=no cluster-allow-replica-migration=yes \
    cluster-announce-bus-port=0 cluster-announce-hostname= cluster-announce-human-nodename= cluster-announce-ip= \
    cluster-announce-port=0 cluster-announce-tls-port=0 cluster-config-file=nodes.conf \
    cluster-link-sendbuf-limit=0 cluster-migration-barrier=1 cluster-node-timeout=15000 cluster-port=0 \
    cluster-preferred-endpoint-type=ip cluster-replica-no-failover=no cluster-replica-validity-factor=10 \
    cluster-require-full-coverage=yes crash-log-enabled=yes crash-memcheck-enabled=yes \
    dynamic-hz=yes io-threads=1 io-threads-do-reads=no jemalloc-bg-thread=yes latency-tracking=yes \
    lazyfree-lazy-eviction=no lazyfree-lazy-expire=no lazyfree-lazy-server-del=no lazyfree-lazy-user-del=no \
    lazyfree-lazy-user-flush=no list-compress-depth=0 locale-collate= lua-replicate-commands=yes \
    rdb-save-incremental-fsync=yes rdbchecksum=yes repl-disable-tcp-nodelay=no repl-diskless-load=disabled \
    replica-lazy-flush=no server_cpulist= set-proc-title=yes syslog-enabled=no syslog-facility=local0 \
    syslog-ident=redis tls-ca-cert-dir= tls-ciphers= tls-ciphersuites= tls-client-key-file-pass= \
    tls-dh-params-file= tls-key-file-pass= tls-prefer-server-ciphers=no tls-session-cache-size=20480 \
    tls-session-cache-timeout=300 tls-session-caching=yes";

/// More of them, which take any words.
const INERT_LISTS: &[(&str, &str)] = &[
    ("ignore-warnings", ""),
    ("latency-tracking-info-percentiles", "50 99 99.9"),
    ("oom-score-adj", "no"),
    ("oom-score-adj-values", "0 200 800"),
    ("proc-title-template", "{title} {listen-addr} {server-mode}"),
    ("sanitize-dump-payload", "no"),
];

static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    let inert =
        |(name, default), is_list| Setting::new(name, default, Access::Mutable, is_list, Storage::Inert);
    let unsupported = UNSUPPORTED.iter().map(|&(name, default, reason)| {
        Setting::new(name, default, Access::Mutable, false, Storage::Unsupported(reason))
    });
    let scalars =
        INERT.split_whitespace().filter_map(|pair| pair.split_once('=')).map(|pair| inert(pair, false));
    honoured()
        .chain(unsupported)
        .chain(scalars)
        .chain(INERT_LISTS.iter().map(|&pair| inert(pair, true)))
        .collect()
});

pub(crate) fn all() -> &'static [Setting] {
    &SETTINGS
}

/// The setting with this name or alias, in either case.
pub(crate) fn find(name: &[u8]) -> Option<&'static Setting> {
    all().iter().find(|setting| setting.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
}
