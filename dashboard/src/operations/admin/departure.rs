//! `release` and `group remove`: taking servers out of the cluster, and leaving them ordinary ones.
//!
//! They leave the topology first, since proxies must stop using them before they lose their users. What is then
//! left to do is stored as a [`Departure`], so that the next leader finishes it.

use std::future::pending;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::events::Kind;
use slotway_coordination::presence::Need;
use slotway_coordination::stamp::Reading;
use slotway_coordination::state::{Departure, State};
use slotway_link::{CallError, Credentials};
use slotway_topology::Group;
use slotway_topology::api::{ReleaseRequest, Released, RemoveGroupQuery, Subject};
use tokio::time::{Instant, sleep};

use super::Admin;
use super::lookup::{find, in_the_way};
use crate::drivers::permit::{Permit, refusal};
use crate::drivers::servers::{self, Servers};
use crate::error::{ApiError, ApiResult};
use crate::state::cluster::Cluster;
use crate::util::count;

/// A replica whose link was cut tries again within a second.
const RELINK_TIMEOUT: Duration = Duration::from_secs(10);
const RELINK_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Takes out a group that owns no slots. Each of its servers that answers is left empty and on its own.
pub(crate) async fn remove_group(admin: &Admin, name: &str, query: RemoveGroupQuery) -> ApiResult<u64> {
    let _turn = admin.turn.lock().await;
    admin.servers.settle().await;
    let remove = |state: &mut State| {
        let departure = take_out(state, name, false)?;
        let (slots, primary) = (departure.group.slot_count(), &departure.group.primary);
        if slots > 0 {
            return Err(conflict(format!(
                "{name} owns {slots} slots: run `slotway group drain {name}` first"
            )));
        }
        match admin.servers.probe_result(primary).map_or(0, |seen| seen.keys) {
            0 => Ok(departure),
            keys => Err(conflict(format!(
                "{primary} still holds {}: `slotway fix` takes them to their owners, and `slotway release {name}` \
                 lets the group leave with them",
                count(keys, "key")
            ))),
        }
    };
    let departure = remove(&mut State::clone(&admin.cluster.state()))?;
    if !query.dry_run {
        depart(admin, remove, "removed").await?;
        finish_or_forget(&admin.servers, &departure).await;
    }
    Ok(admin.cluster.state().topology.epoch)
}

/// Takes out a group with its data. Its replicas go on following its primary.
pub(crate) async fn release(admin: &Admin, name: &str, request: ReleaseRequest) -> ApiResult<Released> {
    let _turn = admin.turn.lock().await;
    admin.cluster.freshness.require_current().await?;
    admin.servers.settle().await;
    let state = admin.cluster.state();
    let is_interrupted = |it: &&Departure| it.group.name == name && state.topology.group(name).is_none();
    let release = |state: &mut State| {
        let is_whole = state.topology.slot_table().unowned().is_empty();
        let departure = take_out(state, name, true)?;
        require_in_order(&admin.servers, &departure.group)?;
        let slots = departure.group.slot_count();
        let others_serve = state.topology.groups.iter().any(|group| !group.slots.is_empty());
        if slots > 0 && others_serve && is_whole && !request.abandon_slots {
            return Err(conflict(format!(
                "{name} owns {slots} slots, which the other groups would be left without: drain those into {name} \
                 first, or {name} into them. --abandon-slots takes the cluster apart"
            )));
        }
        Ok(departure)
    };
    let departure = match state.departures.iter().find(is_interrupted) {
        Some(departure) => departure.clone(),
        None => release(&mut State::clone(&state))?,
    };
    let keys = admin.servers.probe_result(&departure.group.primary).map_or(0, |seen| seen.keys);
    if !request.dry_run {
        if state.topology.group(name).is_some() {
            depart(admin, release, "released").await?;
        }
        finish(&admin.servers, &departure).await.map_err(|cause| {
            ApiError::Unavailable(format!("{name} has left the cluster, but {cause}. Run this command again"))
        })?;
    }
    Ok(Released { group: departure.group, keys })
}

fn conflict(message: String) -> ApiError {
    ApiError::Conflict(message)
}

/// Nobody looks after the servers afterwards, so they must be as they should be.
fn require_in_order(servers: &Servers, group: &Group) -> ApiResult<()> {
    for address in group.servers() {
        let seen = servers.observation(address);
        let mut problems = seen.problems(address, group, servers.config.limits().down_after);
        problems.extend(seen.stuck_transits.into_iter().map(|stuck| format!("has data in transit: {stuck}")));
        if let Some(problem) = problems.first() {
            return Err(conflict(format!(
                "{address} {problem}. Mend that first, or remove it if it is a replica"
            )));
        }
    }
    if group.down {
        Err(conflict(format!("group {} is down: see `slotway check`", group.name)))
    } else {
        Ok(())
    }
}

