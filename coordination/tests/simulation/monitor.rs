//! A model of the task that probes one address and reconciles the server there, around the real `ownership` and
//! `orders`.

use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::failover::{
    Access, Orders, Ownership, Phase, ProbeResult, Role, orders, ownership,
};
use slotway_coordination::stamp::Stamp;

use super::leader::Standing;
use super::network::address;
use super::store::{CLUSTER_ID, GROUP_ID};
use super::world::{DASHBOARD, PROXIES, Safeguard, World};

const CALL_TIMEOUT: Duration = Duration::from_millis(600);

/// What the latest probe of an address showed.
pub(super) struct Probe {
    /// Which server answered. Only the checker may know that.
    pub server: usize,
    pub seen: Arc<ProbeResult>,
    pub ownership: Ownership,
}

/// Orders on their way to a server. They may arrive long after the dashboard that sent them has changed its
/// mind or died, but not after the next probe of that address.
pub(super) struct Delivery {
    server: usize,
    run: Option<u64>,
    orders: Orders,
    is_quarantined: bool,
    stamp: Option<Stamp>,
    pub proxies: [bool; PROXIES],
    replicas: Vec<String>,
}

impl Probe {
    pub(super) fn is_quarantined(&self) -> bool {
        matches!(self.ownership, Ownership::Quarantined(_))
    }
}

impl World<'_> {
    pub(super) fn run_monitor(&mut self, place: usize) {
        let server = self.names.resolve(DASHBOARD, place);
        let is_alive = self.is_alive_to(DASHBOARD, place);
        if is_alive.is_some() && self.random.u8(..4) > 0 {
            match self.deliveries[place].take() {
                // The monitor may have given up on it, and closes its connection before probing again.
                Some(_) if self.random.u8(..8) == 0 => {}
                Some(delivery) if self.network.connects(DASHBOARD, delivery.server) => self.deliver(delivery),
                _ => {}
            }
        }
        let Some(leader) = self.leader.as_mut().filter(|_| !self.network.paused[DASHBOARD]) else { return };
        if is_alive != Some(true) {
            leader.probes[place]
                .take_if(|it| is_alive.is_some() || self.now - it.seen.asked_at > CALL_TIMEOUT);
            return;
        }
        if self.deliveries[place].is_some() {
            return;
        }
        let (name, store) = (address(place), &self.store);
        let seen = Arc::new(self.servers[server].probe_result(self.now, self.persistence));
        let mut verdict = Ownership::Own;
        if self.setup.has(Safeguard::StampCheck) {
            verdict = ownership(CLUSTER_ID, store.group(), store.record(), &name, &seen);
            if seen.stamp.stamp().is_some_and(|stamp| store.state.is_behind(stamp)) {
                leader.standing = Standing::Behind;
            }
        }
        leader.probes[place] = Some(Probe { server, seen, ownership: verdict });
        self.deliveries[place] = self.reconcile(place, &name);
    }

    /// What to do to the server that was just probed.
    fn reconcile(&self, place: usize, name: &str) -> Option<Delivery> {
        let leader = self.leader.as_ref().filter(|leader| leader.standing == Standing::Current)?;
        let (probe, state) = (leader.probes[place].as_ref()?, &self.store.state);
        let (group, record, seen) = (self.store.group(), self.store.record(), &*probe.seen);
        let is_working = matches!(record.phase, Phase::Serving | Phase::Settling | Phase::CatchingUp { .. });
        let is_leading = name == group.primary && record.clears(seen) && seen.role == Role::Primary;
        let is_stamped = seen.stamp.stamp().is_some_and(|stamp| state.is_current(group, stamp));
        Some(Delivery {
            server: probe.server,
            run: self.servers[probe.server].run,
            orders: orders(
                group,
                record,
                name,
                (seen, &probe.ownership),
                leader.probe_result(&group.primary),
            ),
            is_quarantined: probe.is_quarantined(),
            stamp: if is_working && is_leading && !is_stamped { state.stamp(group) } else { None },
            proxies: self.store.fences.map(|fence| fence.is_none()),
            replicas: record.replicating_runs().cloned().collect(),
        })
    }

    fn deliver(&mut self, delivery: Delivery) {
        let Delivery { server, run, orders, is_quarantined, stamp, proxies, replicas } = delivery;
        let name = self.new_name();
        let server = &mut self.servers[server];
        let (keeps, adds) = (orders.access != Access::Shut, orders.access == Access::Open);
        if server.run != run {
            return;
        }
        if is_quarantined {
            server.users.proxies = server.users.proxies.map(|admits| admits && keeps);
            return;
        }
        server.users.proxies =
            std::array::from_fn(|proxy| proxies[proxy] && keeps && (server.admits(proxy) || adds));
        server.users.group = GROUP_ID;
        server.users.replicas.retain(|user| keeps && replicas.contains(user));
        server.users.replicas.extend(replicas.into_iter().filter(|_| adds));
        if let Some(stamp) = stamp.filter(|_| server.role == Role::Primary) {
            server.data.write_stamp(stamp);
        }
        if let Some(role) = orders.role {
            server.login = if matches!(role, Role::Following(_)) { run } else { server.login };
            let is_saved = server.rewritten.is_some() && role != server.role && role != Role::Parked;
            server.take_role(role, name);
            if is_saved && self.setup.has(Safeguard::SavingUsersAsOff) {
                server.rewrite(false);
            }
        }
        if server.has_saved_users() && self.setup.has(Safeguard::SavingUsersAsOff) {
            server.rewrite(false);
            self.statistics.fences_restored += 1;
        }
    }
}
