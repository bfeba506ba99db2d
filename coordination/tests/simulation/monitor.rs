//! The task that probes one address and reconciles the server there, around the real `ownership` and `orders`.

use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::failover::{
    Access, Orders, Ownership, Phase, ProbeResult, Role, orders, ownership,
};
use slotway_coordination::stamp::Stamp;

use crate::leader::{Freshness, Leader};
use crate::network::{address, group_of};
use crate::server::ProxySet;
use crate::setup::Bug;
use crate::store::{CLUSTER_ID, roles};
use crate::world::{World, ms};

pub const CALL_TIMEOUT: Duration = ms(600);

/// What the latest probe of an address showed.
pub struct Probe {
    /// Which server answered. Only the checker may know that.
    pub server: usize,
    pub seen: Arc<ProbeResult>,
    pub ownership: Ownership,
}

/// A probe whose orders have been carried out, and the proxies that they left admitted.
pub struct Pass {
    pub seen: Arc<ProbeResult>,
    pub admitted: ProxySet,
}

/// Orders on their way to a server. They may arrive long after the dashboard that sent them has changed its
/// mind, died or been deposed, but not after the next probe of that address.
pub struct Delivery {
    /// The sender's node and term.
    from: (usize, u64),
    server: usize,
    run: Option<u64>,
    seen: Arc<ProbeResult>,
    orders: Orders,
    is_quarantined: bool,
    stamp: Option<Stamp>,
    proxies: ProxySet,
    replicas: Vec<String>,
}

impl Probe {
    pub fn is_quarantined(&self) -> bool {
        matches!(self.ownership, Ownership::Quarantined(_))
    }
}

impl World<'_> {
    pub fn deliver_orders(&mut self) {
        for place in 0..self.deliveries.len() {
            let Some(Delivery { from: (node, term), server, .. }) = self.deliveries[place] else { continue };
            let successor =
                self.leader.as_ref().filter(|leader| leader.term != term).map(|leader| leader.node);
            let is_probed = self.is_alive_to(successor.unwrap_or(node), place).is_some();
            let can_arrive = self.network.connects(node, server);
            if (is_probed || can_arrive) && !self.one_in(4) {
                let delivery = self.deliveries[place].take().expect("it was just seen");
                // A monitor that has given up on it, or that of a later term, closes its connection before probing.
                if can_arrive && !self.one_in(8) {
                    self.deliver(place, delivery);
                }
            }
        }
    }

    pub fn run_monitor(&mut self, leader: &mut Leader, place: usize) {
        let (server, is_alive) =
            (self.names.resolve(leader.node, place), self.is_alive_to(leader.node, place));
        // A deposed leader can make no new connection, since it has to confirm its term for each.
        if is_alive != Some(true) || self.servers[server].latest_term > leader.term {
            leader.probes[place]
                .take_if(|it| is_alive.is_some() || self.now - it.seen.asked_at > CALL_TIMEOUT);
            return;
        }
        let is_elected = leader.term == self.elected_term;
        if is_elected && self.deliveries[place].is_some() {
            return;
        }
        let (name, (group, record)) = (address(place), roles(&leader.state, group_of(place)));
        let seen = Arc::new(self.servers[server].probe_result(self.now, self.persistence));
        let mut verdict = Ownership::Own;
        if !self.setup.has(Bug::NoStampCheck) {
            verdict = ownership(CLUSTER_ID, group, record, &name, &seen);
            if seen.stamp.stamp().is_some_and(|stamp| leader.state.is_behind(stamp)) {
                leader.freshness = Freshness::Behind;
            }
        }
        leader.probes[place] = Some(Probe { server, seen, ownership: verdict });
        if is_elected {
            self.servers[server].latest_term = leader.term;
            self.deliveries[place] = self.reconcile(leader, place, &name);
        }
    }

    /// What to do to the server that was just probed.
    fn reconcile(&self, leader: &Leader, place: usize, name: &str) -> Option<Delivery> {
        let probe = leader.probes[place].as_ref().filter(|_| leader.freshness == Freshness::Current)?;
        let (state, seen) = (&leader.state, &*probe.seen);
        let (group, record) = roles(state, group_of(place));
        let is_working = matches!(record.phase, Phase::Serving | Phase::Settling | Phase::CatchingUp { .. });
        let is_leading = name == group.primary && record.clears(seen) && seen.role == Role::Primary;
        let is_stamped = seen.stamp.stamp().is_some_and(|stamp| state.is_current(group, stamp));
        Some(Delivery {
            from: (leader.node, leader.term),
            server: probe.server,
            run: self.servers[probe.server].run,
            seen: probe.seen.clone(),
            orders: orders(
                group,
                record,
                name,
                (seen, &probe.ownership),
                leader.probe_result(&group.primary),
            ),
            is_quarantined: probe.is_quarantined(),
            stamp: if is_working && is_leading && !is_stamped { state.stamp(group) } else { None },
            proxies: ProxySet::of(state.registrations.keys().filter(|id| !state.is_fenced(id, group.id))),
            replicas: record.replicating_runs().cloned().collect(),
        })
    }

    fn deliver(&mut self, place: usize, delivery: Delivery) {
        let (number, (_, term), seen) = (delivery.server, delivery.from, delivery.seen.clone());
        if self.servers[number].run != delivery.run || self.servers[number].latest_term > term {
            return;
        }
        self.obey(group_of(place), delivery);
        let admitted = self.servers[number].users.proxies;
        for proxy in self.proxies.iter_mut().flatten().filter(|proxy| !admitted.contains(proxy.id)) {
            proxy.lose_connections_to(number);
        }
        if let Some(leader) = self.leader.as_mut().filter(|leader| leader.term == term) {
            leader.passes[place] = Some(Pass { seen, admitted });
        }
    }

    fn obey(&mut self, group: u16, delivery: Delivery) {
        let Delivery { server, run, orders, is_quarantined, stamp, proxies, replicas, .. } = delivery;
        let (name, turns_users_off) = (self.new_name(), !self.setup.has(Bug::SavedUsersStay));
        let server = &mut self.servers[server];
        let (keeps, adds) = (orders.access != Access::Shut, orders.access == Access::Open);
        server.users.proxies = match orders.access {
            Access::Shut => ProxySet::default(),
            _ if is_quarantined => server.users.proxies,
            Access::Open => proxies,
            Access::Unchanged if server.users.group == group => server.users.proxies.within(proxies),
            Access::Unchanged => ProxySet::default(),
        };
        if is_quarantined {
            return;
        }
        server.users.group = group;
        server.users.replicas.retain(|user| keeps && replicas.contains(user));
        server.users.replicas.extend(replicas.into_iter().filter(|_| adds));
        if let Some(stamp) = stamp.filter(|_| server.role == Role::Primary) {
            server.data.write_stamp(stamp);
        }
        if let Some(role) = orders.role {
            server.login = if matches!(role, Role::Following(_)) { run } else { server.login };
            let is_saved = server.rewritten.is_some() && role != server.role && role != Role::Parked;
            server.take_role(role, name);
            if is_saved && turns_users_off {
                server.rewrite(false);
            }
        }
        if server.has_saved_users() && turns_users_off {
            server.rewrite(false);
            self.statistics.fences_restored += 1;
        }
    }
}
