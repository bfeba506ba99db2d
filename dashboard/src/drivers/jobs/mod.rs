//! Jobs that move keys: between groups, to other slots, or in from another Redis.
//!
//! A source owns its keys until one commit says otherwise, so until then a copy can be thrown away. `start`
//! plans a job and stores it, and `control` steers it by changing what is stored. This file runs whatever is
//! stored: each `part` of a job makes attempts, and an attempt (`pass`) keeps a mirror of each source (`copy`,
//! `feed`, `target`) until `cut_over` or `import` ends it. `sweep` then removes the spare copies,
//! and `strays` keeps it from taking other keys for such.
//!
//! Work is interrupted by dropping it, which is no different from a crash.

mod copy;
mod cut_over;
mod error;
mod examples;
mod feed;
mod fitness;
pub(crate) mod import;
mod meter;
mod part;
pub(crate) mod pass;
pub(crate) mod selection;
mod strays;
pub(crate) mod survey;
mod sweep;
mod target;
mod throttle;
mod walk;
mod wire;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::{TryFutureExt, try_join_all};
use slotway_coordination::events::Kind;
use slotway_coordination::job::JobRecord;
use slotway_coordination::state::State;
use slotway_topology::api::{JobState, Subject};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub use feed::read_change_feed;
pub(crate) use meter::Jobs;

use super::proxies::{self, holds};
use super::servers::past_jobs;
use crate::Dashboard;
use crate::util::now_unix_ms;
use error::{JobError, Outcome};
use part::{Part, Patience};
use throttle::Throttle;

/// With each part's limit on its backlog, this bounds a job's memory.
const MAX_PARALLEL_PARTS: usize = 8;
/// How many jobs that are over stay in the list.
const MAX_PAST_JOBS: usize = 20;

/// Runs the jobs while the store is current. It never returns.
pub(crate) async fn run(dashboard: &Arc<Dashboard>) {
    loop {
        dashboard.cluster.freshness.current().await;
        tokio::select! {
            () = drive_all(dashboard) => {}
            () = dashboard.cluster.freshness.fallen_behind() => {}
        }
    }
}

/// Gives every unfinished job a task, which ends when this is dropped.
async fn drive_all(dashboard: &Arc<Dashboard>) {
    let mut states = dashboard.cluster.subscribe();
    let (mut started, mut tasks) = (HashSet::new(), JoinSet::new());
    loop {
        let unfinished: HashSet<_> = states.borrow_and_update().unfinished_jobs().map(|job| job.id).collect();
        for &id in unfinished.difference(&started) {
            tasks.spawn(drive(dashboard.clone(), id));
        }
        while tasks.try_join_next().is_some() {}
        started = unfinished;
        states.changed().await.expect("the cluster outlives its tasks");
    }
}

/// What a job is trying to do. When this changes, whatever it is in the middle of is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    Complete,
    /// Give the targets their memory back, and wait to be resumed or cancelled.
    StandBy,
    Cancel {
        is_forced: bool,
    },
    Nothing,
}

fn aim(state: &State, id: u64) -> Aim {
    state.job(id).map_or(Aim::Nothing, |job| match job.state {
        JobState::Running | JobState::Paused | JobState::Finishing => Aim::Complete,
        JobState::Stopped => Aim::StandBy,
        JobState::Cancelling => Aim::Cancel { is_forced: job.is_forced },
        JobState::Done | JobState::Cancelled => Aim::Nothing,
    })
}

