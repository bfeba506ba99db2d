//! Creating the cluster, adding groups and changing their options.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_link::Address;
use slotway_topology::api::{AddGroupRequest, CreateRequest, GroupOptions, NewGroups, ServerState};
use slotway_topology::{GROUP_ID_LIMIT, Group, SlotRange, Topology};
use tokio::time::{Instant, sleep};

use super::candidates;
use crate::error::{ApiError, ApiResult};
use crate::servers::{self, functions};
use crate::{Dashboard, proxies};

/// New servers are empty, so this only has to cover a primary's delay before it starts a sync.
const SYNC_TIMEOUT: Duration = Duration::from_secs(60);
const SYNC_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Makes groups `g1`, `g2`, … with even, contiguous ranges of slots.
pub(crate) async fn create(dashboard: &Arc<Dashboard>, request: CreateRequest) -> ApiResult<NewGroups> {
    let servers = normalized(&request.servers)?;
    let group_size = request.replicas.saturating_add(1);
    let count = servers.len() / group_size;
    if count == 0 || servers.len() % group_size != 0 {
        return Err(ApiError::Invalid(format!(
            "each group has a primary and its replicas, so the number of servers must be a multiple of \
             {group_size}, not {}",
            servers.len()
        )));
    }
    if count > usize::from(GROUP_ID_LIMIT) {
        return Err(ApiError::Invalid(format!("a cluster has at most {GROUP_ID_LIMIT} groups")));
    }
    let plan = |topology: &Topology| {
        if !topology.groups.is_empty() {
            return Err(ApiError::Conflict("the cluster already exists: use `slotway group add`".into()));
        }
        let groups = SlotRange::split_evenly(count).into_iter().enumerate().map(|(position, range)| Group {
            replicas: servers[position..].iter().step_by(count).skip(1).cloned().collect(),
            slots: vec![range],
            ..Group::new(position as u16, format!("g{}", position + 1), servers[position].clone())
        });
        Ok(groups.collect())
    };
    enrol(dashboard, plan, request.dry_run, request.detach).await
}

/// Adds a group that owns no slots.
pub(crate) async fn add(dashboard: &Arc<Dashboard>, request: AddGroupRequest) -> ApiResult<NewGroups> {
    let primary = normalized(&[request.primary])?.remove(0);
    let replicas = normalized(&request.replicas)?;
    let plan = |topology: &Topology| {
        let last = topology.groups.last().ok_or_else(ApiError::no_cluster)?;
        if topology.group(&request.name).is_some() {
            return Err(ApiError::Conflict(format!("a group named {} already exists", request.name)));
        }
        Ok(vec![Group { replicas, ..Group::new(last.id + 1, request.name, primary) }])
    };
    enrol(dashboard, plan, request.dry_run, request.detach).await
}

/// Changes a group's options.
pub(crate) async fn set(dashboard: &Dashboard, name: &str, options: GroupOptions) -> ApiResult<Group> {
    let changed = dashboard.cluster.commit(|state| {
        let group = state.topology.groups.iter_mut().find(|group| group.name == name);
        let group = group.ok_or_else(|| ApiError::NotFound(format!("there is no group named {name:?}")))?;
        group.weight = options.weight.unwrap_or(group.weight);
        group.replica_reads = options.replica_reads.unwrap_or(group.replica_reads);
        group.max_replica_lag_ms = options.max_replica_lag_ms.unwrap_or(group.max_replica_lag_ms);
        Ok(())
    });
    let topology = &changed.await?.topology;
    proxies::announce(dashboard, topology.epoch).await;
    Ok(topology.group(name).expect("the commit found it").clone())
}

fn normalized(addresses: &[String]) -> ApiResult<Vec<String>> {
    let parsed = addresses.iter().map(|text| text.parse::<Address>().map(String::from));
    parsed.collect::<Result<_, _>>().map_err(|error| ApiError::Invalid(error.to_string()))
}

/// Brings the planned groups into the cluster.
///
/// Primaries are prepared before the commit, since proxies use them from that moment. Replicas are attached
/// after it, by their monitors: a crash then leaves either servers that can be offered again, or stored
/// groups that the next start completes.
async fn enrol(
    dashboard: &Arc<Dashboard>,
    plan: impl FnOnce(&Topology) -> ApiResult<Vec<Group>>,
    dry_run: bool,
    detach: bool,
) -> ApiResult<NewGroups> {
    let turn = dashboard.admin_turn.lock().await;
    let before = &dashboard.cluster.state().topology;
    let groups = plan(before)?;
    examine(dashboard, before, &groups).await?;
    if dry_run {
        return Ok(NewGroups { epoch: before.epoch, groups });
    }
    servers::monitor_only(dashboard, before.servers().chain(groups.iter().map(|group| &group.primary)));
    let committed = async {
        prepare_primaries(dashboard, before, &groups).await?;
        let added = dashboard.cluster.commit(|state| {
            state.topology.groups.extend(groups.iter().cloned());
            Ok(())
        });
        added.await
    };
    let committed = committed.await;
    servers::monitor_only(dashboard, dashboard.cluster.state().topology.servers());
    if committed.is_err() {
        release(dashboard, &groups).await;
    }
    let epoch = committed?.topology.epoch;
    groups
        .iter()
        .for_each(|group| tracing::info!(group = %group.name, primary = %group.primary, "added group"));
    proxies::announce(dashboard, epoch).await;
    // Until they acknowledged, proxies loaded functions on the old groups only.
    let copied = copy_functions(dashboard, before, &groups).await;
    copied.map_err(|error| ApiError::Unavailable(format!("the group was added, but {error}")))?;
    drop(turn);
    if !detach {
        await_replicas(dashboard, &groups).await?;
    }
    Ok(NewGroups { epoch, groups })
}

