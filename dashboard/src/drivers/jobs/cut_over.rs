//! Catching up, and making the copies the real keys.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use slotway_coordination::commit::{RECORDS_DATABASE, RECORDS_KEY, Record};
use slotway_coordination::drain::PROXY_PATIENCE;
use slotway_coordination::events::Kind;
use slotway_coordination::job::{Step, Work};
use slotway_coordination::migration::{self, Action, Costs, CutOver, Event};
use slotway_coordination::presence::{Need, Presence};
use slotway_coordination::state::State;
use slotway_topology::api::{JobState, Subject};
use slotway_topology::{Blob, SlotSet};
use tokio::time::{sleep, timeout_at};

use super::copy::{Mirror, Mode, Round};
use super::error::{JobError, Outcome, from_server};
use super::pass::Pass;
use super::source::{Place, Source};
use crate::drivers::proxies::Drained;
use crate::drivers::servers::{Servers, transfers};

/// How long a freeze stays on for a stamp that cannot be written.
const STAMP_TIMEOUT: Duration = Duration::from_secs(1);

impl Pass<'_> {
    /// Does what a [`CutOver`] says, until `slots` have their new owners.
    pub(super) async fn cut_over_all(&mut self, slots: SlotSet) -> Outcome<()> {
        let part = self.attempt.part;
        let mut machine = CutOver::new(slots, matches!(part.work, Work::Slots(_)), self.source_groups());
        while *machine.action() != Action::Finish {
            let work = self.perform(&machine);
            let event = match machine.deadline() {
                Some((deadline, error)) => timeout_at(deadline.into(), work).await.map_err(|_| error)??,
                None => work.await?,
            };
            machine.advance(event, Instant::now());
        }
        Ok(())
    }

    async fn perform(&mut self, machine: &CutOver) -> Outcome<Event> {
        let (attempt, part, jobs) = (self.attempt, self.attempt.part, self.attempt.part.jobs);
        Ok(match machine.action() {
            Action::Copy => Event::Copied { was_needed: self.fill(Step::CatchUp).await? },
            Action::CatchUp { slots, is_narrowest, delay } => {
                if !delay.is_zero() {
                    sleep(*delay).await;
                }
                part.throttle.proceed().await;
                self.sync().await?;
                let Round { mut costs, diverging } =
                    self.catch_up(slots, Mode::CatchUp { is_narrowest: *is_narrowest }).await?;
                self.secure().await?;
                costs.merge(&self.backlog_costs());
                let is_paused = part.stored().0 == JobState::Paused;
                Event::CaughtUp { costs, diverging, is_valid: self.invalid().is_empty(), is_paused }
            }
            Action::Freeze(slots) => Event::Frozen(
                jobs.proxies.freeze(|state| part.id().freeze(state, &attempt.groups, slots)).await?,
            ),
            Action::Drain(drain) => match jobs.proxies.drain(drain).await? {
                Drained::Quiet => Event::Done,
                Drained::Busy(address) => {
                    let cause = format!("the proxy at {address} has a slow request on the slots");
                    tracing::info!(job = part.job, ?cause, "cut-over is put off");
                    part.meter.set_trouble(Some(cause));
                    Event::Busy
                }
            },
            Action::Sync(slots) => {
                let pairs = self.sources.iter().zip(&mut self.mirrors);
                let found =
                    pairs.map(|(source, mirror)| has_transaction(part.servers, source, mirror, slots));
                if try_join_all(found).await?.contains(&true) {
                    let cause = "a transaction on the slots is half done, and waits for a proxy to finish it";
                    tracing::info!(job = part.job, cause, "cut-over is put off");
                    part.meter.set_trouble(Some(cause.into()));
                    return Ok(Event::Busy);
                }
                part.meter.set_trouble(None);
                let pairs = self.sources.iter().zip(&mut self.mirrors);
                try_join_all(
                    pairs.map(|(source, mirror)| close_transits(part.servers, source, mirror, slots)),
                )
                .await?;
                self.sync().await?;
                Event::Synced { costs: self.backlog_costs(), is_valid: self.invalid().is_empty() }
            }
            Action::CopyRest { slots, is_narrowest } => {
                let diverging =
                    self.catch_up(slots, Mode::Frozen { is_narrowest: *is_narrowest }).await?.diverging;
                self.secure().await?;
                Event::CopiedRest { diverging, is_valid: self.invalid().is_empty() }
            }
            Action::HandOver(slots) => {
                self.hand_over(slots).await?;
                Event::Done
            }
            Action::Lift => {
                part.enter(part.id().step_after_freeze(&jobs.cluster.state())).await?;
                machine.frozen_since().inspect(|since| jobs.totals.add_cut_over(since.elapsed()));
                Event::Done
            }
            Action::Finish => Event::Done,
        })
    }

    async fn hand_over(&mut self, slots: &SlotSet) -> Outcome<()> {
        let (attempt, part, jobs) = (self.attempt, self.attempt.part, self.attempt.part.jobs);
        let stored = jobs.cluster.commit(|state| Ok(part.id().hand_over(state, &attempt.groups, slots)?));
        let need = Need::of(&stored.await?.topology, &attempt.groups);
        self.mirrors.iter_mut().for_each(|mirror| mirror.exclude(slots));
        let text = match part.work {
            Work::Rules { scope, .. } => format!("the colocation of {scope} has changed"),
            _ => format!("slots {slots} have left {}", part.source),
        };
        jobs.events.record(Kind::CutOver, Subject::Job { id: part.job }, text);
        let sources = self.source_groups();
        let is_followed =
            |state: &State, presence: &Presence| presence.awaited(state, &need, &sources).next().is_none();
        tokio::join!(
            jobs.proxies.wait_until(PROXY_PATIENCE, is_followed),
            stamp_hand_overs(part.servers, part.job)
        );
        Ok(())
    }

    fn backlog_costs(&self) -> Costs {
        let mut costs = Costs::default();
        self.mirrors.iter().for_each(|mirror| costs.merge(&mirror.backlog.lock().costs()));
        costs
    }

    fn source_groups(&self) -> Vec<u16> {
        let id =
            |source: &Source| if let Place::Group(group) = &source.place { Some(group.id) } else { None };
        self.sources.iter().filter_map(id).collect()
    }
}

