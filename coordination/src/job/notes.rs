//! What a group's stamp says of the unfinished jobs, so that a store that is rebuilt can clean up after them.

use serde::{Deserialize, Serialize};
use slotway_topology::api::{JobState, Progress};
use slotway_topology::plan::Move;
use slotway_topology::{Colocation, Scope, SlotSet, Topology};

use super::{ALL_GROUPS, JobRecord, PartRecord, Strays, Work};

/// An unfinished job, as it is stored in stamps. It changes only when a part has looked for strays.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobNote {
    pub id: u64,
    pub title: String,
    /// `None` if the job's copies are the users' keys at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    change: Option<Change>,
    /// In the order of the job's parts, whose numbers are in the names of their keys.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    parts: Vec<PartNote>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Change {
    Slots(Vec<Move>),
    Rules { scope: Scope, rules: Colocation },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct PartNote {
    source: String,
    strays: Strays,
}

impl JobNote {
    /// All of the job's moves, whether cut over or not. There are none unless it moves slots.
    pub fn moves(&self) -> &[Move] {
        if let Some(Change::Slots(moves)) = &self.change { moves } else { &[] }
    }

    pub(crate) fn has_cut_over(&self) -> bool {
        self.change.is_some()
    }

    pub(crate) fn of(job: &JobRecord) -> Self {
        let change = match &job.work {
            Some(Work::Slots(moves)) => Some(Change::Slots(moves.clone())),
            Some(Work::Rules { scope, rules }) => {
                Some(Change::Rules { scope: scope.clone(), rules: rules.clone() })
            }
            _ => None,
        };
        let parts = job.parts.iter().filter(|_| change.is_some());
        let parts = parts.map(|part| PartNote { source: part.source.clone(), strays: part.strays }).collect();
        Self { id: job.id, title: job.title.clone(), change, parts }
    }

    /// Adds what another stamp's note of the same job knows.
    pub(crate) fn merge(&mut self, other: &Self) {
        let pairs = self.parts.iter_mut().zip(&other.parts);
        pairs
            .filter(|(part, _)| part.strays == Strays::Unknown)
            .for_each(|(part, other)| *part = other.clone());
    }

    /// The job as one that is being cancelled. `later` are the slots of later jobs, which prove that this one was
    /// over by then: whatever is in the wrong place there is not its own.
    pub(crate) fn cancelled(
        &self,
        topology: &Topology,
        later: &SlotSet,
        now_unix_ms: u64,
    ) -> Option<JobRecord> {
        let owned =
            |name: &str| topology.group(name).map(|group| SlotSet::of(&group.slots)).unwrap_or_default();
        let work = match self.change.as_ref()? {
            Change::Slots(moves) => {
                let narrow = |one: &Move| {
                    let slots = one.slots.within(&owned(&one.from).with(&owned(&one.to)));
                    Move { slots: slots.without(later), ..one.clone() }
                };
                Work::Slots(moves.iter().map(narrow).collect())
            }
            Change::Rules { .. } if !later.is_empty() => return None,
            Change::Rules { scope, rules } => Work::Rules { scope: scope.clone(), rules: rules.clone() },
        };
        let part = |note: &PartNote| {
            let mut part = PartRecord::new(note.source.clone(), SlotSet::default(), Progress::default());
            for one in work.moves().iter().filter(|one| one.from == note.source) {
                part.slots = part.slots.with(&one.slots);
                part.moved = part.moved.with(&one.slots.within(&owned(&one.to)));
            }
            if let Work::Rules { rules, .. } = &work {
                (part.source, part.slots) = (ALL_GROUPS.into(), SlotSet::all());
                part.moved = if *rules == topology.colocation { SlotSet::all() } else { SlotSet::default() };
            }
            PartRecord { strays: note.strays, ..part }
        };
        let parts = self.parts.iter().map(part).collect();
        let job = JobRecord::new(self.id, self.title.clone(), work, parts, now_unix_ms);
        Some(JobRecord { state: JobState::Cancelling, ..job })
    }

    pub(crate) fn slots(&self) -> SlotSet {
        match &self.change {
            Some(Change::Slots(moves)) => {
                moves.iter().fold(SlotSet::default(), |all, one| all.with(&one.slots))
            }
            _ => SlotSet::all(),
        }
    }
}
