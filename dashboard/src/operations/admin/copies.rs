//! An operator's choice among the copies of a group's data, and what it costs the others.

use std::sync::Arc;

use slotway_coordination::consent::Consent;
use slotway_coordination::failover::{ProbeResult, Quarantine, Waiver, loss};
use slotway_coordination::stamp::Reading;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::Loss;

use super::lookup::find_mut;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};

/// The server at `address`, if an operator may make its data the group's. That includes data in quarantine, unless
/// it is known to be somebody else's.
pub(super) fn offered(
    servers: &Servers,
    state: &State,
    group: &Group,
    address: &str,
) -> ApiResult<Arc<ProbeResult>> {
    let refuse = |why: String| Err(ApiError::Conflict(format!("{address} {why}")));
    if group.servers().all(|server| server != address) {
        return refuse(format!("is not a server of group {}", group.name));
    }
    let observation = servers.observation(address);
    let Some(seen) = observation.answer().filter(|seen| !seen.is_loading).cloned() else {
        return refuse("does not answer or is loading".into());
    };
    let Some(quarantined) = observation.quarantined else { return Ok(seen) };
    match (&quarantined.reason, &seen.stamp) {
        (Quarantine::Unproven, _) | (Quarantine::Foreign, Reading::Missing | Reading::Damaged) => Ok(seen),
        (Quarantine::Foreign, Reading::Found(stamp)) if stamp.cluster_id != state.topology.cluster_id => {
            refuse(format!(
                "{}. If it is a copy that is meant for this group, {}",
                quarantined.describe(),
                super::candidates::HOW_TO_UNSTAMP
            ))
        }
        _ => refuse(format!("{}, and cannot serve group {}", quarantined.describe(), group.name)),
    }
}

/// Stores that `chosen` is to be the group's primary whatever it holds, and returns what the other servers lose by
/// it. One that does not answer now, or is in quarantine, is not overwritten until an operator has seen it.
pub(super) fn choose(
    servers: &Servers,
    state: &mut State,
    group: &Group,
    (address, chosen): (&str, &ProbeResult),
    agreed: Option<&[Loss]>,
) -> ApiResult<Vec<Loss>> {
    let mut others = servers.probe_results(group);
    others.retain(|other, seen| other != address && !seen.is_loading);
    let cluster_id = &state.topology.cluster_id;
    let losses: Vec<_> =
        others.iter().filter_map(|(other, seen)| loss(cluster_id, other, seen, chosen)).collect();
    let consent = Consent::to(&losses, agreed)?;
    let mut record = state.record(group.id);
    let waivers =
        others.iter().map(|(other, seen)| (other.clone(), Waiver::agreed(&consent, other, seen, chosen)));
    record.accept_loss(find_mut(state, &group.name)?, address, chosen, waivers.collect());
    state.records.insert(group.id, record);
    state.note_loss(&group.name);
    Ok(losses)
}

/// The losses, to end an event's text.
pub(super) fn stated(losses: &[Loss]) -> String {
    losses.iter().map(|loss| format!("; {loss}")).collect()
}
