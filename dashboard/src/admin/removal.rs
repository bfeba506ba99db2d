//! Taking a group out of the cluster. Its servers keep running.

use std::sync::Arc;

use futures_util::future::join_all;
use slotway_topology::Group;
use slotway_topology::api::{RemoveGroupQuery, Subject};

use crate::cluster::State;
use crate::error::{ApiError, ApiResult};
use crate::events::Kind;
use crate::migration::start::in_the_way;
use crate::{Dashboard, proxies, servers};

pub(crate) async fn remove_group(
    dashboard: &Arc<Dashboard>,
    name: &str,
    query: RemoveGroupQuery,
) -> ApiResult<u64> {
    let _turn = dashboard.admin_turn.lock().await;
    let before = dashboard.cluster.state();
    let group = take_out(&mut State::clone(&before), name)?;
    if query.dry_run {
        return Ok(before.topology.epoch);
    }
    let topology = &dashboard.cluster.commit(|state| take_out(state, name).map(drop)).await?.topology;
    dashboard.events.record(Kind::GroupRemoved, Subject::group(&group), format!("group {name} was removed"));
    servers::monitor_only(dashboard, topology.servers());
    // Proxies subscribe on every group, and should hang up before they are cut off.
    proxies::announce(dashboard, topology.epoch).await;
    let releases = group.servers().map(async |address| {
        let released = async { servers::remove_users(&mut dashboard.fleet.connect(address).await?).await };
        if let Err(error) = released.await {
            tracing::warn!(server = %address, %error, "cannot remove users from a server that has left");
        }
    });
    join_all(releases).await;
    Ok(topology.epoch)
}

fn take_out(state: &mut State, name: &str) -> ApiResult<Group> {
    let position = state.topology.groups.iter().position(|group| group.name == name);
    let missing = || ApiError::NotFound(format!("there is no group named {name:?}"));
    let group = state.topology.groups.remove(position.ok_or_else(missing)?);
    if !group.slots.is_empty() {
        let count = group.slot_count();
        return Err(ApiError::Conflict(format!(
            "{name} owns {count} slots: run `slotway group drain {name}` first"
        )));
    }
    if let Some(job) = state.unfinished_jobs().find(|job| job.involves(name)) {
        return Err(in_the_way(job, &format!("{name} takes part in it")));
    }
    if state.claims.values().any(|claim| claim.groups.contains(&group.id)) {
        return Err(ApiError::Conflict(format!("{name} is changing its primary: try again")));
    }
    // A later group may get the same id.
    state.fences.values_mut().for_each(|fence| _ = fence.groups.remove(&group.id));
    Ok(group)
}
