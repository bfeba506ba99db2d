//! The task of a job that moves slots, around the real aims, attempts and cut-overs. The copying is a model.

use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use slotway_coordination::drain::{Drain, PROXY_PATIENCE};
use slotway_coordination::failover::Role;
use slotway_coordination::job::Step;
use slotway_coordination::migration::{
    self, Action, Aim, Attempts, Costs, CutOver, Event, JobError, Part, Task, require_same_primaries,
};
use slotway_coordination::presence::Need;
use slotway_coordination::state::State;
use slotway_topology::api::JobState;
use slotway_topology::{Group, SlotSet};

use crate::leader::{Draining, Leader};
use crate::network::index;
use crate::server::{Entry, SLOTS, Write, slot_of};
use crate::setup::Bug;
use crate::store::roles;
use crate::world::{World, ms};

const IO_TIMEOUT: Duration = ms(2000);
const RETRY_DELAY: Duration = ms(200);

/// Pursues one aim of the one job, which has one part with one source and one target.
pub struct Mover {
    part: Part,
    aim: Aim,
    attempts: Attempts,
    is_cleaned: bool,
    stage: Stage,
}

enum Stage {
    /// Whatever freeze an earlier task has left is lifted, not before this time.
    Begin(Instant),
    Attempt(Box<Attempt>),
    Ended,
}

struct Attempt {
    /// The state and the groups when it began.
    earlier: Rc<State>,
    groups: Vec<Group>,
    /// The source and the target.
    ends: [(u16, Option<Connection>); 2],
    /// `None` if it is cleaning.
    machine: Option<CutOver>,
    is_filled: bool,
    /// The source's keys as far as the change feed has been read.
    known: Vec<Write>,
    current: Current,
}

/// A server and its run.
type Connection = (usize, Option<u64>);

/// What is remembered of the present action.
struct Current {
    since: Instant,
    draining: Option<Draining>,
    /// The target's offset and the costs, once the action's copies have been written.
    copied: Option<(usize, Costs)>,
    handed_over: Option<Need>,
}

type Outcome<T> = Poll<Result<T, JobError>>;

impl Current {
    fn new(since: Instant) -> Self {
        Self { since, draining: None, copied: None, handed_over: None }
    }
}

