//! The time between the loss of the dashboard's store and `recover`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::proxy::Routes;
use slotway_coordination::recovery::{Found, ProxyCall, Sources, rebuild};
use slotway_coordination::stamp::{Reading, Stamp};
use slotway_coordination::state::{Registration, State};
use slotway_topology::Group;

pub struct Outage {
    /// The step at which the operator runs `recover`.
    pub ends_at: usize,
    /// What the dashboard has in the store's place: nothing, or an old copy.
    store: State,
    /// Of the stamps, which `recover` renews and a change of the members does not.
    stamp_epoch: u64,
    /// Each proxy's latest call, by its id.
    calls: BTreeMap<String, ProxyCall>,
}

impl Outage {
    pub fn new(ends_at: usize, store: State, stamp_epoch: u64) -> Self {
        Self { ends_at, store, stamp_epoch, calls: BTreeMap::new() }
    }

    pub fn hear(&mut self, registration: Registration, routes: &Routes) {
        let (epoch, members) = (routes.topology.epoch, routes.members.clone());
        let topology = (epoch > 0).then(|| Arc::new(routes.topology.clone()));
        let id = registration.proxy.id.clone();
        self.calls.insert(id, ProxyCall { registration, epoch, topology, members, is_live: true });
    }

    /// `groups` come with the proxies that have users there. A proxy that `is_quiet` has not called for some time.
    pub fn recover(
        self,
        groups: Vec<(&Group, Vec<String>)>,
        mut is_quiet: impl FnMut(&str) -> bool,
    ) -> State {
        let found = Vec::from_iter(
            groups.into_iter().map(|(group, admitted)| primary(group, self.stamp_epoch, admitted)),
        );
        let mut calls = Vec::from_iter(self.calls.into_values());
        calls.iter_mut().for_each(|call| call.is_live = !is_quiet(&call.registration.proxy.id));
        calls.sort_by_key(|call| std::cmp::Reverse(call.epoch));
        let mut state = self.store.clone();
        rebuild(&mut state, Sources { found: &found, calls: &calls, now_unix_ms: 0 }, false, None).unwrap();
        state.finish_change(&self.store, "leader").unwrap();
        state
    }
}

fn primary(group: &Group, epoch: u64, admitted: Vec<String>) -> Found {
    let stamp = Stamp {
        cluster_id: "c".into(),
        epoch,
        issuer: "leader".into(),
        group: group.clone(),
        colocation: Default::default(),
        settings: Default::default(),
        jobs: Vec::new(),
        last_job_id: 0,
    };
    let seen = ProbeResult {
        asked_at: Instant::now(),
        run_id: group.name.clone(),
        is_loading: false,
        role: Role::Primary,
        is_linked: false,
        history: group.name.clone(),
        offset: 0,
        previous: None,
        priority: 100,
        keys: 0,
        lasting_keys: 0,
        libraries: 1,
        stamp: Reading::Found(Arc::new(stamp)),
        is_stamp_saved: true,
        resembles_group: false,
        is_append_only: false,
        replicas_in_touch: 0,
        replica_users: Default::default(),
    };
    Found { address: group.primary.clone(), seen, group: group.id, admitted }
}
