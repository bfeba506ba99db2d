//! Gives each new topology to the workers.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use slotway_coordination::proxy::Routes;
use slotway_topology::Topology;
use slotway_topology::api::Members;
use slotway_topology::policy::Policy;
use tokio::sync::{Mutex, SetOnce};

use crate::client::Accounts;
use crate::locks::Locks;
use crate::process::Mailboxes;
use crate::worker::Worker;

pub struct Follower {
    pub workers: Mailboxes<Worker>,
    locks: Arc<Locks>,
    routes: ArcSwap<Routes>,
    /// The users of those routes. The lock also keeps two changes from overtaking each other.
    accounts: Mutex<Accounts>,
    has_topology: SetOnce<Instant>,
}

impl Follower {
    pub fn new(workers: Mailboxes<Worker>, locks: Arc<Locks>) -> Self {
        let (routes, accounts, has_topology) = Default::default();
        Self { workers, locks, routes, accounts, has_topology }
    }

    /// The newest routes. The workers may not have them yet.
    pub fn routes(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// Waits until the workers have a topology.
    pub async fn first_topology(&self) {
        self.has_topology.wait().await;
    }

    pub fn first_topology_at(&self) -> Option<Instant> {
        self.has_topology.get().copied()
    }

    /// Takes a topology that has passed [`Routes::check_successor`].
    pub(super) async fn apply(
        &self,
        topology: Topology,
        failover_freezes: &[u64],
        members: Option<Members>,
        policy: Option<Policy>,
    ) {
        tracing::debug!(epoch = topology.epoch, "applying a topology");
        let (mut accounts, old) = (self.accounts.lock().await, self.routes());
        if topology.users != old.topology.users {
            *accounts = Accounts::new(&topology);
        }
        let mut routes = old.with_topology(topology, failover_freezes, Instant::now()).with_members(members);
        routes.policy = policy.map_or(routes.policy, Arc::new);
        self.publish(routes, accounts.clone()).await;
        let _ = self.has_topology.set(Instant::now());
    }

    /// Stops writes to these groups, whose primaries may have been replaced without this proxy's knowledge.
    pub(super) async fn set_cut_off(&self, groups: &[u16]) {
        let accounts = self.accounts.lock().await;
        if let Some(routes) = self.routes().with_cut_off(groups, Instant::now()) {
            self.publish(routes, accounts.clone()).await;
        }
    }

    async fn publish(&self, routes: Routes, accounts: Accounts) {
        let routes = Arc::new(routes);
        self.routes.store(routes.clone());
        self.locks.follow(routes.clone());
        self.workers.ask_all(move |worker| worker.follow_topology(routes.clone(), &accounts)).await;
    }
}
