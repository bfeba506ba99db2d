//! Describing the cluster from what is already known, without asking any server.

use slotway_topology::api::{LocateRequest, Location, Member, ProxyStatus, ServerStatus, Status};
use slotway_topology::{DATABASE_COUNT, Topology};

use super::colocation;
use crate::drivers::failover;
use crate::drivers::proxies::Proxies;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};

pub(crate) fn status(proxies: &Proxies, dashboards: &[Member]) -> Status {
    let state = proxies.cluster.state();
    let calls = proxies.calls.all();
    // A proxy that knows more than the store has applied none of this store's epochs.
    let epoch_of = |id: &str| match calls.iter().find(|it| it.registration.proxy.id == id && it.is_live) {
        Some(call) if call.epoch > state.topology.epoch => call.epoch,
        _ => proxies.presence().progress(id).applied_epoch(),
    };
    let topology = &state.topology;
    let live = topology.proxies.iter().filter_map(|proxy| state.registrations.get(&proxy.id));
    let live = live.map(|registration| ProxyStatus {
        proxy: registration.proxy.clone(),
        admin_address: registration.admin_address.clone(),
        version: registration.version.clone(),
        applied_epoch: epoch_of(&registration.proxy.id),
    });
    Status {
        cluster_id: topology.cluster_id.clone(),
        epoch: topology.epoch,
        groups: topology.groups.clone(),
        health: topology.groups.iter().map(|group| failover::health(proxies, &state, group)).collect(),
        servers: server_statuses(&proxies.servers, topology),
        proxies: live.collect(),
        dashboards: dashboards.to_vec(),
        cluster_name: proxies.config.now().cluster_name.clone(),
        sentinel_proxy: state.front_proxy.clone(),
        colocation: colocation::list(topology),
        settings: topology.settings.clone(),
        pause: topology.pause,
    }
}

fn server_statuses(servers: &Servers, topology: &Topology) -> Vec<ServerStatus> {
    let groups = topology.groups.iter().flat_map(|group| {
        let down_after = servers.config.down_after(group);
        group.servers().map(move |address| servers.observation(address).status(address, group, down_after))
    });
    groups.collect()
}

pub(crate) fn locate(
    topology: &Topology,
    LocateRequest { key, database }: LocateRequest,
) -> ApiResult<Location> {
    if usize::from(database) >= DATABASE_COUNT {
        return Err(ApiError::Invalid(format!(
            "there is no database {database}: use 0 to {}",
            DATABASE_COUNT - 1
        )));
    }
    let slot = topology.colocation.slot(database, &key.0);
    let group = topology.group_of_slot(slot);
    Ok(Location {
        slot,
        rule: topology.colocation.rule_for(database, &key.0).map(|rule| rule.scope),
        group: group.map(|group| group.name.clone()),
        primary: group.map(|group| group.primary.clone()),
    })
}
