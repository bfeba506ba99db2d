//! Failover: noticing that a primary has failed, replacing it, and keeping every server in its role.
//!
//! `slotway_coordination::failover` makes the decisions. This feeds it with what the monitors and the observers see,
//! and stores what it concludes. The monitors then carry that out.

mod group_task;
mod reports;
mod spares;

use std::collections::{BTreeSet, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::state::State;
use slotway_link::{Pace, Prober};
use tokio::sync::watch;
use tokio::task::JoinSet;

pub(crate) use reports::{health, observe, receive};

use super::proxies::Proxies;
use super::servers::Servers;
use crate::config::{Limits, LiveConfig};
use crate::state::cluster::Cluster;
use crate::state::events::Events;

const STORE_RETRY_DELAY: Duration = Duration::from_millis(100);

/// What the failover machines read, and act through.
struct Failover {
    cluster: Arc<Cluster>,
    events: Arc<Events>,
    config: LiveConfig,
    servers: Arc<Servers>,
    proxies: Arc<Proxies>,
}

/// Gives the topology the parts of the configuration that proxies act on.
pub(crate) fn publish_configuration(state: &mut State, limits: Limits) {
    if !state.topology.groups.is_empty() {
        state.topology.down_after_ms = limits.down_after.as_millis() as u64;
        state.topology.require_full_coverage = limits.require_full_coverage;
    }
}

/// Looks after every group. It never returns.
pub(crate) async fn run(proxies: Arc<Proxies>) {
    let (cluster, events, config, servers) =
        (proxies.cluster.clone(), proxies.events.clone(), proxies.config.clone(), proxies.servers.clone());
    let mut configs = config.0.clone();
    let failover = &Arc::new(Failover { cluster, events, config, servers, proxies });
    publish_until_stored(failover).await;
    let following = async {
        while configs.changed().await.is_ok() {
            publish_until_stored(failover).await;
        }
    };
    tokio::join!(supervise(failover), spares::keep_moving(&failover.servers), following);
}

async fn publish_until_stored(failover: &Failover) {
    let publish = |state: &mut State| {
        publish_configuration(state, failover.config.limits());
        Ok(())
    };
    while let Err(error) = failover.cluster.commit(publish).await {
        tracing::debug!(%error, "cannot store the configuration");
        tokio::time::sleep(STORE_RETRY_DELAY).await;
    }
}

/// Keeps a failover machine running for each group, and the leader's own probes on the primaries.
async fn supervise(failover: &Arc<Failover>) {
    let credentials = failover.config.now().credentials();
    let mut prober = Prober::new(failover.servers.dialer.clone(), credentials).with_pace(Pace::Steady);
    let (mut states, mut suspects) = (failover.cluster.subscribe(), prober.suspects());
    let mut sharing = pin!(share_doubts(failover, prober.doubted()));
    let (mut machines, mut running) = (JoinSet::new(), HashSet::new());
    loop {
        let state = states.borrow_and_update().clone();
        prober.watch_only(state.topology.primaries());
        failover.proxies.observers().own = suspects.borrow_and_update().clone();
        for group in state.topology.groups.iter().filter(|group| running.insert(group.id)) {
            machines.spawn(group_task::run(failover.clone(), group.id));
        }
        running.iter().for_each(|&id| failover.servers.news_signal(id).notify_one());
        tokio::select! {
            _ = states.changed() => {}
            _ = suspects.changed() => {}
            () = &mut sharing => unreachable!("the prober lives on"),
            Some(group) = next_removed(&mut machines) => {
                running.remove(&group);
            }
        }
    }
}

/// Tells the proxies' syncs which groups' primaries are among the `doubted`.
async fn share_doubts(failover: &Failover, mut doubted: watch::Receiver<BTreeSet<String>>) {
    while doubted.changed().await.is_ok() {
        let (state, addresses) = (failover.cluster.state(), doubted.borrow_and_update().clone());
        let groups = state.topology.groups.iter().filter(|group| addresses.contains(&group.primary));
        failover.proxies.doubted_groups.send_replace(groups.map(|group| group.id).collect());
    }
}

/// The next group whose machine has finished. The end of a term cancels its tasks from several threads, so one that is
/// still running can find the machines cancelled.
async fn next_removed(machines: &mut JoinSet<u16>) -> Option<u16> {
    match machines.join_next().await? {
        Err(error) if error.is_cancelled() => None,
        ended => Some(ended.expect("a machine does not panic")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_cancelled_machine_is_neither_a_fault_nor_a_removed_group() {
        let mut machines = JoinSet::new();
        machines.spawn(std::future::pending()).abort();
        assert_eq!(next_removed(&mut machines).await, None);
        machines.spawn(async { 7 });
        assert_eq!(next_removed(&mut machines).await, Some(7));
    }
}
