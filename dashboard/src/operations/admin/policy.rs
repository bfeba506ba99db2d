//! Servers' zones, and users' limits and usage.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use slotway_coordination::state::State;
use slotway_topology::api::{LimitsRequest, Tenant, Tenants, Zones, ZonesRequest};
use slotway_topology::policy::{Limits, check_zone};
use slotway_topology::users::{MAX_USERS, check_user_name};

use super::Admin;
use super::lookup::normalized;
use crate::error::{ApiError, ApiResult};

/// Four servers for each of the most groups that a cluster can have.
const MAX_ZONED_SERVERS: usize = 16_384;

pub(crate) fn zones(state: &State) -> Zones {
    let live = state.topology.proxies.iter().filter_map(|proxy| state.registrations.get(&proxy.id));
    let proxies = live.filter_map(|it| Some((it.proxy.address.clone(), it.zone.clone()?))).collect();
    Zones { servers: state.policy.zones.clone(), proxies }
}

pub(crate) async fn set_zones(admin: &Admin, request: ZonesRequest) -> ApiResult<Zones> {
    let (addresses, names): (Vec<_>, Vec<_>) = request.servers.into_iter().unzip();
    let addresses = normalized(&addresses)?;
    names.iter().filter(|it| !it.is_empty()).try_for_each(|it| check_zone(it)).map_err(ApiError::Invalid)?;
    let changed = admin.cluster.commit(|state| {
        state.policy.zones.extend(addresses.into_iter().zip(names));
        state.policy.zones.retain(|_, zone| !zone.is_empty());
        match state.policy.zones.len() {
            ..=MAX_ZONED_SERVERS => Ok(()),
            _ => Err(ApiError::Conflict(format!("at most {MAX_ZONED_SERVERS} servers can have a zone"))),
        }
    });
    let state = changed.await?;
    admin.proxies.announce_to_running(state.policy.epoch).await;
    Ok(zones(&state))
}

pub(crate) async fn set_limits(
    admin: &Admin,
    request: LimitsRequest,
    dry_run: bool,
) -> ApiResult<BTreeMap<String, Limits>> {
    check_user_name(request.user.as_bytes()).map_err(|error| ApiError::Invalid(error.to_string()))?;
    let change = |state: &mut State| {
        let all = &mut state.policy.limits;
        let limits = all.entry(request.user).or_default();
        limits.connections = request.connections.unwrap_or(limits.connections);
        limits.requests_per_second = request.requests_per_second.unwrap_or(limits.requests_per_second);
        limits.bytes_per_second = request.bytes_per_second.unwrap_or(limits.bytes_per_second);
        limits.memory_bytes = request.memory_bytes.unwrap_or(limits.memory_bytes);
        limits.check().map_err(ApiError::Invalid)?;
        all.retain(|_, limits| *limits != Limits::default());
        match all.len() > MAX_USERS + 1 {
            true => Err(ApiError::Conflict(format!("at most {} users can have limits", MAX_USERS + 1))),
            false => Ok(()),
        }
    };
    if dry_run {
        return Ok(admin.cluster.rehearse(change).await?.policy.limits);
    }
    let state = admin.cluster.commit(change).await?;
    admin.proxies.announce_to_running(state.policy.epoch).await;
    Ok(state.policy.limits.clone())
}

pub(crate) async fn tenants(admin: &Admin) -> Tenants {
    let state = admin.cluster.state();
    let limited = state
        .policy
        .limits
        .iter()
        .map(|(name, &limits)| (name.clone(), Tenant { limits, ..Tenant::default() }));
    let mut tenants = Tenants { users: limited.collect(), unanswered: Vec::new() };
    let answers =
        join_all(state.topology.proxies.iter().map(|proxy| admin.proxies.questions.ask_for_load(proxy)));
    for (proxy, answer) in state.topology.proxies.iter().zip(answers.await) {
        match answer {
            Ok(answer) => answer
                .usage
                .into_iter()
                .for_each(|(name, usage)| tenants.users.entry(name).or_default().usage.add(&usage)),
            Err(_) => tenants.unanswered.push(proxy.address.clone()),
        }
    }
    tenants
}
