//! Taking one part of a job through its steps, and trying again after a failure.

use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::try_join_all;
use slotway_coordination::job::{Step, Strays, Work};
use slotway_coordination::migration::{Attempts, Retries, Task};
use slotway_link::Backoff;
use slotway_topology::SlotSet;
use tokio::sync::Semaphore;

use super::copy::{CopiedNames, Mirror};
use super::error::{JobError, Outcome};
use super::part::{Attempt, Part};
use super::pass::{self, Pass};
use super::source::{Place, Source};
use super::writer::Policy;
use super::{Jobs, clean, cut_over, export, import, strays};

pub(super) fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(50), Duration::from_secs(2))
}

/// Waits between a job's attempts.
pub(super) struct Retrier<'a> {
    jobs: &'a Jobs,
    job: u64,
    backoff: Backoff,
    retries: Retries,
}

impl<'a> Retrier<'a> {
    pub(super) fn new(jobs: &'a Jobs, job: u64) -> Self {
        Self { jobs, job, backoff: backoff(), retries: Retries::default() }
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
        self.jobs.totals.retries.fetch_add(1, Ordering::Relaxed);
        self.backoff.wait().await;
    }
}

/// Takes the part as far as the job's state allows, or fails with the reason why the job has to stop.
pub(super) async fn run(part: &Part<'_>, turns: &Semaphore) -> Result<(), String> {
    let _turn = turns.acquire().await;
    let (mut attempts, mut retrier) = (Attempts::new(part.id()), Retrier::new(part.jobs, part.job));
    loop {
        let earlier = part.jobs.cluster.state();
        let outcome = match attempts.next(&earlier) {
            None => return Ok(()),
            Some(Task::Clean) => match clean(part).await {
                Ok(()) => return Ok(()),
                failed => failed,
            },
            Some(Task::Copy) => copy(part, &attempts).await,
        };
        part.meter.watch(Vec::new());
        let Err(error) = outcome else {
            attempts.succeeded();
            continue;
        };
        part.meter.set_trouble(Some(error.to_string()));
        let failures = attempts.failed(error.clone(), &earlier, &part.jobs.cluster.state());
        // Before any waiting, since clients may be waiting. If this fails, the next step stored does it.
        let _ = release(part).await;
        retrier.back_off(failures?, &error).await;
    }
}

async fn copy(part: &Part<'_>, attempts: &Attempts) -> Outcome<()> {
    part.enter(Step::Prepare).await?;
    let (slots, record) = (attempts.slots(&part.jobs.cluster.state()), part.stored().1);
    if slots.is_empty() {
        return Ok(());
    }
    part.meter.rewind(record.moved.len(), record.slots.len());
    part.throttle.proceed().await;
    let is_first = part.work.has_cut_over() && record.strays == Strays::Unknown;
    if is_first {
        let attempt = part.attempt();
        attempt.unless_primaries_change(strays::look(&attempt)).await?;
    }
    let attempt = part.attempt();
    attempt.unless_primaries_change(move_slots(&attempt, slots, is_first)).await
}

/// Brings `slots` to where the job wants them.
async fn move_slots(attempt: &Attempt<'_>, slots: SlotSet, is_first: bool) -> Outcome<()> {
    let part = attempt.part;
    if *part.work == (Work::Strays { discard: true }) {
        strays::discard(attempt).await?;
        return pass::deliver(attempt, None).await;
    }
    if let Work::Export(destination) = part.work {
        return export::follow(attempt, destination).await;
    }
    let mut sources =
        Source::all(part.servers, part.work, Some(part.source), &attempt.state.topology).await?;
    sources.iter_mut().for_each(|source| source.selection.exclude(&SlotSet::all().without(&slots)));
    // Where the names written are not recorded, a stray would overwrite the real key.
    if matches!(part.work, Work::Rules { .. }) && attempt.writer.policy == Policy::Overwrite {
        for Source { place, selection } in &mut sources {
            let Place::Group(group) = place else { continue };
            *selection =
                selection.clone().at_home(&attempt.state.topology.colocation, SlotSet::of(&group.slots));
        }
    }
    let mirrors = sources.iter().map(|source| {
        Mirror::open(attempt, source.endpoint(part.servers), source.selection.clone(), sources.len())
    });
    let mut pass = Pass { attempt, sources: &sources, mirrors: try_join_all(mirrors).await?, is_first };
    part.meter.watch(pass.mirrors.iter().map(|mirror| mirror.backlog.clone()).collect());
    match part.work {
        Work::Slots(_) | Work::Rules { .. } => {
            // Only an attempt that moves all of a part's keys knows them all.
            if slots == part.stored().1.slots {
                pass.mirrors.iter_mut().for_each(|mirror| mirror.copied = CopiedNames::new(sources.len()));
            }
            pass.cut_over_all(slots).await?;
            pass.clean_by_name().await
        }
        Work::Import(import) => import::follow(&mut pass, import).await,
        Work::Strays { .. } => {
            while pass.fill(Step::CatchUp).await? {
                pass.secure().await?;
            }
            pass::deliver(attempt, None).await
        }
        Work::Export(_) => unreachable!("it has no pass"),
    }
}

async fn clean(part: &Part<'_>) -> Outcome<()> {
    part.enter(Step::Clean).await?;
    part.throttle.proceed().await;
    clean::run(&part.attempt()).await?;
    part.meter.set_trouble(None);
    part.enter(Step::Done).await
}

/// Lifts the part's freeze, if it has one.
async fn release(part: &Part<'_>) -> Outcome<()> {
    cut_over::stamp_hand_overs(part.servers, part.job).await;
    Ok(part.jobs.cluster.commit(|state| Ok(part.id().lift_freeze(state)?)).await.map(drop)?)
}
