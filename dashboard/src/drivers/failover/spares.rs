//! Moving spare replicas. Only the lists change here; the failover machines and monitors do the rest.

use std::time::Duration;

use slotway_coordination::events::Kind;
use slotway_coordination::failover::{Phase, Strength, Waiver, spare_to_move};
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::Subject;

use crate::drivers::servers::Servers;

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// A spare costs a full sync, so replicas get this many times `down_after` to come back.
const DOWN_AFTERS_BEFORE_LOST: u32 = 2;

/// A spare moves in two steps, since it may have the only copy of a write until its group has let it go.
enum Step {
    /// Sets or clears a group's leaving replica.
    Mark(u16, Option<String>),
    Move {
        address: String,
        /// The donor has just been shown to have all that the spare holds.
        waiver: Waiver,
        donor: Box<Group>,
        orphan: Box<Group>,
    },
}

/// It never returns.
pub(super) async fn keep_moving(servers: &Servers) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        if next_step(servers, &servers.cluster.state()).is_none() {
            continue;
        }
        let mut step = None;
        let commit = servers.cluster.update(|state| {
            step = next_step(servers, state);
            step.iter().for_each(|step| take(step, state));
        });
        match (commit.await, step) {
            (Ok(_), Some(Step::Move { address, donor, orphan, .. })) => {
                let text =
                    format!("it was a spare of {}, and {} had no working replica", donor.name, orphan.name);
                servers.events.record(Kind::SpareMoved, Subject::server(&orphan, &address), text);
            }
            (Ok(_), _) => {}
            (Err(error), _) => tracing::debug!(%error, "cannot move a spare"),
        }
    }
}

fn take(step: &Step, state: &mut State) {
    match step {
        Step::Mark(group, leaving) => state.records.entry(*group).or_default().leaving.clone_from(leaving),
        Step::Move { address, waiver, donor, orphan } => {
            let provenance = &mut state.records.entry(orphan.id).or_default().provenance;
            provenance.waivers.insert(address.clone(), waiver.clone());
            provenance.stamped.insert(address.clone());
            state.records.entry(donor.id).or_default().leaving = None;
            for group in &mut state.topology.groups {
                group.replicas.retain(|replica| group.id != donor.id || replica != address);
                group.replicas.extend((group.id == orphan.id).then(|| address.clone()));
            }
        }
    }
}

fn next_step(servers: &Servers, state: &State) -> Option<Step> {
    let groups: Vec<_> =
        state.topology.groups.iter().filter_map(|group| strength(servers, state, group)).collect();
    let barrier = servers.config.limits().migration_barrier.into();
    let Some((&id, record)) = state.records.iter().find(|(_, record)| record.leaving.is_some()) else {
        let (address, donor) = spare_to_move(&groups, barrier, &state.policy)?;
        return Some(Step::Mark(donor.id, Some(address.clone())));
    };
    let can_give = |donor: &&Strength| {
        let staying = donor.working.iter().filter(|(address, _)| !record.is_leaving(address));
        donor.group.id == id
            && donor.group.replicas.iter().any(|address| record.is_leaving(address))
            && staying.count() >= donor.kept(barrier)
    };
    let Some((donor, orphan)) = groups.iter().find(can_give).zip(groups.iter().find(|it| it.needs_spare()))
    else {
        return Some(Step::Mark(id, None));
    };
    let [donor, orphan] = [donor, orphan].map(|it| Box::new(it.group.clone()));
    let address = record.dispensable()?.clone();
    let seen = servers.probe_result(&address).filter(|seen| seen.history == record.history);
    let Some(seen) = seen else { return Some(Step::Mark(id, None)) };
    Some(Step::Move { address, waiver: Waiver::of(&seen, u64::MAX), donor, orphan })
}

fn strength<'a>(servers: &Servers, state: &State, group: &'a Group) -> Option<Strength<'a>> {
    let (record, servers) = (state.records.get(&group.id)?, &servers);
    let primary = servers.probe_result(&group.primary).filter(|seen| {
        record.phase == Phase::Serving && record.clears(seen) && !record.is_in_maintenance()
    })?;
    let working = group.replicas.iter().filter_map(|address| {
        let seen = servers.probe_result(address).filter(|seen| seen.is_linked_to(&group.primary))?;
        record.member(address, &seen)?.in_sync.then_some((address, seen.priority))
    });
    let max_wait = DOWN_AFTERS_BEFORE_LOST * servers.config.down_after(group);
    let is_lost = |address: &String| {
        let seen = servers.observation(address);
        seen.probe_result.is_none() && seen.quarantined.is_none() && seen.last_reply.elapsed() >= max_wait
    };
    // The primary is asked too, in case it is only the dashboard that cannot reach them.
    let all_lost = primary.replicas_in_touch == 0 && group.replicas.iter().all(is_lost);
    Some(Strength { group, working: working.collect(), all_lost })
}
