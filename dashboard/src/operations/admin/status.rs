//! Describing the cluster from what is already known, without asking any server.

use slotway_topology::api::{LocateRequest, Location, ProxyStatus, ServerStatus, Status};
use slotway_topology::{DATABASE_COUNT, Topology};

use super::colocation;
use crate::Dashboard;
use crate::drivers::failover;
use crate::error::{ApiError, ApiResult};

pub(crate) fn status(dashboard: &Dashboard) -> Status {
    let state = dashboard.cluster.state();
    let witnesses = dashboard.witnesses.all();
    // A proxy that knows more than the store has applied none of this store's epochs.
    let epoch_of = |id: &str| match witnesses.iter().find(|it| it.registration.proxy.id == id && it.is_live) {
        Some(witness) if witness.epoch > state.topology.epoch => witness.epoch,
        _ => dashboard.proxies.presence().progress(id).applied_epoch(),
    };
    let topology = &state.topology;
    let live = topology.proxies.iter().filter_map(|proxy| state.registrations.get(&proxy.id));
    let proxies = live.map(|registration| ProxyStatus {
        proxy: registration.proxy.clone(),
        admin_address: registration.admin_address.clone(),
        version: registration.version.clone(),
        applied_epoch: epoch_of(&registration.proxy.id),
    });
    Status {
        cluster_id: topology.cluster_id.clone(),
        epoch: topology.epoch,
        groups: topology.groups.clone(),
        health: topology.groups.iter().map(|group| failover::health(dashboard, &state, group)).collect(),
        servers: servers(dashboard, topology),
        proxies: proxies.collect(),
        dashboards: dashboard.members.borrow().clone(),
        cluster_name: dashboard.config.cluster_name.clone(),
        sentinel_proxy: state.front_proxy.clone(),
        colocation: colocation::list(topology),
        settings: topology.settings.clone(),
        pause: topology.pause,
    }
}

fn servers(dashboard: &Dashboard, topology: &Topology) -> Vec<ServerStatus> {
    let groups = topology.groups.iter().flat_map(|group| {
        let down_after = failover::down_after(dashboard, group);
        group
            .servers()
            .map(move |address| dashboard.servers.observation(address).status(address, group, down_after))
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
