//! What follows from the zones of servers and proxies.

use super::State;
use crate::failover::ZoneRank;

impl State {
    /// How good a place the server at `address` is for the primary that follows the one at `leaving`.
    pub fn zone_rank(&self, leaving: &str, address: &str) -> ZoneRank {
        let Some(zone) = self.policy.zone(address) else { return ZoneRank::default() };
        let mut proxies = self.topology.proxies.iter().filter_map(|it| self.registrations.get(&it.id));
        let primaries = self.topology.groups.iter().filter(|it| self.policy.zone(&it.primary) == Some(zone));
        ZoneRank {
            is_being_left: self.policy.share_zone(leaving, address),
            lacks_proxy: !proxies.any(|proxy| proxy.zone.as_deref() == Some(zone)),
            primaries: primaries.count(),
        }
    }

    /// Forgets the zones of servers that have left, and dates a policy that has changed.
    pub(super) fn tidy_policy(&mut self, before: &Self) {
        if !self.policy.zones.is_empty() {
            let listed = std::collections::HashSet::<_>::from_iter(self.topology.servers());
            for gone in before.topology.servers().filter(|address| !listed.contains(address)) {
                self.policy.zones.remove(gone);
            }
        }
        if self.policy != before.policy {
            self.policy.epoch = self.topology.epoch + 1;
        }
    }
}
