//! One part of a job: its steps are stored, and its attempts repeated.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_coordination::job::{JobRecord, PartRecord, Step, Strays, Work};
use slotway_coordination::migration::{self, Attempts, Retries, Task, require_same_primaries};
use slotway_coordination::state::State;
use slotway_link::Backoff;
use slotway_topology::Group;
use slotway_topology::api::JobState;
use tokio::sync::{Mutex, Semaphore};

use super::error::{JobError, Outcome};
use super::meter::Meter;
use super::target::Target;
use super::throttle::Throttle;
use super::writer::Writer;
use super::{clean, cut_over, pass, strays};
use crate::Dashboard;
use crate::drivers::servers::Servers;
use crate::error::ApiResult;

pub(super) fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(50), Duration::from_secs(2))
}

/// Waits between a job's attempts.
pub(super) struct Retrier<'a> {
    dashboard: &'a Dashboard,
    job: u64,
    backoff: Backoff,
    retries: Retries,
}

impl<'a> Retrier<'a> {
    pub(super) fn new(dashboard: &'a Dashboard, job: u64) -> Self {
        Self { dashboard, job, backoff: backoff(), retries: Retries::default() }
    }

    /// Waits until it is time to try again, or fails with the reason not to.
    pub(super) async fn retry(&mut self, error: JobError) -> Result<(), String> {
        let failures = self.retries.count(&error)?;
        self.back_off(failures, &error).await;
        Ok(())
    }

    async fn back_off(&mut self, failures: u32, error: &JobError) {
        match failures {
            0 => return,
            1 => self.backoff = backoff(),
            _ => {}
        }
        if failures.is_power_of_two() {
            tracing::warn!(job = self.job, cause = ?error.to_string(), failures, "job tries again");
        }
        self.dashboard.jobs.totals.retries.fetch_add(1, Ordering::Relaxed);
        self.backoff.wait().await;
    }
}

pub(super) struct Part<'a> {
    pub dashboard: &'a Dashboard,
    pub servers: &'a Servers,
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
        Self { dashboard, servers: &dashboard.servers, job: job.id, index, source, work, throttle, meter }
    }

    /// Takes the part as far as the job's state allows, or fails with the reason why the job has to stop.
    pub(super) async fn run(&self, turns: &Semaphore) -> Result<(), String> {
        let _turn = turns.acquire().await;
        let (mut attempts, mut retrier) = (Attempts::new(self.id()), Retrier::new(self.dashboard, self.job));
        loop {
            let earlier = self.dashboard.cluster.state();
            let outcome = match attempts.next(&earlier) {
                None => return Ok(()),
                Some(Task::Clean) => match self.clean().await {
                    Ok(()) => return Ok(()),
                    failed => failed,
                },
                Some(Task::Copy) => self.copy(&attempts).await,
            };
            self.meter.watch(Vec::new());
            let Err(error) = outcome else {
                attempts.succeeded();
                continue;
            };
            self.meter.set_trouble(Some(error.to_string()));
            let failures = attempts.failed(error.clone(), &earlier, &self.dashboard.cluster.state());
            // Before any waiting, since clients may be waiting. If this fails, the next step stored does it.
            let _ = self.release().await;
            retrier.back_off(failures?, &error).await;
        }
    }

    pub(super) fn id(&self) -> migration::Part {
        migration::Part { job: self.job, index: self.index }
    }

    async fn copy(&self, attempts: &Attempts) -> Outcome<()> {
        self.enter(Step::Prepare).await?;
        let (slots, record) = (attempts.slots(&self.dashboard.cluster.state()), self.stored().1);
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
        clean::run(&self.attempt()).await?;
        self.meter.set_trouble(None);
        self.enter(Step::Done).await
    }

    fn attempt(&self) -> Attempt<'_> {
        let state = self.dashboard.cluster.state();
        let groups = self.id().groups(&state);
        let job = state.job(self.job).expect("only its own task ends a job");
        let writer = Writer::new(job, self.work, self.index);
        Attempt { part: self, state, groups, writer, staging_turn: Mutex::default() }
    }

    /// The job's state, and the part's record.
    pub(super) fn stored(&self) -> (JobState, PartRecord) {
        let state = self.dashboard.cluster.state();
        let (job_state, record) = self.id().stored(&state);
        (job_state, record.clone())
    }

    /// Stores the step that is about to be taken, and lifts the part's freeze if it has one.
    pub(super) async fn enter(&self, step: Step) -> Outcome<()> {
        let entered = self.dashboard.cluster.commit(|state| {
            self.id().lift_freeze(state)?;
            self.record(state, step).map(drop)
        });
        Ok(entered.await.map(drop)?)
    }

    /// Lifts the part's freeze, if it has one.
    async fn release(&self) -> Outcome<()> {
        cut_over::stamp_hand_overs(self.dashboard, self.job).await;
        Ok(self.dashboard.cluster.commit(|state| Ok(self.id().lift_freeze(state)?)).await.map(drop)?)
    }

    /// Records a step and the counts so far, as part of a commit.
    pub(super) fn record<'s>(&self, state: &'s mut State, step: Step) -> ApiResult<&'s mut PartRecord> {
        let record = self.id().record(state, step)?;
        record.progress = self.meter.counts();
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
        Target::connect(self.part.servers, group, &self.writer).await
    }

    /// Fails unless the copies may become the real keys in the commit that is changing `state`.
    pub(super) fn require_valid(&self, state: &State) -> ApiResult<()> {
        Ok(self.part.id().require_valid(state, &self.groups)?)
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
