//! What a part tries next, and when it gives up.

use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::{Group, SlotSet};

use super::error::JobError;
use super::part::Part;
use crate::job::{Step, Work};
use crate::state::State;

/// With the longest delay between attempts, this is about ten minutes of failing.
const MAX_FAILURES: u32 = 300;
/// How often a copy that cannot be made narrower may be outrun.
const MAX_OUTRUNS: u32 = 3;

/// Counts failures that come with no progress between them.
#[derive(Default)]
pub struct Retries {
    failures: u32,
    outruns: u32,
}

impl Retries {
    /// Returns how many failures there have been in a row, or else the reason why the job has to stop.
    pub fn count(&mut self, error: &JobError) -> Result<u32, String> {
        self.failures += 1;
        self.outruns += u32::from(*error == JobError::Outrun);
        match error {
            JobError::Stop(cause) => Err(cause.clone()),
            JobError::Outrun if self.outruns >= MAX_OUTRUNS => {
                Err(format!("{error}: raise the job's rate limit, or slow the writers down"))
            }
            _ if self.failures >= MAX_FAILURES => Err(format!("after {MAX_FAILURES} attempts, {error}")),
            _ => Ok(self.failures),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Store [`Step::Prepare`], and then move [`Attempts::slots`].
    Copy,
    /// Store [`Step::Clean`], remove the spare copies, and store [`Step::Done`]. That ends the part.
    Clean,
}

/// One part's attempts at one aim.
pub struct Attempts {
    part: Part,
    /// How many slots the next attempt takes on.
    width: usize,
    retries: Retries,
}

impl Attempts {
    pub fn new(part: Part) -> Self {
        Self { part, width: SLOT_COUNT, retries: Retries::default() }
    }

    /// `None` if there is nothing left to do.
    pub fn next(&self, state: &State) -> Option<Task> {
        let (job_state, record) = self.part.stored(state);
        record.resumption(job_state).map(|step| if step == Step::Clean { Task::Clean } else { Task::Copy })
    }

    /// The slots to move. Read them only once a step is stored: a hand-over whose commit seemed to fail may have taken
    /// effect.
    pub fn slots(&self, state: &State) -> SlotSet {
        self.part.stored(state).1.remaining().iter().take(self.width).collect()
    }

    pub fn succeeded(&mut self) {
        self.width = (self.width * 2).min(SLOT_COUNT);
    }

    /// Judges an attempt that began at `earlier`. It returns the number of failures to back off for, which may be none,
    /// or else the reason why the job has to stop.
    pub fn failed(&mut self, error: JobError, earlier: &State, state: &State) -> Result<u32, String> {
        // A server that loses its role in the middle of a step may answer with any error.
        let error = match error {
            JobError::Stop(cause) if roles_change(earlier, state) => JobError::Retry(cause),
            error => error,
        };
        let (before, after) = (self.part.stored(earlier).1, self.part.stored(state).1);
        if after.moved != before.moved || (after.step == Step::Follow && error != JobError::Outrun) {
            self.retries = Retries::default();
        }
        let tried = self.width.min(after.remaining().len());
        if error == JobError::Outrun && matches!(self.part.work(state), Some(Work::Slots(_))) && tried > 1 {
            self.width = tried / 2;
            return Ok(0);
        }
        self.retries.count(&error)
    }
}

/// Whether a failover is under way, or one has happened since `earlier`.
fn roles_change(earlier: &State, now: &State) -> bool {
    let has_changed =
        |group: &Group| earlier.topology.group(&group.name).is_some_and(|it| it.primary != group.primary);
    now.records.values().any(|record| record.phase.is_changing())
        || now.topology.groups.iter().any(has_changed)
}
