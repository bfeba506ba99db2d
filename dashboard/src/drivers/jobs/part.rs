//! One part of a job: its steps are stored, and its attempts repeated.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_coordination::job::{JobRecord, PartRecord, Step, Strays, Work};
use slotway_coordination::state::State;
use slotway_link::Backoff;
use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::api::JobState;
use slotway_topology::{Group, SlotSet};
use tokio::sync::{Mutex, Semaphore};

use super::error::{JobError, Outcome};
use super::meter::Meter;
use super::target::Target;
use super::throttle::Throttle;
use super::writer::Writer;
use super::{cut_over, pass, strays, sweep};
use crate::Dashboard;
use crate::error::{ApiError, ApiResult};

/// With the longest delay between attempts, this is about ten minutes of failing.
const MAX_FAILURES: u32 = 300;
/// How often a copy that cannot be made narrower may be outrun.
const MAX_OUTRUNS: u32 = 3;

pub(super) fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(50), Duration::from_secs(2))
}

/// Counts failures that come with no progress between them.
pub(super) struct Patience<'a> {
    dashboard: &'a Dashboard,
    job: u64,
    backoff: Backoff,
    failures: u32,
    outruns: u32,
}

impl<'a> Patience<'a> {
    pub(super) fn new(dashboard: &'a Dashboard, job: u64) -> Self {
        Self { dashboard, job, backoff: backoff(), failures: 0, outruns: 0 }
    }

    /// Waits until it is time to try again, or fails with the reason not to.
    pub(super) async fn retry(&mut self, error: JobError) -> Result<(), String> {
        self.failures += 1;
        self.outruns += u32::from(error == JobError::Outrun);
        match error {
            JobError::Stop(cause) => return Err(cause),
            JobError::Outrun if self.outruns >= MAX_OUTRUNS => {
                return Err(format!("{error}: raise the job's rate limit, or slow the writers down"));
            }
            _ if self.failures >= MAX_FAILURES => {
                return Err(format!("after {MAX_FAILURES} attempts, {error}"));
            }
            _ if self.failures.is_power_of_two() => {
                tracing::warn!(job = self.job, cause = ?error.to_string(), self.failures, "job tries again");
            }
            _ => {}
        }
        self.dashboard.jobs.totals.retries.fetch_add(1, Ordering::Relaxed);
        self.backoff.wait().await;
        Ok(())
    }
}

/// Whether a failover is under way, or one has happened since `earlier`.
fn roles_change(earlier: &State, now: &State) -> bool {
    let has_changed =
        |group: &Group| earlier.topology.group(&group.name).is_some_and(|it| it.primary != group.primary);
    now.records.values().any(|record| record.phase.is_changing())
        || now.topology.groups.iter().any(has_changed)
}

pub(super) struct Part<'a> {
    pub dashboard: &'a Dashboard,
    pub job: u64,
    pub index: usize,
    pub source: &'a str,
    pub work: &'a Work,
    pub throttle: &'a Throttle,
    pub meter: Arc<Meter>,
}

impl<'a> Part<'a> {
    pub(super) fn new(
        dashboard: &'a Dashboard,
        job: &'a JobRecord,
        work: &'a Work,
        index: usize,
        throttle: &'a Throttle,
    ) -> Self {
        let PartRecord { source, progress, .. } = &job.parts[index];
        let meter = dashboard.jobs.start_meter(job.id, index, *progress);
        Self { dashboard, job: job.id, index, source, work, throttle, meter }
    }

    /// Takes the part as far as the job's state allows, or fails with the reason why the job has to stop.
    pub(super) async fn run(&self, turns: &Semaphore) -> Result<(), String> {
        let _turn = turns.acquire().await;
        let mut patience = Patience::new(self.dashboard, self.job);
        let mut width = SLOT_COUNT;
        loop {
            let ((state, before), earlier) = (self.stored(), self.dashboard.cluster.state());
            let outcome = match before.resumption(state) {
                None => return Ok(()),
                Some(Step::Clean) => match self.clean().await {
                    Ok(()) => return Ok(()),
                    failed => failed,
                },
                Some(_) => self.copy(width).await,
            };
            self.meter.watch(Vec::new());
            let Err(error) = outcome else {
                width = (width * 2).min(SLOT_COUNT);
                continue;
            };
            // A server that loses its role in the middle of a step may answer with any error.
            let error = match error {
                JobError::Stop(cause) if roles_change(&earlier, &self.dashboard.cluster.state()) => {
                    JobError::Retry(cause)
                }
                error => error,
            };
            self.meter.set_trouble(Some(error.to_string()));
            let after = self.stored().1;
            if after.moved != before.moved || (after.step == Step::Follow && error != JobError::Outrun) {
                patience = Patience::new(self.dashboard, self.job);
            }
            // Before any waiting, since clients may be held. If this fails, the next step stored does it.
            let _ = self.release().await;
            let tried = width.min(after.remaining().len());
            if error == JobError::Outrun && matches!(self.work, Work::Slots(_)) && tried > 1 {
                width = tried / 2;
            } else {
                patience.retry(error).await?;
            }
        }
    }

