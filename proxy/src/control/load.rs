//! What the proxy tells the dashboard of its traffic.

use std::time::Instant;

use slotway_topology::api::{Load, LoadDetails};

use crate::base::memory;
use crate::client::Clients;
use crate::metrics::merge_hot_keys;
use crate::worker::Shared;

const TURNED_AWAY: &[u8] = b"ERR max number of clients reached";

#[derive(Default)]
pub(super) struct Meter {
    /// How many connections had been refused, and when that was last seen to rise.
    turned_away: (u64, Option<Instant>),
}

impl Meter {
    pub(super) async fn measure(&mut self, shared: &Shared) -> (Load, LoadDetails) {
        let (traffic, metrics) = (Clients::traffic(&shared.clients).await, &shared.process.metrics);
        let uptime_ms = shared.process.started.elapsed().as_millis() as u64;
        let hot_keys = shared.clients.ask_all(|clients| clients.thread.hot_keys.busiest()).await;
        let (hot_keys, hot_key_slots) = merge_hot_keys(hot_keys.into_iter()).into_iter().unzip();
        if metrics.rejected_clients.get() > self.turned_away.0 {
            self.turned_away = (metrics.rejected_clients.get(), Some(Instant::now()));
        }
        let total = traffic.total();
        let load = Load {
            uptime_ms,
            requests: total.requests,
            errors: total.errors,
            latency_counts: total.buckets.into(),
            clients: metrics.clients.get() as u64,
            buffer_bytes: memory::held_bytes() as u64,
            hot_keys,
        };
        let last_failure = traffic.failures.last.max(self.turned_away.1.map(|at| (at, TURNED_AWAY.into())));
        let details = LoadDetails {
            latencies: traffic.latencies.into_iter().enumerate().filter(|(_, count)| *count > 0).collect(),
            failures: traffic.failures.count + self.turned_away.0,
            last_failure: last_failure
                .map(|(_, text)| String::from_utf8_lossy(&text).into())
                .unwrap_or_default(),
            hot_key_slots,
            cache_hits: metrics.cache.hits.get(),
            cache_misses: metrics.cache.misses.get(),
            cache_bytes: metrics.cache.bytes.get().max(0) as u64,
            locking_commands: metrics.locked_prefixes.counts(),
        };
        (load, details)
    }
}
