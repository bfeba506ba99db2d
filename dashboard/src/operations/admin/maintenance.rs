//! `maintenance`: a time in which an operator may stop a group's servers and change their files.

use std::sync::Arc;

use slotway_coordination::events::Kind;
use slotway_coordination::failover::ProbeResult;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::{Agreed, Loss, Maintenance, MaintenanceRequest, Member, Subject, WithLosses};

use super::lookup::{find, in_the_way, normalized, require_no_failover};
use super::waiting::await_takeover;
use super::{Admin, copies};
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};
use crate::util::{count, now_unix_ms};

pub(crate) async fn set(
    admin: &Admin,
    members: &[Member],
    name: &str,
    Agreed { mut request, agreed_losses }: Agreed<MaintenanceRequest>,
) -> ApiResult<WithLosses<Maintenance>> {
    request.primary = normalized(request.primary.as_slice())?.pop();
    admin.cluster.freshness.require_current().await?;
    admin.servers.settle().await;
    let (before, agreed) = (admin.cluster.state(), agreed_losses.as_deref());
    let change = |state: &mut State| match request.on {
        true => begin(members, state, name, &request),
        false => end(&admin.servers, state, name, request.primary.as_deref(), agreed),
    };
    let mut plan = change(&mut State::clone(&before))?;
    if request.dry_run {
        return Ok(plan);
    }
    let state = admin.cluster.commit(|state| change(state).map(|changed| plan = changed)).await?;
    let group = find(&state.topology, name)?;
    let (kind, text) = match &plan.answer.chosen {
        _ if request.on => (Kind::MaintenanceBegun, "no server's role changes until it ends".to_owned()),
        None => (Kind::MaintenanceEnded, "the dashboard looks after the group again".to_owned()),
        Some(chosen) => {
            let text = format!("an operator chose {chosen}, with {}", count(plan.answer.keys, "key"));
            (Kind::MaintenanceEnded, text + &copies::stated(plan.losses.as_deref().unwrap_or_default()))
        }
    };
    admin.events.record(kind, Subject::group(group), text);
    // No order from before this change is still on its way afterwards.
    admin.servers.settle().await;
    if let Some(chosen) = &plan.answer.chosen {
        await_takeover(&admin.servers, group, chosen).await?;
    }
    Ok(plan)
}

fn answer(name: &str, on: bool, chosen: Option<(String, u64)>, losses: Vec<Loss>) -> WithLosses<Maintenance> {
    let (chosen, keys) = chosen.unzip();
    let answer = Maintenance { group: name.to_owned(), on, chosen, keys: keys.unwrap_or(0) };
    WithLosses { answer, losses: Some(losses) }
}

fn begin(
    members: &[Member],
    state: &mut State,
    name: &str,
    request: &MaintenanceRequest,
) -> ApiResult<WithLosses<Maintenance>> {
    if request.primary.is_some() {
        return Err(ApiError::Invalid(
            "a primary is chosen when maintenance ends, not when it begins".into(),
        ));
    }
    let group = find(&state.topology, name)?;
    let mut record = state.record(group.id);
    require_no_failover(group, &record)?;
    if let Some(job) = state.unfinished_jobs().find(|job| job.involves(name)) {
        return Err(in_the_way(job, &format!("{name} takes part in it")));
    }
    if let Some(old) = members.iter().find(|member| member.version == "0.1.0") {
        return Err(ApiError::Conflict(format!(
            "the dashboard at {} knows nothing of maintenance, and would fail over if it took the lead: upgrade it first",
            old.address
        )));
    }
    record.maintenance_since_unix_ms.get_or_insert_with(now_unix_ms);
    state.records.insert(group.id, record);
    Ok(answer(name, true, None, Vec::new()))
}

fn end(
    servers: &Servers,
    state: &mut State,
    name: &str,
    wanted: Option<&str>,
    agreed: Option<&[Loss]>,
) -> ApiResult<WithLosses<Maintenance>> {
    let group = find(&state.topology, name)?.clone();
    let record = state.records.entry(group.id).or_default();
    let chosen = match (record.maintenance_since_unix_ms.take(), wanted) {
        (None, Some(_)) => return Err(ApiError::Conflict(format!("group {name} is not in maintenance"))),
        (None, None) => None,
        (Some(_), Some(wanted)) => Some((wanted, copies::offered(servers, state, &group, wanted)?)),
        (Some(_), None) => {
            changed_primary(servers, state, &group)?.map(|seen| (group.primary.as_str(), seen))
        }
    };
    let is_serving = |(address, seen): &(&str, Arc<ProbeResult>)| {
        *address == group.primary
            && state.record(group.id).clears(seen)
            && servers.probe_result(address).is_some()
    };
    let Some((address, seen)) = chosen.filter(|it| !is_serving(it)) else {
        return Ok(answer(name, false, None, Vec::new()));
    };
    let losses = copies::choose(servers, state, &group, (address, &seen), agreed)?;
    Ok(answer(name, false, Some((address.to_owned(), seen.keys)), losses))
}

/// The primary, if it has restarted with data, which is then taken to be what the operator put there. One that
/// came back empty is not preferred to a replica that has keys.
fn changed_primary(servers: &Servers, state: &State, group: &Group) -> ApiResult<Option<Arc<ProbeResult>>> {
    let (name, primary) = (&group.name, &group.primary);
    if servers.observation(primary).answer().is_none() {
        return Err(ApiError::Conflict(format!(
            "{primary}, the primary of {name}, does not answer: start it first, or name another with --primary"
        )));
    }
    let seen = copies::offered(servers, state, group, primary)?;
    let replica_has_keys = servers.probe_results(group).values().any(|other| other.keys > 0);
    Ok((seen.keys > 0 || !replica_has_keys).then_some(seen))
}
