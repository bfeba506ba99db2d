//! Gives each new topology to the workers, and tells which epoch they have all settled into.

use std::collections::VecDeque;
use std::sync::Arc;

use slotway_topology::Topology;
use tokio::sync::{Mutex, Notify, SetOnce, watch};
use tokio::task::JoinHandle;

use crate::routes::Routes;
use crate::shared::Shared;

#[derive(Default)]
pub struct Follower {
    /// Each epoch that has yet to be acknowledged, with the workers' tasks that must end first. The lock also
    /// keeps two changes from overtaking each other.
    settling: Mutex<VecDeque<(u64, Vec<JoinHandle<()>>)>>,
    queued: Notify,
    /// The newest epoch that may be acknowledged.
    pub applied: watch::Sender<u64>,
    has_topology: SetOnce<()>,
}

impl Follower {
    /// Waits until the workers have a topology.
    pub async fn first_topology(&self) {
        self.has_topology.wait().await;
    }

    /// Says why the proxy must not follow `topology`, if it must not.
    pub fn check(&self, shared: &Shared, topology: &Topology) -> Result<(), String> {
        let current = &shared.routes.load_full().topology;
        // A dashboard that lost its store, or the wrong dashboard, must not take routes from a running proxy.
        if !current.groups.is_empty() && topology.cluster_id != current.cluster_id {
            return Err(format!(
                "it manages cluster {}, not {}. If its store was lost, run `slotway recover`",
                topology.cluster_id, current.cluster_id
            ));
        }
        if topology.cluster_id == current.cluster_id && topology.epoch < current.epoch {
            return Err(format!(
                "it is at epoch {}, behind this proxy's {}, so its store is old. Run `slotway recover`",
                topology.epoch, current.epoch
            ));
        }
        topology.validate().map_err(|error| format!("it sent a faulty topology: {error}"))
    }

    /// Takes a topology that has passed [`Self::check`].
    pub async fn apply(&self, shared: &Shared, topology: Topology) {
        tracing::debug!(epoch = topology.epoch, "applying a topology");
        shared.dashboard.follow_script_generation(topology.script_generation);
        self.publish(shared, |old| Routes::new(topology, old.cut_off.clone(), Some(old))).await;
        let _ = self.has_topology.set(());
    }

    /// Stops writes to these groups, whose primaries may have been replaced without this proxy's knowledge.
    pub async fn set_cut_off(&self, shared: &Shared, groups: Vec<u16>) {
        if shared.routes.load().cut_off != groups {
            self.publish(shared, |old| Routes::new(old.topology.clone(), groups, Some(old))).await;
        }
    }

    async fn publish(&self, shared: &Shared, change: impl FnOnce(&Routes) -> Routes) {
        let mut settling = self.settling.lock().await;
        let routes = Arc::new(change(&shared.routes.load()));
        let epoch = routes.topology.epoch;
        shared.routes.store(routes);
        settling.push_back((epoch, shared.ask_all(|worker| worker.follow_topology()).await));
        shared.metrics.epoch.set(epoch as i64);
        self.queued.notify_one();
    }

    /// Advances [`Self::applied`], in order. New topologies keep arriving meanwhile, since one of them may be
    /// the failover that lets an earlier one settle.
    pub(super) async fn settle(&self) {
        loop {
            let next = self.settling.lock().await.pop_front();
            let Some((epoch, tasks)) = next else {
                self.queued.notified().await;
                continue;
            };
            for task in tasks {
                let _ = task.await;
            }
            self.applied.send_if_modified(|applied| std::mem::replace(applied, epoch) != epoch);
        }
    }
}
