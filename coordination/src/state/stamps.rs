//! Which stamp each group should have, and whether a stamp is one that this store has issued.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use slotway_topology::Group;

use super::State;
use crate::stamp::Stamp;

/// A stamp from before the oldest term that is remembered is judged by its epoch alone.
const MAX_TERMS: usize = 32;

/// What the store remembers of the stamps that it has issued.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    /// By group id.
    latest: BTreeMap<u16, Issue>,
    /// The leaders' terms that have raised the epoch, oldest first. A store that was restored goes on to use
    /// epochs that its lost future has used, but never in the same term.
    terms: Vec<TermStart>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Issue {
    epoch: u64,
    issuer: String,
    last_job_id: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct TermStart {
    issuer: String,
    first_epoch: u64,
}

impl State {
    /// The stamp that the group's data should have. A store of Slotway 0.1.0 has none until its first commit.
    pub fn stamp(&self, group: &Group) -> Option<Stamp> {
        let Issue { epoch, issuer, last_job_id } = self.issued.latest.get(&group.id)?.clone();
        Some(Stamp {
            cluster_id: self.topology.cluster_id.clone(),
            epoch,
            issuer,
            group: as_stamped(group),
            colocation: self.topology.colocation.clone(),
            settings: self.topology.settings.clone(),
            jobs: self.job_notes(group),
            last_job_id,
        })
    }

    /// Whether `stamp` is the one that [`Self::stamp`] gives for the group.
    pub fn is_current(&self, group: &Group, stamp: &Stamp) -> bool {
        let is_latest = |issue: &Issue| issue.epoch == stamp.epoch && issue.issuer == stamp.issuer;
        stamp.cluster_id == self.topology.cluster_id
            && stamp.group.id == group.id
            && self.issued.latest.get(&group.id).is_some_and(is_latest)
    }

    /// Whether `stamp` is current, or was issued since this state was.
    pub fn is_caught_up(&self, group: &Group, stamp: &Stamp) -> bool {
        let is_own = stamp.cluster_id == self.topology.cluster_id && stamp.group.id == group.id;
        self.is_current(group, stamp) || (is_own && stamp.epoch > self.topology.epoch)
    }

    /// Whether the stamp shows a change to this cluster that the store knows nothing of.
    pub fn is_behind(&self, stamp: &Stamp) -> bool {
        let term = self.issued.terms.iter().rfind(|term| term.first_epoch <= stamp.epoch);
        stamp.cluster_id == self.topology.cluster_id
            && (stamp.epoch > self.topology.epoch || term.is_some_and(|term| term.issuer != stamp.issuer))
    }

    /// Ends a commit: raises the epoch if the topology, the members, the policy or a stamp differ from what `before` had, and gives such
    /// stamps that epoch.
    pub(super) fn advance_epoch(&mut self, before: &Self, issuer: &str) {
        let is_unchanged = |group: &Group| {
            let earlier = before.group_by_id(group.id);
            self.issued.latest.contains_key(&group.id)
                && self.topology.colocation == before.topology.colocation
                && self.topology.settings == before.topology.settings
                && earlier.is_some_and(|earlier| {
                    as_stamped(earlier) == as_stamped(group)
                        && before.job_notes(earlier) == self.job_notes(group)
                })
        };
        let groups = &self.topology.groups;
        let changed: Vec<_> = groups.iter().filter(|it| !is_unchanged(it)).map(|it| it.id).collect();
        if changed.is_empty()
            && self.topology == before.topology
            && self.members() == before.members()
            && self.policy.epoch == before.policy.epoch
        {
            return;
        }
        self.issued.latest.retain(|id, _| groups.iter().any(|group| group.id == *id));
        self.topology.epoch += 1;
        let (epoch, terms) = (self.topology.epoch, &mut self.issued.terms);
        if terms.last().is_none_or(|term| term.issuer != issuer) {
            terms.push(TermStart { issuer: issuer.to_owned(), first_epoch: epoch });
            terms.drain(..terms.len().saturating_sub(MAX_TERMS));
        }
        let issue = Issue { epoch, issuer: issuer.to_owned(), last_job_id: self.last_job_id };
        self.issued.latest.extend(changed.into_iter().map(|id| (id, issue.clone())));
    }
}

/// No stamp can be written while a group is down, so none says that it is.
fn as_stamped(group: &Group) -> Group {
    Group { down: false, ..group.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit(state: &State, issuer: &str, change: impl FnOnce(&mut State)) -> State {
        let mut after = state.clone();
        change(&mut after);
        after.advance_epoch(state, issuer);
        after
    }

    fn stamp(state: &State) -> Stamp {
        state.stamp(&state.topology.groups[0]).unwrap()
    }

    fn created() -> State {
        commit(&State::default(), "first", |state| {
            state.topology.groups.push(Group::new(0, "g".into(), "h:1".into()))
        })
    }

    #[test]
    fn a_stamp_changes_only_with_what_it_says() {
        let state = created();
        let paused = commit(&state, "first", |state| state.topology.groups[0].down = true);
        assert_eq!((paused.topology.epoch, stamp(&paused)), (2, stamp(&state)));
        let switched = commit(&paused, "second", |state| state.topology.groups[0].primary = "h:2".into());
        assert_eq!(stamp(&switched).epoch, 3);
        assert!(!switched.is_behind(&stamp(&state)) && !switched.is_behind(&stamp(&switched)));
        assert_eq!(commit(&switched, "third", |_| {}), switched);
    }

    #[test]
    fn a_restored_store_stays_behind_however_far_its_epoch_goes() {
        let backup = created();
        let lost = stamp(&commit(&backup, "first", |state| state.topology.groups[0].weight = 2.0));
        let mut restored = backup;
        for _ in 0..5 {
            assert!(restored.is_behind(&lost));
            restored = commit(&restored, "second", |state| state.topology.groups[0].weight += 1.0);
        }
    }
}
