//! Looking for everything that is wrong, with fresh probes and a scan of every key's name.

use std::time::Duration;

use futures_util::future::join_all;
use slotway_topology::api::{CheckReport, Fault, GroupHealth, JobState, outage_advice};
use slotway_topology::{DATABASE_COUNT, Group, SlotSet, Topology};
use tokio::time::timeout;

use super::status;
use crate::error::ApiError;
use crate::servers::keys;
use crate::{Dashboard, proxies};

const VERDICT_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) async fn check(dashboard: &Dashboard) -> CheckReport {
    // Keeps jobs from starting, since their copies would look stray.
    let _turn = dashboard.admin_turn.lock().await;
    dashboard.fleet.settle().await;
    await_verdicts(dashboard).await;
    let state = dashboard.cluster.state();
    let topology = &state.topology;
    let behind = proxies::stragglers(dashboard, topology.epoch).await;
    let mut faults = Vec::new();
    let mut report = |kind: &str, message| faults.push(Fault { kind: kind.to_owned(), message });
    coverage_gap(topology).into_iter().for_each(|gap| report("coverage", gap));
    group_faults(dashboard).into_iter().for_each(|fault| report("group", fault));
    for server in status::servers(dashboard, topology) {
        let role = if server.primary { "primary" } else { "replica" };
        for problem in server.problems {
            report("server", format!("{}, {role} of {}, {problem}", server.address, server.group));
        }
        for stuck in dashboard.fleet.observation(&server.address).stuck_transits {
            report("transit", stuck);
        }
    }
    for proxy in behind {
        let (applied, epoch) = (dashboard.presence.applied_epoch(&proxy.id), topology.epoch);
        report("proxy", format!("the proxy at {} is at epoch {applied}, not {epoch}", proxy.address));
    }
    for job in state.unfinished_jobs().filter(|job| job.state == JobState::Stopped) {
        report("job", format!("job {} has stopped: {}", job.id, job.note.as_deref().unwrap_or_default()));
    }
    let moving = state.unfinished_jobs().fold(SlotSet::default(), |all, job| all.with(&job.reserved_slots()));
    stray_keys(dashboard, topology, &moving)
        .await
        .into_iter()
        .for_each(|strays| report("stray_keys", strays));
    CheckReport { epoch: topology.epoch, faults }
}

/// A group whose primary has just come back is about to be declared up, which is worth a moment's wait.
async fn await_verdicts(dashboard: &Dashboard) {
    let is_decided = |group: &Group| !group.down || dashboard.fleet.sighting(&group.primary).is_none();
    let mut states = dashboard.cluster.subscribe();
    let _ = timeout(VERDICT_PATIENCE, states.wait_for(|state| state.topology.groups.iter().all(is_decided)))
        .await;
}

/// What keeps a group from serving, or from ever being failed over.
fn group_faults(dashboard: &Dashboard) -> Vec<String> {
    let faults = status::status(dashboard).health.into_iter().filter_map(|health| {
        let GroupHealth { group, observers, quorum, .. } = &health;
        Some(match &health.obstacle {
            Some(obstacle) => outage_advice(group, obstacle),
            None if health.in_progress => format!("a failover of group {group} is in progress"),
            None if observers < quorum => {
                format!("group {group} has a quorum of {quorum}, but only {observers} dashboards and proxies are live")
            }
            None => return None,
        })
    });
    faults.collect()
}

fn coverage_gap(topology: &Topology) -> Option<String> {
    if topology.groups.is_empty() {
        return Some(ApiError::no_cluster().to_string());
    }
    let gaps: Vec<_> = topology.slot_table().unowned().iter().map(ToString::to_string).collect();
    (!gaps.is_empty()).then(|| format!("no group owns slots {}", gaps.join(", ")))
}

/// Primaries that do not answer are left out, since they are reported already, and so are the slots that
/// jobs are `moving`.
async fn stray_keys(dashboard: &Dashboard, topology: &Topology, moving: &SlotSet) -> Vec<String> {
    let table = &topology.slot_table();
    let searches = topology.groups.iter().enumerate().map(|(position, group)| async move {
        let (name, primary) = (&group.name, &group.primary);
        dashboard.fleet.observation(primary).ready_info()?;
        let is_stray = |database, key: &[u8]| {
            let slot = topology.colocation.slot(database, key);
            usize::from(database) >= DATABASE_COUNT
                || (table.owner(slot) != Some(position) && !moving.contains(slot))
        };
        match keys::search(&dashboard.fleet, primary, is_stray).await {
            Ok(found) => Some(format!(
                "{primary}, primary of {name}, holds {} that no proxy would look for there: `slotway fix` \
                 takes such keys to their owners, if the cluster has their database",
                found?.describe()
            )),
            Err(error) => {
                Some(format!("the keys of {primary}, primary of {name}, could not be read: {error}"))
            }
        }
    });
    join_all(searches).await.into_iter().flatten().collect()
}
