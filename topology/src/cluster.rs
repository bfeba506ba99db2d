//! The description of a cluster that the dashboard stores and every proxy follows.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::slot::SLOT_COUNT;

use crate::{Colocation, SlotRange, SlotTable};

/// Group ids stay below this, so that one fits in twelve bits of a SCAN cursor.
pub const GROUP_ID_LIMIT: u16 = 4096;

const MAX_GROUP_NAME_BYTES: usize = 64;
const DEFAULT_MAX_REPLICA_LAG_MS: u64 = 2000;

/// Everything a proxy needs in order to route.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Topology {
    /// Chosen at random when the store is created.
    pub cluster_id: String,
    /// Rises with every change. A stored topology's epoch is at least 1.
    pub epoch: u64,
    /// Rises when slot ownership, a colocation rule or a primary changes. SCAN cursors carry it.
    pub layout_version: u64,
    /// In order of id. Empty until the cluster is created.
    pub groups: Vec<Group>,
    pub colocation: Colocation,
    /// The data settings that every server is given, by their current names.
    pub settings: BTreeMap<String, String>,
    /// Rises with each SCRIPT FLUSH; scripts remembered under an earlier one are gone.
    pub script_generation: u64,
    pub pause: Option<Pause>,
    /// The slots for which proxies start nothing, because their owner or its primary is about to change.
    pub holds: Vec<Hold>,
    /// Whether a job is unfinished, so that servers may have counts of duplicates, and keys that they do not own.
    #[serde(default)]
    pub is_moving_keys: bool,
    /// The jobs whose copies are counted in the servers' [counts of duplicates](crate::duplicate_count).
    #[serde(default)]
    pub counted_jobs: Vec<u64>,
    /// Whether proxies refuse every key while any group that owns slots is [down](Group::down).
    pub require_full_coverage: bool,
    /// How long a primary may be silent before an observer reports it, unless its group says otherwise.
    pub down_after_ms: u64,
    /// The live proxies, in order of id.
    pub proxies: Vec<Proxy>,
    /// The users as which clients log in, in order of name.
    #[serde(default)]
    pub users: Vec<crate::users::User>,
}

/// A primary, its replicas and the slots they hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Group {
    /// Stays the same for the life of the group, and is below [`GROUP_ID_LIMIT`].
    pub id: u16,
    pub name: String,
    pub primary: String,
    pub replicas: Vec<String>,
    pub slots: Vec<SlotRange>,
    /// The group's share of the slots, relative to the other groups' weights.
    pub weight: f64,
    /// Whether reads go to replicas even for clients that did not send READONLY.
    pub replica_reads: bool,
    /// A replica that is further behind than this serves no reads.
    pub max_replica_lag_ms: u64,
    pub durability: Durability,
    /// How many replicas must be in touch for a write to be accepted, and with [`Durability::Replicated`]
    /// how many must have it, if that is more than one.
    pub min_replicas_to_write: u8,
    /// Replaces [`Topology::down_after_ms`].
    pub down_after_ms: Option<u64>,
    /// How many observers must agree that the primary is down. Replaces the dashboard's setting.
    pub quorum: Option<u16>,
    /// How many replicas that hold data may be syncing with a new primary at one time.
    pub parallel_syncs: u8,
    /// Whether the group has no working primary, by the agreement of a quorum.
    pub down: bool,
    /// Counts the promotions that may have lost writes. A planned one does not count.
    pub failovers: u64,
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// When the primary has it.
    #[default]
    Async,
    /// When [`Group::required_copies`] replicas have it too.
    Replicated,
}

/// Slots whose requests wait at the proxies.
///
/// A proxy acknowledges an epoch with a new hold only when everything that it started on the slots' owners
/// has finished, blocked commands having been withdrawn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Hold {
    /// Differs from that of every other hold in force.
    pub id: u64,
    pub slots: Vec<SlotRange>,
}

/// A CLIENT PAUSE, which every proxy observes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Pause {
    /// Differs from that of every earlier pause.
    pub id: u64,
    pub writes_only: bool,
    /// When the pause ends, by the dashboard's clock.
    pub until_unix_ms: u64,
}

/// A live proxy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Proxy {
    pub id: String,
    /// Where clients connect.
    pub address: String,
    /// Where cluster-aware clients connect, if the proxy serves them.
    pub cluster_address: Option<String>,
    /// It is stopping. It still acknowledges changes, but is not named to clients.
    #[serde(default)]
    pub is_leaving: bool,
}

/// The rule that a topology breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidTopology(String);

impl Group {
    /// A group with no replicas, no slots and default options.
    pub fn new(id: u16, name: String, primary: String) -> Self {
        Self {
            id,
            name,
            primary,
            replicas: Vec::new(),
            slots: Vec::new(),
            weight: 1.0,
            replica_reads: false,
            max_replica_lag_ms: DEFAULT_MAX_REPLICA_LAG_MS,
            durability: Durability::default(),
            min_replicas_to_write: 0,
            down_after_ms: None,
            quorum: None,
            parallel_syncs: 1,
            down: false,
            failovers: 0,
        }
    }

    /// How many replicas must have a write before its client hears of it.
    pub fn required_copies(&self) -> u8 {
        match self.durability {
            Durability::Async => 0,
            Durability::Replicated => self.min_replicas_to_write.max(1),
        }
    }