async fn examine(dashboard: &Dashboard, topology: &Topology, groups: &[Group]) -> ApiResult<()> {
    let addresses: Vec<_> = groups.iter().flat_map(Group::servers).collect();
    for address in &addresses {
        if let Some(group) = topology.group_of_server(address) {
            return Err(ApiError::Conflict(format!("{address} already belongs to group {}", group.name)));
        }
        if topology.proxies.iter().any(|proxy| proxy.address == **address) {
            return Err(ApiError::Conflict(format!("{address} is a proxy, not a data server")));
        }
    }
    let after = Topology { groups: [&topology.groups, groups].concat(), ..Topology::default() };
    after.validate().map_err(|fault| ApiError::Invalid(fault.to_string()))?;
    candidates::examine(dashboard, &addresses).await
}

async fn prepare_primaries(dashboard: &Dashboard, before: &Topology, groups: &[Group]) -> ApiResult<()> {
    dashboard.fleet.settle().await;
    for group in groups {
        let seen = dashboard.fleet.observation(&group.primary);
        let problems = seen.status(&group.primary, group, dashboard.config.down_after.0).problems;
        if !problems.is_empty() {
            return Err(ApiError::Conflict(format!("{} {}", group.primary, problems.join("; "))));
        }
    }
    copy_functions(dashboard, before, groups).await
}

async fn copy_functions(dashboard: &Dashboard, before: &Topology, groups: &[Group]) -> ApiResult<()> {
    if before.groups.is_empty() {
        return Ok(());
    }
    let fleet = &dashboard.fleet;
    let donor = before.groups.iter().find(|group| fleet.observation(&group.primary).acts_as_primary());
    let none = || ApiError::Unavailable("no primary answers from which functions could be copied".into());
    let donor = &donor.ok_or_else(none)?.primary;
    for Group { primary, .. } in groups {
        let copy = async {
            functions::copy(&mut fleet.connect(donor).await?, &mut fleet.connect(primary).await?).await
        };
        copy.await.map_err(|error| {
            ApiError::Conflict(format!("functions cannot be copied from {donor} to {primary}: {error}"))
        })?;
    }
    Ok(())
}

/// Takes the proxies' users off primaries that did not join after all.
async fn release(dashboard: &Dashboard, groups: &[Group]) {
    let releases = groups.iter().map(|Group { primary, .. }| async move {
        let released = async { servers::remove_users(&mut dashboard.fleet.connect(primary).await?).await };
        if let Err(error) = released.await {
            tracing::warn!(server = %primary, %error, "cannot remove users from a server that did not join");
        }
    });
    join_all(releases).await;
}

async fn await_replicas(dashboard: &Dashboard, groups: &[Group]) -> ApiResult<()> {
    let deadline = Instant::now() + SYNC_TIMEOUT;
    while let Some(obstacle) = groups.iter().find_map(|group| sync_obstacle(dashboard, group)) {
        if Instant::now() > deadline {
            return Err(ApiError::Unavailable(format!(
                "the servers were added, but after {} s {obstacle}. The replica keeps trying: see its log, \
                 and check that it can reach its primary under that address",
                SYNC_TIMEOUT.as_secs()
            )));
        }
        sleep(SYNC_POLL_INTERVAL).await;
    }
    Ok(())
}

/// Both ends are asked, since a replica counts for WAIT only once its primary has it online.
fn sync_obstacle(dashboard: &Dashboard, group: &Group) -> Option<String> {
    for replica in &group.replicas {
        let status =
            dashboard.fleet.observation(replica).status(replica, group, dashboard.config.down_after.0);
        if status.state != ServerState::Up {
            return Some(format!("{replica} {}", status.problems.join("; ")));
        }
    }
    let info = dashboard.fleet.observation(&group.primary).info.unwrap_or_default();
    let online =
        info.fields().filter(|(name, value)| name.starts_with("slave") && value.contains("state=online"));
    (online.count() < group.replicas.len()).then(|| format!("{} does not list every replica", group.primary))
}
