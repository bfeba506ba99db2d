//! Moving spare replicas. Only the lists change here; the wardens and monitors do the rest.

use std::time::Duration;

use slotway_topology::Group;
use slotway_topology::api::Subject;

use super::policy::{Phase, Strength, spare_to_move};
use crate::Dashboard;
use crate::cluster::State;
use crate::events::Kind;

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// A spare costs a full sync, so replicas get this many times `down_after` to come back.
const DOWN_AFTERS_BEFORE_LOST: u32 = 2;

/// It never returns.
pub(super) async fn keep_moving(dashboard: &Dashboard) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        if next_move(dashboard, &dashboard.cluster.state()).is_none() {
            continue;
        }
        let mut moved = None;
        let commit = dashboard.cluster.commit(|state| {
            moved = next_move(dashboard, state);
            let Some((address, donor, orphan)) = &moved else { return Ok(()) };
            for group in &mut state.topology.groups {
                group.replicas.retain(|replica| group.id != donor.id || replica != address);
                group.replicas.extend((group.id == orphan.id).then(|| address.clone()));
            }
            Ok(())
        });
        match (commit.await, moved) {
            (Ok(_), Some((address, donor, orphan))) => {
                let text =
                    format!("it was a spare of {}, and {} had no working replica", donor.name, orphan.name);
                dashboard.events.record(Kind::SpareMoved, Subject::server(&orphan, &address), text);
            }
            (Ok(_), None) => {}
            (Err(error), _) => tracing::debug!(%error, "cannot move a spare"),
        }
    }
}

fn next_move(dashboard: &Dashboard, state: &State) -> Option<(String, Group, Group)> {
    let groups: Vec<_> =
        state.topology.groups.iter().filter_map(|group| strength(dashboard, state, group)).collect();
    let (address, donor, orphan) = spare_to_move(&groups, dashboard.limits().migration_barrier.into())?;
    Some((address.clone(), donor.clone(), orphan.clone()))
}

fn strength<'a>(dashboard: &Dashboard, state: &State, group: &'a Group) -> Option<Strength<'a>> {
    let (record, fleet) = (state.records.get(&group.id)?, &dashboard.fleet);
    let primary = fleet
        .sighting(&group.primary)
        .filter(|seen| record.phase == Phase::Serving && record.clears(seen))?;
    let working = group.replicas.iter().filter_map(|address| {
        let seen = fleet.sighting(address).filter(|seen| seen.is_linked_to(&group.primary))?;
        record.member(address, &seen)?.in_sync.then_some((address, seen.priority))
    });
    let patience = DOWN_AFTERS_BEFORE_LOST * super::down_after(dashboard, group);
    let is_lost = |address: &String| {
        let seen = fleet.observation(address);
        seen.sighting.is_none() && seen.last_reply.elapsed() >= patience
    };
    // The primary is asked too, in case it is only the dashboard that cannot reach them.
    let all_lost = primary.replicas_in_touch == 0 && group.replicas.iter().all(is_lost);
    Some(Strength { group, working: working.collect(), all_lost })
}
