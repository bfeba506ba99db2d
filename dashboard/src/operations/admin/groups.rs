//! Creating the cluster, adding groups and changing their options.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::drain::Drain;
use slotway_coordination::events::Kind;
use slotway_coordination::failover::{ProbeResult, Record};
use slotway_coordination::presence::Need;
use slotway_coordination::state::State;
use slotway_link::units;
use slotway_topology::api::{
    AddGroupRequest, CreateQuery, CreateRequest, DryRunQuery, GroupOptions, NewGroups, Subject,
};
use slotway_topology::{GROUP_ID_LIMIT, Group, SlotRange, Topology};

use super::Admin;
use super::candidates::{self, Candidate};
use super::lookup::{find, find_mut, normalized, require_enough};
use super::waiting::await_replicas;
use crate::config::check_down_after;
use crate::drivers::failover;
use crate::drivers::permit::Permit;
use crate::drivers::servers::{self, Servers, functions};
use crate::error::{ApiError, ApiResult};

const STAMP_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes groups with even, contiguous ranges of slots.
pub(crate) async fn create(
    admin: &Admin,
    query: CreateQuery,
    request: CreateRequest,
) -> ApiResult<NewGroups> {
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
    if request.adopt && count > 1 {
        return Err(ApiError::Invalid(
            "an adopted server has all the keys, so it makes the only group: name it and its replicas, then use \
             `group add` and `rebalance`".into(),
        ));
    }
    if count > usize::from(GROUP_ID_LIMIT) {
        return Err(ApiError::Invalid(format!("a cluster has at most {GROUP_ID_LIMIT} groups")));
    }
    let names = match query.names {
        Some(names) => Vec::from_iter(names.split(',').map(String::from)),
        None => Vec::from_iter((1..=count).map(|number| format!("g{number}"))),
    };
    if names.len() != count {
        return Err(ApiError::Invalid(format!("there are {count} groups, and {} names", names.len())));
    }
    let plan = |topology: &Topology| {
        if !topology.groups.is_empty() {
            return Err(ApiError::Conflict("the cluster already exists: use `slotway group add`".into()));
        }
        let groups = SlotRange::split_evenly(count).into_iter().enumerate().map(|(position, range)| Group {
            replicas: servers[position..].iter().step_by(count).skip(1).cloned().collect(),
            slots: vec![range],
            ..Group::new(position as u16, names[position].clone(), servers[position].clone())
        });
        let mut groups = Vec::from_iter(groups);
        admin.cluster.state().policy.spread_replicas(&mut groups);
        Ok(groups)
    };
    add_groups(admin, plan, request.adopt, request.dry_run, request.detach).await
}

/// Adds a group that owns no slots.
pub(crate) async fn add(admin: &Admin, request: AddGroupRequest) -> ApiResult<NewGroups> {
    let primary = normalized(&[request.primary])?.remove(0);
    let replicas = normalized(&request.replicas)?;
    let plan = |topology: &Topology| {
        let last = topology.groups.last().ok_or_else(ApiError::no_cluster)?;
        if topology.group(&request.name).is_some() {
            return Err(ApiError::Conflict(format!("a group named {} already exists", request.name)));
        }
        Ok(vec![Group { replicas, ..Group::new(last.id + 1, request.name, primary) }])
    };
    add_groups(admin, plan, false, request.dry_run, request.detach).await
}

/// Changes a group's options.
pub(crate) async fn set(
    admin: &Admin,
    name: &str,
    query: DryRunQuery,
    options: GroupOptions,
) -> ApiResult<Group> {
    if let Some(down_after_ms) = options.down_after_ms.filter(|&ms| ms > 0) {
        check_down_after(units::Duration::from_millis(down_after_ms)).map_err(ApiError::Invalid)?;
    }
    let change = |state: &mut State| {
        let group = find_mut(state, name)?;
        apply(group, &options);
        require_enough(group)?;
        let (id, copies) = (group.id, group.required_copies());
        let record = state.records.entry(id).or_default();
        record.copies = record.copies.min(copies);
        record.limits_writes |= options.min_replicas_to_write.is_some();
        Ok(())
    };
    if query.dry_run {
        return find(&admin.cluster.rehearse(change).await?.topology, name).cloned();
    }
    let topology = &admin.cluster.commit(change).await?.topology;
    let group = find(topology, name)?;
    let given = serde_json::to_value(&options).ok().and_then(|options| options.as_object().cloned());
    let given = given.into_iter().flatten().filter(|(_, value)| !value.is_null());
    let text: Vec<_> = given.map(|(option, value)| format!("{option} {value}")).collect();
    admin.events.record(Kind::OptionSet, Subject::group(group), text.join(", "));
    admin.proxies.announce(Need::of(topology, [group])).await;
    if options.min_replicas_to_write.is_some() {
        admin.servers.fresh_observation(&group.primary).await;
    }
    // A proxy that missed this would go on acknowledging writes that have too few copies.
    if group.required_copies() > 0
        && (options.durability.is_some() || options.min_replicas_to_write.is_some())
    {
        let fenced =
            admin.proxies.drain(&Drain::of_change(topology.epoch, group.id, std::time::Instant::now())).await;
        fenced.map_err(|error| ApiError::Unavailable(format!("the options were stored, but {error}")))?;
    }
    Ok(group.clone())
}

