//! What is stored of a job, and the steps that its parts go through.

mod notes;

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use slotway_topology::api::{JobState, Progress, RateLimit};
use slotway_topology::plan::Move;
use slotway_topology::{Colocation, Scope, SlotSet};

pub use notes::JobNote;

use crate::consent::Consent;

/// The source of a part that reads from every group.
pub const ALL_GROUPS: &str = "all groups";

/// A job as it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    pub id: u64,
    pub title: String,
    /// Dropped when the job is over, along with any password in it.
    pub work: Option<Work>,
    pub state: JobState,
    pub note: Option<String>,
    /// Whether the latest cancel or finish was forced.
    pub is_forced: bool,
    pub rate_limit: RateLimit,
    pub started_unix_ms: u64,
    pub ended_unix_ms: Option<u64>,
    pub parts: Vec<PartRecord>,
    /// The losses that the plan stated. Slotway 0.1.0 stated none, so for its jobs `--replace` and `--discard`
    /// have no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consent: Option<Consent>,
    /// The SHA-256 of each function library that an import may overwrite: its own, and those in its plan.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub replaceable_libraries: BTreeSet<String>,
    /// The servers that an import has been copying.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub source_run_ids: BTreeSet<String>,
    /// The servers that it has found in their place. Resuming the stopped job accepts them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubted_run_ids: Option<BTreeSet<String>>,
    /// Whether the targets of a move may evict keys, their own or the copies, to make room.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub accepts_eviction: bool,
}

/// Which keys a job copies, and what changes once they are copied.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// One part for each source. Its slots are cut over together or a few at a time.
    Slots(Vec<Move>),
    /// One part. All groups are sources, and the rules are replaced in one cut-over.
    Rules { scope: Scope, rules: Colocation },
    /// One part. The copies are the users' keys at once, and there is no cut-over.
    Import(Import),
    /// One part. Keys on the wrong group are copied to their owners, and then deleted. Where the name is
    /// taken, both stay. With `discard` they are only deleted.
    Strays { discard: bool },
    /// One part. Every key is copied to a Redis outside the cluster. Only [`crate::state::State::export`] holds this.
    Export(Origin),
}

impl Work {
    /// Whether the copies are invisible until a cut-over.
    pub fn has_cut_over(&self) -> bool {
        matches!(self, Self::Slots(_) | Self::Rules { .. })
    }

    pub fn moves(&self) -> &[Move] {
        if let Self::Slots(moves) = self { moves } else { &[] }
    }

    pub fn follows_changes(&self) -> bool {
        self.has_cut_over() || self.waits_to_be_finished()
    }

    /// Whether it goes on until an operator says that it is to finish.
    pub fn waits_to_be_finished(&self) -> bool {
        matches!(self, Self::Import(Import { once: false, .. }) | Self::Export(_))
    }

    /// Whether `part` has cut anything over to `group`.
    pub fn has_handed(&self, part: &PartRecord, group: &str) -> bool {
        let is_handed = |one: &Move| one.to == group && !one.slots.within(&part.moved).is_empty();
        match self {
            Self::Slots(moves) => moves.iter().any(is_handed),
            Self::Rules { .. } => !part.moved.is_empty(),
            Self::Import(_) | Self::Strays { .. } | Self::Export(_) => false,
        }
    }

    /// Whether the part whose source is `source`, or else any part, reads from or writes to `group`.
    pub fn involves(&self, source: Option<&str>, group: &str) -> bool {
        let Self::Slots(moves) = self else { return true };
        let mut moves = moves.iter().filter(|one| source.is_none_or(|source| one.from == source));
        moves.any(|one| one.from == group || one.to == group)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Import {
    pub origin: Origin,
    pub replace: bool,
    pub once: bool,
}

/// The Redis that an import copies from, or an export to.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub address: String,
    /// The one database to copy, if not all.
    pub database: Option<u8>,
    pub uses_tls: bool,
    pub user: Option<String>,
    pub password: Option<String>,
}

impl fmt::Debug for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Origin").field("address", &self.address).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartRecord {
    pub source: String,
    pub step: Step,
    /// Rises with each step, so that storing one is always a write. A write that is still on its way from an
    /// abandoned attempt has then either taken effect or never will.
    pub steps_taken: u64,
    /// All slots, unless the work is [`Work::Slots`].
    pub slots: SlotSet,
    /// Those of `slots` that are where the job wants them.
    pub moved: SlotSet,
    /// The freeze that this part has in force.
    #[serde(rename = "hold")]
    pub freeze: Option<u64>,
    /// As of the latest step.
    pub progress: Progress,
    #[serde(default)]
    pub strays: Strays,
    /// A group that lost data after slots were cut over to it. What the part has left of them is then not spare.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost_by: Option<String>,
}

/// What a part with a cut-over knows of strays among its keys. Stamps store this too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Strays {
    /// It has not looked, and so has written nothing and may delete nothing.
    Unknown,
    /// It found none, so whatever is in the wrong place is its copy. A part that Slotway 0.1.0 stored counts as
    /// such, since it began by purging its targets.
    #[default]
    Absent,
    /// It records the names that it writes, and touches no other key on its targets.
    Possible,
}

