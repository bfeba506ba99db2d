//! The server settings that clients may change with CONFIG SET.
//!
//! They govern how data is kept, and are safe to give to every server. Settings about paths, ports,
//! replication or credentials belong to whoever runs the servers.

/// How many seconds a client may be idle. It is the proxies that apply this one, and no server is given it.
pub const TIMEOUT: &str = "timeout";
/// The servers apply this to their commands, and the proxies to those across groups.
pub const SLOW_LOG_THRESHOLD: &str = "slowlog-log-slower-than";

const DATA_SETTINGS: &[&str] = &[
    "active-defrag-cycle-max",
    "active-defrag-cycle-min",
    "active-defrag-ignore-bytes",
    "active-defrag-max-scan-fields",
    "active-defrag-threshold-lower",
    "active-defrag-threshold-upper",
    "active-expire-effort",
    "activedefrag",
    "activerehashing",
    "dynamic-hz",
    "hll-sparse-max-bytes",
    "hz",
    "latency-monitor-threshold",
    "latency-tracking",
    "latency-tracking-info-percentiles",
    "lazyfree-lazy-eviction",
    "lazyfree-lazy-expire",
    "lazyfree-lazy-server-del",
    "lazyfree-lazy-user-del",
    "lazyfree-lazy-user-flush",
    "lfu-decay-time",
    "lfu-log-factor",
    "list-compress-depth",
    "maxmemory",
    "maxmemory-eviction-tenacity",
    "maxmemory-policy",
    "maxmemory-samples",
    "notify-keyspace-events",
    "save",
    "set-max-intset-entries",
    "set-max-listpack-entries",
    "set-max-listpack-value",
    SLOW_LOG_THRESHOLD,
    "slowlog-max-len",
    "stream-node-max-bytes",
    "stream-node-max-entries",
    TIMEOUT,
    "tracking-table-max-keys",
];

/// Settings that Redis 7 renamed: the current name, then the one that every version accepts.
const RENAMED_SETTINGS: &[(&str, &str)] = &[
    ("busy-reply-threshold", "lua-time-limit"),
    ("hash-max-listpack-entries", "hash-max-ziplist-entries"),
    ("hash-max-listpack-value", "hash-max-ziplist-value"),
    ("list-max-listpack-size", "list-max-ziplist-size"),
    ("zset-max-listpack-entries", "zset-max-ziplist-entries"),
    ("zset-max-listpack-value", "zset-max-ziplist-value"),
];

/// The current name of a data setting, given in any case and by either of its names. `None` means that
/// clients may not set it.
pub fn canonical_name(name: &str) -> Option<&'static str> {
    let is_named = |known: &str| known.eq_ignore_ascii_case(name);
    let renamed = RENAMED_SETTINGS.iter().find(|(current, old)| is_named(current) || is_named(old));
    renamed.map(|(current, _)| *current).or_else(|| DATA_SETTINGS.iter().copied().find(|name| is_named(name)))
}

/// The spelling of a canonical name that Redis 6.2 understands too.
pub fn portable_name(canonical: &str) -> &str {
    RENAMED_SETTINGS.iter().find(|(current, _)| *current == canonical).map_or(canonical, |(_, old)| old)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_are_one_setting() {
        assert_eq!(canonical_name("HASH-max-ziplist-value"), Some("hash-max-listpack-value"));
        assert_eq!(portable_name("hash-max-listpack-value"), "hash-max-ziplist-value");
        assert_eq!(portable_name("maxmemory"), "maxmemory");
    }

    #[test]
    fn operators_settings_are_not_data_settings() {
        for name in ["dir", "port", "replicaof", "requirepass", "appendonly", "maxmemory-clients", ""] {
            assert_eq!(canonical_name(name), None);
        }
    }
}
