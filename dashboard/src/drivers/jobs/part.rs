//! One part of a job: what is stored of it, and one attempt at it.

use std::sync::Arc;

use slotway_coordination::job::{JobRecord, PartRecord, Step, Work};
use slotway_coordination::migration::{self, require_same_primaries};
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::JobState;
use tokio::sync::Mutex;

use super::Jobs;
use super::error::Outcome;
use super::meter::Meter;
use super::target::Target;
use super::throttle::Throttle;
use super::writer::Writer;
use crate::drivers::servers::Servers;
use crate::error::ApiResult;
use crate::state::cluster::Cluster;

pub(super) struct Part<'a> {
    pub jobs: &'a Jobs,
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
        jobs: &'a Jobs,
        job: &'a JobRecord,
        work: &'a Work,
        index: usize,
        throttle: &'a Throttle,
    ) -> Self {
        let PartRecord { source, progress, .. } = &job.parts[index];
        let meter = jobs.meters.start(job.id, index, *progress);
        Self { jobs, servers: &jobs.servers, job: job.id, index, source, work, throttle, meter }
    }

    pub(super) fn id(&self) -> migration::Part {
        migration::Part { job: self.job, index: self.index }
    }

    pub(super) fn attempt(&self) -> Attempt<'_> {
        let state = self.jobs.cluster.state();
        let groups = self.id().groups(&state);
        let job = state.job(self.job).expect("only its own task ends a job");
        let writer = Writer::new(job, self.work, self.index);
        Attempt { part: self, state, groups, writer, staging_turn: Mutex::default() }
    }

    /// The job's state, and the part's record.
    pub(super) fn stored(&self) -> (JobState, PartRecord) {
        let state = self.jobs.cluster.state();
        let (job_state, record) = self.id().stored(&state);
        (job_state, record.clone())
    }

    /// Stores the step that is about to be taken, and lifts the part's freeze if it has one.
    pub(super) async fn enter(&self, step: Step) -> Outcome<()> {
        let entered = self.jobs.cluster.commit(|state| {
            self.id().lift_freeze(state)?;
            self.record(state, step).map(drop)
        });
        Ok(entered.await.map(drop)?)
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
    /// An export has one target, whatever the `id`.
    pub(super) async fn target(&self, id: u16) -> Outcome<Target<'_>> {
        if let Work::Export(destination) = self.part.work {
            return Target::outside(self.part.servers, destination, &self.writer).await;
        }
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
        unless_primaries_change(&self.part.jobs.cluster, &self.groups, work).await
    }
}

/// Drops `work` as soon as one of the groups is down or has another primary.
pub(super) async fn unless_primaries_change<T>(
    cluster: &Cluster,
    groups: &[Group],
    work: impl Future<Output = Outcome<T>>,
) -> Outcome<T> {
    let mut states = cluster.subscribe();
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
