//! Waiting for the drivers to carry out a change that has been stored.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::failover::Record;
use slotway_coordination::state::State;
use slotway_link::CallError;
use slotway_topology::api::ServerState;
use slotway_topology::{Group, INTERNAL_PREFIX};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::lookup::find;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};
use crate::state::cluster::Cluster;

/// New servers are empty, so this only has to cover a primary's delay before it starts a sync.
const SYNC_TIMEOUT: Duration = Duration::from_secs(60);
const SYNC_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Every step of a failover has its own limit. This one is reached only if the store is away.
pub(super) const FAILOVER_TIMEOUT: Duration = Duration::from_secs(120);
/// Limits waits whose outcome does not decide that of the command.
pub(super) const AFTERMATH_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn await_replicas(servers: &Servers, groups: &[Group]) -> ApiResult<()> {
    let deadline = Instant::now() + SYNC_TIMEOUT;
    while let Some(obstacle) = groups.iter().find_map(|group| sync_obstacle(servers, group)) {
        if Instant::now() > deadline {
            return Err(ApiError::Unavailable(format!(
                "the change was made, but after {} s {obstacle}. The replica keeps trying: see its log, \
                 and check that it can reach its primary under that address",
                SYNC_TIMEOUT.as_secs()
            )));
        }
        sleep(SYNC_POLL_INTERVAL).await;
    }
    let streams = groups.iter().filter(|group| !group.replicas.is_empty()).map(async |group| {
        let failed =
            |cause| ApiError::Unavailable(format!("the servers were added, but {} {cause}", group.primary));
        match timeout_at(deadline, await_stream(servers, group)).await {
            Ok(outcome) => {
                outcome.map_err(|error| failed(format!("cannot be asked for its offset: {error}")))
            }
            Err(_) => Err(failed("does not send its writes to every replica".into())),
        }
    });
    join_all(streams).await.into_iter().collect()
}

/// After a full sync both ends may report a working link for up to a second in which the primary sends
/// nothing, and a crash then would lose all that clients wrote. So a message is sent through the stream.
async fn await_stream(servers: &Servers, group: &Group) -> Result<(), CallError> {
    let mut connection = servers.connect(&group.primary).await?;
    connection.call(&[b"PUBLISH".to_vec(), [INTERNAL_PREFIX, b"sync"].concat(), Vec::new()]).await?;
    let offset = connection.info().await?.number("master_repl_offset");
    let has_it = |replica: &String| servers.probe_result(replica).map(|seen| seen.offset) >= offset;
    while !group.replicas.iter().all(has_it) {
        servers.probe_now(group);
        sleep(SYNC_POLL_INTERVAL).await;
    }
    Ok(())
}

/// Both ends are asked, since a replica counts for WAIT only once its primary has it online. The record is
/// asked too, since only what it has in sync can be promoted.
fn sync_obstacle(servers: &Servers, group: &Group) -> Option<String> {
    let record = servers.cluster.state().record(group.id);
    for replica in &group.replicas {
        let status = servers.observation(replica).status(replica, group, servers.config.limits().down_after);
        if status.state != ServerState::Up {
            return Some(format!("{replica} {}", status.problems.join("; ")));
        }
        if !record.members.get(replica).is_some_and(|member| member.in_sync) {
            return Some(format!("{replica} is not recorded as in sync"));
        }
    }
    let info = servers.observation(&group.primary).info.unwrap_or_default();
    let online =
        info.fields().filter(|(name, value)| name.starts_with("slave") && value.contains("state=online"));
    (online.count() < group.replicas.len()).then(|| format!("{} does not list every replica", group.primary))
}

/// The state once `condition` holds of the group's record, or else once `max_wait` has run out.
pub(super) async fn await_record(
    cluster: &Cluster,
    id: u16,
    max_wait: Duration,
    condition: impl Fn(&Record) -> bool,
) -> Arc<State> {
    let mut states = cluster.subscribe();
    let _ = timeout(max_wait, states.wait_for(|state| condition(&state.record(id)))).await;
    cluster.state()
}

/// Waits until the server that an operator has chosen serves the group, and has its stamp.
pub(super) async fn await_takeover(servers: &Servers, group: &Group, to: &str) -> ApiResult<()> {
    let state =
        await_record(&servers.cluster, group.id, FAILOVER_TIMEOUT, |record| !record.phase.is_changing())
            .await;
    let now = find(&state.topology, &group.name)?;
    if now.primary != to || now.down {
        return Err(ApiError::Conflict(format!("{to} could not be made the primary: see `slotway check`")));
    }
    servers.await_stamp(now, AFTERMATH_TIMEOUT).await;
    Ok(())
}
