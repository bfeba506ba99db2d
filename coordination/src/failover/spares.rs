//! Giving a group that has lost all its replicas one from a group that can do without it.

use std::cmp::Reverse;

use slotway_topology::Group;
use slotway_topology::policy::Policy;

/// How a group that is serving stands for replicas.
pub struct Strength<'a> {
    pub group: &'a Group,
    /// Its replicas that are linked and in sync, each with its priority.
    pub working: Vec<(&'a String, u64)>,
    /// Whether every replica that it lists has been down for long enough not to be merely restarting.
    pub all_lost: bool,
}

impl Strength<'_> {
    /// A group that lists no replica was made so on purpose, and one without slots has nothing to protect.
    pub fn needs_spare(&self) -> bool {
        self.all_lost && !self.group.replicas.is_empty() && !self.group.slots.is_empty()
    }

    /// How many working replicas it must keep.
    pub fn kept(&self, barrier: usize) -> usize {
        barrier.max(self.group.required_copies().max(self.group.min_replicas_to_write).into())
    }
}

/// A replica for a group that needs one, and the group that gives it. One moves at a time.
pub fn spare_to_move<'a>(
    groups: &[Strength<'a>],
    barrier: usize,
    policy: &Policy,
) -> Option<(&'a String, &'a Group)> {
    let orphan = groups.iter().find(|it| it.needs_spare())?.group;
    let spares = groups.iter().flat_map(|donor| {
        let promotable = donor.working.iter().filter(|(_, priority)| *priority > 0);
        // One of priority 0 is no use to the orphan, and no comfort to the donor.
        let has_spare =
            donor.working.len() > donor.kept(barrier) && promotable.clone().count() > barrier.min(1);
        promotable.filter(move |_| has_spare).map(move |&(address, priority)| (donor, address, priority))
    });
    let best = spares.min_by_key(|&(donor, address, priority)| {
        (policy.share_zone(address, &orphan.primary), Reverse((donor.working.len(), priority)), address)
    });
    best.map(|(donor, address, _)| (address, donor.group))
}

#[cfg(test)]
mod tests {
    use slotway_topology::SlotRange;

    use super::*;

    /// Which replica moves from a donor whose replicas have these priorities.
    fn moved(priorities: &[u64], barrier: usize, change: fn(&mut [Group; 2])) -> Option<String> {
        let group = |id, replicas| Group {
            replicas: (0..replicas).map(|number| format!("r{number}")).collect(),
            slots: SlotRange::split_evenly(1),
            ..Group::new(id, String::new(), String::new())
        };
        let mut groups = [group(0, 1), group(1, priorities.len())];
        change(&mut groups);
        let working = groups[1].replicas.iter().zip(priorities.iter().copied()).collect();
        let orphan = Strength { group: &groups[0], working: Vec::new(), all_lost: true };
        let donor = Strength { group: &groups[1], working, all_lost: false };
        spare_to_move(&[orphan, donor], barrier, &Policy::default()).map(|(address, ..)| address.clone())
    }

    #[test]
    fn a_donor_keeps_what_it_needs() {
        assert_eq!(moved(&[10, 100], 1, |_| {}).unwrap(), "r1");
        assert_eq!(moved(&[100], 0, |_| {}).unwrap(), "r0");
        assert_eq!(moved(&[100], 1, |_| {}), None);
        assert_eq!(moved(&[100, 100], 2, |_| {}), None);
        assert_eq!(moved(&[100, 0], 1, |_| {}), None);
        assert_eq!(moved(&[100, 100], 1, |groups| groups[1].min_replicas_to_write = 2), None);
    }

    #[test]
    fn only_a_group_that_lost_something_takes_a_spare() {
        assert_eq!(moved(&[100, 100], 1, |groups| groups[0].replicas.clear()), None);
        assert_eq!(moved(&[100, 100], 1, |groups| groups[0].slots.clear()), None);
    }
}