impl World<'_> {
    pub fn run_job(&mut self, leader: &mut Leader) {
        let Some(job) = leader.state.unfinished_jobs().next().map(|job| job.id) else { return };
        let (part, aim) = (Part { job, index: 0 }, Aim::of(&leader.state, job));
        let known = leader.mover.take().filter(|mover| (mover.part, mover.aim) == (part, aim));
        let stage = Stage::Begin(self.now);
        let mut mover =
            known.unwrap_or(Mover { part, aim, attempts: Attempts::new(part), is_cleaned: false, stage });
        match &mut mover.stage {
            Stage::Begin(time) if *time <= self.now => {
                mover.stage = self.begin(leader, &mover).unwrap_or(Stage::Begin(self.now + RETRY_DELAY));
            }
            Stage::Attempt(attempt) => match self.run_attempt(leader, part, attempt) {
                Poll::Pending => {}
                Poll::Ready(Ok(())) => {
                    mover.attempts.succeeded();
                    mover.is_cleaned = attempt.machine.is_none();
                    mover.stage = Stage::Begin(self.now);
                }
                Poll::Ready(Err(error)) => {
                    self.trace(format_args!("the attempt fails: {error}"));
                    let failures = mover.attempts.failed(error, &attempt.earlier, &leader.state);
                    let _ = self.commit(leader, |state, _| match &failures {
                        Ok(_) => part.lift_freeze(state),
                        Err(cause) => migration::stop(state, job, aim, cause),
                    });
                    mover.stage = Stage::Begin(self.now + RETRY_DELAY);
                }
            },
            Stage::Begin(_) | Stage::Ended => {}
        }
        leader.mover = Some(mover);
    }

    fn begin(
        &mut self,
        leader: &mut Leader,
        &Mover { part, aim, ref attempts, is_cleaned, .. }: &Mover,
    ) -> Result<Stage, JobError> {
        self.commit(leader, |state, _| migration::lift_freezes(state, part.job))?;
        if Aim::of(&leader.state, part.job) != aim {
            return Ok(Stage::Ended);
        }
        let Some(task) = attempts.next(&leader.state).filter(|_| !is_cleaned) else {
            if aim != Aim::StandBy {
                self.commit(leader, |state, _| {
                    state.topology.counted_jobs.clear();
                    migration::end(state, part.job, 0)
                })?;
                let is_cancelled = leader.state.job(part.job)?.state == JobState::Cancelled;
                self.statistics.cancelled_moves += u64::from(is_cancelled);
            }
            return Ok(Stage::Ended);
        };
        self.enter(leader, part, if task == Task::Copy { Step::Prepare } else { Step::Clean })?;
        let state = leader.state.clone();
        let planned = &state.job(part.job)?.work.as_ref().expect("it is unfinished").moves()[0];
        let ends =
            [&planned.from, &planned.to].map(|name| (state.topology.group(name).expect("it stays").id, None));
        Ok(Stage::Attempt(Box::new(Attempt {
            groups: part.groups(&state),
            machine: (task == Task::Copy)
                .then(|| CutOver::new(attempts.slots(&state), true, vec![ends[0].0])),
            is_filled: false,
            known: Vec::new(),
            current: Current::new(self.now),
            earlier: state,
            ends,
        })))
    }

    fn enter(&mut self, leader: &mut Leader, part: Part, step: Step) -> Result<(), JobError> {
        Ok(self.commit(leader, |state, _| {
            part.lift_freeze(state).and_then(|()| part.record(state, step).map(drop))
        })?)
    }

    fn run_attempt(&mut self, leader: &mut Leader, part: Part, attempt: &mut Attempt) -> Outcome<()> {
        loop {
            require_same_primaries(&leader.state, &attempt.groups).map_err(JobError::from)?;
            let Some(machine) = &attempt.machine else { return self.clean(leader, part, attempt) };
            if let Some((_, error)) = machine.deadline().filter(|(deadline, _)| *deadline <= self.now) {
                return Poll::Ready(Err(error));
            }
            let action = machine.action().clone();
            if action == Action::Finish {
                return Poll::Ready(Ok(()));
            }
            let event = ready!(self.perform(leader, part, attempt, &action))?;
            attempt.machine.as_mut().expect("it was just seen").advance(event, self.now);
            attempt.current = Current::new(self.now);
            if self.random.bool() {
                return Poll::Pending;
            }
        }
    }

    fn perform(
        &mut self,
        leader: &mut Leader,
        part: Part,
        attempt: &mut Attempt,
        action: &Action,
    ) -> Outcome<Event> {
        let (diverging, is_valid) = (SlotSet::default(), true);
        let age = self.now - attempt.current.since;
        Poll::Ready(Ok(match action {
            Action::Copy if attempt.is_filled => Event::Copied { was_needed: false },
            Action::Copy => {
                let slots = part.stored(&attempt.earlier).1.remaining();
                ready!(self.purge(leader, attempt, 1, &slots))?;
                self.enter(leader, part, Step::CatchUp)?;
                attempt.is_filled = true;
                Event::Copied { was_needed: true }
            }
            Action::CatchUp { delay, .. } if age < *delay => return Poll::Pending,
            Action::CatchUp { slots, .. } => {
                if attempt.current.copied.is_none() {
                    ready!(self.read_feed(leader, attempt))?;
                }
                let costs = ready!(self.copy(leader, attempt, slots))?;
                Event::CaughtUp {
                    costs,
                    diverging,
                    is_valid,
                    is_paused: part.stored(&leader.state).0 == JobState::Paused,
                }
            }
            Action::Freeze(slots) => {
                let freeze = self.commit(leader, |state, _| part.freeze(state, &attempt.groups, slots));
                let Some(id) = freeze.map_err(JobError::from)? else { return Poll::Pending };
                Event::Frozen(id)
            }
            Action::Drain(drain) => {
                let impatient = Drain::of_freeze(drain.epoch(), drain.groups().to_vec(), self.now);
                let drain = if self.setup.has(Bug::BusyProxyIsFenced) { impatient } else { drain.clone() };
                let draining = attempt.current.draining.get_or_insert(Draining::new(drain));
                let is_quiet = ready!(self.drain(leader, draining)).map_err(JobError::from)?;
                if is_quiet {
                    return Poll::Ready(Ok(Event::Done));
                }
                self.judge_giving_up(draining.epoch());
                Event::Busy
            }
            Action::Sync(_) => {
                ready!(self.read_feed(leader, attempt))?;
                Event::Synced { costs: Costs::default(), is_valid }
            }
            Action::CopyRest { slots, .. } => {
                ready!(self.copy(leader, attempt, slots))?;
                Event::CopiedRest { diverging, is_valid }
            }
            Action::HandOver(slots) => {
                if attempt.current.handed_over.is_none() {
                    self.commit(leader, |state, _| part.hand_over(state, &attempt.groups, slots))
                        .map_err(JobError::from)?;
                }
                let need = attempt
                    .current
                    .handed_over
                    .get_or_insert(Need::of(&leader.state.topology, &attempt.groups));
                if leader.presence.awaited(&leader.state, need, &[attempt.ends[0].0]).next().is_some()
                    && age < PROXY_PATIENCE
                {
                    return Poll::Pending;
                }
                Event::Done
            }
            Action::Lift => {
                self.enter(leader, part, part.step_after_freeze(&leader.state))?;
                Event::Done
            }
            Action::Finish => unreachable!("it ends the attempt"),
        }))
    }

    /// The source's or the target's primary. An attempt's connection leads to one run, and a later term closes it.
    fn end(&self, leader: &Leader, attempt: &mut Attempt, which: usize) -> Outcome<usize> {
        let (id, connection) = &mut attempt.ends[which];
        let (group, record) = roles(&attempt.earlier, *id);
        let number = self.names.resolve(leader.node, index(&group.primary));
        if !self.network.connects(leader.node, number) && self.now - attempt.current.since < IO_TIMEOUT {
            return Poll::Pending;
        }
        let server = &self.servers[number];
        let can_dial = leader.term == self.elected_term && server.run == record.run_id.parse().ok();
        if connection.is_none() && can_dial {
            *connection = Some((number, server.run));
        }
        let is_usable = *connection == Some((number, server.run))
            && self.network.connects(leader.node, number)
            && server.run.is_some()
            && server.role == Role::Primary
            && server.latest_term == leader.term;
        Poll::Ready(if is_usable {
            Ok(number)
        } else {
            Err(JobError::Retry(format!("{} is out of reach", group.name)))
        })
    }

    fn read_feed(&mut self, leader: &Leader, attempt: &mut Attempt) -> Outcome<()> {
        let source = ready!(self.end(leader, attempt, 0))?;
        attempt.known = self.servers[source].data.keys().collect();
        Poll::Ready(Ok(()))
    }

    /// Copies the known keys of `slots`, and waits until the target's replicas have them.
    fn copy(&mut self, leader: &Leader, attempt: &mut Attempt, slots: &SlotSet) -> Outcome<Costs> {
        let number = ready!(self.end(leader, attempt, 1))?;
        let target = &mut self.servers[number];
        let (offset, costs) = attempt.current.copied.get_or_insert_with(|| {
            // Now and then the keys are large, so that the slots are cut over in several batches.
            let (mut costs, max_cost) = (Costs::default(), if self.random.u8(..8) == 0 { 1000 } else { 30 });
            for &write in attempt.known.iter().filter(|&&write| slots.contains(slot_of(write))) {
                if !target.data.has(write) {
                    target.data.apply(Entry::Put(write));
                    costs.add(slot_of(write), self.random.u64(..max_cost));
                }
            }
            (target.data.offset(), costs)
        });
        let (group, record) = roles(&leader.state, attempt.ends[1].0);
        if target.copies_of(*offset) >= record.replicas_in_sync(group).max(group.required_copies().into()) {
            Poll::Ready(Ok(costs.clone()))
        } else if self.now - attempt.current.since > IO_TIMEOUT {
            Poll::Ready(Err(JobError::Retry("the target's replicas do not keep up".into())))
        } else {
            Poll::Pending
        }
    }

    fn clean(&mut self, leader: &mut Leader, part: Part, attempt: &mut Attempt) -> Outcome<()> {
        let record = part.stored(&attempt.earlier).1.clone();
        ready!(self.purge(leader, attempt, 0, &record.moved))?;
        ready!(self.purge(leader, attempt, 1, &record.remaining()))?;
        Poll::Ready(self.enter(leader, part, Step::Done))
    }

    fn purge(
        &mut self,
        leader: &Leader,
        attempt: &mut Attempt,
        which: usize,
        slots: &SlotSet,
    ) -> Outcome<()> {
        let server = ready!(self.end(leader, attempt, which))?;
        for slot in (0..SLOTS).filter(|&slot| slots.contains(slot)) {
            self.judge_purge(server, slot);
            if self.servers[server].data.keys().any(|write| slot_of(write) == slot) {
                self.servers[server].data.apply(Entry::Purge(slot));
            }
        }
        Poll::Ready(Ok(()))
    }
}
