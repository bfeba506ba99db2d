//! `replica add` and `replica remove`. Each stores what it wants and waits for the group's failover machine.

use slotway_coordination::events::Kind;
use slotway_coordination::failover::Record;
use slotway_coordination::presence::Need;
use slotway_coordination::state::{Departure, State};
use slotway_topology::Group;
use slotway_topology::api::{ReplicaRequest, Subject};

use super::candidates::{self, Candidate};
use super::lookup::{find, find_mut, normalized, require_enough, require_no_failover};
use super::waiting::{AFTERMATH_TIMEOUT, await_record, await_replicas};
use super::{Admin, departure};
use crate::drivers::servers::{self, Servers};
use crate::error::{ApiError, ApiResult};

/// Makes an empty server a replica.
pub(crate) async fn add(admin: &Admin, name: &str, request: ReplicaRequest) -> ApiResult<Group> {
    let address = normalized(&[request.address])?.remove(0);
    let add = |state: &mut State| {
        candidates::require_unlisted(&state.topology, &address)?;
        find_mut(state, name).map(|group| group.replicas.push(address.clone()))
    };
    let turn = admin.turn.lock().await;
    let mut planned = State::clone(&admin.cluster.state());
    add(&mut planned)?;
    let group = find(&planned.topology, name)?;
    let seen = candidates::examine(
        &admin.servers,
        &[Candidate { address: &address, primary: &group.primary }],
        false,
    )
    .await?;
    if request.dry_run {
        return Ok(group.clone());
    }
    let added = admin.cluster.commit(|state| {
        state.records.entry(group.id).or_default().provenance.admit(&address, &seen[&address]);
        add(state)
    });
    let state = added.await?;
    servers::monitor_only(&admin.servers, state.topology.servers());
    drop(turn);
    let group = find(&state.topology, name)?;
    admin.events.record(Kind::ReplicaAdded, Subject::server(group, &address), "it was added");
    if !request.detach && !group.down && !state.record(group.id).is_in_maintenance() {
        await_replicas(&admin.servers, &[Group { replicas: vec![address], ..group.clone() }]).await?;
    }
    Ok(group.clone())
}

/// Takes a replica out of its group. It keeps its data, and if it answers it is left a server on its own.
pub(crate) async fn remove(admin: &Admin, name: &str, request: ReplicaRequest) -> ApiResult<Group> {
    let address = normalized(&[request.address])?.remove(0);
    let turn = admin.turn.lock().await;
    let mut planned = State::clone(&admin.cluster.state());
    let departure = unlist(&admin.servers, &mut planned, name, &address)?;
    if request.dry_run {
        return find(&planned.topology, name).cloned();
    }
    let state = admin.cluster.commit(|state| unlist(&admin.servers, state, name, &address).map(drop)).await?;
    let group = find(&state.topology, name)?;
    servers::monitor_only(&admin.servers, state.topology.servers());
    admin.events.record(Kind::ReplicaRemoved, Subject::server(group, &address), "it was removed");
    if let Some(departure) = departure {
        admin.proxies.acknowledged(&Need::of(&state.topology, [group]), AFTERMATH_TIMEOUT).await;
        departure::finish_or_forget(&admin.servers, &departure).await;
    }
    drop(turn);
    if !request.detach && !group.down {
        let is_forgotten =
            |record: &Record| !record.members.contains_key(&address) && record.departed.is_empty();
        await_record(&admin.cluster, group.id, AFTERMATH_TIMEOUT, is_forgotten).await;
    }
    Ok(group.clone())
}

/// Returns what is left to do to the server, unless it does not answer or is in quarantine.
fn unlist(servers: &Servers, state: &mut State, name: &str, address: &str) -> ApiResult<Option<Departure>> {
    let group = find(&state.topology, name)?.clone();
    let (record, seen) = (state.record(group.id), servers.probe_result(address));
    require_no_failover(&group, &record)?;
    if group.primary == address {
        return Err(ApiError::Conflict(format!(
            "{address} is the primary: run `slotway failover {name}` first"
        )));
    }
    if group.replicas.iter().all(|replica| replica != address) {
        return Err(ApiError::NotFound(format!("{address} is not a replica of group {name}")));
    }
    let is_working = !group.down && servers.probe_result(&group.primary).is_some_and(|it| record.clears(&it));
    if !is_working && seen.as_ref().is_none_or(|seen| seen.keys > 0) {
        return Err(ApiError::Conflict(format!(
            "group {name} has no working primary, and {address} may have its latest data. Bring the group back first, \
             if need be with `slotway failover {name} --accept-data-loss`"
        )));
    }
    let changed = find_mut(state, name)?;
    changed.replicas.retain(|replica| replica != address);
    require_enough(changed)?;
    let departure =
        seen.map(|_| Departure { servers: vec![address.to_owned()], group, record, keeps_replicas: false });
    state.departures.extend(departure.clone());
    Ok(departure)
}
