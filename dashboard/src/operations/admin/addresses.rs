//! `server move` and `server wipe`: the ways out when an address no longer leads to what it did.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use slotway_coordination::consent::Consent;
use slotway_coordination::events::Kind;
use slotway_coordination::failover::{Ownership, Phase, ProbeResult, Quarantine, Waiver};
use slotway_coordination::presence::Need;
use slotway_coordination::stamp::Reading;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::{
    Agreed, Loss, MoveServerRequest, MovedServers, Subject, WipeRequest, WithLosses,
};

use super::lookup::{normalized, require_no_failover};
use super::waiting::await_replicas;
use super::{Admin, candidates};
use crate::drivers::permit;
use crate::drivers::servers::{self, Servers};
use crate::error::{ApiError, ApiResult, Error};
use crate::state::cluster::Cluster;
use crate::state::term::Term;
use crate::store::FolderStore;

/// Follows a server's data to a new address.
pub(crate) async fn move_server(admin: &Admin, request: MoveServerRequest) -> ApiResult<MovedServers> {
    let [from, to] =
        <[String; 2]>::try_from(normalized(&[request.from, request.to])?).expect("two were given");
    let _turn = admin.turn.lock().await;
    group_of(&admin.cluster.state(), &from)?;
    if from == to {
        return Err(ApiError::Invalid("the old address and the new one are the same".into()));
    }
    let examination = async { admin.servers.dial(&to).await?.examine().await };
    let (examined, ()) = tokio::join!(examination, admin.servers.settle());
    let (_, seen) =
        examined.map_err(|error| ApiError::Conflict(format!("{to} {}", candidates::explain(error))))?;
    permit::notice_newer_stamp(&admin.cluster, &to, &seen);
    admin.cluster.freshness.require_current().await?;
    let change = |state: &mut State| change_address(&admin.servers, state, (&from, &to), &seen);
    let mut groups = change(&mut State::clone(&admin.cluster.state()))?;
    if !request.dry_run {
        let state = admin.cluster.commit(|state| change(state).map(|changed| groups = changed)).await?;
        admin.events.record(Kind::ServerMoved, Subject::server(&groups[0], &to), format!("it was at {from}"));
        servers::monitor_only(&admin.servers, state.topology.servers());
        tokio::join!(admin.servers.settle(), admin.proxies.announce(Need::of(&state.topology, &groups)));
    }
    Ok(MovedServers { groups })
}

fn group_of<'a>(state: &'a State, address: &str) -> ApiResult<&'a Group> {
    let missing = || ApiError::NotFound(format!("no group lists {address}: see `slotway status`"));
    state.topology.group_of_server(address).ok_or_else(missing)
}

/// Returns the group of the server that has moved, and any other that has changed.
fn change_address(
    servers: &Servers,
    state: &mut State,
    (from, to): (&String, &String),
    seen: &ProbeResult,
) -> ApiResult<Vec<Group>> {
    let refuse = |why: String| Err(ApiError::Conflict(why));
    let group = group_of(state, from)?.clone();
    let (name, other) = (&group.name, state.topology.group_of_server(to).cloned());
    for group in [&group].into_iter().chain(&other) {
        require_no_failover(group, &state.record(group.id))?;
    }
    let is_exchange_within = other.as_ref().is_some_and(|other| other.id == group.id) && group.down;
    let still_there = servers.probe_result(from).filter(|old| old.run_id != seen.run_id && old.keys > 0);
    if still_there.is_some() && !is_exchange_within {
        return refuse(format!(
            "{from} still runs with {name}'s data, and {to} is another server: stop {from} first"
        ));
    }
    state.readdress(|address| {
        [(from, to), (to, from)].iter().find(|(old, _)| *old == address).map_or(address, |it| it.1).clone()
    });
    let record = state.records.entry(group.id).or_default();
    // They are about to be repointed, which must not be reported as somebody else's change.
    if *from == group.primary && record.clears(seen) {
        record.members.values_mut().for_each(|member| member.in_sync = false);
    }
    // Such data is compared with the group's by its monitor.
    let may_predate_stamps = seen.stamp == Reading::Missing && !record.provenance.stamped.contains(to);
    match state.ownership(to, seen).expect("it was just listed") {
        _ if seen.is_loading => {
            return refuse(format!("{to} is loading its data: try again when it is done"));
        }
        Ownership::Own | Ownership::Waived | Ownership::Quarantined(Quarantine::Unproven) => {}
        Ownership::Quarantined(Quarantine::Foreign) if may_predate_stamps => {}
        Ownership::Empty => {
            return refuse(format!(
                "{to} holds none of {name}'s data: an empty server joins with `slotway replica add`"
            ));
        }
        Ownership::Quarantined(Quarantine::Twin(twin)) => {
            return refuse(format!("{to} is the same server as {twin}"));
        }
        Ownership::Quarantined(Quarantine::Foreign) => {
            return refuse(format!(
                "{to} holds {}, not {name}'s",
                seen.stamp.owner(&state.topology.cluster_id)
            ));
        }
    }
    let ids = [group.id].into_iter().chain(other.map(|other| other.id).filter(|id| *id != group.id));
    Ok(ids.filter_map(|id| state.group_by_id(id).cloned()).collect())
}

