//! The difference between two topologies, which is all that a proxy needs if it has the first.
//!
//! An epoch does not prove which topology a proxy has: a store may have been restored, and a proxy of another version may
//! not know every field. So both ends are named by a digest, and the proxy checks what it has built.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::users::User;
use crate::{Blob, Group, Proxy, Topology};

/// Turns one topology into another.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TopologyChange {
    /// The [digest](Topology::digest) of the result.
    pub digest: String,
    /// The result, with no groups, proxies or users.
    pub rest: Topology,
    /// By id.
    pub groups: ListChange<Group, u16>,
    /// By id.
    pub proxies: ListChange<Proxy, String>,
    /// By name.
    pub users: ListChange<User, Blob>,
}

/// What differs in a list that is in order of its items' keys.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ChangeOf{T}List")]
#[non_exhaustive]
pub struct ListChange<T, K> {
    /// The items that are new or have changed.
    pub set: Vec<T>,
    pub removed: Vec<K>,
}

/// A change was applied to another topology than it was made for, or was damaged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its change does not give the topology that it should")]
#[non_exhaustive]
pub struct ChangeMismatch;

impl Topology {
    /// SHA-256 of its JSON, in hexadecimal.
    pub fn digest(&self) -> String {
        let json = serde_json::to_vec(self).expect("a topology is valid JSON");
        Sha256::digest(json).iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl TopologyChange {
    /// `digest` is that of `new`.
    pub fn between(old: &Topology, new: &Topology, digest: String) -> Self {
        Self {
            digest,
            rest: Topology { groups: Vec::new(), proxies: Vec::new(), users: Vec::new(), ..new.clone() },
            groups: ListChange::between(&old.groups, &new.groups, |group| &group.id),
            proxies: ListChange::between(&old.proxies, &new.proxies, |proxy| &proxy.id),
            users: ListChange::between(&old.users, &new.users, |user| &user.name),
        }
    }

    /// The very topology that the change was made from, or an error.
    pub fn apply(self, old: &Topology) -> Result<Topology, ChangeMismatch> {
        let new = Topology {
            groups: self.groups.apply(&old.groups, |group| &group.id),
            proxies: self.proxies.apply(&old.proxies, |proxy| &proxy.id),
            users: self.users.apply(&old.users, |user| &user.name),
            ..self.rest
        };
        if new.digest() == self.digest { Ok(new) } else { Err(ChangeMismatch) }
    }
}

impl<T: Clone + PartialEq, K: Clone + Ord> ListChange<T, K> {
    fn between(old: &[T], new: &[T], key: fn(&T) -> &K) -> Self {
        let mut old: BTreeMap<_, _> = old.iter().map(|item| (key(item), item)).collect();
        let set = new.iter().filter(|item| old.remove(key(item)) != Some(*item)).cloned().collect();
        Self { set, removed: old.into_keys().cloned().collect() }
    }

    fn apply(&self, old: &[T], key: fn(&T) -> &K) -> Vec<T> {
        let mut items: BTreeMap<_, _> = old.iter().map(|item| (key(item), item)).collect();
        items.extend(self.set.iter().map(|item| (key(item), item)));
        for removed in &self.removed {
            items.remove(removed);
        }
        items.into_values().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;

    /// Few keys and values, so that two topologies have much in common.
    fn topologies() -> impl Strategy<Value = Topology> {
        let list = || btree_map(0..6u16, 0..2u64, 0..6);
        (0..3u64, list(), list(), list()).prop_map(|(epoch, groups, proxies, users)| {
            let group =
                |(id, failovers)| Group { failovers, ..Group::new(id, format!("g{id}"), "h:1".into()) };
            let proxy = |(id, port): (u16, u64)| Proxy {
                id: id.to_string(),
                address: format!("h:{port}"),
                cluster_address: None,
                is_leaving: false,
            };
            let user = |(id, revision): (u16, u64)| User {
                name: Blob(vec![0xf0, id as u8]),
                id: id.into(),
                revision,
                rules: Vec::new(),
                password_hashes: Vec::new(),
                runs_scripts: false,
            };
            Topology {
                epoch,
                groups: groups.into_iter().map(group).collect(),
                proxies: proxies.into_iter().map(proxy).collect(),
                users: users.into_iter().map(user).collect(),
                ..Topology::default()
            }
        })
    }

    proptest! {
        #[test]
        fn a_change_gives_its_topology_or_an_error(old in topologies(), new in topologies(), other in topologies()) {
            let json = serde_json::to_string(&TopologyChange::between(&old, &new, new.digest())).unwrap();
            let change: TopologyChange = serde_json::from_str(&json).unwrap();
            prop_assert!(change.groups.set.iter().all(|group| !old.groups.contains(group)));
            prop_assert_eq!(change.clone().apply(&old), Ok(new.clone()));
            prop_assert!(change.apply(&other).ok().is_none_or(|built| built == new));
        }
    }
}
