//! Starting a snapshot of every group while no request can change any.
//!
//! All that can be done beforehand is, and each step under the freeze has a short limit. If one is not met, the freeze is
//! lifted and the caller tries again.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use slotway_coordination::drain::Drain;
use slotway_coordination::migration::require_same_primaries;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::{BackupStart, Moment, Snapshot};
use tokio::sync::Mutex;

use super::snapshot::{Prepared, Transfer};
use crate::drivers::proxies::{Drained, Proxies};
use crate::error::{ApiError, ApiResult};
use crate::util::{now_unix_ms, random_id};

/// How long a proxy may take to finish the requests that it has begun.
const DRAIN_LIMIT: Duration = Duration::from_millis(250);

/// The transfers are in the order of the snapshots. The freeze is lifted once `freezing` is free.
pub(super) async fn take(proxies: &Proxies, freezing: &Mutex<()>) -> ApiResult<(BackupStart, Vec<Transfer>)> {
    let groups = owners(&proxies.cluster.state());
    if groups.is_empty() {
        return Err(ApiError::no_cluster());
    }
    let mut prepared =
        try_join_all(groups.iter().map(|group| Prepared::new(&proxies.servers, group))).await?;
    let outcome = under_freeze(proxies, freezing, &groups, &mut prepared).await;
    let transfers = join_all(prepared.into_iter().map(Prepared::into_transfer)).await;
    Ok((outcome?, transfers))
}

fn owners(state: &State) -> Vec<Group> {
    state.topology.groups.iter().filter(|group| !group.slots.is_empty()).cloned().collect()
}

async fn under_freeze(
    proxies: &Proxies,
    freezing: &Mutex<()>,
    groups: &[Group],
    prepared: &mut [Prepared],
) -> ApiResult<BackupStart> {
    let needed = freezing.lock().await;
    try_join_all(prepared.iter_mut().map(Prepared::hasten)).await?;
    let freeze =
        proxies.freeze(|state| require_same_primaries(state, groups).map(|()| state.freeze_for_backup()));
    let (freeze, began) = (freeze.await?, Instant::now());
    let drain = Drain::of_freeze(freeze, groups.iter().map(|group| group.id).collect(), began);
    if let Drained::Busy(address) = proxies.drain(&drain.giving_up_at(began + DRAIN_LIMIT)).await? {
        return Err(ApiError::Unavailable(format!("the proxy at {address} has a slow request")));
    }
    try_join_all(prepared.iter_mut().map(Prepared::start)).await?;

    // No slot changes its owner during another's freeze. But a failover does not wait its turn.
    let state = proxies.cluster.state();
    require_same_primaries(&state, groups)?;
    let owners = owners(&state);
    if !owners.iter().map(|group| group.id).eq(groups.iter().map(|group| group.id)) {
        return Err(ApiError::Unavailable("a group has got its first slot or lost its last".into()));
    }
    let snapshots = owners.into_iter().zip(prepared).map(|(group, prepared)| Snapshot {
        group: group.name,
        server: prepared.address.clone(),
        slots: group.slots,
    });
    let (topology, library) = (&state.topology, proxies.servers.scripts.library());
    let mut scripts = Vec::from_iter(library.entries.values());
    scripts.sort_by_key(|entry| entry.serial);
    let moment = Moment {
        unix_ms: now_unix_ms(),
        cluster_id: topology.cluster_id.clone(),
        epoch: topology.epoch,
        rules: topology.colocation.rules(),
        settings: topology.settings.clone(),
        users: topology.users.clone(),
        scripts: scripts.into_iter().map(|entry| entry.script.clone()).collect(),
    };
    let frozen_ms = began.elapsed().as_millis() as u64;
    // A leader that was deposed may have had its freeze lifted under it.
    drop(needed);
    proxies.cluster.term.confirm().await;
    Ok(BackupStart { id: random_id(), moment, snapshots: snapshots.collect(), frozen_ms })
}
