//! What the proxies know of the cluster, which may be more than the store does.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotway_topology::Topology;
use tokio::time::Instant;

use crate::cluster::Registration;

const MAX_WITNESSES: usize = 1024;
/// A proxy calls at least once a second.
const LIVE_AGE: Duration = Duration::from_secs(5);
/// What a proxy has said is still of use to `recover` after the proxy has gone.
const MAX_AGE: Duration = Duration::from_secs(3600);

/// One proxy's latest call.
#[derive(Clone)]
pub(crate) struct Witness {
    pub registration: Registration,
    /// The epoch of the topology that it serves by.
    pub epoch: u64,
    /// That topology, if the proxy cannot follow this dashboard and is new enough to send it.
    pub topology: Option<Arc<Topology>>,
    heard_at: Instant,
}

impl Witness {
    pub(crate) fn is_live(&self) -> bool {
        self.heard_at.elapsed() < LIVE_AGE
    }

    /// The id of its cluster, if that is known not to be `cluster_id`.
    pub(crate) fn other_cluster(&self, cluster_id: &str) -> Option<&str> {
        self.topology.as_ref().map(|topology| topology.cluster_id.as_str()).filter(|id| *id != cluster_id)
    }
}

/// Kept in memory, since a store that is behind takes no change.
pub(crate) struct Witnesses {
    pub listening_since: Instant,
    by_proxy_id: Mutex<HashMap<String, Witness>>,
}

impl Default for Witnesses {
    fn default() -> Self {
        Self { listening_since: Instant::now(), by_proxy_id: Mutex::default() }
    }
}

impl Witnesses {
    pub(crate) fn hear(&self, registration: &Registration, epoch: u64, topology: Option<Topology>) {
        let (mut all, id) = (self.lock(), &registration.proxy.id);
        if !all.contains_key(id) {
            all.retain(|_, it| it.is_live() || (it.topology.is_some() && it.heard_at.elapsed() < MAX_AGE));
        }
        if all.len() < MAX_WITNESSES || all.contains_key(id) {
            let share = |topology: Topology| {
                let known = all.values().filter_map(|it| it.topology.as_ref()).find(|it| ***it == topology);
                known.cloned().unwrap_or_else(|| Arc::new(topology))
            };
            let (registration, topology) = (registration.clone(), topology.map(share));
            all.insert(id.clone(), Witness { registration, epoch, topology, heard_at: Instant::now() });
        }
    }

    /// The one that is furthest ahead comes first.
    pub(crate) fn all(&self) -> Vec<Witness> {
        let mut all: Vec<_> = self.lock().values().cloned().collect();
        all.sort_by_key(|witness| std::cmp::Reverse(witness.epoch));
        all
    }

    pub(crate) fn forget(&self, proxy_id: &str) {
        self.lock().remove(proxy_id);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Witness>> {
        self.by_proxy_id.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
