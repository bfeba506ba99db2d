//! The slots on which a former member may have left a transaction half done.
//!
//! A transaction leaves a [record](Record) on each group that it has yet to finish with. So once a former
//! member is fenced on a group, that group alone can say which of its slots are safe.

use std::collections::BTreeSet;
use std::sync::Arc;

use slotway_topology::SlotSet;

use crate::commit::Record;
use crate::proxy::{Routes, Slots};

/// A reading of one group's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    pub group: u16,
    /// A check says nothing of a doubt that arose after it began.
    round: u64,
}

#[derive(Default)]
pub(super) struct Doubt {
    pub slots: Option<Arc<SlotSet>>,
    /// Whether a recovery may need more slots. No other transaction may until it is over.
    pub may_grow: bool,
    unchecked: BTreeSet<u16>,
    round: u64,
}

impl Doubt {
    pub fn add(&mut self, slots: &Slots, routes: &Routes) {
        let added = match slots {
            Slots::Only(slots) => slots.iter().copied().collect(),
            Slots::All => SlotSet::all(),
        };
        // Nothing is known of what may have been left, so it may be a transaction that grows.
        self.may_grow |= *slots == Slots::All;
        self.slots = Some(Arc::new(self.slots.as_ref().map_or_else(|| added.clone(), |it| it.with(&added))));
        self.check_again(routes);
    }

    /// Has every group checked, without putting more slots in doubt.
    pub fn check_again(&mut self, routes: &Routes) {
        self.round += 1;
        self.unchecked = routes.topology.groups.iter().map(|group| group.id).collect();
        self.slots.take_if(|_| self.unchecked.is_empty());
        self.may_grow &= self.slots.is_some();
    }

    pub fn checks(&self, routes: &Routes) -> Vec<Check> {
        self.unchecked.iter().filter_map(|&group| self.check_of(group, routes)).collect()
    }

    pub fn check_of(&self, group: u16, routes: &Routes) -> Option<Check> {
        let is_fenced = routes.members.iter().all(|members| !members.unfenced_groups.contains(&group));
        (is_fenced && self.unchecked.contains(&group)).then_some(Check { group, round: self.round })
    }

    /// `unfinished` are the records that former members have on the group.
    pub fn checked(&mut self, check: Check, unfinished: &[Record], routes: &Routes) {
        let Some(group) = routes.group(check.group).filter(|_| check.round == self.round) else { return };
        if unfinished.is_empty() {
            self.unchecked.remove(&check.group);
        }
        if self.slots.is_some() || !unfinished.is_empty() {
            let own = SlotSet::of(&group.slots);
            let mut slots = self.slots.as_deref().map(|slots| slots.without(&own)).unwrap_or_default();
            for record in unfinished {
                match record.unfinished_slots(check.group) {
                    Slots::Only(listed) => listed.iter().for_each(|&slot| slots.insert(slot)),
                    Slots::All => slots = slots.with(&own),
                }
            }
            self.slots = (!self.unchecked.is_empty()).then(|| Arc::new(slots));
        }
        self.may_grow =
            self.slots.is_some() && (self.may_grow || unfinished.iter().any(|it| !it.rest.is_empty()));
    }
}
