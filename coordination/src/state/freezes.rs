//! What is stored of freezes and fences.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use slotway_topology::{Group, Hold, SlotRange};

use super::State;

/// The kind of work that a freeze serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Switchover,
    Migration,
}

/// What is stored of a freeze besides its slots.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub owner: Owner,
    /// The groups that take part. A planned freeze waits until no other has one of them.
    pub groups: BTreeSet<u16>,
}

/// Where one proxy is not admitted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fence {
    /// The latest epoch that the proxy missed. Applying it ends the fence.
    pub epoch: u64,
    pub groups: BTreeSet<u16>,
}

impl State {
    /// Freezes slots, whatever other freezes there are. The id that it returns is the epoch that announces it.
    pub fn add_freeze(&mut self, claim: Claim, slots: Vec<SlotRange>) -> u64 {
        let id = self.topology.epoch + 1;
        self.topology.holds.push(Hold { id, slots });
        self.claims.insert(id, claim);
        id
    }

    /// Ends a freeze. One that is not in force is passed over.
    pub fn lift_freeze(&mut self, id: u64) {
        self.topology.holds.retain(|freeze| freeze.id != id);
        self.claims.remove(&id);
    }

    /// The ids of an owner's freezes.
    pub fn freezes_of(&self, owner: Owner) -> Vec<u64> {
        self.claims.iter().filter(|(_, claim)| claim.owner == owner).map(|(id, _)| *id).collect()
    }

    pub fn is_fenced(&self, proxy_id: &str, group: u16) -> bool {
        self.fences.get(proxy_id).is_some_and(|fence| fence.groups.contains(&group))
    }

    /// Whether the group is still served by the same primary as in `before`, without a failure in between.
    pub fn has_same_primary(&self, before: &Group) -> bool {
        let same =
            |now: &Group| now.primary == before.primary && now.failovers == before.failovers && !now.down;
        self.group_by_id(before.id).is_some_and(same)
    }
}