fn apply(group: &mut Group, options: &GroupOptions) {
    group.weight = options.weight.unwrap_or(group.weight);
    group.replica_reads = options.replica_reads.unwrap_or(group.replica_reads);
    group.max_replica_lag_ms = options.max_replica_lag_ms.unwrap_or(group.max_replica_lag_ms);
    group.durability = options.durability.unwrap_or(group.durability);
    group.min_replicas_to_write = options.min_replicas_to_write.unwrap_or(group.min_replicas_to_write);
    group.down_after_ms = options.down_after_ms.or(group.down_after_ms).filter(|&ms| ms > 0);
    group.quorum = options.quorum.or(group.quorum).filter(|&quorum| quorum > 0);
    group.parallel_syncs = options.parallel_syncs.unwrap_or(group.parallel_syncs);
}

/// Brings the planned groups into the cluster.
///
/// Primaries are prepared before the commit, since proxies use them from that moment. Replicas are attached
/// after it, by their monitors: a crash then leaves either servers that can be offered again, or stored
/// groups that the next start completes.
async fn add_groups(
    admin: &Admin,
    plan: impl FnOnce(&Topology) -> ApiResult<Vec<Group>>,
    adopted: bool,
    dry_run: bool,
    detach: bool,
) -> ApiResult<NewGroups> {
    let turn = admin.turn.lock().await;
    let before = &admin.cluster.state().topology;
    let groups = plan(before)?;
    let seen = examine(&admin.servers, before, &groups, adopted).await?;
    if dry_run {
        return Ok(NewGroups { epoch: before.epoch, groups });
    }
    admin.servers.expect(&groups);
    servers::monitor_only(&admin.servers, before.servers().chain(groups.iter().map(|group| &group.primary)));
    let committed = async {
        prepare_primaries(&admin.servers, before, &groups).await?;
        let added = admin.cluster.update(|state| {
            state.topology.groups.extend(groups.iter().cloned());
            let epoch = state.topology.epoch + 1;
            state.records.extend(groups.iter().map(|group| (group.id, first_record(group, &seen, epoch))));
            failover::publish_configuration(state, admin.config.limits());
        });
        added.await
    };
    let committed = committed.await;
    servers::monitor_only(&admin.servers, admin.cluster.state().topology.servers());
    admin.servers.expect(&[]);
    if committed.is_err() {
        release(&admin.servers, &groups).await;
    }
    let state = committed?;
    for group in &groups {
        admin.events.record(Kind::GroupAdded, Subject::group(group), "the group was added");
    }
    admin.proxies.announce(Need::of(&state.topology, &groups)).await;
    // Until they acknowledged, proxies loaded functions on the old groups only.
    let copied = copy_functions(&admin.servers, before, &groups).await;
    copied.map_err(|error| ApiError::Unavailable(format!("the group was added, but {error}")))?;
    drop(turn);
    let stamps = join_all(groups.iter().map(|group| admin.servers.await_stamp(group, STAMP_TIMEOUT))).await;
    if let Some((group, _)) = groups.iter().zip(stamps).find(|(_, is_stamped)| !is_stamped) {
        let primary = &group.primary;
        return Err(ApiError::Unavailable(format!(
            "the servers were added, but {primary} has not taken its stamp: see `slotway check`"
        )));
    }
    if !detach {
        await_replicas(&admin.servers, &groups).await?;
    }
    Ok(NewGroups { epoch: state.topology.epoch, groups })
}

async fn examine(
    servers: &Servers,
    topology: &Topology,
    groups: &[Group],
    adopted: bool,
) -> ApiResult<HashMap<String, ProbeResult>> {
    let joining =
        groups.iter().flat_map(|it| it.servers().map(|address| Candidate { address, primary: &it.primary }));
    let joining: Vec<_> = joining.collect();
    joining.iter().try_for_each(|it| candidates::require_unlisted(topology, it.address))?;
    let after = Topology { groups: [&topology.groups, groups].concat(), ..Topology::default() };
    after.validate().map_err(|fault| ApiError::Invalid(fault.to_string()))?;
    candidates::examine(servers, &joining, adopted).await
}

/// Clears the very process that was examined, so that no other can slip in at its address.
fn first_record(group: &Group, seen: &HashMap<String, ProbeResult>, epoch: u64) -> Record {
    let mut record = Record::default();
    record.begin_term(&seen[&group.primary]);
    record.provenance.created_epoch = epoch;
    group.servers().for_each(|address| record.provenance.admit(address, &seen[address]));
    record
}

async fn prepare_primaries(servers: &Servers, before: &Topology, groups: &[Group]) -> ApiResult<()> {
    servers.settle().await;
    for group in groups {
        let seen = servers.observation(&group.primary);
        let problems = seen.problems(&group.primary, group, servers.config.limits().down_after);
        if !problems.is_empty() {
            return Err(ApiError::Conflict(format!("{} {}", group.primary, problems.join("; "))));
        }
    }
    copy_functions(servers, before, groups).await
}

async fn copy_functions(servers: &Servers, before: &Topology, groups: &[Group]) -> ApiResult<()> {
    if before.groups.is_empty() {
        return Ok(());
    }
    let donor = candidates::donor(servers, before)?;
    for Group { primary, .. } in groups {
        let copy = async {
            let (mut source, mut target) = (servers.connect(donor).await?, servers.dial(primary).await?);
            functions::copy(&mut source, &mut Permit::as_newcomer(&mut target).await?).await
        };
        copy.await.map_err(|error| {
            ApiError::Conflict(format!("functions cannot be copied from {donor} to {primary}: {error}"))
        })?;
    }
    Ok(())
}

/// Takes the proxies' users off primaries that did not join after all.
async fn release(servers: &Servers, groups: &[Group]) {
    let releases = groups.iter().map(|Group { primary, .. }| async move {
        let released = async { servers::remove_users(&mut servers.dial(primary).await?).await };
        if let Err(error) = released.await {
            tracing::warn!(server = %primary, %error, "cannot remove users from a server that did not join");
        }
    });
    join_all(releases).await;
}
