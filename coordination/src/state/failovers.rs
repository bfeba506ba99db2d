//! Storing the steps of a failover.

use slotway_topology::Group;

use super::{Claim, Owner, State};
use crate::Refusal;
use crate::failover::{Decision, Phase, Record};

impl State {
    /// Stores a decision unless the `group` and `record` that it was based on have changed, and says whether it did.
    pub fn store_decision(&mut self, group: &Group, record: &Record, decision: &Decision) -> bool {
        let position = self.topology.groups.iter().position(|current| current == group);
        let Some(position) = position.filter(|_| self.record(group.id) == *record) else { return false };
        // The group has a new primary already, so this freeze cannot wait for its turn.
        if decision.record.phase == Phase::Settling && self.failover_freeze(group.id).is_none() {
            self.add_freeze(claim(group.id), group.slots.clone());
        }
        if decision.record.shortfall.is_some() && decision.record.shortfall != record.shortfall {
            self.note_loss(&group.name);
        }
        self.topology.groups[position] = decision.group.clone();
        self.records.insert(group.id, decision.record.clone());
        true
    }

    /// Whether a planned failover is waiting for the proxies to stop using the group.
    pub fn is_draining(&self, group: u16) -> bool {
        self.records.get(&group).is_some_and(|record| matches!(record.phase, Phase::Draining { .. }))
    }

    /// Freezes the slots of a group that [is draining](Self::is_draining). It returns the freeze's id, or `None` while
    /// it is another freeze's turn.
    pub fn freeze_for_failover(&mut self, id: u16) -> Result<Option<u64>, Refusal> {
        let group = self.group_by_id(id).filter(|_| self.is_draining(id));
        let slots = group.ok_or_else(|| Refusal::Conflict("the failover has ended".into()))?.slots.clone();
        Ok(self.failover_freeze(id).or_else(|| self.freeze_in_turn(claim(id), slots)))
    }

    /// The id of the freeze that a failover of the group has placed.
    pub fn failover_freeze(&self, group: u16) -> Option<u64> {
        let freezes = self.freezes_of(Owner::Failover);
        freezes.into_iter().find(|id| self.claims[id].groups.contains(&group))
    }

    /// Drops what a removed group, or a phase that has ended, leaves behind. Every commit does this.
    pub(super) fn tidy_failovers(&mut self) {
        self.records.retain(|id, _| self.topology.groups.iter().any(|group| group.id == *id));
        for id in self.freezes_of(Owner::Failover) {
            if !self.claims[&id].groups.iter().all(|&group| self.record(group).phase.freezes_slots()) {
                self.lift_freeze(id);
            }
        }
    }
}

fn claim(group: u16) -> Claim {
    Claim { owner: Owner::Failover, groups: [group].into() }
}
