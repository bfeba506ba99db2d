//! A job as a whole: what it is trying to do, and how that changes.

use slotway_topology::Group;
use slotway_topology::api::{JobAction, JobChange, JobState};

use crate::Refusal;
use crate::job::{JobRecord, PartRecord, Step, Work};
use crate::state::State;

/// How many jobs that are over stay in the list.
const MAX_PAST_JOBS: usize = 20;

/// What a job is trying to do. When this changes, whatever it is in the middle of is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aim {
    Complete,
    /// Give the targets their memory back, and wait to be resumed or cancelled.
    StandBy,
    Cancel {
        is_forced: bool,
    },
    Nothing,
}

impl Aim {
    pub fn of(state: &State, id: u64) -> Self {
        state.job(id).map_or(Self::Nothing, |job| match job.state {
            JobState::Running | JobState::Paused | JobState::Finishing => Self::Complete,
            JobState::Stopped => Self::StandBy,
            JobState::Cancelling => Self::Cancel { is_forced: job.is_forced },
            JobState::Done | JobState::Cancelled => Self::Nothing,
        })
    }
}

/// Stores what an operator asks of a job.
pub fn steer(state: &mut State, id: u64, change: &JobChange) -> Result<(), Refusal> {
    let job = state.job_mut(id)?;
    if job.state.is_over() {
        return Err(Refusal::Conflict(format!("job {id} is {} already", job.state.name())));
    }
    let limit = &mut job.rate_limit;
    limit.keys_per_second = change.keys_per_second.unwrap_or(limit.keys_per_second);
    limit.bytes_per_second = change.bytes_per_second.unwrap_or(limit.bytes_per_second);
    if let Some(action) = change.action {
        if (action, job.state) == (JobAction::Resume, JobState::Stopped)
            && let Some(accepted) = job.doubted_run_ids.take()
        {
            job.source_run_ids = accepted;
        }
        (job.state, job.note, job.is_forced) = (state_after(job, action)?, None, change.force);
    }
    Ok(())
}

fn state_after(job: &JobRecord, action: JobAction) -> Result<JobState, Refusal> {
    use JobState::{Cancelling, Finishing, Paused, Running, Stopped};
    let is_following = job.work.as_ref().is_some_and(Work::waits_to_be_finished);
    match (action, job.state) {
        (JobAction::Pause, Running | Paused) => Ok(Paused),
        (JobAction::Resume, Running | Paused | Stopped) => Ok(Running),
        (JobAction::Cancel, _) => Ok(Cancelling),
        (JobAction::Finish, _) if !is_following => Err(Refusal::Conflict(format!(
            "job {} finishes by itself: it is not following an import or an export",
            job.id
        ))),
        (JobAction::Finish, Running | Paused | Finishing) => Ok(Finishing),
        (_, state) => {
            Err(Refusal::Conflict(format!("that cannot be done while job {} is {}", job.id, state.name())))
        }
    }
}

/// The groups whose stamps should be given a moment to show the new owners before the job's freezes are lifted. Clients
/// then write nothing that a store rebuilt from the stamps would take for a spare copy.
pub fn groups_handed_over(state: &State, id: u64) -> impl Iterator<Item = &Group> {
    let is_handing_over = |part: &PartRecord| part.step == Step::HandOver && part.freeze.is_some();
    let job = state.job(id).ok().filter(|job| job.parts.iter().any(is_handing_over));
    let groups = state.topology.groups.iter();
    groups.filter(move |group| !group.down && job.is_some_and(|job| job.involves(&group.name)))
}

/// Releases the clients of cut-overs that were interrupted.
pub fn lift_freezes(state: &mut State, id: u64) -> Result<(), Refusal> {
    let freezes = Vec::from_iter(state.job_mut(id)?.parts.iter_mut().filter_map(|part| part.freeze.take()));
    freezes.into_iter().for_each(|freeze| state.lift_freeze(freeze));
    Ok(())
}

/// Stops a job for `cause`, unless it has been given another aim than the one `pursued`.
pub fn stop(state: &mut State, id: u64, pursued: Aim, cause: &str) -> Result<(), Refusal> {
    if Aim::of(state, id) == pursued {
        let job = state.job_mut(id)?;
        (job.state, job.note) = (JobState::Stopped, Some(cause.to_owned()));
    }
    Ok(())
}

/// Ends a job whose parts are done.
pub fn end(state: &mut State, id: u64, now_unix_ms: u64) -> Result<(), Refusal> {
    let job = state.job_mut(id)?;
    job.state = if job.has_reached_its_goal() { JobState::Done } else { JobState::Cancelled };
    (job.work, job.ended_unix_ms) = (None, Some(now_unix_ms));
    state.jobs.extend(state.export.take_if(|export| export.id == id));
    state.jobs.sort_by_key(|job| job.id);
    state.topology.is_moving_keys = state.jobs.iter().any(|job| !job.state.is_over());
    let mut past = Vec::from_iter(state.jobs.iter().filter_map(|job| Some((job.ended_unix_ms?, job.id))));
    past.sort_unstable();
    past.truncate(past.len().saturating_sub(MAX_PAST_JOBS));
    state.jobs.retain(|job| past.iter().all(|(_, id)| *id != job.id));
    Ok(())
}
