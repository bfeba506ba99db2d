//! A task for each unfinished job, which follows what is stored of it.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::{TryFutureExt, try_join_all};
use slotway_coordination::drain::PROXY_PATIENCE;
use slotway_coordination::events::Kind;
use slotway_coordination::job::{JobRecord, Work};
use slotway_coordination::migration::{self, Aim};
use slotway_coordination::presence::{Need, Presence};
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::Subject;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::error::{Outcome, from_primary};
use super::part::{self, Part};
use super::steps::{self, Retrier};
use super::throttle::Throttle;
use super::{Jobs, cut_over};
use crate::drivers::servers::past_jobs;
use crate::util::now_unix_ms;

/// With each part's limit on its backlog, this bounds a job's memory.
const MAX_PARALLEL_PARTS: usize = 8;

/// Runs the jobs while the store is current. It never returns.
pub(crate) async fn run(jobs: &Arc<Jobs>) {
    loop {
        jobs.cluster.freshness.current().await;
        tokio::select! {
            () = drive_all(jobs) => {}
            () = jobs.cluster.freshness.fallen_behind() => {}
        }
    }
}

/// Gives every unfinished job a task, which ends when this is dropped.
async fn drive_all(jobs: &Arc<Jobs>) {
    let mut states = jobs.cluster.subscribe();
    let (mut started, mut tasks) = (HashSet::new(), JoinSet::new());
    loop {
        let state = states.borrow_and_update().clone();
        let unfinished: HashSet<_> = state.unfinished_jobs().chain(&state.export).map(|job| job.id).collect();
        for &id in unfinished.difference(&started) {
            tasks.spawn(drive(jobs.clone(), id));
        }
        while tasks.try_join_next().is_some() {}
        started = unfinished;
        states.changed().await.expect("the cluster outlives its tasks");
    }
}

async fn drive(jobs: Arc<Jobs>, id: u64) {
    let mut states = jobs.cluster.subscribe();
    let mut current = Aim::of(&jobs.cluster.state(), id);
    while current != Aim::Nothing {
        let working = async {
            if let Err(cause) = work_towards(&jobs, id, current).await {
                stop(&jobs, id, current, cause).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = states.wait_for(|state| Aim::of(state, id) != current) => {}
            () = working => {}
        }
        current = Aim::of(&jobs.cluster.state(), id);
    }
    jobs.meters.drop_all(id);
    if let Ok(job) = jobs.cluster.state().job(id) {
        let text = format!("job {id} ({}) is {}", job.title, job.state.name());
        jobs.events.record(Kind::JobEnded, Subject::Job { id }, text);
    }
}

/// Fails with the reason why the job has to stop.
async fn work_towards(jobs: &Jobs, id: u64, aim: Aim) -> Result<(), String> {
    let mut retrier = Retrier::new(jobs, id);
    while let Err(error) = lift_freezes(jobs, id).await {
        retrier.retry(error).await?;
    }
    // Proxies must know to read the duplicate-key counts before any is written.
    await_proxies(jobs).await;
    let state = jobs.cluster.state();
    let job = state.job(id).map_err(|error| error.to_string())?;
    let Some(work) = &job.work else { return Ok(()) };
    let (throttle, turns) = (Throttle::new(id, jobs.cluster.subscribe()), Semaphore::new(MAX_PARALLEL_PARTS));
    let parts: Vec<_> =
        (0..job.parts.len()).map(|index| Part::new(jobs, job, work, index, &throttle)).collect();
    try_join_all(parts.iter().map(|part| steps::run(part, &turns))).await?;
    while aim != Aim::StandBy
        && let Err(error) = close(jobs, job, aim).await
    {
        retrier.retry(error).await?;
    }
    Ok(())
}

/// Releases the clients of a cut-over that was interrupted. The commit also settles any that was dropped.
async fn lift_freezes(jobs: &Jobs, id: u64) -> Outcome<()> {
    cut_over::stamp_hand_overs(&jobs.servers, id).await;
    let lifted = jobs.cluster.commit(|state| Ok(migration::lift_freezes(state, id)?));
    Ok(lifted.await.map(drop)?)
}

/// Gives the proxies that are not known to be stuck a moment to learn of the current epoch.
async fn await_proxies(jobs: &Jobs) {
    let need = Need::epoch(jobs.cluster.state().topology.epoch);
    let is_known = |state: &State, presence: &Presence| {
        presence.behind(state, &need).all(|it| state.fences.contains_key(&it.id))
    };
    jobs.proxies.wait_until(PROXY_PATIENCE, is_known).await;
}

async fn stop(jobs: &Jobs, id: u64, aim: Aim, cause: String) {
    if aim == Aim::StandBy {
        return tracing::warn!(job = id, ?cause, "cannot remove the copies of a job that has stopped");
    }
    let mut backoff = steps::backoff();
    let record = |state: &mut State| Ok(migration::stop(state, id, aim, &cause)?);
    jobs.events.record(Kind::JobStopped, Subject::Job { id }, format!("job {id} has stopped: {cause}"));
    while jobs.cluster.commit(record).await.is_err() {
        backoff.wait().await;
    }
}

/// Deletes the job's duplicate-key counts and ends it. The proxies stop reading them first: their sum is zero,
/// but would not be while some are deleted and others are not.
async fn close(jobs: &Jobs, job: &JobRecord, aim: Aim) -> Outcome<()> {
    let delisted = jobs.cluster.update(|state| state.topology.counted_jobs.retain(|id| *id != job.id));
    let state = delisted.await?;
    await_proxies(jobs).await;
    let has_written =
        |group: &&Group| job.involves(&group.name) && !matches!(job.work, Some(Work::Export(_)));
    for group in state.topology.groups.iter().filter(has_written) {
        let erase = past_jobs::erase(&jobs.servers, group, Some(job.id)).map_err(from_primary(group));
        let erased = part::unless_primaries_change(&jobs.cluster, std::slice::from_ref(group), erase).await;
        erased.or_else(|error| if aim == (Aim::Cancel { is_forced: true }) { Ok(()) } else { Err(error) })?;
    }
    let ended = jobs.cluster.commit(|state| Ok(migration::end(state, job.id, now_unix_ms())?));
    Ok(ended.await.map(drop)?)
}
