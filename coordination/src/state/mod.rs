//! The stored state, and the changes to it that need nothing else.

mod backups;
mod failovers;
mod freezes;
mod jobs;
mod members;
mod proxies;
mod stamps;
mod zones;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use slotway_topology::policy::Policy;
use slotway_topology::{Group, SlotSet, Topology};

pub use backups::{Backups, UnfinishedRestore};
pub use freezes::{Claim, Fence, Owner};
pub use members::Membership;
pub use proxies::Registration;
pub use stamps::Issued;

use crate::Refusal;
use crate::failover::{Ownership, ProbeResult, Record, ownership};
use crate::job::JobRecord;

/// Everything that is stored, apart from scripts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub topology: Topology,
    /// Every proxy that has users on the servers, by id. The live ones are in the topology too.
    pub registrations: BTreeMap<String, Registration>,
    /// Rises with each CONFIG SET, even one that repeats the stored values, so that servers get them anew.
    pub settings_serial: u64,
    /// The address of the proxy that the cluster's name stands for on the Sentinel port.
    #[serde(default)]
    pub front_proxy: Option<String>,
    /// Who placed each of the topology's freezes, by the freeze's id.
    pub claims: BTreeMap<u64, Claim>,
    /// The registered proxies that some groups do not admit, by id.
    pub fences: BTreeMap<String, Fence>,
    /// Where each group stands with its roles, by id.
    pub records: BTreeMap<u16, Record>,
    /// The unfinished jobs and the latest that are over, oldest first.
    pub jobs: Vec<JobRecord>,
    /// The export that is unfinished. It changes no key of the cluster, so it is in no other job's way. Release 0.1.0
    /// could not read it among `jobs`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<JobRecord>,
    pub last_job_id: u64,
    /// The slots that no job may move.
    #[serde(default, skip_serializing_if = "SlotSet::is_empty")]
    pub pins: SlotSet,
    #[serde(default)]
    pub policy: Policy,
    #[serde(default)]
    pub issued: Issued,
    #[serde(default)]
    pub departures: Vec<Departure>,
    #[serde(default)]
    pub membership: Membership,
    #[serde(default)]
    pub backups: Backups,
}

/// Servers that have left the cluster, and are being made ordinary ones again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Departure {
    pub servers: Vec<String>,
    /// Their group and its record, as those were.
    pub group: Group,
    pub record: Record,
    /// Whether the replicas go on following the primary.
    pub keeps_replicas: bool,
}

impl State {
    /// Gives servers new addresses.
    pub fn readdress(&mut self, moved: impl Fn(&String) -> String) {
        for group in &mut self.topology.groups {
            for address in std::iter::once(&mut group.primary).chain(&mut group.replicas) {
                *address = moved(address);
            }
        }
        self.records.values_mut().for_each(|record| record.readdress(&moved));
    }

    /// Refuses what would change a role or a key in a group that is in maintenance.
    pub fn require_no_maintenance(&self, group: &Group) -> Result<(), Refusal> {
        if self.record(group.id).is_in_maintenance() {
            let name = &group.name;
            return Err(Refusal::Conflict(format!(
                "group {name} is in maintenance: run `slotway maintenance {name} off` first"
            )));
        }
        Ok(())
    }

    /// Whose data the server holds that is listed under `address`, if it is listed.
    pub fn ownership(&self, address: &str, seen: &ProbeResult) -> Option<Ownership> {
        Some(self.ownership_in(self.topology.group_of_server(address)?, address, seen))
    }

    /// [`Self::ownership`], given the group that lists the address.
    pub fn ownership_in(&self, group: &Group, address: &str, seen: &ProbeResult) -> Ownership {
        let default = Record::default();
        ownership(
            &self.topology.cluster_id,
            group,
            self.records.get(&group.id).unwrap_or(&default),
            address,
            seen,
        )
    }

    /// A group that was just added has the default record.
    pub fn record(&self, group: u16) -> Record {
        self.records.get(&group).cloned().unwrap_or_default()
    }

    pub fn group_by_id(&self, id: u16) -> Option<&Group> {
        let groups = &self.topology.groups;
        groups.binary_search_by_key(&id, |group| group.id).ok().map(|position| &groups[position])
    }

    /// Ends a commit that has changed `before` into this: drops what the change leaves behind, and raises the epoch
    /// and the layout version, which rise nowhere else. `issuer` names the leader's term.
    pub fn finish_change(&mut self, before: &Self, issuer: &str) -> Result<(), Refusal> {
        self.fences.retain(|proxy_id, _| self.registrations.contains_key(proxy_id));
        self.tidy_members();
        self.tidy_failovers();
        self.tidy_policy(before);
        self.advance_epoch(before, issuer);
        if self.topology != before.topology {
            self.topology.validate().map_err(|fault| Refusal::Invalid(fault.to_string()))?;
            self.topology.layout_version += u64::from(!self.topology.same_layout(&before.topology));
        }
        Ok(())
    }
}
