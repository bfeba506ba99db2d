//! `failover`, `replica add` and `replica remove`. Each stores what it wants and waits for the group's warden.

use std::sync::Arc;
use std::time::Duration;

use slotway_link::CallError;
use slotway_topology::Group;
use slotway_topology::api::{Failover, FailoverRequest, ReplicaRequest, Subject, outage_advice};
use tokio::time::timeout;

use super::candidates;
use super::groups::{await_replicas, find, normalized};
use crate::cluster::State;
use crate::error::{ApiError, ApiResult};
use crate::events::Kind;
use crate::failover::policy::{Phase, Record, last_resort, successor};
use crate::servers::Contact;
use crate::{Dashboard, failover, proxies, servers};

/// Every step of a failover has its own limit. This one is reached only if the store is away.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(120);
/// Limits waits whose outcome does not decide that of the command.
const AFTERMATH_TIMEOUT: Duration = Duration::from_secs(10);

/// Moves a working group to another primary without loss or, if the loss is accepted, ends an outage.
pub(crate) async fn fail_over(
    dashboard: &Dashboard,
    name: &str,
    mut request: FailoverRequest,
) -> ApiResult<Failover> {
    request.to = normalized(request.to.as_slice())?.pop();
    let before = dashboard.cluster.state();
    // A leader that has only just begun knows nothing of the replicas yet.
    let is_unprobed = |address: &String| dashboard.fleet.observation(address).contact == Contact::Unknown;
    if find(&before.topology, name)?.servers().any(is_unprobed) {
        dashboard.fleet.settle().await;
    }
    let mut plan = begin(dashboard, &mut State::clone(&before), name, &request)?;
    if request.dry_run {
        return Ok(plan);
    }
    let begun =
        dashboard.cluster.commit(|state| begin(dashboard, state, name, &request).map(|begun| plan = begun));
    let group = find(&begun.await?.topology, name)?.clone();
    let (kind, text) = match request.accept_data_loss {
        true => (Kind::LossAccepted, format!("an operator chose {}, with {} keys", plan.to, plan.keys)),
        false => (Kind::TryFailover, format!("a planned failover to {} has begun", plan.to)),
    };
    dashboard.events.record(kind, Subject::group(&group), text);
    dashboard.fleet.prod(&group);
    if !request.detach {
        await_outcome(dashboard, &group, &plan.to).await?;
        let in_sync = before.record(group.id).members.into_iter().filter(|(_, member)| member.in_sync);
        await_return(
            dashboard,
            group.id,
            in_sync.map(|(address, _)| address).chain([plan.from.clone()]).collect(),
        )
        .await;
    }
    Ok(plan)
}

fn begin(
    dashboard: &Dashboard,
    state: &mut State,
    name: &str,
    request: &FailoverRequest,
) -> ApiResult<Failover> {
    let group = find(&state.topology, name)?.clone();
    let (mut record, sightings) = (state.record(group.id), failover::sightings(dashboard, &group));
    require_no_failover(&group, &record)?;
    let wanted = request.to.as_deref();
    if let Some(stranger) = wanted.filter(|wanted| group.servers().all(|server| server != wanted)) {
        return Err(ApiError::Conflict(format!("{stranger} is not a server of group {name}")));
    }
    let chosen = match (&record.phase, request.accept_data_loss) {
        (Phase::Down { obstacle }, false) => Err(outage_advice(name, obstacle)),
        (_, false) if wanted == Some(&group.primary) => {
            Err(format!("{} is the primary already", group.primary))
        }
        (_, false) => successor(&group, &record, &sightings, wanted),
        (Phase::Serving, true) if sightings.contains_key(&group.primary) => {
            Err(format!("group {name} is not down, so no data need be lost: leave out --accept-data-loss"))
        }
        (_, true) => last_resort(&group, &record, &sightings, wanted),
    };
    let (to, seen) = chosen.map_err(ApiError::Conflict)?;
    if request.accept_data_loss {
        record.accept_loss(find_mut(state, name)?, to, seen);
    } else {
        (record.phase, record.setback) = (Phase::CatchingUp { to: to.clone() }, None);
    }
    state.records.insert(group.id, record);
    Ok(Failover { group: name.to_owned(), from: group.primary.clone(), to: to.clone(), keys: seen.keys })
}

fn require_no_failover(group: &Group, record: &Record) -> ApiResult<()> {
    if record.phase.is_changing() {
        return Err(ApiError::Conflict(format!("a failover of group {} is in progress", group.name)));
    }
    Ok(())
}

pub(super) fn find_mut<'a>(state: &'a mut State, name: &str) -> ApiResult<&'a mut Group> {
    let id = find(&state.topology, name)?.id;
    Ok(state.topology.groups.iter_mut().find(|group| group.id == id).expect("it was just found"))
}

/// The state once `condition` holds of the group's record, or else once `patience` has run out.
async fn await_record(
    dashboard: &Dashboard,
    id: u16,
    patience: Duration,
    condition: impl Fn(&Record) -> bool,
) -> Arc<State> {
    let mut states = dashboard.cluster.subscribe();
    let _ = timeout(patience, states.wait_for(|state| condition(&state.record(id)))).await;
    dashboard.cluster.state()
}

