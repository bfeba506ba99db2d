//! Failover: noticing that a primary has failed, replacing it, and keeping every server in its role.
//!
//! `slotway_coordination::failover` makes the decisions. This feeds it with what the monitors and the observers see,
//! and stores what it concludes. The monitors then carry that out.

mod reports;
mod spares;
mod steering;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotway_coordination::failover::{Phase, ProbeResults, without_twins};
use slotway_coordination::state::State;
use slotway_link::Prober;
use slotway_topology::Group;
use slotway_topology::api::GroupHealth;
use tokio::sync::Notify;
use tokio::task::JoinSet;

pub(crate) use reports::{observe, receive};

use crate::Dashboard;
use crate::config::Limits;

const STORE_RETRY_DELAY: Duration = Duration::from_millis(100);

/// What a term knows about failures besides what is stored.
#[derive(Default)]
pub(crate) struct Failover {
    /// Each group's way to wake its failover machine, by id.
    alarms: Mutex<HashMap<u16, Arc<Notify>>>,
}

impl Failover {
    /// Has the group's failover machine take a step.
    pub(crate) fn wake(&self, group: u16) {
        self.alarms().get(&group).inspect(|alarm| alarm.notify_one());
    }

    fn wake_all(&self) {
        self.alarms().values().for_each(|alarm| alarm.notify_one());
    }

    fn alarms(&self) -> MutexGuard<'_, HashMap<u16, Arc<Notify>>> {
        self.alarms.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Gives the topology the parts of the configuration that proxies act on.
pub(crate) fn publish_configuration(state: &mut State, limits: Limits) {
    if !state.topology.groups.is_empty() {
        state.topology.down_after_ms = limits.down_after.as_millis() as u64;
        state.topology.require_full_coverage = limits.require_full_coverage;
    }
}

/// Looks after every group. It never returns.
pub(crate) async fn run(dashboard: &Arc<Dashboard>) {
    let mut configs = dashboard.configs.clone();
    publish_until_stored(dashboard).await;
    let following = async {
        while configs.changed().await.is_ok() {
            publish_until_stored(dashboard).await;
        }
    };
    tokio::join!(supervise(dashboard), spares::keep_moving(dashboard), following);
}

async fn publish_until_stored(dashboard: &Dashboard) {
    let publish = |state: &mut State| {
        publish_configuration(state, dashboard.limits());
        Ok(())
    };
    while let Err(error) = dashboard.cluster.commit(publish).await {
        tracing::debug!(%error, "cannot store the configuration");
        tokio::time::sleep(STORE_RETRY_DELAY).await;
    }
}

/// Keeps a failover machine running for each group, and the leader's own probes on the primaries.
async fn supervise(dashboard: &Arc<Dashboard>) {
    let mut prober = Prober::new(dashboard.servers.dialer.clone(), dashboard.config.credentials());
    let (mut states, mut suspects) = (dashboard.cluster.subscribe(), prober.suspects());
    let mut machines = JoinSet::new();
    loop {
        let state = states.borrow_and_update().clone();
        prober.watch_only(state.topology.primaries());
        dashboard.proxies.observers().own = suspects.borrow_and_update().clone();
        for group in &state.topology.groups {
            dashboard.failover.alarms().entry(group.id).or_insert_with(|| {
                let alarm = dashboard.servers.pass_signal(group.id);
                machines.spawn(steering::run(dashboard.clone(), group.id, alarm.clone()));
                alarm
            });
        }
        dashboard.failover.wake_all();
        tokio::select! {
            _ = states.changed() => {}
            _ = suspects.changed() => {}
            Some(group) = next_removed(&mut machines) => {
                dashboard.failover.alarms().remove(&group);
            }
        }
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

/// What the monitors last saw of the group's servers.
pub(crate) fn probe_results(dashboard: &Dashboard, group: &Group) -> ProbeResults {
    let answering = group.servers().filter_map(|it| Some((it.clone(), dashboard.servers.probe_result(it)?)));
    without_twins(group, answering.collect())
}

pub(crate) fn health(dashboard: &Dashboard, state: &State, group: &Group) -> GroupHealth {
    let (tally, phase) = (reports::tally(dashboard, state, group), state.record(group.id).phase);
    GroupHealth {
        group: group.name.clone(),
        subjectively_down: tally.leader_suspects,
        observers: tally.observers,
        accusers: tally.accusers(),
        quorum: tally.quorum,
        down_after_ms: down_after(dashboard, group).as_millis() as u64,
        in_progress: phase.is_changing(),
        obstacle: if let Phase::Down { obstacle } = phase { Some(obstacle) } else { None },
    }
}

/// The silence after which one of the group's servers is down.
pub(crate) fn down_after(dashboard: &Dashboard, group: &Group) -> Duration {
    group.down_after_ms.map_or(dashboard.limits().down_after, Duration::from_millis)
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