/// What a part is doing. A step is stored before it is taken.
///
/// The change feed does not outlive an attempt, and without it a copy cannot be trusted. So whatever the
/// step, [`PartRecord::resumption`] leads to `Prepare` or `Clean`, and both can be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The source owns the remaining slots. The targets are being purged of earlier copies.
    Prepare,
    /// The feed is open. Each key that the scan has passed is either right on its target or in the backlog.
    Copy,
    /// Every key is either right on its target or in the backlog.
    CatchUp,
    /// As in `CatchUp`, and some slots are frozen, so their share of the backlog can be emptied.
    CutOver,
    /// The targets and their replicas have the frozen slots' keys, and own them. The proxies are learning so.
    HandOver,
    /// The `CatchUp` of an import or an export, which lasts until it is told to finish.
    Follow,
    /// The two sides are being compared. Nothing is decided yet.
    Compare,
    /// No slot will change owner. Each group is losing its spare copies.
    Clean,
    /// No spare copy is left.
    Done,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Self::Prepare => "prepare",
            Self::Copy => "copy",
            Self::CatchUp => "catch_up",
            Self::CutOver => "cut_over",
            Self::HandOver => "hand_over",
            Self::Follow => "follow",
            Self::Compare => "compare",
            Self::Clean => "clean",
            Self::Done => "done",
        }
    }
}

impl PartRecord {
    pub fn new(source: String, slots: SlotSet, progress: Progress) -> Self {
        let moved = SlotSet::default();
        Self {
            source,
            step: Step::Prepare,
            steps_taken: 0,
            slots,
            moved,
            freeze: None,
            progress,
            lost_by: None,
            strays: Strays::Unknown,
        }
    }

    pub fn remaining(&self) -> SlotSet {
        self.slots.without(&self.moved)
    }

    /// The step to start from after an interruption, or `None` if there is nothing to do in this `state`.
    pub fn resumption(&self, state: JobState) -> Option<Step> {
        let goes_on = matches!(state, JobState::Running | JobState::Paused | JobState::Finishing);
        match self.step {
            _ if goes_on && !self.remaining().is_empty() => Some(Step::Prepare),
            // An import that has stopped is done cleaning, and yet has keys for a cancel to remove.
            Step::Done if state != JobState::Cancelling || self.remaining().is_empty() => None,
            _ => Some(Step::Clean),
        }
    }
}

impl JobRecord {
    /// A running job that may destroy nothing.
    pub fn new(id: u64, title: String, work: Work, parts: Vec<PartRecord>, now_unix_ms: u64) -> Self {
        Self {
            id,
            title,
            work: Some(work),
            state: JobState::Running,
            note: None,
            is_forced: false,
            rate_limit: RateLimit::default(),
            started_unix_ms: now_unix_ms,
            ended_unix_ms: None,
            parts,
            consent: Some(Consent::default()),
            replaceable_libraries: BTreeSet::new(),
            source_run_ids: BTreeSet::new(),
            doubted_run_ids: None,
            accepts_eviction: false,
        }
    }

    pub fn has_reached_its_goal(&self) -> bool {
        self.parts.iter().all(|part| part.moved == part.slots)
    }

    pub fn is_forced_to_cancel(&self) -> bool {
        self.is_forced && self.state == JobState::Cancelling
    }

    /// The slots that no other job may touch until this one is over.
    pub fn reserved_slots(&self) -> SlotSet {
        let unfinished = self.parts.iter().filter(|_| !self.state.is_over());
        unfinished.fold(SlotSet::default(), |all, part| all.with(&part.slots))
    }

    /// Whether the job may still read from or write to the group.
    pub fn involves(&self, group: &str) -> bool {
        self.work.as_ref().is_some_and(|work| work.involves(None, group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_of_the_first_release_goes_on_as_it_began() {
        let stored = r#"{"id": 1, "title": "move", "work": {"slots": []}, "state": "running", "note": null,
            "is_forced": false, "rate_limit": {}, "started_unix_ms": 1, "ended_unix_ms": null, "parts": [{
            "source": "g1", "step": "copy", "steps_taken": 3, "slots": [[0, 9]], "moved": [], "hold": null,
            "progress": {"keys_copied": 0, "keys_total": 0, "bytes_copied": 0, "bytes_total": 0, "lag_keys": 0,
            "lag_ms": 0}}]}"#;
        let job: JobRecord = serde_json::from_str(stored).unwrap();
        assert_eq!((job.parts[0].strays, job.consent), (Strays::Absent, None));
    }

    #[test]
    fn an_interrupted_part_copies_afresh_or_cleans() {
        let mut part = PartRecord::new("g1".into(), SlotSet::all(), Progress::default());
        part.moved.insert(7);
        for step in [Step::Copy, Step::CutOver, Step::HandOver, Step::Clean] {
            part.step = step;
            assert_eq!(part.resumption(JobState::Running), Some(Step::Prepare));
            assert_eq!(part.resumption(JobState::Cancelling), Some(Step::Clean));
        }
        part.step = Step::Done;
        assert_eq!(part.resumption(JobState::Stopped), None);
        assert_eq!(part.resumption(JobState::Running), Some(Step::Prepare));
        (part.step, part.moved) = (Step::HandOver, SlotSet::all());
        assert_eq!(part.resumption(JobState::Running), Some(Step::Clean));
    }
}