fn take_out(state: &mut State, name: &str, keeps_replicas: bool) -> ApiResult<Departure> {
    let group = find(&state.topology, name)?.clone();
    let record = state.record(group.id);
    if let Some(job) = state.unfinished_jobs().find(|job| job.involves(name)).filter(|_| {
        // That it owns slots is the plainer reason to refuse a removal.
        keeps_replicas || group.slots.is_empty()
    }) {
        return Err(in_the_way(job, &format!("{name} takes part in it")));
    }
    if record.phase.is_changing() || state.claims.values().any(|claim| claim.groups.contains(&group.id)) {
        return Err(conflict(format!("{name} is changing its primary: try again")));
    }
    state.require_no_maintenance(&group)?;
    state.topology.groups.retain(|other| other.id != group.id);
    // A later group may get the same id.
    state.fences.values_mut().for_each(|fence| _ = fence.groups.remove(&group.id));
    let departure = Departure { servers: group.servers().cloned().collect(), group, record, keeps_replicas };
    state.departures.push(departure.clone());
    Ok(departure)
}

async fn depart(
    admin: &Admin,
    take_out: impl FnOnce(&mut State) -> ApiResult<Departure>,
    how: &str,
) -> ApiResult<()> {
    let state = admin.cluster.commit(|state| take_out(state).map(drop)).await?;
    let group = &state.departures.last().expect("it was just added").group;
    admin.events.record(Kind::GroupRemoved, Subject::group(group), format!("group {} was {how}", group.name));
    servers::monitor_only(&admin.servers, state.topology.servers());
    // Proxies subscribe on every group, and should hang up before they are cut off.
    admin.proxies.announce(Need::of(&state.topology, [group])).await;
    Ok(())
}

/// Gives the servers back, and ends the departure. It can be repeated.
async fn finish(servers: &Servers, departure: &Departure) -> Result<(), String> {
    let (primary, replicas): (Vec<_>, Vec<_>) =
        departure.servers.iter().partition(|it| **it == departure.group.primary);
    let failed = |address: &String, error: CallError| format!("{address} could not be given back: {error}");
    let mut outcomes = Vec::new();
    // The replicas need other credentials before the primary takes their users away.
    for addresses in [&replicas, &primary] {
        let steps = addresses
            .iter()
            .map(async |it| give_back(servers, departure, it).await.map_err(|e| failed(it, e)));
        outcomes.extend(join_all(steps).await);
    }
    outcomes.into_iter().collect::<Result<(), _>>()?;
    for address in replicas.into_iter().filter(|_| departure.keeps_replicas) {
        await_link(servers, address).await.map_err(|error| failed(address, error))?;
    }
    forget(&servers.cluster, departure).await.map_err(|error| error.to_string())
}

/// [`finish`] for servers that may well be dead, which is often why they are removed.
pub(super) async fn finish_or_forget(servers: &Servers, departure: &Departure) {
    if let Err(cause) = finish(servers, departure).await {
        tracing::warn!(group = departure.group.name, ?cause, "a server that has left keeps Slotway's marks");
        let _ = forget(&servers.cluster, departure).await;
    }
}

/// Finishes what an earlier leader left. It never returns.
pub(crate) async fn finish_interrupted(servers: &Servers) {
    let departures = servers.cluster.state().departures.clone();
    for departure in &departures {
        if let Err(cause) = finish(servers, departure).await {
            tracing::warn!(group = departure.group.name, ?cause, "cannot finish giving servers back");
        }
    }
    pending().await
}

async fn forget(cluster: &Cluster, departure: &Departure) -> ApiResult<()> {
    cluster
        .update(|state| state.departures.retain(|other| other.servers != departure.servers))
        .await
        .map(drop)
}

async fn give_back(servers: &Servers, departure: &Departure, address: &str) -> Result<(), CallError> {
    let mut connection = servers.dial(address).await?;
    let mut permit = Permit::as_leaver(&servers.cluster, &mut connection, address, departure).await?;
    servers::remove_users(permit.guarded()).await?;
    let follows = departure.keeps_replicas && address != departure.group.primary;
    let credentials = servers.config.now().credentials().filter(|_| departure.keeps_replicas);
    let (user, password) =
        credentials.map(|Credentials { user, password }| (user, password)).unwrap_or_default();
    permit.call(&["CONFIG", "SET", "masteruser", &user.unwrap_or_default()]).await?;
    permit.call(&["CONFIG", "SET", "masterauth", &password]).await?;
    if departure.record.limits_writes {
        permit.call(&["CONFIG", "SET", "min-replicas-to-write", "0"]).await?;
    }
    if !follows {
        permit.call(&["REPLICAOF", "NO", "ONE"]).await?;
        permit.remove_stamp().await?;
    }
    servers::save_without_users(permit.guarded()).await
}

/// Waits until a released replica has followed its primary in losing the stamp, under its new credentials.
async fn await_link(servers: &Servers, address: &str) -> Result<(), CallError> {
    let (mut connection, deadline) = (servers.dial(address).await?, Instant::now() + RELINK_TIMEOUT);
    loop {
        let (_, seen) = connection.examine().await?;
        if seen.is_linked && seen.stamp == Reading::Missing {
            return Ok(());
        }
        if Instant::now() > deadline {
            return Err(refusal("it does not reach its primary with the dashboard's own credentials"));
        }
        sleep(RELINK_POLL_INTERVAL).await;
    }
}
