//! Which zone each server is in, and what each user may take of a proxy.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Group;

/// As long as a label's value in Kubernetes may be.
const MAX_ZONE_BYTES: usize = 63;

/// It goes to the proxies beside the [topology](crate::Topology), and only when it has changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Policy {
    /// The epoch of its latest change.
    pub epoch: u64,
    /// By the server's address, which need not be in a group yet.
    pub zones: BTreeMap<String, String>,
    /// By the user's name, which need not exist yet.
    pub limits: BTreeMap<String, Limits>,
}

/// What one user may take of each proxy. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Limits {
    pub connections: u64,
    pub requests_per_second: u64,
    /// Of requests and replies together.
    pub bytes_per_second: u64,
    /// What may wait in the buffers of its connections.
    pub memory_bytes: u64,
}

/// Says what is wrong with the name of a zone, if anything is.
pub fn check_zone(zone: &str) -> Result<(), String> {
    let is_plain = zone.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    match is_plain && (1..=MAX_ZONE_BYTES).contains(&zone.len()) {
        true => Ok(()),
        false => {
            Err(format!("{zone:?} is not a zone: use 1 to {MAX_ZONE_BYTES} letters, digits, -, _ and ."))
        }
    }
}

impl Limits {
    /// A connection that holds less is not counted toward `memory_bytes`, so a lower limit could not be kept.
    pub const MIN_MEMORY_BYTES: u64 = 1 << 20;

    /// Says what is wrong with them, if anything is.
    pub fn check(&self) -> Result<(), String> {
        match self.memory_bytes {
            1..Self::MIN_MEMORY_BYTES => Err("a limit on memory is at least 1mb, or 0 for none".into()),
            _ => Ok(()),
        }
    }
}

impl Policy {
    pub fn zone(&self, address: &str) -> Option<&str> {
        self.zones.get(address).map(String::as_str)
    }

    /// Whether both servers are known to be in one zone.
    pub fn share_zone(&self, one: &str, other: &str) -> bool {
        self.zone(one).is_some_and(|zone| self.zone(other) == Some(zone))
    }

    /// Exchanges replicas between groups for as long as that leaves fewer servers in a zone with another of their group.
    pub fn spread_replicas(&self, groups: &mut [Group]) {
        let neighbours = |group: &Group, address: &str, except: &str| {
            group.servers().filter(|other| *other != except && self.share_zone(address, other)).count()
        };
        let places =
            groups.iter().enumerate().flat_map(|(at, it)| (0..it.replicas.len()).map(move |to| (at, to)));
        let places = Vec::from_iter(places);
        let better = |groups: &[Group]| {
            let crowded = places.iter().filter(|(at, to)| {
                let own = &groups[*at].replicas[*to];
                neighbours(&groups[*at], own, own) > 0
            });
            let mut pairs = crowded.flat_map(|one| places.iter().map(move |other| (*one, *other)));
            pairs.find(|&((one, at), (other, to))| {
                let (ours, theirs) = (&groups[one].replicas[at], &groups[other].replicas[to]);
                let crowding = |here, there| {
                    neighbours(&groups[one], here, ours) + neighbours(&groups[other], there, theirs)
                };
                one != other && crowding(theirs, ours) < crowding(ours, theirs)
            })
        };
        while let Some(((one, at), (other, to))) = better(groups) {
            let [one, other] = groups.get_disjoint_mut([one, other]).expect("they differ");
            std::mem::swap(&mut one.replicas[at], &mut other.replicas[to]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_end_up_in_zones_of_their_own() {
        let addresses = ["a1 a2 a3", "b1 b2 c2", "c1 c3 b3"]
            .map(|line| Vec::from_iter(line.split(' ').map(String::from)));
        let zones = addresses.iter().flatten().map(|it| (it.clone(), it[..1].to_owned())).collect();
        let policy = Policy { zones, ..Policy::default() };
        let mut groups = addresses
            .map(|it| Group { replicas: it[1..].to_vec(), ..Group::new(0, "g".into(), it[0].clone()) });
        policy.spread_replicas(&mut groups);
        for group in &groups {
            let mut zones = Vec::from_iter(group.servers().filter_map(|it| policy.zone(it)));
            zones.sort_unstable();
            assert_eq!(zones, ["a", "b", "c"], "{groups:?}");
        }
    }
}
