//! Counting the applications' keys, as DBSIZE through a proxy would in every database.

use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::state::State;
use slotway_link::CallError;
use slotway_topology::Group;
use slotway_topology::api::KeyCount;
use slotway_topology::duplicate_count::{DUPLICATE_COUNT_KEY, JOB_MARK, surplus};
use tokio::time::timeout;

use crate::drivers::servers::Servers;

const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn count(servers: &Servers) -> KeyCount {
    let state = servers.cluster.state();
    let groups = &state.topology.groups;
    let counts = join_all(groups.iter().map(|group| share_of(servers, &state, group))).await;
    let uncounted = groups.iter().zip(&counts).filter(|(_, count)| count.is_none());
    KeyCount {
        uncounted_groups: uncounted.map(|(group, _)| group.name.clone()).collect(),
        total: counts.into_iter().sum::<Option<i64>>().map(|total| total.max(0).unsigned_abs()),
    }
}

/// While a job runs, only the sum of all groups' shares means anything.
async fn share_of(servers: &Servers, state: &State, group: &Group) -> Option<i64> {
    let seen = servers.probe_result(&group.primary).filter(|seen| !seen.is_loading && !group.down)?;
    let counted_jobs = &state.topology.counted_jobs;
    let jobs = counted_jobs.iter().filter_map(|&id| state.job(id).ok()?.work.as_ref());
    if !jobs.into_iter().any(|work| work.involves(None, &group.name)) {
        return i64::try_from(seen.keys).ok();
    }
    timeout(TIMEOUT, without_copies(servers, &group.primary, counted_jobs)).await.ok()?.ok()
}

async fn without_copies(servers: &Servers, primary: &str, counted_jobs: &[u64]) -> Result<i64, CallError> {
    let mut connection = servers.connect(primary).await?;
    // This keeps what follows from the clients that use MONITOR.
    connection.call(&[b"PING", JOB_MARK]).await?;
    let (info, seen) = connection.examine().await?;
    // The probe's count leaves out a stamp that is kept as a key.
    let mut total = seen.keys as i64 - info.databases().map(|(_, keys)| keys as i64).sum::<i64>();
    for (database, _) in info.databases() {
        let number = database.to_string();
        // In one write, so that the server runs no batch of the job between the two that count.
        let questions: [&[&[u8]]; 3] =
            [&[b"SELECT", number.as_bytes()], &[b"DBSIZE"], &[b"HGETALL", DUPLICATE_COUNT_KEY]];
        let replies = connection.pipeline(&questions).await?.into_iter().map(CallError::check);
        let replies = replies.collect::<Result<Vec<_>, _>>()?;
        let fields = replies[2].pairs().filter_map(|(field, value)| field.as_bytes().zip(value.as_bytes()));
        total += replies[1].as_integer().unwrap_or(0).saturating_sub(surplus(fields, counted_jobs));
    }
    Ok(total)
}
