//! What is stored about a group's roles, beyond the topology.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use slotway_topology::Group;

use super::provenance::{Provenance, Unproven, Waiver};
use super::{ProbeResult, Role};

/// Where a group stands.
///
/// With `replicated` durability the record keeps this invariant: an acknowledged write is at or below
/// `floor`, or was acknowledged by `copies` of the `members` and `departed`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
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
    #[serde(rename = "setback")]
    pub rollback_cause: Option<String>,
    /// Counts the planned failovers that succeeded.
    pub switchovers: u64,
    /// Whether `min-replicas-to-write` is the dashboard's to set, rather than the servers' own.
    pub limits_writes: bool,
    #[serde(default)]
    pub provenance: Provenance,
    /// Roughly how many keys without an expiry time the primary holds.
    #[serde(default)]
    pub lasting_keys: u64,
    /// What the group lacked after a restart, until an operator has taken note.
    #[serde(default)]
    pub shortfall: Option<Shortfall>,
    /// Since when an operator has had the group in maintenance, in which no server's role changes.
    #[serde(default)]
    pub maintenance_since_unix_ms: Option<u64>,
}

/// Keys with an expiry time are not counted, since they rightly vanish while a server is down.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shortfall {
    pub keys_before: u64,
    pub keys_after: u64,
}

/// One run of a replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub run_id: String,
    /// Its own history when it was enrolled. While it still has that one, it has received nothing.
    pub joined_with: String,
    /// Whether it has synced with this primary, and has not been out of touch for long since.
    pub in_sync: bool,
}

/// The steps of a failover. Each is stored before it is taken.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Phase {
    /// The cleared run is the primary, and members follow it.
    #[default]
    Serving,
    /// The primary has failed and nothing can safely take its place. No role changes.
    Down { obstacle: String },
    /// The primary has failed. Members are parked, so that their offsets are final and the old primary,
    /// wherever it is, can get no more acknowledgements.
    #[serde(rename = "sealing")]
    Detaching,
    /// Planned. Clients carry on while `to` gets close to the primary.
    CatchingUp { to: String },
    /// Planned. The group's slots are frozen, so `to` can get all that was written.
    Draining { to: String },
    /// The old primary is parked and this run of `to` made a primary. No proxy writes to it yet, so the step
    /// can still be given up.
    Promoting { to: String, run_id: String, planned: bool },
    /// The topology names the primary for good. The slots stay frozen until it leads, and proxies and replicas
    /// have found it.
    Settling,
}

impl Phase {
    /// Whether the group has no working primary.
    pub fn is_down(&self) -> bool {
        matches!(self, Self::Down { .. } | Self::Detaching | Self::Promoting { planned: false, .. })
    }

    /// Whether a failover is under way.
    pub fn is_changing(&self) -> bool {
        !matches!(self, Self::Serving | Self::Down { .. })
    }

    /// Whether the group's slots must be frozen.
    pub fn freezes_slots(&self) -> bool {
        matches!(self, Self::Draining { .. } | Self::Promoting { planned: true, .. } | Self::Settling)
    }
}

impl Record {
    /// Clears a run to be the primary. Replicas must be enrolled anew, and its data replaces theirs.
    pub fn begin_term(&mut self, primary: &ProbeResult) {
        let before = std::mem::take(self);
        *self = Self {
            run_id: primary.run_id.clone(),
            history: primary.history.clone(),
            floor: primary.offset,
            data_offset: (primary.keys > 0).then_some(primary.offset),
            lasting_keys: primary.lasting_keys,
            provenance: Provenance { former_history: before.history, ..before.provenance },
            copies: before.copies,
            switchovers: before.switchovers,
            limits_writes: before.limits_writes,
            shortfall: before.shortfall,
            maintenance_since_unix_ms: before.maintenance_since_unix_ms,
            ..Self::default()
        };
    }

    /// Makes `to` the primary whatever it holds, on an operator's word. Of the other servers' data, only what
    /// `waivers` cover may then be overwritten.
    pub fn accept_loss(
        &mut self,
        group: &mut Group,
        to: &str,
        seen: &ProbeResult,
        waivers: BTreeMap<String, Waiver>,
    ) {
        let others = group.servers().filter(|address| *address != to);
        self.provenance.unproven = others.map(|address| (address.clone(), Unproven::PassedOver)).collect();
        self.provenance.waivers = waivers;
        self.provenance.waivers.insert(to.to_owned(), Waiver::of(seen, u64::MAX));
        if to == group.primary {
            self.begin_term(seen);
            group.failovers += 1;
        } else {
            self.phase = Phase::Promoting { to: to.to_owned(), run_id: seen.run_id.clone(), planned: false };
        }
        group.down = self.phase.is_down();
    }

    /// Lets the run that was `seen` at `address` replicate the primary.
    pub fn enrol(&mut self, address: &str, seen: &ProbeResult, in_sync: bool) {
        let (run_id, joined_with) = (seen.run_id.clone(), seen.history.clone());
        self.members.insert(address.to_owned(), Member { run_id, joined_with, in_sync });
    }

    pub fn is_in_maintenance(&self) -> bool {
        self.maintenance_since_unix_ms.is_some()
    }

    /// Gives what is known of the servers to their new addresses.
    pub fn readdress(&mut self, moved: impl Fn(&String) -> String) {
        fn rekey<T>(map: &mut BTreeMap<String, T>, moved: impl Fn(&String) -> String) {
            *map = std::mem::take(map).into_iter().map(|(address, value)| (moved(&address), value)).collect();
        }
        rekey(&mut self.members, &moved);
        rekey(&mut self.provenance.waivers, &moved);
        rekey(&mut self.provenance.unproven, &moved);
        for addresses in [&mut self.departed, &mut self.provenance.stamped] {
            *addresses = addresses.iter().map(&moved).collect();
        }
        self.leaving = self.leaving.as_ref().map(moved);
    }

    /// Whether a server at the primary's address is the cleared run, with data that nothing has overwritten.
    pub fn clears(&self, seen: &ProbeResult) -> bool {
        seen.run_id == self.run_id && (seen.role == Role::Primary || seen.history == self.history)
    }

    /// The member at `address`, if `seen` is that very run.
    pub fn member(&self, address: &str, seen: &ProbeResult) -> Option<&Member> {
        self.members.get(address).filter(|member| member.run_id == seen.run_id)
    }

    /// The runs that have a user for replicating. The primary's is ready for when it steps down.
    pub fn replicating_runs(&self) -> impl Iterator<Item = &String> {
        let staying = self.members.iter().filter(|(address, _)| !self.is_leaving(address));
        let members = staying.map(|(_, member)| &member.run_id);
        members.chain((!self.members.is_empty()).then_some(&self.run_id))
    }

    pub fn is_leaving(&self, address: &str) -> bool {
        self.leaving.as_deref() == Some(address)
    }

    /// The [leaving](Self::leaving) replica, once the group can do without what it holds.
    pub fn dispensable(&self) -> Option<&String> {
        self.leaving.as_ref().filter(|it| !self.members.contains_key(*it) && !self.departed.contains(*it))
    }

    /// On how many replicas every acknowledged write can be relied on to be. Zero for `async`.
    pub fn assured_copies(&self, group: &Group) -> usize {
        self.copies.max(1).min(group.required_copies()).into()
    }

    /// How many of the group's replicas are in sync.
    pub fn replicas_in_sync(&self, group: &Group) -> usize {
        group
            .replicas
            .iter()
            .filter_map(|address| self.members.get(address))
            .filter(|member| member.in_sync)
            .count()
    }
}