async fn drive(dashboard: Arc<Dashboard>, id: u64) {
    let mut states = dashboard.cluster.subscribe();
    let mut current = aim(&dashboard.cluster.state(), id);
    while current != Aim::Nothing {
        let pursuit = async {
            if let Err(cause) = pursue(&dashboard, id, current).await {
                stop(&dashboard, id, current, cause).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = states.wait_for(|state| aim(state, id) != current) => {}
            () = pursuit => {}
        }
        current = aim(&dashboard.cluster.state(), id);
    }
    dashboard.jobs.drop_meters(id);
    if let Ok(job) = dashboard.cluster.state().job(id) {
        let text = format!("job {id} ({}) is {}", job.title, job.state.name());
        dashboard.events.record(Kind::JobEnded, Subject::Job { id }, text);
    }
}

/// Fails with the reason why the job has to stop.
async fn pursue(dashboard: &Dashboard, id: u64, aim: Aim) -> Result<(), String> {
    let mut patience = Patience::new(dashboard, id);
    while let Err(error) = lift_holds(dashboard, id).await {
        patience.retry(error).await?;
    }
    // Proxies must know to read the ledgers before there is anything in them.
    await_proxies(dashboard).await;
    let state = dashboard.cluster.state();
    let job = state.job(id).map_err(|error| error.to_string())?;
    let Some(work) = &job.work else { return Ok(()) };
    let (throttle, turns) =
        (Throttle::new(id, dashboard.cluster.subscribe()), Semaphore::new(MAX_PARALLEL_PARTS));
    let parts: Vec<_> =
        (0..job.parts.len()).map(|index| Part::new(dashboard, job, work, index, &throttle)).collect();
    try_join_all(parts.iter().map(|part| part.run(&turns))).await?;
    while aim != Aim::StandBy
        && let Err(error) = close(dashboard, job, aim).await
    {
        patience.retry(error).await?;
    }
    Ok(())
}

/// Releases the clients of a cut-over that was interrupted. The commit also settles any that was dropped.
async fn lift_holds(dashboard: &Dashboard, id: u64) -> Outcome<()> {
    cut_over::stamp_hand_overs(dashboard, id).await;
    let lifted = dashboard.cluster.commit(|state| {
        let parts = state.job_mut(id)?.parts.iter_mut();
        let held: Vec<_> = parts.filter_map(|part| part.freeze.take()).collect();
        held.into_iter().for_each(|hold| state.lift_freeze(hold));
        Ok(())
    });
    Ok(lifted.await.map(drop)?)
}

/// Gives the proxies that are not known to be stuck a moment to apply the current epoch.
async fn await_proxies(dashboard: &Dashboard) {
    let state = dashboard.cluster.state();
    let is_fenced = |proxy_id: &str| state.fences.contains_key(proxy_id);
    proxies::acknowledged_unless(dashboard, state.topology.epoch, holds::DRAIN_PATIENCE, is_fenced).await;
}

async fn stop(dashboard: &Dashboard, id: u64, pursued: Aim, cause: String) {
    if pursued == Aim::StandBy {
        return tracing::warn!(job = id, ?cause, "cannot remove the copies of a job that has stopped");
    }
    let mut backoff = part::backoff();
    let record = |state: &mut State| {
        if aim(state, id) == pursued {
            let job = state.job_mut(id)?;
            (job.state, job.note) = (JobState::Stopped, Some(cause.clone()));
        }
        Ok(())
    };
    dashboard.events.record(Kind::JobStopped, Subject::Job { id }, format!("job {id} has stopped: {cause}"));
    while dashboard.cluster.commit(record).await.is_err() {
        backoff.wait().await;
    }
}

/// Takes the job out of the ledgers and ends it. The proxies stop reading its counts first: their sum is zero,
/// but would not be while some are deleted and others are not.
async fn close(dashboard: &Dashboard, job: &JobRecord, aim: Aim) -> Outcome<()> {
    let delisted = dashboard.cluster.commit(|state| {
        state.topology.counted_jobs.retain(|id| *id != job.id);
        Ok(())
    });
    let state = delisted.await?;
    await_proxies(dashboard).await;
    for group in state.topology.groups.iter().filter(|group| job.involves(&group.name)) {
        let erase =
            past_jobs::erase(&dashboard.servers, group, Some(job.id)).map_err(JobError::from_primary(group));
        let erased = part::unless_primaries_change(dashboard, std::slice::from_ref(group), erase).await;
        erased.or_else(|error| if aim == (Aim::Cancel { is_forced: true }) { Ok(()) } else { Err(error) })?;
    }
    let ended = dashboard.cluster.commit(|state| {
        let job = state.job_mut(job.id)?;
        job.state = if job.has_reached_its_goal() { JobState::Done } else { JobState::Cancelled };
        (job.work, job.ended_unix_ms) = (None, Some(now_unix_ms()));
        state.topology.is_moving_keys = state.jobs.iter().any(|job| !job.state.is_over());
        let mut past: Vec<_> =
            state.jobs.iter().filter_map(|job| Some((job.ended_unix_ms?, job.id))).collect();
        past.sort_unstable();
        past.truncate(past.len().saturating_sub(MAX_PAST_JOBS));
        state.jobs.retain(|job| past.iter().all(|(_, id)| *id != job.id));
        Ok(())
    });
    Ok(ended.await.map(drop)?)
}
