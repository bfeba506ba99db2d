//! What is busy, slow or large. All of it lives in the leader's memory, and nothing is decided by it.

pub(crate) mod big_keys;
pub(crate) mod slow_log;

mod key_count;
mod lag;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use slotway_topology::Group;
use slotway_topology::api::{
    HotKey, HotKeys, KeyCount, Lag, MAX_HOT_KEY_BYTES, PlacedHotKey, ServerTraffic, Traffic, TrafficQuery,
};
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::drivers::proxies::Proxies;
use crate::drivers::servers::Servers;
use crate::util::{lock, now_unix_ms};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// The resolution of a replica's lag.
const MARK_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Insight {
    servers: Arc<Servers>,
    proxies: Arc<Proxies>,
    offsets: Mutex<lag::Offsets>,
    keys: Mutex<KeyCount>,
    slow_log: slow_log::Cache,
    big_keys: big_keys::Scanner,
}

impl Insight {
    pub(crate) fn new(proxies: Arc<Proxies>) -> Self {
        let (offsets, keys, slow_log, big_keys) = Default::default();
        Self { servers: proxies.servers.clone(), proxies, offsets, keys, slow_log, big_keys }
    }
}

/// Samples the traffic, the keys and the primaries' offsets. It never returns.
pub(crate) async fn run(insight: &Insight) {
    let counting = async {
        loop {
            let keys = key_count::count(&insight.servers).await;
            *lock(&insight.keys) = keys;
            sleep(SAMPLE_INTERVAL).await;
        }
    };
    tokio::join!(counting, keep_sampling(insight));
}

pub(crate) fn keys(insight: &Insight) -> KeyCount {
    lock(&insight.keys).clone()
}

async fn keep_sampling(insight: &Insight) {
    let [mut samples, mut marks] = [SAMPLE_INTERVAL, MARK_INTERVAL].map(|period| {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks
    });
    loop {
        tokio::select! {
            _ = samples.tick() => lock(&insight.proxies.traffic).sample(Instant::now(), now_unix_ms()),
            _ = marks.tick() => mark_offsets(insight),
        }
    }
}

fn mark_offsets(insight: &Insight) {
    let groups = &insight.servers.cluster.state().topology.groups;
    let mut offsets = lock(&insight.offsets);
    offsets.keep_only(groups);
    for group in groups.iter().filter(|group| !group.replicas.is_empty()) {
        if let Some(seen) = insight.servers.probe_result(&group.primary).filter(|seen| !seen.is_loading) {
            offsets.mark(group.id, &seen.history, seen.asked_at, seen.offset);
        }
    }
}

/// How far a server of the group is behind, if it is a replica that answers and shares the primary's history.
pub(crate) fn lag(insight: &Insight, group: &Group, address: &str) -> Option<Lag> {
    let seen = insight.servers.probe_result(address).filter(|_| group.primary != address)?;
    lock(&insight.offsets).lag(group.id, seen.asked_at, |history| seen.position(history))
}

pub(crate) fn traffic(insight: &Insight, query: TrafficQuery) -> Traffic {
    let server = |group, address: &String| {
        let seen = insight.servers.observation(address);
        let number = |field| seen.ready_info()?.number(field);
        ServerTraffic {
            address: address.clone(),
            commands_per_second: number("instantaneous_ops_per_sec"),
            max_memory_bytes: number("maxmemory"),
            lag: lag(insight, group, address),
        }
    };
    let groups = &insight.servers.cluster.state().topology.groups;
    let servers = groups.iter().flat_map(|group| group.servers().map(move |address| server(group, address)));
    let servers = servers.collect();
    let history = lock(&insight.proxies.traffic);
    Traffic {
        time_unix_ms: now_unix_ms(),
        samples: history.samples_after(query.after_unix_ms),
        proxies: history.proxies(Instant::now()),
        servers,
    }
}

pub(crate) fn hot_keys(insight: &Insight) -> HotKeys {
    let topology = &insight.servers.cluster.state().topology;
    let place = |(HotKey { database, key, requests_per_second }, reported): (HotKey, Option<u16>)| {
        let is_whole = key.0.len() < MAX_HOT_KEY_BYTES;
        let slot = reported.or_else(|| is_whole.then(|| topology.colocation.slot(database, &key.0)));
        let group = slot.and_then(|slot| topology.group_of_slot(slot)).map(|group| group.name.clone());
        PlacedHotKey { database, key, requests_per_second, slot, group }
    };
    let (history, now) = (lock(&insight.proxies.traffic), Instant::now());
    HotKeys {
        keys: history.hot_keys(now).into_iter().map(place).collect(),
        requests_per_second: history.total(now).unwrap_or_default().requests_per_second,
    }
}