    /// Moves the first `width` of the remaining slots.
    async fn copy(&self, width: usize) -> Outcome<()> {
        self.enter(Step::Prepare).await?;
        // Read only now: a cut-over whose commit seemed to fail may have taken effect.
        let record = self.stored().1;
        let slots: SlotSet = record.remaining().iter().take(width).collect();
        if slots.is_empty() {
            return Ok(());
        }
        self.meter.rewind(record.moved.len(), record.slots.len());
        self.throttle.proceed().await;
        let is_first = self.work.has_cut_over() && record.strays == Strays::Unknown;
        if is_first {
            let attempt = self.attempt();
            attempt.unless_primaries_change(strays::look(&attempt)).await?;
        }
        let attempt = self.attempt();
        attempt.unless_primaries_change(pass::run(&attempt, slots, is_first)).await
    }

    async fn clean(&self) -> Outcome<()> {
        self.enter(Step::Clean).await?;
        self.throttle.proceed().await;
        sweep::clean(&self.attempt()).await?;
        self.meter.set_trouble(None);
        self.enter(Step::Done).await
    }

    fn attempt(&self) -> Attempt<'_> {
        let state = self.dashboard.cluster.state();
        let mut groups = state.topology.groups.clone();
        groups.retain(|group| self.work.involves(Some(self.source), &group.name));
        let job = state.job(self.job).expect("only its own task ends a job");
        let writer = Writer::new(job, self.work, self.index);
        Attempt { part: self, state, groups, writer, staging_turn: Mutex::default() }
    }

    /// The job's state, and the part's record.
    pub(super) fn stored(&self) -> (JobState, PartRecord) {
        let state = self.dashboard.cluster.state();
        let job = state.job(self.job).expect("only its own task ends a job");
        (job.state, job.parts[self.index].clone())
    }

    /// Stores the step that is about to be taken, and lifts the part's hold if it has one.
    pub(super) async fn enter(&self, step: Step) -> Outcome<()> {
        let entered = self.dashboard.cluster.commit(|state| {
            self.lift_hold(state)?;
            self.record(state, step).map(drop)
        });
        Ok(entered.await.map(drop)?)
    }

    /// Lifts the part's hold, if it has one.
    pub(super) async fn release(&self) -> Outcome<()> {
        cut_over::stamp_hand_overs(self.dashboard, self.job).await;
        Ok(self.dashboard.cluster.commit(|state| self.lift_hold(state)).await.map(drop)?)
    }

    fn lift_hold(&self, state: &mut State) -> ApiResult<()> {
        if let Some(hold) = state.job_mut(self.job)?.parts[self.index].freeze.take() {
            state.lift_freeze(hold);
        }
        Ok(())
    }

    /// Records a step, as part of a commit.
    pub(super) fn record<'s>(&self, state: &'s mut State, step: Step) -> ApiResult<&'s mut PartRecord> {
        let record = &mut state.job_mut(self.job)?.parts[self.index];
        (record.step, record.progress) = (step, self.meter.counts());
        record.steps_taken += 1;
        Ok(record)
    }
}

/// One try at a part's copying or cleaning, tied to the primaries that the groups had when it began.
pub(super) struct Attempt<'a> {
    pub part: &'a Part<'a>,
    /// As it was when the attempt began. Other jobs may have moved other slots since.
    pub state: Arc<State>,
    /// The groups that take part.
    pub groups: Vec<Group>,
    pub writer: Writer,
    /// Held while the staging key is in use.
    pub staging_turn: Mutex<()>,
}

impl Attempt<'_> {
    pub(super) async fn target(&self, id: u16) -> Outcome<Target<'_>> {
        let group =
            self.groups.iter().find(|group| group.id == id).expect("keys go only to groups that take part");
        Target::connect(self.part.dashboard, group, &self.writer).await
    }

    /// Fails unless the copies may become the real keys in the commit that is changing `state`.
    pub(super) fn require_valid(&self, state: &State) -> ApiResult<()> {
        if matches!(state.job(self.part.job)?.state, JobState::Cancelling | JobState::Stopped) {
            return Err(ApiError::Conflict("the job has been told to stop".into()));
        }
        require_same_primaries(state, &self.groups)
    }

    pub(super) async fn unless_primaries_change<T>(
        &self,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        unless_primaries_change(self.part.dashboard, &self.groups, work).await
    }
}

/// Drops `work` as soon as one of the groups is down or has another primary.
pub(super) async fn unless_primaries_change<T>(
    dashboard: &Dashboard,
    groups: &[Group],
    work: impl Future<Output = Outcome<T>>,
) -> Outcome<T> {
    let mut states = dashboard.cluster.subscribe();
    let changed = async {
        loop {
            let state = states.borrow_and_update().clone();
            require_same_primaries(&state, groups)?;
            states.changed().await.expect("the cluster outlives its tasks");
        }
    };
    tokio::select! {
        biased;
        changed = changed => changed,
        outcome = work => outcome,
    }
}

fn require_same_primaries(state: &State, groups: &[Group]) -> ApiResult<()> {
    match groups.iter().find(|group| !state.has_same_primary(group)) {
        Some(group) => {
            Err(ApiError::Unavailable(format!("{} is down or has changed its primary", group.name)))
        }
        None => Ok(()),
    }
}