/// Gives new owners a moment to get into the stamps, if the job has frozen slots that it has handed over.
pub(super) async fn stamp_hand_overs(servers: &Servers, job: u64) {
    let state = servers.cluster.state();
    let groups = Vec::from_iter(migration::groups_handed_over(&state, job));
    join_all(groups.into_iter().map(|group| servers.await_stamp(group, STAMP_TIMEOUT))).await;
}

/// Whether a transaction across groups has a record on slots that are about to leave. The record would stay behind.
async fn has_transaction(
    servers: &Servers,
    source: &Source,
    mirror: &mut Mirror<'_>,
    batch: &SlotSet,
) -> Outcome<bool> {
    let Place::Group(group) = &source.place else { return Ok(false) };
    mirror.source.wire.select(RECORDS_DATABASE).await?;
    if mirror.source.sizes(&[RECORDS_KEY]).await?[0].is_none() {
        return Ok(false);
    }
    let read = async { servers.connect(&group.primary).await?.call(&[b"HVALS", RECORDS_KEY]).await };
    let records = read.await.map_err(from_server(&group.primary))?;
    for record in records.as_array().unwrap_or_default().iter().filter_map(|it| it.as_bytes()) {
        let record = Record::decode(record).map_err(|error| JobError::Stop(error.to_string()))?;
        if record.slots.overlap(batch) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gives back what proxies took from keys that are about to leave. Afterwards it would go back to a server
/// that no longer owns them. The proxies have drained or been fenced, so none is still going to deliver it.
async fn close_transits(
    servers: &Servers,
    source: &Source,
    mirror: &mut Mirror<'_>,
    batch: &SlotSet,
) -> Outcome<()> {
    let Place::Group(group) = &source.place else { return Ok(()) };
    let selection = &mirror.selection;
    for database in mirror.source.wire.databases_in_use().await?.within(selection.databases()).iter() {
        mirror.source.wire.select(database).await?;
        if mirror.source.sizes(&[slotway_topology::transit::JOURNAL_KEY]).await?[0].is_none() {
            continue;
        }
        let is_leaving =
            |key: &[u8]| selection.place(database, key).is_some_and(|at| batch.contains(at.slot));
        let stuck = transfers::give_back_now(servers, group, database, is_leaving).await;
        if let Some((key, obstacle)) = stuck.map_err(from_server(&group.primary))? {
            let key = Blob(key);
            return Err(JobError::Stop(format!(
                "data taken from {key} in database {database} cannot go back: {obstacle}"
            )));
        }
    }
    Ok(())
}
