//! Catching up, and making the copies the real keys.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use slotway_coordination::events::Kind;
use slotway_coordination::job::{PartRecord, Step, Work};
use slotway_coordination::migration::{CUT_OVER_COST, Costs, Pacer, Verdict};
use slotway_coordination::state::{Claim, Owner, State};
use slotway_topology::api::{JobState, Subject};
use slotway_topology::{Blob, SlotSet};
use tokio::time::{Instant, timeout};

use super::copy::{Mirror, Mode};
use super::error::{JobError, Outcome};
use super::pass::{Pass, Place, Source};
use crate::Dashboard;
use crate::drivers::proxies::{self, holds};
use crate::drivers::servers::transfers;

/// A hold that was planned to be short is given up after this, for example if a target has frozen.
const MAX_HOLD: Duration = Duration::from_secs(3);
/// Any hold is given up after this, before the proxies' `hold_timeout` fails its clients' requests.
const MAX_FORCED_HOLD: Duration = Duration::from_secs(8);
/// How long a hold stays on for a stamp that cannot be written.
const STAMP_PATIENCE: Duration = Duration::from_secs(1);
/// A cut-over that finds more than this left to copy is not the short one that was planned.
const MAX_HELD_COST: u64 = 8 * CUT_OVER_COST;

impl Pass<'_> {
    /// Cuts `slots` over, in as many batches as it takes to keep each hold short.
    pub(super) async fn cut_over_all(&mut self, slots: SlotSet) -> Outcome<()> {
        let part = self.attempt.part;
        let mut pacer = Pacer::new(slots, matches!(part.work, Work::Slots(_)));
        while !pacer.batch().is_empty() {
            if self.fill(Step::CatchUp).await? {
                self.fence_stale_proxies().await?;
            }
            part.throttle.proceed().await;
            let batch = pacer.batch().clone();
            self.sync().await?;
            let mut round = self.catch_up(&batch, Mode::CatchUp { alone: pacer.is_narrowest() }).await?;
            self.secure().await?;
            round.costs.merge(&self.backlog_costs());
            let verdict = pacer.after_round(&round.costs, &round.diverging);
            if verdict != Verdict::CatchUp && self.invalid().is_empty() && part.stored().0 != JobState::Paused
            {
                let (moved, diverging) = self.cut_over(&batch, verdict == Verdict::ForceCutOver).await?;
                pacer.after_cut_over(&moved, &diverging);
            }
        }
        Ok(())
    }

    /// Holds no slot, so that a proxy that is stuck is found and fenced while no client waits for that.
    async fn fence_stale_proxies(&self) -> Outcome<()> {
        let hold = self.hold(&SlotSet::default(), Step::CatchUp).await?;
        holds::quiesce(self.attempt.part.dashboard, hold, &self.source_groups()).await?;
        self.attempt.part.release().await
    }

    /// Returns the slots that it has cut over, and those that it found not to converge.
    async fn cut_over(&mut self, batch: &SlotSet, alone: bool) -> Outcome<(SlotSet, SlotSet)> {
        let part = self.attempt.part;
        let hold = self.hold(batch, Step::CutOver).await?;
        let started = Instant::now();
        let limit = if alone { MAX_FORCED_HOLD } else { MAX_HOLD };
        let (ready, diverging) =
            timeout(limit, self.copy_the_rest(hold, batch, alone)).await.map_err(|_| {
                let cause =
                    format!("the last changes to slots {batch} were not copied within {} s", limit.as_secs());
                match alone {
                    true => {
                        JobError::Stop(format!("{cause}: stop the writes to their large keys, then resume"))
                    }
                    false => JobError::Retry(cause),
                }
            })??;
        if !ready.is_empty() {
            self.hand_over(&ready).await?;
        }
        part.enter(if part.stored().1.remaining().is_empty() { Step::Clean } else { Step::CatchUp }).await?;
        part.dashboard.jobs.totals.add_cut_over(started.elapsed());
        Ok((ready, diverging))
    }

    async fn hold(&self, slots: &SlotSet, step: Step) -> Outcome<u64> {
        let (attempt, part) = (self.attempt, self.attempt.part);
        let claim =
            Claim { owner: Owner::Migration, groups: attempt.groups.iter().map(|group| group.id).collect() };
        let record = |state: &mut State, hold| {
            attempt.require_valid(state)?;
            part.record(state, step)?.freeze = Some(hold);
            Ok(())
        };
        Ok(holds::place(part.dashboard, claim, slots.ranges(), record).await?)
    }

    /// Returns the slots whose copies are now complete, and those that it found not to converge.
    async fn copy_the_rest(
        &mut self,
        hold: u64,
        batch: &SlotSet,
        alone: bool,
    ) -> Outcome<(SlotSet, SlotSet)> {
        let dashboard = self.attempt.part.dashboard;
        holds::quiesce(dashboard, hold, &self.source_groups()).await?;
        let pairs = self.sources.iter().zip(&mut self.mirrors);
        try_join_all(pairs.map(|(source, mirror)| close_transits(dashboard, source, mirror, batch))).await?;
        self.sync().await?;
        if !self.invalid().is_empty() || (!alone && self.backlog_costs().total(batch) > MAX_HELD_COST) {
            return Ok(Default::default());
        }
        let diverging = self.catch_up(batch, Mode::Held { alone }).await?.diverging;
        self.secure().await?;
        let is_complete = self.invalid().is_empty() && (!alone || diverging.is_empty());
        Ok((if is_complete { batch.without(&diverging) } else { SlotSet::default() }, diverging))
    }

    /// Stores the new owners. The hold stays on until the proxies know them, so that each can tell the copying
    /// from its clients' writes in the targets' keyspace events.
    async fn hand_over(&mut self, slots: &SlotSet) -> Outcome<()> {
        let (attempt, part) = (self.attempt, self.attempt.part);
        let flipped = part.dashboard.cluster.commit(|state| {
            attempt.require_valid(state)?;
            flip(state, part.work, slots);
            let record = part.record(state, Step::HandOver)?;
            record.moved = record.moved.with(slots);
            Ok(())
        });
        let state = flipped.await?;
        self.mirrors.iter_mut().for_each(|mirror| mirror.exclude(slots));
        let text = match part.work {
            Work::Rules { scope, .. } => format!("the colocation of {scope} has changed"),
            _ => format!("slots {slots} have left {}", part.source),
        };
        part.dashboard.events.record(Kind::CutOver, Subject::Job { id: part.job }, text);
        let is_fenced = |proxy_id: &str| state.fences.contains_key(proxy_id);
        let (dashboard, epoch) = (part.dashboard, state.topology.epoch);
        tokio::join!(
            proxies::acknowledged_unless(dashboard, epoch, holds::DRAIN_PATIENCE, is_fenced),
            stamp_hand_overs(dashboard, part.job),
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

/// Gives new owners a moment to get into the stamps, if the job holds slots that it has handed over. Clients then
/// write nothing that a store rebuilt from the stamps would take for a spare copy.
pub(super) async fn stamp_hand_overs(dashboard: &Dashboard, job: u64) {
    let state = dashboard.cluster.state();
    let is_handing_over = |part: &PartRecord| part.step == Step::HandOver && part.freeze.is_some();
    let Some(job) = state.job(job).ok().filter(|job| job.parts.iter().any(is_handing_over)) else { return };
    let groups = state.topology.groups.iter().filter(|group| !group.down && job.involves(&group.name));
    join_all(groups.map(|group| dashboard.servers.await_stamp(group, STAMP_PATIENCE))).await;
}

fn flip(state: &mut State, work: &Work, slots: &SlotSet) {
    match work {
        Work::Slots(moves) => {
            for planned in moves {
                let moving = planned.slots.within(slots);
                for group in &mut state.topology.groups {
                    if group.name == planned.from {
                        group.slots = SlotSet::of(&group.slots).without(&moving).ranges();
                    } else if group.name == planned.to {
                        group.slots = SlotSet::of(&group.slots).with(&moving).ranges();
                    }
                }
            }
        }
        Work::Rules { rules, .. } => state.topology.colocation = rules.clone(),
        Work::Import(_) | Work::Strays { .. } => unreachable!("these have no cut-over"),
    }
}

/// Gives back what proxies took from keys that are about to leave. Afterwards it would go back to a server
/// that no longer owns them. The proxies have drained or been fenced, so none is still going to deliver it.
async fn close_transits(
    dashboard: &Dashboard,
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
        let stuck = transfers::give_back_now(&dashboard.servers, group, database, is_leaving).await;
        if let Some((key, obstacle)) = stuck.map_err(JobError::from_server(&group.primary))? {
            let key = Blob(key);
            return Err(JobError::Stop(format!(
                "data taken from {key} in database {database} cannot go back: {obstacle}"
            )));
        }
    }
    Ok(())
}
