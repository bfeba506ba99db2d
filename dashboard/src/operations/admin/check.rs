//! Bringing the list of problems up to date, with fresh probes and a scan of every key's name.

use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::presence::Need;
use slotway_topology::api::{CheckReport, Problem, Severity, WithProblems};
use slotway_topology::{DATABASE_COUNT, Group, SlotSet, Topology};
use tokio::time::timeout;

use super::Admin;
use crate::drivers::servers::{Servers, keys};
use crate::operations::problems::{self, Kind, Problems};

const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) async fn check(admin: &Admin, known: &Problems) -> WithProblems<CheckReport> {
    // Keeps jobs from starting, since their copies would look stray.
    let _turn = admin.turn.lock().await;
    admin.servers.settle().await;
    let mut strays = Vec::new();
    if admin.cluster.freshness.require_current().await.is_ok() {
        await_verdicts(&admin.servers).await;
        let need = Need::all_of(&admin.cluster.state().topology);
        admin.proxies.acknowledged(&need, 2 * admin.config.limits().proxy_timeout).await;
        admin.proxies.look_for_silent().await;
        let state = admin.cluster.state();
        let moving =
            state.unfinished_jobs().fold(SlotSet::default(), |all, job| all.with(&job.reserved_slots()));
        strays = stray_keys(&admin.servers, &state.topology, &moving).await;
    }
    let state = admin.cluster.state();
    known.remember_strays(&state, strays);
    let problems = known.list();
    known.announce(&problems);
    let faults = problems.iter().filter_map(Problem::fault).collect();
    known.attach(CheckReport { epoch: state.topology.epoch, faults }, problems)
}

/// A group whose primary has just come back is about to be declared up, which is worth a moment's wait.
async fn await_verdicts(servers: &Servers) {
    let is_decided = |group: &Group| !group.down || servers.probe_result(&group.primary).is_none();
    let mut states = servers.cluster.subscribe();
    let _ =
        timeout(VERDICT_TIMEOUT, states.wait_for(|state| state.topology.groups.iter().all(is_decided))).await;
}

/// Primaries that do not answer are left out, since they are reported already, and so are the slots that
/// jobs are `moving`.
async fn stray_keys(servers: &Servers, topology: &Topology, moving: &SlotSet) -> Vec<Problem> {
    let table = &topology.slot_table();
    let searches = topology.groups.iter().enumerate().map(|(position, group)| async move {
        let (name, primary) = (&group.name, &group.primary);
        servers.observation(primary).ready_info()?;
        let is_stray = |database, key: &[u8]| {
            let slot = topology.colocation.slot(database, key);
            usize::from(database) >= DATABASE_COUNT
                || (table.owner(slot) != Some(position) && !moving.contains(slot))
        };
        let (cause, next_step) = match keys::search(servers, primary, is_stray).await {
            Ok(found) => (
                format!("{primary}, primary of {name}, holds {} that no proxy would look for there", found?.describe()),
                "`slotway fix` takes such keys to their owners, if the cluster has their database. Where the owner \
                 has a key of that name too, rename one of the two first",
            ),
            Err(error) => (
                format!("the keys of {primary}, primary of {name}, could not be read: {error}"),
                "Run `slotway check` again",
            ),
        };
        Some(problems::about(group, Some(primary), Kind::StrayKeys.problem(Severity::Error, cause, next_step)))
    });
    join_all(searches).await.into_iter().flatten().collect()
}
