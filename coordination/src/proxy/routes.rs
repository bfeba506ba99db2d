//! One topology, in the form that routing and the gate need.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_topology::api::Members;
use slotway_topology::policy::Policy;
use slotway_topology::{Group, SlotSet, SlotTable, Topology};

use super::barrier::{Barrier, Slots};

/// Shared by all threads, and never changed.
pub struct Routes {
    pub topology: Topology,
    /// A released dashboard names none.
    pub members: Option<Members>,
    pub policy: Arc<Policy>,
    /// Whether some group sends reads to its replicas without being asked.
    pub replica_reads: bool,
    pub(super) freezes: Vec<Freeze>,
    /// The groups to which this proxy has stopped writing by its own judgement, each with the time.
    cut_off: Vec<(u16, Instant)>,
    owners: SlotTable,
    lacks_coverage: bool,
    is_open: bool,
}

/// Slots on which nothing may start.
#[derive(Clone)]
pub(super) struct Freeze {
    pub id: u64,
    pub slots: SlotSet,
    /// The groups that own them.
    pub groups: Vec<u16>,
    /// Whether a failover owns it, so that the slots stay with their group. Any other owner may move them.
    pub is_failover: bool,
    pub since: Instant,
}

/// Why a slot has no group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unowned {
    #[error("this proxy has not reached a dashboard yet")]
    NoTopology,
    #[error("the cluster has no groups yet (run `slotway create`)")]
    NoGroups,
    #[error("no group owns slot {0} (run `slotway check`)")]
    Slot(u16),
}

impl Default for Routes {
    /// What a proxy has before it reaches a dashboard.
    fn default() -> Self {
        Self::new(Topology::default(), Vec::new(), Vec::new())
    }
}

impl Routes {
    fn new(topology: Topology, freezes: Vec<Freeze>, cut_off: Vec<(u16, Instant)>) -> Self {
        let lacks_coverage = topology.require_full_coverage
            && topology.groups.iter().any(|group| group.down && !group.slots.is_empty());
        Self {
            replica_reads: topology.groups.iter().any(|group| group.replica_reads),
            owners: topology.slot_table(),
            is_open: !lacks_coverage && freezes.is_empty() && cut_off.is_empty() && topology.pause.is_none(),
            members: None,
            policy: Arc::default(),
            lacks_coverage,
            freezes,
            cut_off,
            topology,
        }
    }

    /// Says why a proxy with these routes must not follow `topology`, if it must not. A dashboard that has lost its
    /// store, or the wrong dashboard, must not take routes from a running proxy.
    pub fn check_successor(&self, topology: &Topology) -> Result<(), String> {
        let current = &self.topology;
        if !current.groups.is_empty() && topology.cluster_id != current.cluster_id {
            return Err(format!(
                "it manages cluster {}, not {}. If its store was lost, run `slotway recover`",
                topology.cluster_id, current.cluster_id
            ));
        }
        if topology.cluster_id == current.cluster_id && topology.epoch < current.epoch {
            return Err(format!(
                "it is at epoch {}, behind this proxy's {}, so its store is old. Run `slotway recover`",
                topology.epoch, current.epoch
            ));
        }
        topology.validate().map_err(|error| format!("it sent a faulty topology: {error}"))
    }

    /// The routes for a topology that has passed [`Self::check_successor`].
    pub fn with_topology(&self, topology: Topology, failover_freezes: &[u64], now: Instant) -> Self {
        let freezes = topology.holds.iter().filter(|hold| !hold.slots.is_empty()).map(|hold| {
            let slots = SlotSet::of(&hold.slots);
            Freeze {
                id: hold.id,
                groups: owners_of(&topology, &slots),
                is_failover: failover_freezes.contains(&hold.id),
                since: self.freeze(hold.id, &slots).map_or(now, |known| known.since),
                slots,
            }
        });
        let freezes = freezes.collect();
        Self { policy: self.policy.clone(), ..Self::new(topology, freezes, self.cut_off.clone()) }
    }

    /// The same routes, with writes stopped to exactly these `groups`. `None` if they are already.
    pub fn with_cut_off(&self, groups: &[u16], now: Instant) -> Option<Self> {
        if self.cut_off.iter().map(|(group, _)| group).eq(groups) {
            return None;
        }
        let cut_off = groups.iter().map(|&group| (group, self.cut_off_since(group).unwrap_or(now)));
        let routes = Self::new(self.topology.clone(), self.freezes.clone(), cut_off.collect());
        Some(Self { members: self.members.clone(), policy: self.policy.clone(), ..routes })
    }

    pub fn with_members(self, members: Option<Members>) -> Self {
        Self { members, ..self }
    }

    /// A number that has been set with CONFIG SET.
    pub fn setting(&self, name: &str) -> Option<i64> {
        self.topology.settings.get(name)?.parse().ok()
    }

    /// Whether every live proxy respects locks.
    pub fn is_atomic(&self) -> bool {
        self.members.as_ref().is_some_and(|members| members.is_atomic)
    }

    /// The epoch at which a proxy became a member, if it is one.
    pub fn member_since(&self, proxy_id: &str) -> Option<u64> {
        self.members.as_ref()?.joined.get(proxy_id).copied()
    }

    /// The ids of the groups that own `slots`, in order. For the whole keyspace that is every group.
    pub fn groups_of(&self, slots: &Slots) -> Vec<u16> {
        let mut groups = match slots {
            Slots::Only(slots) => Vec::from_iter(slots.iter().filter_map(|&slot| self.owner(slot).ok())),
            Slots::All => self.all_groups().unwrap_or_default(),
        };
        groups.sort_unstable();
        groups.dedup();
        groups
    }

