//! Jobs that move keys: between groups, to other slots, or in from another Redis.
//!
//! A source owns its keys until one commit says otherwise, so until then a copy can be thrown away. `start`
//! plans a job and stores it, and `control` steers it by changing what is stored. This file runs whatever is
//! stored: each `part` of a job makes attempts, and an attempt (`pass`) keeps a mirror of each source (`copy`,
//! `feed`, `target`) until `cut_over` or `import` ends it. `sweep` then removes the spare copies,
//! and `strays` keeps it from taking other keys for such.
//!
//! Work is interrupted by dropping it, which is no different from a crash.

mod clean;
mod copy;
mod cut_over;
mod digest;
mod error;
mod examples;
mod feed;
mod fitness;
pub(crate) mod import;
mod key_type;
mod meter;
pub(crate) mod origin;
mod part;
mod pass;
pub(crate) mod selection;
pub(crate) mod source;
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
use slotway_coordination::drain::PROXY_PATIENCE;
use slotway_coordination::events::Kind;
use slotway_coordination::job::JobRecord;
use slotway_coordination::migration::{self, Aim};
use slotway_coordination::presence::{Need, Presence};
use slotway_coordination::state::State;
use slotway_topology::api::Subject;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub use feed::read_change_feed;
pub(crate) use meter::Jobs;

use super::servers::past_jobs;
use crate::Dashboard;
use crate::util::now_unix_ms;
use error::{Outcome, from_primary};
use part::{Part, Retrier};
use throttle::Throttle;

/// With each part's limit on its backlog, this bounds a job's memory.
const MAX_PARALLEL_PARTS: usize = 8;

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

async fn drive(dashboard: Arc<Dashboard>, id: u64) {
    let mut states = dashboard.cluster.subscribe();
    let mut current = Aim::of(&dashboard.cluster.state(), id);
    while current != Aim::Nothing {
        let pursuit = async {
            if let Err(cause) = pursue(&dashboard, id, current).await {
                stop(&dashboard, id, current, cause).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = states.wait_for(|state| Aim::of(state, id) != current) => {}
            () = pursuit => {}
        }
        current = Aim::of(&dashboard.cluster.state(), id);
    }
    dashboard.jobs.drop_meters(id);
    if let Ok(job) = dashboard.cluster.state().job(id) {
        let text = format!("job {id} ({}) is {}", job.title, job.state.name());
        dashboard.events.record(Kind::JobEnded, Subject::Job { id }, text);
    }
}

/// Fails with the reason why the job has to stop.
async fn pursue(dashboard: &Dashboard, id: u64, aim: Aim) -> Result<(), String> {
    let mut retrier = Retrier::new(dashboard, id);
    while let Err(error) = lift_freezes(dashboard, id).await {
        retrier.retry(error).await?;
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
        retrier.retry(error).await?;
    }
    Ok(())
}

/// Releases the clients of a cut-over that was interrupted. The commit also settles any that was dropped.
async fn lift_freezes(dashboard: &Dashboard, id: u64) -> Outcome<()> {
    cut_over::stamp_hand_overs(dashboard, id).await;
    let lifted = dashboard.cluster.commit(|state| Ok(migration::lift_freezes(state, id)?));
    Ok(lifted.await.map(drop)?)
}

/// Gives the proxies that are not known to be stuck a moment to learn of the current epoch.
async fn await_proxies(dashboard: &Dashboard) {
    let need = Need::epoch(dashboard.cluster.state().topology.epoch);
    let is_known = |state: &State, presence: &Presence| {
        presence.behind(state, &need).all(|it| state.fences.contains_key(&it.id))
    };
    dashboard.proxies.wait_until(PROXY_PATIENCE, is_known).await;
}

async fn stop(dashboard: &Dashboard, id: u64, pursued: Aim, cause: String) {
    if pursued == Aim::StandBy {
        return tracing::warn!(job = id, ?cause, "cannot remove the copies of a job that has stopped");
    }
    let mut backoff = part::backoff();
    let record = |state: &mut State| Ok(migration::stop(state, id, pursued, &cause)?);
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
        let erase = past_jobs::erase(&dashboard.servers, group, Some(job.id)).map_err(from_primary(group));
        let erased = part::unless_primaries_change(dashboard, std::slice::from_ref(group), erase).await;
        erased.or_else(|error| if aim == (Aim::Cancel { is_forced: true }) { Ok(()) } else { Err(error) })?;
    }
    let ended = dashboard.cluster.commit(|state| Ok(migration::end(state, job.id, now_unix_ms())?));
    Ok(ended.await.map(drop)?)
}
