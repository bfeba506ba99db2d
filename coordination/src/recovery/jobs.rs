//! Bringing back the jobs that the stamps list, so that they clean up after themselves.

use std::collections::BTreeMap;

use slotway_topology::SlotSet;

use crate::job::JobNote;
use crate::state::State;

/// Replaces the unfinished jobs of `state` with jobs that remove the spare copies of those in `notes`, and returns
/// a sentence about each. The topology must already have the recovered owners and rules.
pub(super) fn revive(notes: &[JobNote], state: &mut State, now_unix_ms: u64) -> Vec<String> {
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
        let job = note.cancelled(&state.topology, &later, now_unix_ms);
        let fate = match &job {
            None if note.has_cut_over() => "had ended already",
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
    use slotway_topology::api::Progress;
    use slotway_topology::plan::Move;
    use slotway_topology::{Colocation, Group, Scope, Topology};

    use super::*;
    use crate::job::{ALL_GROUPS, Import, JobRecord, Origin, PartRecord, Step, Strays, Work};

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
        state.jobs.push(JobRecord::new(id, "title".into(), work, vec![part], 0));
        let all: Vec<_> = state.topology.groups.iter().flat_map(|group| state.job_notes(group)).collect();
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
        let sentences = revive(&[old[0].clone(), new[0].clone(), old[1].clone()], &mut state, 0);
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
        revive(&all, &mut state, 0);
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
            revive(&all, &mut state, 0);
            assert_eq!(state.jobs[0].has_reached_its_goal(), is_cut_over);
        }
    }

    #[test]
    fn an_import_leaves_no_password_and_does_not_come_back() {
        let origin =
            Origin { address: "old:6379".into(), password: Some("secret".into()), ..Origin::default() };
        let import = Import { origin, replace: false, once: false };
        let all = notes_of(9, Work::Import(import), "old:6379", Strays::Unknown);
        assert_eq!(serde_json::to_string(&all[0]).unwrap(), r#"{"id":9,"title":"title"}"#);
        let mut state = cluster(100);
        state.jobs.push(JobRecord::new(8, "old".into(), moving(0..1), Vec::new(), 0));
        let sentences = revive(&all, &mut state, 0);
        assert!(sentences[0].contains("had ended") && sentences[1].contains("not brought back"));
        assert_eq!((state.jobs.len(), state.last_job_id, state.topology.is_moving_keys), (0, 9, false));
    }
}
