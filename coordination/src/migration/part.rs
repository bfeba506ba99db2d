//! Storing the steps of one part of a job.

use slotway_topology::api::JobState;
use slotway_topology::{Group, SlotSet};

use super::life::Aim;
use crate::Refusal;
use crate::job::{PartRecord, Step, Work};
use crate::state::{Claim, Owner, State};

/// Names a part. Its methods that change the state are each one commit, or a piece of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub job: u64,
    pub index: usize,
}

impl Part {
    /// The job's state, and the part's record.
    pub fn stored(self, state: &State) -> (JobState, &PartRecord) {
        let job = state.job(self.job).expect("only its own task ends a job");
        (job.state, &job.parts[self.index])
    }

    /// The groups that take part. An attempt is tied to the primaries that they have when it begins.
    pub fn groups(self, state: &State) -> Vec<Group> {
        let source = &self.stored(state).1.source;
        let takes_part =
            |group: &&Group| self.work(state).is_some_and(|work| work.involves(Some(source), &group.name));
        state.topology.groups.iter().filter(takes_part).cloned().collect()
    }

    /// `None` if the job is over, as a deposed leader may find it when it reads the store again.
    pub(super) fn work(self, state: &State) -> Option<&Work> {
        state.job(self.job).ok()?.work.as_ref()
    }

    /// Records the step that is about to be taken.
    pub fn record(self, state: &mut State, step: Step) -> Result<&mut PartRecord, Refusal> {
        let record = &mut state.job_mut(self.job)?.parts[self.index];
        (record.step, record.steps_taken) = (step, record.steps_taken + 1);
        Ok(record)
    }

    /// Lifts the part's freeze, if it has one.
    pub fn lift_freeze(self, state: &mut State) -> Result<(), Refusal> {
        if let Some(freeze) = state.job_mut(self.job)?.parts[self.index].freeze.take() {
            state.lift_freeze(freeze);
        }
        Ok(())
    }

    /// Fails unless copies that were made among `groups` may become the real keys.
    pub fn require_valid(self, state: &State, groups: &[Group]) -> Result<(), Refusal> {
        if Aim::of(state, self.job) != Aim::Complete {
            return Err(Refusal::Conflict("the job has been told to stop".into()));
        }
        require_same_primaries(state, groups)
    }

    /// Freezes `slots`. It returns the freeze's id, or `None` while it is another freeze's turn.
    pub fn freeze(
        self,
        state: &mut State,
        groups: &[Group],
        slots: &SlotSet,
    ) -> Result<Option<u64>, Refusal> {
        self.require_valid(state, groups)?;
        let claim = Claim { owner: Owner::Migration, groups: groups.iter().map(|group| group.id).collect() };
        let freeze = state.freeze_in_turn(claim, slots.ranges());
        if freeze.is_some() {
            self.record(state, if slots.is_empty() { Step::CatchUp } else { Step::CutOver })?.freeze = freeze;
        }
        Ok(freeze)
    }

    /// Gives frozen `slots` their new owners. This is the one commit that makes copies the real keys.
    pub fn hand_over(self, state: &mut State, groups: &[Group], slots: &SlotSet) -> Result<(), Refusal> {
        self.require_valid(state, groups)?;
        match self.work(state).expect("the job is unfinished").clone() {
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
            Work::Rules { rules, .. } => state.topology.colocation = rules,
            Work::Import(_) | Work::Strays { .. } | Work::Export(_) => unreachable!("these have no cut-over"),
        }
        let record = self.record(state, Step::HandOver)?;
        record.moved = record.moved.with(slots);
        Ok(())
    }

    /// The step that follows a freeze.
    pub fn step_after_freeze(self, state: &State) -> Step {
        if self.stored(state).1.remaining().is_empty() { Step::Clean } else { Step::CatchUp }
    }
}

/// Fails if one of the groups is down, or has had another primary since it was like this.
pub fn require_same_primaries(state: &State, groups: &[Group]) -> Result<(), Refusal> {
    match groups.iter().find(|group| !state.has_same_primary(group)) {
        Some(group) => {
            Err(Refusal::Unavailable(format!("{} is down or has changed its primary", group.name)))
        }
        None => Ok(()),
    }
}
