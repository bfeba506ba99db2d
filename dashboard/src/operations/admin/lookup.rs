//! Finding what a request names, and the refusals that several operations share.

use slotway_coordination::failover::Record;
use slotway_coordination::job::JobRecord;
use slotway_coordination::state::State;
use slotway_link::Address;
use slotway_topology::{Group, Topology};

use crate::error::{ApiError, ApiResult};

pub(crate) fn find<'a>(topology: &'a Topology, name: &str) -> ApiResult<&'a Group> {
    topology.group(name).ok_or_else(|| ApiError::NotFound(format!("there is no group named {name:?}")))
}

pub(super) fn find_mut<'a>(state: &'a mut State, name: &str) -> ApiResult<&'a mut Group> {
    let id = find(&state.topology, name)?.id;
    Ok(state.topology.groups.iter_mut().find(|group| group.id == id).expect("it was just found"))
}

pub(super) fn normalized(addresses: &[String]) -> ApiResult<Vec<String>> {
    let parsed = addresses.iter().map(|text| text.parse::<Address>().map(String::from));
    parsed.collect::<Result<_, _>>().map_err(|error| ApiError::Invalid(error.to_string()))
}

pub(super) fn require_no_failover(group: &Group, record: &Record) -> ApiResult<()> {
    if record.phase.is_changing() {
        return Err(ApiError::Conflict(format!("a failover of group {} is in progress", group.name)));
    }
    Ok(())
}

/// Refuses options, or the removal of a replica, that would stop every write.
pub(super) fn require_enough(group: &Group) -> ApiResult<()> {
    let (needed, listed) = (group.required_copies().max(group.min_replicas_to_write), group.replicas.len());
    if listed < needed.into() {
        return Err(ApiError::Conflict(format!(
            "writes to group {} would need {needed} of its replicas and it would have {listed}: add a replica, \
             or lower --durability or --min-replicas-to-write",
            group.name
        )));
    }
    Ok(())
}

pub(crate) fn in_the_way(job: &JobRecord, reason: &str) -> ApiError {
    let JobRecord { id, title, state, .. } = job;
    ApiError::Conflict(format!(
        "job {id} ({title}) is {}, and {reason}: let it finish, or run `slotway jobs cancel {id}`",
        state.name()
    ))
}
