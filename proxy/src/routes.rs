//! The topology in the form that routing needs.

use std::time::{Duration, Instant, SystemTime};

use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::{Group, SlotTable, Topology};

use crate::acl::Accounts;
use crate::fault::Fault;

/// One epoch's topology, shared by all threads and never changed.
pub struct Routes {
    pub topology: Topology,
    pub accounts: Accounts,
    /// The groups to which this proxy has stopped writing by its own judgement.
    pub cut_off: Vec<u16>,
    /// Since when the same slots have been held and the same groups cut off.
    pub barred_since: Instant,
    /// Whether some group sends reads to its replicas without being asked.
    pub replica_reads: bool,
    owners: SlotTable,
    /// For each slot, or empty if none is held.
    held: Vec<bool>,
    lacks_coverage: bool,
    has_barriers: bool,
}

/// Why a request cannot start now.
pub enum Barrier {
    /// By CLIENT PAUSE, for this much longer.
    Paused(Duration),
    /// It waits, and fails with this cause if that takes too long.
    Held(&'static str),
    Refused(&'static str),
}

const HELD: Barrier = Barrier::Held("the dashboard has not finished handing the slot over");
const CUT_OFF: Barrier =
    Barrier::Held("this proxy cannot tell whether the group's primary has been replaced");

impl Routes {
    pub fn new(topology: Topology, cut_off: Vec<u16>, before: Option<&Self>) -> Self {
        let mut held = vec![false; if topology.holds.is_empty() { 0 } else { SLOT_COUNT }];
        for slot in topology.holds.iter().flat_map(|hold| &hold.slots).flat_map(|range| range.slots()) {
            held[usize::from(slot)] = true;
        }
        let unchanged =
            before.filter(|before| before.topology.holds == topology.holds && before.cut_off == cut_off);
        let lacks_coverage = topology.require_full_coverage
            && topology.groups.iter().any(|group| group.down && !group.slots.is_empty());
        let same_users = before.filter(|before| before.topology.users == topology.users);
        Self {
            accounts: same_users.map_or_else(|| Accounts::new(&topology), |before| before.accounts.clone()),
            barred_since: unchanged.map_or_else(Instant::now, |before| before.barred_since),
            replica_reads: topology.groups.iter().any(|group| group.replica_reads),
            owners: topology.slot_table(),
            has_barriers: lacks_coverage
                || !held.is_empty()
                || !cut_off.is_empty()
                || topology.pause.is_some(),
            held,
            lacks_coverage,
            cut_off,
            topology,
        }
    }

    #[inline]
    pub fn slot(&self, database: u8, key: &[u8]) -> u16 {
        self.topology.colocation.slot(database, key)
    }

    /// The id of the group that owns `slot`.
    #[inline]
    pub fn owner(&self, slot: u16) -> Result<u16, Fault> {
        match self.owners.owner(slot) {
            Some(position) => Ok(self.topology.groups[position].id),
            None => Err(self.unowned(slot)),
        }
    }

    /// The id of the group that has `key`.
    #[inline]
    pub fn owner_of_key(&self, database: u8, key: &[u8]) -> Result<u16, Fault> {
        self.owner(self.slot(database, key))
    }

    pub fn group(&self, id: u16) -> Option<&Group> {
        let groups = &self.topology.groups;
        groups.binary_search_by_key(&id, |group| group.id).ok().map(|position| &groups[position])
    }

    /// The ids of all groups, of which there is at least one.
    pub fn all_groups(&self) -> Result<Vec<u16>, Fault> {
        self.owner(0)?;
        Ok(self.topology.groups.iter().map(|group| group.id).collect())
    }

    /// The ids of the groups that can have keys of `database`, of which there is at least one.
    pub fn groups_of_database(&self, database: u8) -> Result<Vec<u16>, Fault> {
        if let Some(slot) = self.topology.colocation.database_slot(database) {
            return Ok(vec![self.owner(slot)?]);
        }
        self.owner(0)?;
        Ok(self
            .topology
            .groups
            .iter()
            .filter(|group| !group.slots.is_empty())
            .map(|group| group.id)
            .collect())
    }

    /// False if nothing at all has to wait, which is the only check that most requests need.
    #[inline]
    pub fn has_barriers(&self) -> bool {
        self.has_barriers
    }

    /// What keeps a request for `slots` from starting.
    pub fn barrier(&self, slots: impl IntoIterator<Item = u16>, writes: bool) -> Option<Barrier> {
        let is_cut_off = |slot| writes && self.owner(slot).is_ok_and(|group| self.cut_off.contains(&group));
        let barrier =
            |slot| self.is_held(slot).then_some(HELD).or_else(|| is_cut_off(slot).then_some(CUT_OFF));
        self.general_barrier(writes).or_else(|| slots.into_iter().find_map(barrier))
    }

    /// What keeps a request for the whole keyspace from starting.
    pub fn barrier_to_all(&self, writes: bool) -> Option<Barrier> {
        let cut_off = (writes && !self.cut_off.is_empty()).then_some(CUT_OFF);
        self.general_barrier(writes).or((!self.held.is_empty()).then_some(HELD)).or(cut_off)
    }

    fn general_barrier(&self, writes: bool) -> Option<Barrier> {
        if self.lacks_coverage {
            return Some(Barrier::Refused("a group is down and require_full_coverage is set"));
        }
        let pause = self.topology.pause.filter(|pause| writes || !pause.writes_only)?;
        let until = SystemTime::UNIX_EPOCH + Duration::from_millis(pause.until_unix_ms);
        until.duration_since(SystemTime::now()).ok().map(Barrier::Paused)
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

    /// Whether a command that began on `slot` under `before` has to end.
    pub fn disturbs(&self, before: &Self, slot: u16) -> bool {
        self.is_held(slot)
            || self.owner(slot).ok() != before.owner(slot).ok()
            || self.topology.colocation != before.topology.colocation
    }

    fn is_held(&self, slot: u16) -> bool {
        self.held.get(usize::from(slot)).is_some_and(|held| *held)
    }

    /// The groups on which work that began under `before` must end before these routes are acknowledged.
    pub fn unsettled_groups(&self, before: &Self) -> Vec<u16> {
        let mut groups = self.surprised_groups(before);
        let new_holds = self.topology.holds.iter().filter(|hold| !before.topology.holds.contains(hold));
        let slots = new_holds.flat_map(|hold| &hold.slots).flat_map(|range| range.slots());
        for group in slots.filter_map(|slot| before.owner(slot).ok()) {
            if !groups.contains(&group) {
                groups.push(group);
            }
        }
        groups
    }

    /// The groups that have lost keys since `before`.
    pub fn losing_groups(&self, before: &Self) -> Vec<u16> {
        self.losing_groups_where(before, |_| true)
    }

    /// The groups that have lost keys which `before` did not hold: this proxy slept through a hold.
    pub fn surprised_groups(&self, before: &Self) -> Vec<u16> {
        self.losing_groups_where(before, |slot| !before.is_held(slot))
    }

    fn losing_groups_where(&self, before: &Self, counts: impl Fn(u16) -> bool) -> Vec<u16> {
        if self.topology.layout_version == before.topology.layout_version {
            return Vec::new();
        }
        let rules_changed = self.topology.colocation != before.topology.colocation;
        let loses = |group: &&Group| {
            let mut slots = group.slots.iter().flat_map(|range| range.slots());
            slots.any(|slot| counts(slot) && (rules_changed || self.owner(slot).ok() != Some(group.id)))
        };
        before.topology.groups.iter().filter(loses).map(|group| group.id).collect()
    }

    #[cold]
    fn unowned(&self, slot: u16) -> Fault {
        if self.topology.epoch == 0 {
            Fault::unavailable("this proxy has not reached a dashboard yet")
        } else if self.topology.groups.is_empty() {
            Fault::unavailable("the cluster has no groups yet (run `slotway create`)")
        } else {
            Fault::unavailable(format_args!("no group owns slot {slot} (run `slotway check`)"))
        }
    }
}