    /// How long a replica may be out of touch with a working primary and still take its place.
    pub fn max_disconnection(down_after: Duration) -> Duration {
        down_after.saturating_mul(10)
    }

    /// The primary's address, then the replicas'.
    pub fn servers(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.primary).chain(&self.replicas)
    }

    /// How many slots the group owns.
    pub fn slot_count(&self) -> usize {
        self.slots.iter().map(|range| range.slots().len()).sum()
    }

    fn validate(&self) -> Result<(), InvalidTopology> {
        let name = &self.name;
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        require(plain && (1..=MAX_GROUP_NAME_BYTES).contains(&name.len()), || {
            format!("{name:?} is not a group name: use 1 to {MAX_GROUP_NAME_BYTES} letters, digits, - and _")
        })?;
        require(self.id < GROUP_ID_LIMIT, || format!("a cluster has at most {GROUP_ID_LIMIT} groups"))?;
        require(self.parallel_syncs > 0, || format!("parallel_syncs of group {name} must be at least 1"))?;
        require(self.weight.is_finite() && self.weight >= 0.0, || {
            format!("the weight of group {name} must be a number that is not negative")
        })
    }
}

impl Topology {
    /// The group with this name.
    pub fn group(&self, name: &str) -> Option<&Group> {
        self.groups.iter().find(|group| group.name == name)
    }

    /// The group that lists this address as its primary or as a replica.
    pub fn group_of_server(&self, address: &str) -> Option<&Group> {
        self.groups.iter().find(|group| group.servers().any(|server| server == address))
    }

    /// The group that owns `slot`. For many look-ups, use [`Self::slot_table`].
    pub fn group_of_slot(&self, slot: u16) -> Option<&Group> {
        self.groups.iter().find(|group| group.slots.iter().any(|range| range.slots().contains(&slot)))
    }

    /// The address of every primary and replica.
    pub fn servers(&self) -> impl Iterator<Item = &String> {
        self.groups.iter().flat_map(Group::servers)
    }

    /// The address of each group's primary, with the silence after which it is down.
    pub fn primaries(&self) -> impl Iterator<Item = (&String, Duration)> {
        let down_after =
            |group: &Group| Duration::from_millis(group.down_after_ms.unwrap_or(self.down_after_ms));
        self.groups.iter().map(move |group| (&group.primary, down_after(group)))
    }

    /// The table of owners, as positions in [`Self::groups`].
    pub fn slot_table(&self) -> SlotTable {
        SlotTable::new(&self.groups)
    }

    /// Whether every key is on the same server in both, so that a SCAN cursor of one suits the other.
    pub fn same_layout(&self, other: &Self) -> bool {
        fn owners(topology: &Topology) -> impl Iterator<Item = (u16, &String, &Vec<SlotRange>)> {
            let owning = topology.groups.iter().filter(|group| !group.slots.is_empty());
            owning.map(|group| (group.id, &group.primary, &group.slots))
        }
        self.colocation == other.colocation && owners(self).eq(owners(other))
    }

    /// Checks that groups are well formed and that no id, name, server or slot appears twice.
    pub fn validate(&self) -> Result<(), InvalidTopology> {
        let (mut ids, mut names, mut servers) = (HashSet::new(), HashSet::new(), HashSet::new());
        let mut owned = vec![false; SLOT_COUNT];
        for group in &self.groups {
            group.validate()?;
            require(ids.insert(group.id), || format!("two groups have the id {}", group.id))?;
            require(names.insert(&group.name), || format!("a group named {} already exists", group.name))?;
            for server in group.servers() {
                require(servers.insert(server), || format!("{server} is listed twice"))?;
            }
            for slot in group.slots.iter().flat_map(|range| range.slots()) {
                let taken = std::mem::replace(&mut owned[usize::from(slot)], true);
                require(!taken, || format!("slot {slot} has two owners"))?;
            }
        }
        Ok(())
    }
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), InvalidTopology> {
    if holds { Ok(()) } else { Err(InvalidTopology(otherwise())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_groups() -> Topology {
        let groups = SlotRange::split_evenly(2).into_iter().zip(1..).map(|(range, id)| Group {
            slots: vec![range],
            ..Group::new(id, format!("g{id}"), format!("host:{id}"))
        });
        Topology { groups: groups.collect(), ..Topology::default() }
    }

    fn with_second_group(change: fn(&mut Group)) -> Topology {
        let mut topology = two_groups();
        change(&mut topology.groups[1]);
        topology
    }

    #[test]
    fn validation_names_what_is_wrong() {
        let fault = |change| with_second_group(change).validate().unwrap_err().to_string();
        assert_eq!(two_groups().validate(), Ok(()));
        assert!(fault(|group| group.name = "g1".into()).contains("already exists"));
        assert!(fault(|group| group.name = "a b".into()).contains("not a group name"));
        assert!(fault(|group| group.replicas.push("host:1".into())).contains("listed twice"));
        assert!(fault(|group| group.slots.extend(SlotRange::new(5, 5))).contains("slot 5"));
        assert!(fault(|group| group.weight = f64::NAN).contains("weight"));
    }

    #[test]
    fn only_owners_and_primaries_make_the_layout() {
        assert!(two_groups().same_layout(&with_second_group(|group| group.weight = 2.0)));
        assert!(!two_groups().same_layout(&with_second_group(|group| group.primary = "other:1".into())));
        assert!(!two_groups().same_layout(&with_second_group(|group| group.slots.clear())));
    }
}
