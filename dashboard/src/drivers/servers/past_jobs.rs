//! Removing what jobs that are over have left on a primary. A snapshot taken during a job brings that back.

use std::time::Duration;

use slotway_coordination::state::State;
use slotway_link::CallError;
use slotway_topology::Group;
use slotway_topology::duplicate_count::{self, DUPLICATE_COUNT_KEY, JOB_MARK};

use super::{Servers, strings};
use crate::drivers::permit::Guarded;

const ERASE_SCRIPT: &str = include_str!("erase.lua");
const ERASE_TIMEOUT: Duration = Duration::from_secs(30);

/// Whether the selected database has a duplicate-key count of a job that is over. One that the store has never heard of
/// is not known to be.
pub(super) async fn are_listed(state: &State, connection: &mut Guarded) -> Result<bool, CallError> {
    if state.last_job_id == 0
        || connection.call(&[b"MEMORY", &b"USAGE"[..], DUPLICATE_COUNT_KEY]).await?.is_null()
    {
        return Ok(false);
    }
    let is_over = |id| id <= state.last_job_id && state.unfinished_jobs().all(|job| job.id != id);
    // Proxies leave this command out of MONITOR, and would show HKEYS.
    let pairs = connection.call(&[b"HGETALL", DUPLICATE_COUNT_KEY]).await?;
    Ok(strings(&pairs).step_by(2).filter_map(duplicate_count::job_of).any(is_over))
}

/// Removes from a group the duplicate-key counts, staging keys and lists of names of the jobs that are over, and of
/// the one that is `ending`. A job that starts meanwhile has a higher id than any that this touches.
pub(crate) async fn erase(servers: &Servers, group: &Group, ending: Option<u64>) -> Result<(), CallError> {
    let state = servers.cluster.state();
    let unfinished = state.unfinished_jobs().map(|job| job.id).filter(|id| Some(*id) != ending);
    let ids: Vec<_> = [state.last_job_id].into_iter().chain(unfinished).map(|id| id.to_string()).collect();
    let mut command = vec![b"EVAL", ERASE_SCRIPT.as_bytes(), b"1", DUPLICATE_COUNT_KEY];
    command.extend(ids.iter().map(String::as_bytes));
    let mut connection = servers.dial(&group.primary).await?;
    let mut permit = servers.permit(&mut connection, group).await?;
    permit.guarded().set_timeout(ERASE_TIMEOUT);
    CallError::check(permit.pipeline(&[vec![b"PING", JOB_MARK], command]).await?.remove(1)).map(drop)
}
