//! The proxy's Prometheus metrics. Labels come from fixed sets or from the topology, apart from a few [`prefixes`].

mod answers;
mod families;
mod hot_keys;
pub mod prefixes;
pub mod senders;
mod slot_load;
pub mod slow_log;
mod tally;

use std::collections::BTreeMap;

pub use answers::Answers;
pub use hot_keys::{HotKeys, merge as merge_hot_keys};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};
pub use slot_load::SlotLoad;
use slotway_coordination::proxy::Routes;
use slotway_topology::api::Usage;
pub use tally::{RequestStart, Series, Tally, Traffic};

use self::prefixes::Prefixes;
use self::senders::Senders;
use self::slow_log::SlowLog;
use crate::base::memory;

const PREFIX: &str = "slotway_proxy";

/// What happens too seldom to need a [`Tally`].
pub struct Metrics {
    registry: Registry,
    pub cross_group_commands: IntCounterVec,
    pub lock_wait: Histogram,
    pub locked_prefixes: Prefixes,
    pub slow_log: SlowLog,
    pub senders: Senders,
    pub cache: CacheMetrics,
    pub locked_out_requests: IntCounter,
    pub recovered_transactions: IntCounter,
    pub refused_commands: IntCounterVec,
    pub held_requests: IntCounter,
    pub protocol_errors: IntCounter,
    pub tls_failures: IntCounter,
    pub backend_failures: IntCounterVec,
    pub backend_connections: IntGauge,
    pub cross_zone_bytes: IntCounter,
    pub overloaded_threads: IntGauge,
    pub shed_requests: IntCounter,
    pub clients: IntGauge,
    pub accepted_clients: IntCounter,
    pub rejected_clients: IntCounter,
    pub evicted_clients: IntCounterVec,
    buffer_bytes: IntGauge,
    pub epoch: IntGauge,
    pub dashboard_up: IntGauge,
    pub suspected_primaries: IntGauge,
    pub cut_off_groups: IntGauge,
}

/// Of the hot-key cache. Each thread adds its own once a second.
pub struct CacheMetrics {
    pub hits: IntCounter,
    pub misses: IntCounter,
    pub invalidations: IntCounter,
    pub bytes: IntGauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new_custom(Some(PREFIX.into()), None).expect("the prefix is valid");
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let counters =
            |name, help, labels| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        Self {
            cross_group_commands: counters(
                "spread_commands_total",
                "Commands that took several steps across groups.",
                &["command"],
            ),
            lock_wait: register(
                &registry,
                Histogram::with_opts(
                    HistogramOpts::new(
                        "lock_wait_seconds",
                        "How long atomic commands waited for their slots.",
                    )
                    .buckets(vec![0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0]),
                ),
            ),
            locked_prefixes: Prefixes::new(counters(
                "locking_commands_total",
                "Commands that locked slots, by the prefixes that a colocation rule would need to spare them that.",
                &["prefixes"],
            )),
            slow_log: SlowLog::default(),
            senders: Senders::default(),
            cache: CacheMetrics {
                hits: counter("cache_hits_total", "Reads that the hot-key cache answered."),
                misses: counter("cache_misses_total", "Reads of its keys that went to a server."),
                invalidations: counter(
                    "cache_invalidations_total",
                    "Keys that it dropped because they may have changed.",
                ),
                bytes: gauge("cache_bytes", "Memory that it takes."),
            },
            locked_out_requests: counter(
                "locked_out_requests_total",
                "Plain requests that waited for a transaction across groups.",
            ),
            recovered_transactions: counter(
                "recovered_transactions_total",
                "Transactions across groups that were finished or dropped after a failure.",
            ),
            refused_commands: counters(
                "refused_commands_total",
                "Requests that the proxy refused.",
                &["reason"],
            ),
            held_requests: counter(
                "held_requests_total",
                "Requests that waited for a slot to be handed over.",
            ),
            protocol_errors: counter("protocol_errors_total", "Clients closed for sending what is not RESP."),
            tls_failures: counter("tls_handshake_failures_total", "Clients whose TLS handshake failed."),
            backend_failures: counters(
                "backend_failures_total",
                "Requests that got no reply from their group, by whether they may have run.",
                &["group", "outcome"],
            ),
            backend_connections: gauge("backend_connections", "Open connections to data servers."),
            cross_zone_bytes: counter("cross_zone_bytes_total", "Bytes to and from servers in other zones."),
            overloaded_threads: gauge(
                "overloaded_threads",
                "Threads that are holding back their newest clients.",
            ),
            shed_requests: counter("shed_requests_total", "Requests that were refused because of that."),
            clients: gauge("clients", "Open client connections."),
            accepted_clients: counter("accepted_clients_total", "Client connections accepted."),
            rejected_clients: counter("rejected_clients_total", "Client connections refused at max_clients."),
            evicted_clients: counters(
                "evicted_clients_total",
                "Clients dropped at a buffer limit.",
                &["limit"],
            ),
            buffer_bytes: gauge("buffer_bytes", "Memory held by request and reply buffers."),
            epoch: gauge("epoch", "The epoch of the topology in use."),
            dashboard_up: gauge("dashboard_up", "1 if the last call to a dashboard was answered."),
            suspected_primaries: gauge(
                "suspected_primaries",
                "Primaries that give this proxy no sign of life.",
            ),
            cut_off_groups: gauge(
                "cut_off_groups",
                "Groups whose writes wait until a dashboard confirms their primary.",
            ),
            registry,
        }
    }

    /// Every metric, in the text exposition format.
    pub fn render(&self, traffic: &Traffic, users: &BTreeMap<String, Usage>, routes: &Routes) -> String {
        let mut families = families::of(traffic, users, routes);
        self.buffer_bytes.set(memory::held_bytes() as i64);
        families.extend(self.registry.gather());
        TextEncoder::new().encode_to_string(&families).expect("every family has a metric")
    }
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("the metric's name is unique");
    metric
}