    #[inline]
    pub fn slot(&self, database: u8, key: &[u8]) -> u16 {
        self.topology.colocation.slot(database, key)
    }

    /// The id of the group that owns `slot`.
    #[inline]
    pub fn owner(&self, slot: u16) -> Result<u16, Unowned> {
        match self.owners.owner(slot) {
            Some(position) => Ok(self.topology.groups[position].id),
            None if self.topology.epoch == 0 => Err(Unowned::NoTopology),
            None if self.topology.groups.is_empty() => Err(Unowned::NoGroups),
            None => Err(Unowned::Slot(slot)),
        }
    }

    /// The id of the group that has `key`.
    #[inline]
    pub fn owner_of_key(&self, database: u8, key: &[u8]) -> Result<u16, Unowned> {
        self.owner(self.slot(database, key))
    }

    pub fn group(&self, id: u16) -> Option<&Group> {
        let groups = &self.topology.groups;
        groups.binary_search_by_key(&id, |group| group.id).ok().map(|position| &groups[position])
    }

    /// The address of a group's primary, unless the group has been removed.
    pub fn primary(&self, group: u16) -> Option<&String> {
        self.group(group).map(|group| &group.primary)
    }

    /// The ids of all groups, of which there is at least one.
    pub fn all_groups(&self) -> Result<Vec<u16>, Unowned> {
        self.owner(0)?;
        Ok(self.topology.groups.iter().map(|group| group.id).collect())
    }

    /// The ids of the groups that can have keys of `database`, of which there is at least one.
    pub fn groups_of_database(&self, database: u8) -> Result<Vec<u16>, Unowned> {
        if let Some(slot) = self.topology.colocation.database_slot(database) {
            return Ok(vec![self.owner(slot)?]);
        }
        self.owner(0)?;
        let owning = self.topology.groups.iter().filter(|group| !group.slots.is_empty());
        Ok(owning.map(|group| group.id).collect())
    }

    /// Whether every request may start, which is the only test that most of them need.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// What keeps a request for `slots` from starting.
    pub fn barrier(&self, slots: &Slots, writes: bool, now_unix_ms: u64) -> Option<Barrier> {
        if self.lacks_coverage {
            return Some(Barrier::NoCoverage);
        }
        let pause = self.topology.pause.filter(|pause| writes || !pause.writes_only);
        if let Some(pause) = pause.filter(|pause| pause.until_unix_ms > now_unix_ms) {
            return Some(Barrier::Paused(Duration::from_millis(pause.until_unix_ms - now_unix_ms)));
        }
        if let Some(freeze) = self.freezes.iter().find(|freeze| slots.overlap(&freeze.slots)) {
            return Some(Barrier::Frozen(freeze.since));
        }
        let uses = |group| match slots {
            Slots::Only(slots) => slots.iter().any(|&slot| self.owner(slot) == Ok(group)),
            Slots::All => true,
        };
        self.cut_off.iter().find(|&&(group, _)| writes && uses(group)).map(|&(_, at)| Barrier::CutOff(at))
    }

    /// What keeps a command that has started from sending its next request to `group`.
    pub(super) fn barrier_to_step(&self, group: u16, writes: bool) -> Option<Barrier> {
        let failover = self.freezes.iter().find(|it| it.is_failover && it.groups.contains(&group));
        let cut_off = self.cut_off_since(group).filter(|_| writes);
        failover.map(|freeze| Barrier::Frozen(freeze.since)).or(cut_off.map(Barrier::CutOff))
    }

    /// Whether a planned failover waits for a replica to have all that the primary of `group` has passed on.
    pub fn is_failing_over(&self, group: u16) -> bool {
        self.barrier_to_step(group, false).is_some()
    }

    fn cut_off_since(&self, group: u16) -> Option<Instant> {
        self.cut_off.iter().find(|(id, _)| *id == group).map(|&(_, since)| since)
    }

    /// A recovered store may use an id again, so the slots have to match too.
    pub(super) fn freeze(&self, id: u64, slots: &SlotSet) -> Option<&Freeze> {
        self.freezes.iter().find(|freeze| freeze.id == id && freeze.slots == *slots)
    }

    /// Each group that has lost slots since `before`, with those slots. A new colocation rule may take any key.
    pub fn losses_since(&self, before: &Self) -> Vec<(u16, SlotSet)> {
        if self.topology.layout_version == before.topology.layout_version {
            return Vec::new();
        }
        let has_same_rules = self.topology.colocation == before.topology.colocation;
        let losses = before.topology.groups.iter().map(|was| {
            let kept = self.group(was.id).filter(|_| has_same_rules).map_or(&[][..], |group| &group.slots);
            (was.id, SlotSet::of(&was.slots).without(&SlotSet::of(kept)))
        });
        losses.filter(|(_, slots)| !slots.is_empty()).collect()
    }

    /// Whether the dashboard may have forgotten the scripts that it was told of under `before`: after SCRIPT FLUSH,
    /// or after `recover`, which sets the layout version above every earlier epoch.
    pub fn forgets_scripts(&self, before: &Self) -> bool {
        self.topology.script_generation != before.topology.script_generation
            || self.topology.layout_version > before.topology.epoch
    }

    /// Whether a group may have lost writes since it was as `before`. `recover` may count failovers anew.
    pub fn has_failed_over(&self, before: &Group) -> bool {
        self.group(before.id).is_some_and(|group| {
            group.failovers > before.failovers
                || (group.failovers < before.failovers && group.primary != before.primary)
        })
    }
}

fn owners_of(topology: &Topology, slots: &SlotSet) -> Vec<u16> {
    let owns = |group: &&Group| group.slots.iter().flat_map(|it| it.slots()).any(|slot| slots.contains(slot));
    topology.groups.iter().filter(owns).map(|group| group.id).collect()
}
