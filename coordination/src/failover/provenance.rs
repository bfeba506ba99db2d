//! Where a group's data comes from, and which copies of it may be overwritten.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use slotway_topology::api::Loss;

use super::ProbeResult;
use crate::consent::Consent;

/// What is stored about the origin of a group's data. Unlike the rest of its record, it outlasts a primary.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    /// A stamp from before this epoch belongs to a removed group that had the same id.
    pub created_epoch: u64,
    /// The servers that cannot come back with this group's data and no stamp. The others may still have files
    /// from before the group had one: it was adopted, or made by Slotway 0.1.0.
    pub stamped: BTreeSet<String>,
    /// The replication history of the primary before this one.
    pub former_history: String,
    /// The servers whose data may be replaced or served whatever its stamp says, by address.
    pub waivers: BTreeMap<String, Waiver>,
    /// The servers that may have much that the primary lacks, by address. Each is listed until it has synced.
    pub unproven: BTreeMap<String, Unproven>,
}

/// Covers the data that one process held when an operator gave it up, or another group gave it away as a spare.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiver {
    pub run_id: String,
    pub history: String,
    pub max_keys: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Unproven {
    /// An operator chose another copy. Whatever this one holds takes a waiver.
    PassedOver,
    /// It was the primary, and failed. That costs its last writes, as the durability mode says. But if it comes
    /// back from a file with far more than its successor had, somebody has probably put a backup there.
    Replaced { run_id: String, successor_keys: u64 },
    /// It did not answer when the primary came back from a file, with this many lasting keys. That file was taken
    /// to be the latest, which it was not if this server has notably more.
    Unheard { primary_keys: u64 },
}

impl Provenance {
    /// Notes a server that was `seen` fit to join. Without keys it has nothing to lose, whatever its stamp says.
    pub fn admit(&mut self, address: &str, seen: &ProbeResult) {
        if seen.keys == 0 {
            self.stamped.insert(address.to_owned());
            self.waivers.insert(address.to_owned(), Waiver::of(seen, 0));
        }
    }

    /// Lets the server be overwritten only as far as `waiver` covers it.
    pub fn give_up(&mut self, address: &str, waiver: Waiver) {
        self.unproven.insert(address.to_owned(), Unproven::PassedOver);
        self.waivers.insert(address.to_owned(), waiver);
    }
}

impl Waiver {
    /// For what `seen` holds now, as long as that is no more than `max_keys`.
    pub fn of(seen: &ProbeResult, max_keys: u64) -> Self {
        Self { run_id: seen.run_id.clone(), history: seen.history.clone(), max_keys }
    }

    /// What lets `server`, which was just `seen`, be overwritten with the data of `primary`: either all that it
    /// holds is there too, or it holds no more keys than were agreed to.
    pub fn agreed(consent: &Consent, server: &str, seen: &ProbeResult, primary: &ProbeResult) -> Self {
        Self::of(seen, if primary.has_all_of(seen) { u64::MAX } else { consent.keys_on(server) })
    }

    pub(super) fn covers(&self, seen: &ProbeResult) -> bool {
        seen.run_id == self.run_id && seen.position(&self.history).is_some() && seen.keys <= self.max_keys
    }
}

/// What the server at `address` loses by becoming a replica of `primary`, unless it is provably a spare copy.
pub fn loss(cluster_id: &str, address: &str, seen: &ProbeResult, primary: &ProbeResult) -> Option<Loss> {
    let loss = || Loss { server: address.to_owned(), whose: seen.stamp.owner(cluster_id), keys: seen.keys };
    (seen.keys > 0 && !primary.has_all_of(seen)).then(loss)
}
