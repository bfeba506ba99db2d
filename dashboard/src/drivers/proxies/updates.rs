//! Bringing a proxy up to date with a change rather than the whole topology.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use slotway_coordination::state::State;
use slotway_topology::{Topology, TopologyChange};

use crate::util::lock;

/// A proxy that has none of the latest so many gets the whole topology.
const MAX_KNOWN_TOPOLOGIES: usize = 16;

/// The topologies that proxies may have, by this term's own calls.
#[derive(Default)]
pub(crate) struct Updates {
    /// Newest first.
    known: Mutex<VecDeque<Known>>,
    pub changes_sent: AtomicU64,
    pub wholes_sent: AtomicU64,
}

struct Known {
    state: Arc<State>,
    digest: String,
    /// The last change that was made from it, which most other proxies need too.
    change: Option<TopologyChange>,
}

impl Updates {
    /// Keeps the state's topology as one that changes can start from, and returns its digest.
    pub(super) fn remember(&self, state: &Arc<State>) -> String {
        let mut all = lock(&self.known);
        let is_same = |it: &&mut Known| Arc::ptr_eq(&it.state, state) || it.state.topology == state.topology;
        if let Some(known) = all.iter_mut().find(is_same) {
            known.state = state.clone();
            return known.digest.clone();
        }
        let digest = state.topology.digest();
        all.truncate(MAX_KNOWN_TOPOLOGIES - 1);
        all.push_front(Known { state: state.clone(), digest: digest.clone(), change: None });
        digest
    }

    /// The state's topology for a proxy that has the one with `known_digest`: either whole, or as a change.
    pub(super) fn update(
        &self,
        state: &Arc<State>,
        known_digest: Option<&str>,
    ) -> (Option<Topology>, Option<TopologyChange>) {
        let digest = self.remember(state);
        let change = lock(&self.known).iter_mut().find(|it| Some(&*it.digest) == known_digest).map(|old| {
            old.change.take_if(|change| change.digest != digest);
            let between = || TopologyChange::between(&old.state.topology, &state.topology, digest);
            old.change.get_or_insert_with(between).clone()
        });
        if change.is_some() { &self.changes_sent } else { &self.wholes_sent }.fetch_add(1, Ordering::Relaxed);
        (change.is_none().then(|| state.topology.clone()), change)
    }
}
