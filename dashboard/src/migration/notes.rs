//! What a group's stamp says of the unfinished jobs, so that a store that is rebuilt can clean up after them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use slotway_topology::api::{JobState, Progress};
use slotway_topology::plan::Move;
use slotway_topology::{Colocation, Group, Scope, SlotSet, Topology};

use super::job::{ALL_GROUPS, JobRecord, PartRecord, Strays, Work};
use crate::cluster::State;

/// An unfinished job, as it is stored in stamps. It changes only when a part has looked for strays.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobNote {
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
    pub(crate) fn moves(&self) -> &[Move] {
        if let Some(Change::Slots(moves)) = &self.change { moves } else { &[] }
    }

    fn of(job: &JobRecord) -> Self {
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
    fn merge(&mut self, other: &Self) {
        let pairs = self.parts.iter_mut().zip(&other.parts);
        pairs
            .filter(|(part, _)| part.strays == Strays::Unknown)
            .for_each(|(part, other)| *part = other.clone());
    }

    /// The job as one that is being cancelled. `later` are the slots of later jobs, which prove that this one was
    /// over by then: whatever is in the wrong place there is not its own.
    fn cancelled(&self, topology: &Topology, later: &SlotSet) -> Option<JobRecord> {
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
        let job = JobRecord::new(self.id, self.title.clone(), work, parts);
        Some(JobRecord { state: JobState::Cancelling, ..job })
    }

    fn slots(&self) -> SlotSet {
        match &self.change {
            Some(Change::Slots(moves)) => {
                moves.iter().fold(SlotSet::default(), |all, one| all.with(&one.slots))
            }
            _ => SlotSet::all(),
        }
    }
}

/// The unfinished jobs that may read from or write to `group`.
pub(crate) fn notes(state: &State, group: &Group) -> Vec<JobNote> {
    state.unfinished_jobs().filter(|job| job.involves(&group.name)).map(JobNote::of).collect()
}

/// Replaces the unfinished jobs of `state` with jobs that remove the spare copies of those in `notes`, and returns
/// a sentence about each. The topology must already have the recovered owners and rules.
pub(crate) fn revive(notes: &[JobNote], state: &mut State) -> Vec<String> {
    let mut merged = BTreeMap::<u64, JobNote>::new();
    for note in notes {
        merged.entry(note.id).and_modify(|known| known.merge(note)).or_insert_with(|| note.clone());
    }
    // No stamp lists these, so they ended after the store was saved.
    let ended = state.unfinished_jobs().filter(|job| !merged.contains_key(&job.id));
    let mut sentences: Vec<_> =
        ended.map(|job| format!("Job {} ({}) had ended already.", job.id, job.title)).collect();
    state.jobs.retain(|job| job.state.is_over());
    for (&id, note) in &merged {
        state.last_job_id = state.last_job_id.max(id);
        if state.job(id).is_ok() {
            continue;
        }
        let later = merged.range(id..).skip(1).fold(SlotSet::default(), |all, (_, it)| all.with(&it.slots()));
        let job = note.cancelled(&state.topology, &later);
        let fate = match &job {
            None if note.change.is_some() => "had ended already",
            None => "is not brought back. The keys that it copied stay: run it again to complete it",
            Some(job) if job.has_reached_its_goal() => {
                "had been cut over, and its leftovers are being removed"
            }
            Some(_) => {
                "is being cancelled: what was cut over stays, and the spare copies are removed. Run it again \
                 to complete it"
            }
        };
        sentences.push(format!("Job {id} ({}) {fate}.", note.title));
        state.jobs.extend(job);
    }
    state.jobs.sort_by_key(|job| job.id);
    state.topology.counted_jobs = state.unfinished_jobs().map(|job| job.id).collect();
    state.topology.is_moving_keys = !state.topology.counted_jobs.is_empty();
    sentences
}

#[cfg(test)]
mod tests {
    use super::super::job::{Import, Step};
    use super::*;

    fn slots(range: std::ops::Range<u16>) -> SlotSet {
        range.collect()
    }