/// Lets a replica that is in quarantine be overwritten.
pub(crate) async fn wipe(
    admin: &Admin,
    Agreed { request, agreed_losses }: Agreed<WipeRequest>,
) -> ApiResult<WithLosses<Group>> {
    let address = normalized(&[request.address])?.remove(0);
    admin.cluster.freshness.require_current().await?;
    admin.servers.settle().await;
    let change = |state: &mut State| waive(&admin.servers, state, &address, agreed_losses.as_deref());
    let (group, mut loss) = change(&mut State::clone(&admin.cluster.state()))?;
    let is_managed =
        async { admin.servers.has_other_dashboard(&mut admin.servers.dial(&address).await?).await };
    if is_managed.await.map_err(ApiError::from_server(&address))? {
        return Err(ApiError::Conflict(format!("{address} {}", candidates::OTHER_DASHBOARD)));
    }
    if !request.dry_run {
        admin.cluster.commit(|state| change(state).map(|(_, stated)| loss = stated)).await?;
        admin.events.record(Kind::LossAccepted, Subject::server(&group, &address), loss.to_string());
        admin.servers.settle().await;
        if !request.detach {
            await_replicas(&admin.servers, &[Group { replicas: vec![address], ..group.clone() }]).await?;
        }
    }
    Ok(WithLosses { answer: group, losses: Some(vec![loss]) })
}

fn waive(
    servers: &Servers,
    state: &mut State,
    address: &str,
    agreed: Option<&[Loss]>,
) -> ApiResult<(Group, Loss)> {
    let refuse = |why: String| Err(ApiError::Conflict(format!("{address} {why}")));
    let group = group_of(state, address)?.clone();
    let (name, record) = (&group.name, state.record(group.id));
    state.require_no_maintenance(&group)?;
    let Some(quarantined) = servers.quarantined(address) else {
        return refuse("is not in quarantine, so there is nothing to agree to".into());
    };
    let primary = servers.probe_result(&group.primary).filter(|_| record.phase == Phase::Serving);
    let Some(primary) = primary else {
        return refuse(format!(
            "has nothing to be overwritten with while group {name} is down: see `slotway check`"
        ));
    };
    let seen = &quarantined.seen;
    let is_at_work = state
        .records
        .values()
        .any(|it| it.replicating_runs().chain([&it.run_id]).any(|run| *run == seen.run_id));
    if matches!(quarantined.reason, Quarantine::Twin(_))
        || (is_at_work && record.member(address, seen).is_none())
    {
        return refuse(
            "leads to a server that is at work in the cluster under another address: put the names right"
                .into(),
        );
    }
    let owner = seen.stamp.stamp().filter(|stamp| stamp.cluster_id == state.topology.cluster_id);
    if let Some(owner) = owner.and_then(|stamp| state.group_by_id(stamp.group.id)).filter(|owner| owner.down)
    {
        return refuse(format!(
            "may have the only copy of {}, which is down: run `slotway server move`",
            owner.name
        ));
    }
    let loss = Loss { server: address.to_owned(), whose: quarantined.owner.clone(), keys: seen.keys };
    let waiver = Waiver::agreed(&Consent::to(std::slice::from_ref(&loss), agreed)?, address, seen, &primary);
    state.records.entry(group.id).or_default().provenance.waivers.insert(address.to_owned(), waiver);
    Ok((group, loss))
}

/// Gives servers new addresses in the store of a dashboard that is not running. `moves` maps old to new;
/// an old address that no group lists is passed over.
pub async fn readdress(folder: &Path, moves: &HashMap<String, String>) -> Result<(), Error> {
    let cluster = Cluster::open(Arc::new(FolderStore::open(folder)?), Term::sole()).await?;
    cluster
        .update(|state| state.readdress(|address| moves.get(address).unwrap_or(address).clone()))
        .await
        .map(drop)
        .map_err(|error| Error::Config(error.to_string()))
}
