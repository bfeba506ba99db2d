//! What is stored of freezes and fences.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use slotway_topology::api::ProxyProgress;
use slotway_topology::{Group, Hold, SlotRange};

use super::State;

/// The kind of work that a freeze serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    #[serde(rename = "switchover")]
    Failover,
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
    /// The latest epoch that the proxy missed.
    pub epoch: u64,
    pub groups: BTreeSet<u16>,
}

impl State {
    /// Freezes slots and returns the freeze's id, unless another freeze has one of the groups.
    pub fn freeze_in_turn(&mut self, claim: Claim, slots: Vec<SlotRange>) -> Option<u64> {
        let is_free = self.claims.values().all(|other| other.groups.is_disjoint(&claim.groups));
        is_free.then(|| self.add_freeze(claim, slots))
    }

    /// Freezes slots, whatever other freezes there are. The id that it returns is the epoch that announces it.
    pub(super) fn add_freeze(&mut self, claim: Claim, slots: Vec<SlotRange>) -> u64 {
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

    /// The ids of an owner's freezes. A backup's is nobody's.
    pub fn freezes_of(&self, owner: Owner) -> Vec<u64> {
        let owned = self.claims.iter().filter(|(_, claim)| claim.owner == owner).map(|(id, _)| *id);
        owned.filter(|id| Some(*id) != self.backups.freeze).collect()
    }

    /// Shuts a proxy that has missed `epoch` out of `groups`.
    pub fn fence(&mut self, proxy_id: &str, epoch: u64, groups: &[u16]) {
        if !groups.is_empty() {
            let fence = self.fences.entry(proxy_id.to_owned()).or_default();
            fence.epoch = fence.epoch.max(epoch);
            fence.groups.extend(groups);
        }
    }

    /// The groups on which a fenced proxy has caught up. There it is in the same position as one that was never late.
    ///
    /// The freeze that it missed may have been lifted since, and the slots moved. So it must have finished with every
    /// change to the group that it knows of, and with every such freeze unless that is known to be of other groups.
    pub fn caught_up_groups(&self, proxy_id: &str, progress: &ProxyProgress) -> Vec<u16> {
        let Some(fence) = self.fences.get(proxy_id).filter(|fence| progress.epoch >= fence.epoch) else {
            return Vec::new();
        };
        let has_caught_up = |group: &u16| {
            let may_concern = |id: &u64| self.claims.get(id).is_none_or(|claim| claim.groups.contains(group));
            progress.follows(progress.epoch, *group)
                && self.membership.unfenced.get(proxy_id).is_none_or(|groups| !groups.contains(group))
                && !progress.draining.iter().any(|id| *id <= fence.epoch && may_concern(id))
        };
        fence.groups.iter().copied().filter(has_caught_up).collect()
    }

    /// Ends a proxy's fence on its [caught-up groups](Self::caught_up_groups), and returns those.
    pub fn readmit(&mut self, proxy_id: &str, progress: &ProxyProgress) -> Vec<u16> {
        let groups = self.caught_up_groups(proxy_id, progress);
        if let Some(fence) = self.fences.get_mut(proxy_id) {
            fence.groups.retain(|group| !groups.contains(group));
        }
        self.fences.retain(|_, fence| !fence.groups.is_empty());
        groups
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The proxy has missed freeze 7, which is of group 1, and is fenced on groups 1 and 2.
    fn caught_up(is_lifted: bool, epoch: u64, draining: &[u64], behind: &[(u16, u64)]) -> Vec<u16> {
        let mut state = State::default();
        state.fence("p", 7, &[1, 2]);
        state.claims.extend((!is_lifted).then(|| (7, Claim { owner: Owner::Migration, groups: [1].into() })));
        let (draining, behind) = (draining.to_vec(), behind.iter().copied().collect());
        let groups = state.readmit("p", &ProxyProgress { serial: 0, epoch, draining, behind });
        assert_eq!(state.fences.contains_key("p"), groups.len() < 2);
        groups
    }

    #[test]
    fn a_fence_ends_group_by_group() {
        assert_eq!(caught_up(false, 6, &[], &[]), [0; 0]);
        assert_eq!(caught_up(false, 7, &[7], &[]), [2]);
        assert_eq!(caught_up(false, 8, &[8], &[]), [1, 2]);
        assert_eq!(caught_up(true, 9, &[], &[(2, 8)]), [1]);
    }

    #[test]
    fn a_fence_outlasts_a_lifted_freeze_that_the_proxy_is_still_draining() {
        assert_eq!(caught_up(true, 7, &[7], &[]), [0; 0]);
    }
}
