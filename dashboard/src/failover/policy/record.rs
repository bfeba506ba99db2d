//! What is stored about a group's roles, beyond the topology.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use slotway_topology::Group;

use super::{Role, Sighting};

/// Where a group stands.
///
/// With `replicated` durability the record keeps this invariant: an acknowledged write is at or below
/// `floor`, or was acknowledged by `copies` of the `members` and `departed`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub phase: Phase,
    /// The process that is cleared to be the primary. Empty until a new group's primary has been seen.
    pub run_id: String,
    /// That process's replication id. Offsets mean something only within one history.
    pub history: String,
    /// The primary's offset when it took over.
    pub floor: u64,
    /// An offset at which the primary held keys, unless it is empty.
    pub data_offset: Option<u64>,
    /// The replicas that may replicate the primary, by address. No other has a user to do it with.
    pub members: BTreeMap<String, Member>,
    /// Former members, whose acknowledgements are not yet known to be covered by the present ones.
    pub departed: BTreeSet<String>,
    /// A replica that is to be given away, and so overwritten. It loses its user, but stays a member until the
    /// others have all that it acknowledged: the primary may die meanwhile.
    #[serde(default)]
    pub leaving: Option<String>,
    /// Trails the group's required copies until the writes acknowledged under a lower number have spread.
    pub copies: u8,
    /// Why the latest planned failover was rolled back.
    pub setback: Option<String>,
    /// Counts the planned failovers that succeeded.
    pub switchovers: u64,
    /// Whether `min-replicas-to-write` is the dashboard's to set, rather than the servers' own.
    pub limits_writes: bool,
}

/// One run of a replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub run_id: String,
    /// Its own history when it was enrolled. While it still has that one, it has received nothing.
    pub joined_with: String,
    /// Whether it has synced with this primary, and has not been out of touch for long since.
    pub in_sync: bool,
}

/// The steps of a failover. Each is stored before it is taken.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub(crate) enum Phase {
    /// The cleared run is the primary, and members follow it.
    #[default]
    Serving,
    /// The primary has failed and nothing can safely take its place. No role changes.
    Down { obstacle: String },
    /// The primary has failed. Members are parked, so that their offsets are final and the old primary,
    /// wherever it is, can get no more acknowledgements.
    Sealing,
    /// Planned. Clients carry on while `to` gets close to the primary.
    CatchingUp { to: String },
    /// Planned. The group's slots are held, so `to` can get all that was written.
    Draining { to: String },
    /// The old primary is parked and this run of `to` made a primary. No proxy writes to it yet, so the step
    /// can still be given up.
    Promoting { to: String, run_id: String, planned: bool },
    /// The topology names the primary for good. The slots stay held until it leads, and proxies and replicas
    /// have found it.
    Settling,
}

impl Phase {
    /// Whether the group has no working primary.
    pub(crate) fn is_down(&self) -> bool {
        matches!(self, Self::Down { .. } | Self::Sealing | Self::Promoting { planned: false, .. })
    }

    /// Whether a failover is under way.
    pub(crate) fn is_changing(&self) -> bool {
        !matches!(self, Self::Serving | Self::Down { .. })
    }

    /// Whether the group's slots must be held.
    pub(crate) fn holds_slots(&self) -> bool {
        matches!(self, Self::Draining { .. } | Self::Promoting { planned: true, .. } | Self::Settling)
    }
}

impl Record {
    /// Clears a run to be the primary. Replicas must be enrolled anew, and its data replaces theirs.
    pub(crate) fn begin_reign(&mut self, primary: &Sighting) {
        *self = Self {
            run_id: primary.run_id.clone(),
            history: primary.history.clone(),
            floor: primary.offset,
            data_offset: (primary.keys > 0).then_some(primary.offset),
            copies: self.copies,
            switchovers: self.switchovers,
            limits_writes: self.limits_writes,
            ..Self::default()
        };
    }

    /// Makes `to` the primary whatever it holds, on an operator's word.
    pub(crate) fn accept_loss(&mut self, group: &mut Group, to: &str, seen: &Sighting) {
        if to == group.primary {
            self.begin_reign(seen);
            group.failovers += 1;
        } else {
            self.phase = Phase::Promoting { to: to.to_owned(), run_id: seen.run_id.clone(), planned: false };
        }
        group.down = self.phase.is_down();
    }

    /// Whether a server at the primary's address is the cleared run, with data that nothing has overwritten.
    pub(crate) fn clears(&self, seen: &Sighting) -> bool {
        seen.run_id == self.run_id && (seen.role == Role::Primary || seen.history == self.history)
    }

    /// The member at `address`, if `seen` is that very run.
    pub(crate) fn member(&self, address: &str, seen: &Sighting) -> Option<&Member> {
        self.members.get(address).filter(|member| member.run_id == seen.run_id)
    }

    /// The runs that have a user for replicating. The primary's is ready for when it steps down.
    pub(crate) fn replicating_runs(&self) -> impl Iterator<Item = &String> {
        let staying = self.members.iter().filter(|(address, _)| !self.is_leaving(address));
        let members = staying.map(|(_, member)| &member.run_id);
        members.chain((!self.members.is_empty()).then_some(&self.run_id))
    }

    pub(crate) fn is_leaving(&self, address: &str) -> bool {
        self.leaving.as_deref() == Some(address)
    }

    /// The [leaving](Self::leaving) replica, once the group can do without what it holds.
    pub(crate) fn dispensable(&self) -> Option<&String> {
        self.leaving.as_ref().filter(|it| !self.members.contains_key(*it) && !self.departed.contains(*it))
    }

    /// On how many replicas every acknowledged write can be relied on to be. Zero for `async`.
    pub(crate) fn assured_copies(&self, group: &Group) -> usize {
        self.copies.max(1).min(group.required_copies()).into()
    }

    /// How many of the group's replicas are in sync.
    pub(crate) fn replicas_in_sync(&self, group: &Group) -> usize {
        group
            .replicas
            .iter()
            .filter_map(|address| self.members.get(address))
            .filter(|member| member.in_sync)
            .count()
    }
}