    /// g1 owns the slots below `border`, g2 the others, and g3 none.
    fn cluster(border: u16) -> State {
        let group = |id: u16, owned: SlotSet| Group {
            slots: owned.ranges(),
            ..Group::new(id, format!("g{id}"), format!("host:{id}"))
        };
        let groups = vec![group(1, slots(0..border)), group(2, slots(border..16384)), group(3, slots(0..0))];
        State { topology: Topology { groups, ..Topology::default() }, ..State::default() }
    }

    fn notes_of(id: u64, work: Work, source: &str, strays: Strays) -> Vec<JobNote> {
        let mut state = cluster(100);
        let part =
            PartRecord { strays, ..PartRecord::new(source.into(), SlotSet::all(), Progress::default()) };
        state.jobs.push(JobRecord::new(id, "title".into(), work, vec![part]));
        let all: Vec<_> = state.topology.groups.iter().flat_map(|group| notes(&state, group)).collect();
        serde_json::from_str(&serde_json::to_string(&all).unwrap()).unwrap()
    }

    fn moving(range: std::ops::Range<u16>) -> Work {
        Work::Slots(vec![Move { from: "g1".into(), to: "g2".into(), slots: slots(range) }])
    }

    #[test]
    fn a_move_comes_back_to_be_cancelled_with_what_its_newest_note_knows() {
        let old = notes_of(7, moving(50..100), "g1", Strays::Unknown);
        let new = notes_of(7, moving(50..100), "g1", Strays::Possible);
        assert_eq!((new.len(), new[0].moves().len()), (2, 1));
        let mut state = cluster(80);
        let sentences = revive(&[old[0].clone(), new[0].clone(), old[1].clone()], &mut state);
        assert!(matches!(&sentences[..], [only] if only.contains("being cancelled")), "{sentences:?}");
        let (job, part) = (&state.jobs[0], &state.jobs[0].parts[0]);
        assert!(part.slots == slots(50..100) && part.moved == slots(80..100));
        assert_eq!((part.strays, part.resumption(job.state)), (Strays::Possible, Some(Step::Clean)));
        assert_eq!((state.last_job_id, &state.topology.counted_jobs[..]), (7, &[7][..]));
        assert!(state.topology.is_moving_keys);
    }

    #[test]
    fn an_outdated_note_leaves_the_slots_of_a_later_job_alone() {
        let mut all = notes_of(1, moving(50..100), "g1", Strays::Absent);
        all.extend(notes_of(2, moving(50..60), "g1", Strays::Possible));
        let mut state = cluster(100);
        revive(&all, &mut state);
        assert!(state.jobs[0].work.as_ref().unwrap().moves()[0].slots == slots(60..100));
    }

    #[test]
    fn a_change_of_rules_is_cut_over_if_the_cluster_has_its_rules() {
        let scope = Scope::Database(3);
        let rules =
            Colocation::try_from(vec![slotway_topology::Rule { scope: scope.clone(), slot: 1 }]).unwrap();
        let all = notes_of(4, Work::Rules { scope, rules: rules.clone() }, ALL_GROUPS, Strays::Possible);
        for (recovered, is_cut_over) in [(Colocation::default(), false), (rules, true)] {
            let mut state = cluster(100);
            state.topology.colocation = recovered;
            revive(&all, &mut state);
            assert_eq!(state.jobs[0].has_reached_its_goal(), is_cut_over);
        }
    }

    #[test]
    fn an_import_leaves_no_password_and_does_not_come_back() {
        let import = Import { origin: "redis://:secret@old".parse().unwrap(), replace: false, once: false };
        let all = notes_of(9, Work::Import(import), "old:6379", Strays::Unknown);
        assert_eq!(serde_json::to_string(&all[0]).unwrap(), r#"{"id":9,"title":"title"}"#);
        let mut state = cluster(100);
        state.jobs.push(JobRecord::new(8, "old".into(), moving(0..1), Vec::new()));
        let sentences = revive(&all, &mut state);
        assert!(sentences[0].contains("had ended") && sentences[1].contains("not brought back"));
        assert_eq!((state.jobs.len(), state.last_job_id, state.topology.is_moving_keys), (0, 9, false));
    }
}
