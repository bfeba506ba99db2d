//! What choosing one copy of a group's data costs the others.

use slotway_topology::api::Loss;

use super::{ProbeResult, Waiver};
use crate::consent::Consent;

/// What the server at `address` loses by becoming a replica of `primary`, unless it is provably a spare copy.
pub fn loss(cluster_id: &str, address: &str, seen: &ProbeResult, primary: &ProbeResult) -> Option<Loss> {
    let loss = || Loss { server: address.to_owned(), whose: seen.stamp.owner(cluster_id), keys: seen.keys };
    (seen.keys > 0 && !primary.has_all_of(seen)).then(loss)
}

impl Consent {
    /// What lets `server`, which was just `seen`, be overwritten with the data of `primary`: either all that it
    /// holds is there too, or it holds no more keys than were agreed to.
    pub fn waiver(&self, server: &str, seen: &ProbeResult, primary: &ProbeResult) -> Waiver {
        Waiver::of(seen, if primary.has_all_of(seen) { u64::MAX } else { self.keys_on(server) })
    }
}
