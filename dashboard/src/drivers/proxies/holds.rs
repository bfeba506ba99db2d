//! Making sure that nobody writes to some slots while their owner, or its primary, changes.
//!
//! The steps are [`place`], [`quiesce`], the work itself, and [`lift`] in or after the commit that records the
//! change. A hold is stored, so one that a crash left behind stays in force until its [`Owner`] lifts it.

use std::time::Duration;

use slotway_coordination::state::{Claim, State};
use slotway_topology::SlotRange;
use tokio::time::{Instant, timeout_at};

use super::fences;
use crate::Dashboard;
use crate::drivers::proxies;
use crate::error::{ApiError, ApiResult};

/// How long a live proxy is given to finish what it started. Clients of every other proxy wait this long for
/// one that has just frozen; a shorter time would cut off proxies that are merely short of CPU.
pub(crate) const DRAIN_PATIENCE: Duration = Duration::from_secs(1);
/// Limits the wait for another hold on the same groups.
const TURN_TIMEOUT: Duration = Duration::from_secs(30);

/// Holds `slots` and claims `groups`, first waiting for any other hold on one of those groups to be lifted.
/// `also` runs in the same commit, and is given the hold's id, which is also the epoch that announces it.
pub(crate) async fn place(
    dashboard: &Dashboard,
    claim: Claim,
    slots: Vec<SlotRange>,
    mut also: impl FnMut(&mut State, u64) -> ApiResult<()>,
) -> ApiResult<u64> {
    let is_free = |state: &State| state.claims.values().all(|other| other.groups.is_disjoint(&claim.groups));
    let deadline = Instant::now() + TURN_TIMEOUT;
    let mut states = dashboard.cluster.subscribe();
    loop {
        if timeout_at(deadline, states.wait_for(|state| is_free(state))).await.is_err() {
            return Err(ApiError::Conflict("another cut-over or failover is using the group".into()));
        }
        let mut placed = None;
        let commit = dashboard.cluster.commit(|state| {
            if is_free(state) {
                let id = *placed.insert(state.add_freeze(claim.clone(), slots.clone()));
                also(state, id)?;
            }
            Ok(())
        });
        commit.await?;
        if let Some(id) = placed {
            return Ok(id);
        }
    }
}

/// Returns once no proxy can have anything under way, or start anything, on the held slots at the primaries
/// of `groups`: each has either acknowledged the hold or been fenced there. It fails if a proxy had to be
/// fenced and one of those primaries did not confirm it. It may be repeated, also after a restart.
pub(crate) async fn quiesce(dashboard: &Dashboard, id: u64, groups: &[u16]) -> ApiResult<()> {
    let state = dashboard.cluster.state();
    let is_fenced = |proxy_id: &str| groups.iter().all(|&group| state.is_fenced(proxy_id, group));
    proxies::acknowledged_unless(dashboard, id, DRAIN_PATIENCE, is_fenced).await;
    fences::fence_those_behind(dashboard, id, groups).await
}