async fn await_outcome(dashboard: &Dashboard, group: &Group, to: &str) -> ApiResult<()> {
    let state =
        await_record(dashboard, group.id, FAILOVER_TIMEOUT, |record| !record.phase.is_changing()).await;
    let (now, record) = (find(&state.topology, &group.name)?, state.record(group.id));
    if now.primary == to {
        return Ok(());
    }
    require_no_failover(now, &record)?;
    let cause = record.setback.unwrap_or_else(|| format!("{to} could not be promoted"));
    Err(ApiError::Conflict(format!(
        "the failover was rolled back, and {} is the primary: {cause}",
        now.primary
    )))
}

/// Gives the servers that were in sync before a failover the time to be so again.
async fn await_return(dashboard: &Dashboard, id: u16, addresses: Vec<String>) {
    let is_done = |record: &Record, address: &String| {
        let seen = dashboard.fleet.sighting(address).filter(|seen| seen.run_id != record.run_id);
        seen.is_none() || record.members.get(address).is_some_and(|member| member.in_sync)
    };
    await_record(dashboard, id, AFTERMATH_TIMEOUT, |record| addresses.iter().all(|it| is_done(record, it)))
        .await;
}

/// Makes an empty server a replica.
pub(crate) async fn add_replica(
    dashboard: &Arc<Dashboard>,
    name: &str,
    request: ReplicaRequest,
) -> ApiResult<Group> {
    let address = normalized(&[request.address])?.remove(0);
    let add = |state: &mut State| {
        candidates::require_unlisted(&state.topology, &address)?;
        find_mut(state, name).map(|group| group.replicas.push(address.clone()))
    };
    let turn = dashboard.admin_turn.lock().await;
    let mut planned = State::clone(&dashboard.cluster.state());
    add(&mut planned)?;
    candidates::examine(dashboard, &[&address], None).await?;
    if request.dry_run {
        return find(&planned.topology, name).cloned();
    }
    let state = dashboard.cluster.commit(add).await?;
    servers::monitor_only(dashboard, state.topology.servers());
    drop(turn);
    let group = find(&state.topology, name)?;
    dashboard.events.record(Kind::ReplicaAdded, Subject::server(group, &address), "it was added");
    if !request.detach && !group.down {
        await_replicas(dashboard, &[Group { replicas: vec![address], ..group.clone() }]).await?;
    }
    Ok(group.clone())
}

/// Takes a replica out of its group. It keeps its data, and if it answers it is left a server on its own.
pub(crate) async fn remove_replica(
    dashboard: &Arc<Dashboard>,
    name: &str,
    request: ReplicaRequest,
) -> ApiResult<Group> {
    let address = normalized(&[request.address])?.remove(0);
    let remove = |state: &mut State| unlist(state, name, &address);
    let turn = dashboard.admin_turn.lock().await;
    if request.dry_run {
        let mut planned = State::clone(&dashboard.cluster.state());
        return remove(&mut planned).and_then(|()| find(&planned.topology, name).cloned());
    }
    let state = dashboard.cluster.commit(remove).await?;
    let (group, was_answering) = (find(&state.topology, name)?, dashboard.fleet.sighting(&address).is_some());
    servers::monitor_only(dashboard, state.topology.servers());
    dashboard.events.record(Kind::ReplicaRemoved, Subject::server(group, &address), "it was removed");
    if was_answering {
        proxies::acknowledged(dashboard, state.topology.epoch, AFTERMATH_TIMEOUT).await;
        if let Err(error) = set_free(dashboard, &address).await {
            tracing::warn!(server = address, %error, "cannot detach a replica that was removed");
        }
    }
    drop(turn);
    if !request.detach && !group.down {
        let is_forgotten =
            |record: &Record| !record.members.contains_key(&address) && record.departed.is_empty();
        await_record(dashboard, group.id, AFTERMATH_TIMEOUT, is_forgotten).await;
    }
    Ok(group.clone())
}

fn unlist(state: &mut State, name: &str, address: &str) -> ApiResult<()> {
    let group = find(&state.topology, name)?;
    require_no_failover(group, &state.record(group.id))?;
    if group.primary == address {
        return Err(ApiError::Conflict(format!(
            "{address} is the primary: run `slotway failover {name}` first"
        )));
    }
    if group.replicas.iter().all(|replica| replica != address) {
        return Err(ApiError::NotFound(format!("{address} is not a replica of group {name}")));
    }
    let group = find_mut(state, name)?;
    group.replicas.retain(|replica| replica != address);
    require_enough_replicas(group)
}

/// Refuses options, or the removal of a replica, that would stop every write.
pub(super) fn require_enough_replicas(group: &Group) -> ApiResult<()> {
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

async fn set_free(dashboard: &Dashboard, address: &str) -> Result<(), CallError> {
    let mut connection = dashboard.fleet.connect(address).await?;
    servers::remove_users(&mut connection).await?;
    connection.call(&["REPLICAOF", "NO", "ONE"]).await?;
    connection.call(&["CONFIG", "SET", "masteruser", ""]).await?;
    connection.call(&["CONFIG", "SET", "masterauth", ""]).await.map(drop)
}
