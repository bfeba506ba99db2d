//! What the proxies know of the cluster, which may be more than the store does.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slotway_coordination::recovery::ProxyCall;
use slotway_coordination::state::Registration;
use slotway_topology::Topology;
use slotway_topology::api::Members;
use tokio::time::Instant;

use crate::util::lock;

const MAX_PROXIES: usize = 1024;
/// A proxy calls at least once a second.
const LIVE_AGE: Duration = Duration::from_secs(5);
/// What a proxy has said is still of use to `recover` after the proxy has gone.
const MAX_AGE: Duration = Duration::from_secs(3600);

/// Each proxy's latest call. Kept in memory, since a store that is behind takes no change.
pub(crate) struct LatestCalls {
    pub listening_since: Instant,
    by_proxy_id: Mutex<HashMap<String, (Instant, ProxyCall)>>,
}

impl Default for LatestCalls {
    fn default() -> Self {
        Self { listening_since: Instant::now(), by_proxy_id: Mutex::default() }
    }
}

impl LatestCalls {
    pub(crate) fn hear(
        &self,
        registration: &Registration,
        epoch: u64,
        topology: Option<Topology>,
        members: Option<Members>,
    ) {
        let (mut all, id) = (lock(&self.by_proxy_id), &registration.proxy.id);
        if !all.contains_key(id) {
            all.retain(|_, (heard_at, it)| {
                heard_at.elapsed() < if it.topology.is_some() { MAX_AGE } else { LIVE_AGE }
            });
        }
        if all.len() < MAX_PROXIES || all.contains_key(id) {
            let share = |topology: Topology| {
                let known =
                    all.values().filter_map(|(_, it)| it.topology.as_ref()).find(|it| ***it == topology);
                known.cloned().unwrap_or_else(|| Arc::new(topology))
            };
            let (registration, topology) = (registration.clone(), topology.map(share));
            all.insert(
                id.clone(),
                (Instant::now(), ProxyCall { registration, epoch, topology, members, is_live: true }),
            );
        }
    }

    /// The one that is furthest ahead comes first.
    pub(crate) fn all(&self) -> Vec<ProxyCall> {
        let as_of_now = |(heard_at, it): &(Instant, ProxyCall)| ProxyCall {
            is_live: heard_at.elapsed() < LIVE_AGE,
            ..it.clone()
        };
        let mut all: Vec<_> = lock(&self.by_proxy_id).values().map(as_of_now).collect();
        all.sort_by_key(|call| std::cmp::Reverse(call.epoch));
        all
    }

    pub(crate) fn forget(&self, proxy_id: &str) {
        lock(&self.by_proxy_id).remove(proxy_id);
    }
}
