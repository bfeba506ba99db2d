//! Gives each new topology to the workers.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use slotway_coordination::proxy::Routes;
use slotway_topology::Topology;
use tokio::sync::{Mutex, SetOnce};

use crate::client::Accounts;
use crate::process::Mailboxes;
use crate::worker::Worker;

pub struct Follower {
    pub workers: Mailboxes<Worker>,
    routes: ArcSwap<Routes>,
    /// The users of those routes. The lock also keeps two changes from overtaking each other.
    accounts: Mutex<Accounts>,
    has_topology: SetOnce<()>,
}

impl Follower {
    pub fn new(workers: Mailboxes<Worker>) -> Self {
        let (routes, accounts, has_topology) = Default::default();
        Self { workers, routes, accounts, has_topology }
    }

    /// The newest routes. The workers may not have them yet.
    pub fn routes(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// Waits until the workers have a topology.
    pub async fn first_topology(&self) {
        self.has_topology.wait().await;
    }

    /// Takes a topology that has passed [`Routes::check_successor`].
    pub(super) async fn apply(&self, topology: Topology, failover_freezes: &[u64]) {
        tracing::debug!(epoch = topology.epoch, "applying a topology");
        let (mut accounts, old) = (self.accounts.lock().await, self.routes());
        if topology.users != old.topology.users {
            *accounts = Accounts::new(&topology);
        }
        self.publish(old.with_topology(topology, failover_freezes, Instant::now()), accounts.clone()).await;
        let _ = self.has_topology.set(());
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
        self.workers.ask_all(move |worker| worker.follow_topology(routes.clone(), &accounts)).await;
    }
}
