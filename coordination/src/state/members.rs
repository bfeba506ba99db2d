//! The proxies that lock slots for each other's transactions.
//!
//! A member that is cut off from the dashboard stays one, since it still serves. One that stops answering the others is
//! *excluded*: fenced on every group. It can join again, as a new member that knows no lock.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use slotway_topology::Proxy;
use slotway_topology::api::{MemberReport, Members};

use super::State;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// The epoch at which each member joined, by id.
    pub joined: BTreeMap<String, u64>,
    /// For each excluded proxy, the groups that have yet to be seen without its users. It is not let back in there.
    pub unfenced: BTreeMap<String, BTreeSet<u16>>,
}

impl State {
    /// What the proxies are told.
    pub fn members(&self) -> Members {
        let mut members = Members::default();
        members.joined = self.membership.joined.clone();
        members.unfenced_groups = self.membership.unfenced.values().flatten().copied().collect();
        members.is_atomic = self.proxies_without_locks().next().is_none();
        members
    }

    /// The live proxies that would let their clients see half of a transaction.
    pub fn proxies_without_locks(&self) -> impl Iterator<Item = &Proxy> {
        self.topology
            .proxies
            .iter()
            .filter(|it| self.registrations.get(&it.id).is_some_and(|it| !it.knows_locks))
    }

    /// Whether [`Self::join`] would make a proxy a member. The first has nobody to listen to.
    pub fn may_join(&self, proxy_id: &str, is_listening: bool) -> bool {
        let joined = &self.membership.joined;
        self.registrations.get(proxy_id).is_some_and(|it| it.knows_locks)
            && !joined.contains_key(proxy_id)
            && (is_listening || joined.is_empty())
    }

    /// Makes a proxy a member if it [may](Self::may_join) be one. A commit must not make two.
    pub fn join(&mut self, proxy_id: &str, is_listening: bool) {
        if self.may_join(proxy_id, is_listening) {
            self.membership.joined.insert(proxy_id.to_owned(), self.topology.epoch + 1);
        }
    }

    /// The ids of the members to exclude on the `report` of another. One that is fenced on some group may be unable to
    /// finish a transaction, and cannot be told to give it up.
    pub fn accused(&self, accuser_id: &str, report: &MemberReport) -> Vec<String> {
        let joined = &self.membership.joined;
        let is_accused = |(id, since): &(&String, &u64)| {
            report.silent.contains(since) || (report.stuck.contains(since) && self.fences.contains_key(*id))
        };
        let accused = joined.iter().filter(is_accused).filter(|_| joined.contains_key(accuser_id));
        accused.map(|(id, _)| id.clone()).collect()
    }

    pub fn exclude(&mut self, proxy_id: &str) {
        let groups = Vec::from_iter(self.topology.groups.iter().map(|group| group.id));
        self.membership.joined.remove(proxy_id);
        self.fence(proxy_id, self.topology.epoch + 1, &groups);
        self.membership.unfenced.insert(proxy_id.to_owned(), groups.into_iter().collect());
    }

    /// Gives a rebuilt state the members that are certain, since they have gone on with their transactions.
    /// Any other of the proxies that are `admitted` on a server may take itself for one, and is excluded.
    pub(crate) fn carry_members_over(&mut self, joined: BTreeMap<String, u64>, admitted: &[&String]) {
        self.membership.joined = joined;
        self.tidy_members();
        for &id in admitted {
            let may_lock = self.registrations.get(id).is_none_or(|it| it.knows_locks);
            if may_lock && !self.membership.joined.contains_key(id) {
                self.exclude(id);
            }
        }
    }

    /// Notes that a group's primary has been seen without the users of an excluded proxy.
    pub fn confirm_exclusion(&mut self, proxy_id: &str, group: u16) {
        self.membership.unfenced.get_mut(proxy_id).map(|groups| groups.remove(&group));
    }

    /// A proxy gives up its registration only when it has no locks, and loses it only when it has no connections.
    pub(super) fn tidy_members(&mut self) {
        let Membership { joined, unfenced } = &mut self.membership;
        joined.retain(|id, _| self.registrations.contains_key(id));
        unfenced.retain(|_, groups| {
            groups.retain(|&id| self.topology.groups.iter().any(|group| group.id == id));
            !groups.is_empty()
        });
    }
}
