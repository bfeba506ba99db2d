//! Showing jobs, and steering them. A job's task follows what is stored here.

use std::time::Duration;

use slotway_coordination::job::{JobRecord, PartRecord, Step, Work};
use slotway_coordination::migration;
use slotway_topology::api::{Job, JobChange, JobPart, JobQuery, JobState};
use tokio::time::timeout;

use crate::drivers::jobs::Jobs;
use crate::error::{ApiError, ApiResult};

const MAX_WAIT: Duration = Duration::from_secs(10);

pub(crate) fn list(jobs: &Jobs) -> Vec<Job> {
    let mut all = Vec::from_iter(jobs.cluster.state().all_jobs().map(|job| describe(jobs, job)));
    all.sort_by_key(|job| job.id);
    all
}

pub(crate) async fn show(jobs: &Jobs, id: &str, query: JobQuery) -> ApiResult<Job> {
    let id = parse_id(id)?;
    let before = jobs.cluster.state().job(id)?.state;
    let mut states = jobs.cluster.subscribe();
    let changed =
        states.wait_for(|state| before.is_over() || !state.job(id).is_ok_and(|job| job.state == before));
    let _ = timeout(Duration::from_millis(query.wait_ms).min(MAX_WAIT), changed).await;
    Ok(describe(jobs, jobs.cluster.state().job(id)?))
}

pub(crate) async fn change(jobs: &Jobs, id: &str, change: JobChange) -> ApiResult<Job> {
    let id = parse_id(id)?;
    let changed = jobs.cluster.commit(|state| Ok(migration::steer(state, id, &change)?));
    Ok(describe(jobs, changed.await?.job(id)?))
}

fn parse_id(id: &str) -> ApiResult<u64> {
    id.parse().map_err(|_| ApiError::Invalid(format!("{id:?} is not the number of a job")))
}

pub(super) fn describe(jobs: &Jobs, job: &JobRecord) -> Job {
    let meter = |index| jobs.meters.get(job.id, index).filter(|_| !job.state.is_over());
    let trouble = (0..job.parts.len()).find_map(|index| meter(index)?.trouble());
    // A part of a stopped job clears its copies away and ends, with its work still to do.
    let has_given_up = |part: &PartRecord| {
        job.state == JobState::Stopped && part.step == Step::Done && part.moved != part.slots
    };
    let moves_slots = job.work.as_ref().is_none_or(|work| matches!(work, Work::Slots(_)));
    let part = |(index, part): (usize, &PartRecord)| JobPart {
        source: part.source.clone(),
        step: if has_given_up(part) { "stopped" } else { part.step.name() }.to_owned(),
        slots_moved: if moves_slots { part.moved.len() } else { 0 },
        slots_total: if moves_slots { part.slots.len() } else { 0 },
        progress: meter(index).map_or(part.progress, |meter| meter.progress()),
    };
    Job {
        id: job.id,
        title: job.title.clone(),
        state: job.state,
        note: job.note.clone().or(trouble.map(|trouble| format!("trying again, since {trouble}"))),
        rate_limit: job.rate_limit,
        started_unix_ms: job.started_unix_ms,
        ended_unix_ms: job.ended_unix_ms,
        parts: job.parts.iter().enumerate().map(part).collect(),
    }
}
