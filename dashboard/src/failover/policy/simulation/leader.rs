//! A model of the leading dashboard's tasks, around the real warden and orders.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_link::Suspicion;
use slotway_topology::Group;

use super::proxy::Watch;
use super::server::{address, index};
use super::world::{DASHBOARD, DOWN_AFTER, PROXIES, Violation, World};
use crate::failover::policy::{
    Access, Drain, Orders, Phase, Record, Role, Sightings, Tally, View, Warden, orders,
};

const REPORT_LIFETIME: Duration = Duration::from_millis(2500);
const PROXY_TIMEOUT: Duration = Duration::from_millis(1500);
const CALL_TIMEOUT: Duration = Duration::from_millis(600);
const DRAIN_PATIENCE: Duration = Duration::from_millis(200);

/// What survives the dashboard.
pub(super) struct Store {
    pub group: Group,
    pub record: Record,
    pub epoch: u64,
    /// The epoch in which the hold was placed.
    pub hold: Option<u64>,
    /// For each proxy, the epoch that ends its fence.
    pub fences: [Option<u64>; PROXIES],
}

/// Orders on their way to a server. They may arrive long after the dashboard that sent them has changed its
/// mind or died, but not after the next probe of that server.
pub(super) struct Delivery {
    run: Option<u64>,
    orders: Orders,
    proxies: [bool; PROXIES],
    replicas: Vec<String>,
}

/// What dies with the dashboard.
pub(super) struct Leader {
    warden: Warden,
    watch: Watch,
    pub sightings: Sightings,
    /// By proxy: when it reported, about which server, and what.
    pub reports: [Option<(Instant, usize, Option<Suspicion>)>; PROXIES],
    pub applied: [u64; PROXIES],
    /// By proxy: for how long it has been silent while this dashboard ran.
    silence: [Duration; PROXIES],
    draining_since: Option<Instant>,
    drain: Drain,
    pub hurry: bool,
}

impl Leader {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            warden: Warden::new(now),
            watch: Watch::new(0, now),
            sightings: Sightings::new(),
            reports: [None; PROXIES],
            applied: [0; PROXIES],
            silence: [Duration::ZERO; PROXIES],
            draining_since: None,
            drain: Drain::Pending,
            hurry: false,
        }
    }

    fn tally(&self, own: Option<Suspicion>, now: Instant) -> Tally {
        let live = (0..PROXIES).filter(|&proxy| self.silence[proxy] < PROXY_TIMEOUT);
        let opinions = live.clone().filter_map(|proxy| {
            let (at, about, verdict) = self.reports[proxy]?;
            verdict.filter(|_| about == self.watch.primary && now - at < REPORT_LIFETIME)
        });
        Tally::count(own, opinions, 1 + live.count(), None)
    }
}

impl World<'_> {
    pub(super) fn run_dashboard(&mut self, elapsed: Duration) -> Result<(), Violation> {
        for server in 0..self.servers.len() {
            self.run_monitor(server);
        }
        let Some(mut leader) = self.leader.take_if(|_| !self.network.is_paused(DASHBOARD)) else {
            return Ok(());
        };
        for proxy in 0..PROXIES {
            let has_called = leader.reports[proxy].is_some_and(|(at, ..)| self.now - at <= elapsed);
            leader.silence[proxy] = if has_called { Duration::ZERO } else { leader.silence[proxy] + elapsed };
            self.store.fences[proxy].take_if(|epoch| leader.applied[proxy] >= *epoch);
        }
        self.keep_draining(&mut leader);
        let outcome = self.steer(&mut leader);
        self.leader = Some(leader);
        outcome
    }

    fn run_monitor(&mut self, number: usize) {
        let (name, is_alive) = (address(number), self.is_alive_to(DASHBOARD, number));
        let is_watched = self.leader.is_some() && !self.network.is_paused(DASHBOARD);
        if is_alive.is_some() && self.random.u8(..4) > 0 {
            match self.deliveries[number].take() {
                // The monitor may have given up on it, and closes its connection before probing again.
                Some(_) if self.random.u8(..8) == 0 => {}
                Some(delivery) => self.deliver(number, delivery),
                None => {}
            }
        }
        let Some(leader) = self.leader.as_mut().filter(|_| is_watched) else { return };
        if is_alive != Some(true) {
            let has_given_up = |at| is_alive.is_some() || self.now - at > CALL_TIMEOUT;
            leader.sightings.retain(|other, seen| *other != name || !has_given_up(seen.asked_at));
        } else if self.deliveries[number].is_none() {
            let server = &self.servers[number];
            let seen = Arc::new(server.sighting(self.now, self.persistence));
            leader.sightings.insert(name.clone(), seen.clone());
            let Store { group, record, fences, .. } = &self.store;
            let orders = orders(
                group,
                record,
                &name,
                (&seen, &crate::failover::policy::Ownership::Own),
                leader.sightings.get(&group.primary).map(|seen| &**seen),
            );
            let (proxies, replicas) =
                (fences.map(|fence| fence.is_none()), record.replicating_runs().cloned().collect());
            self.deliveries[number] = Some(Delivery { run: server.run, orders, proxies, replicas });
        }
    }

    fn deliver(&mut self, number: usize, Delivery { run, orders, proxies, replicas }: Delivery) {
        let name = self.new_name();
        let server = &mut self.servers[number];
        if server.run != run {
            return;
        }
        let (keeps, adds) = (orders.access != Access::Shut, orders.access == Access::Open);
        for (admits, is_wanted) in server.admits.iter_mut().zip(proxies) {
            *admits = is_wanted && keeps && (*admits || adds);
        }
        server.replica_users.retain(|user| keeps && replicas.contains(user));
        server.replica_users.extend(replicas.into_iter().filter(|_| adds));
        if let Some(role) = orders.role {
            server.has_credentials |= matches!(role, Role::Following(_));
            server.take_role(role, name);
        }
    }

    /// Places the hold, waits for the proxies and fences those that stay behind.
    fn keep_draining(&mut self, leader: &mut Leader) {
        let store = &mut self.store;
        if !matches!(store.record.phase, Phase::Draining { .. }) {
            (leader.draining_since, leader.drain) = (None, Drain::Pending);
            return;
        }
        store.epoch += u64::from(store.hold.is_none());
        let hold = *store.hold.get_or_insert(store.epoch);
        let is_overdue = self.now - *leader.draining_since.get_or_insert(self.now) > DRAIN_PATIENCE;
        let primary = index(&store.group.primary);
        let mut is_quiet = true;
        for proxy in (0..PROXIES).filter(|&proxy| leader.applied[proxy] < hold) {
            store.fences[proxy] = if is_overdue { Some(hold) } else { store.fences[proxy] };
            let may_return =
                self.deliveries[primary].as_ref().is_some_and(|delivery| delivery.proxies[proxy]);
            is_quiet &= is_overdue && !self.servers[primary].admits[proxy] && !may_return;
        }
        if is_quiet && leader.drain == Drain::Pending {
            leader.drain = Drain::QuietSince(self.now);
        }
    }

    fn steer(&mut self, leader: &mut Leader) -> Result<(), Violation> {
        let Store { group, record, epoch, fences, .. } = &self.store;
        let primary = index(&group.primary);
        let own = leader.watch.probe(primary, self.is_alive_to(DASHBOARD, primary), self.now);
        let proxies_follow =
            (0..PROXIES).all(|proxy| leader.applied[proxy] >= *epoch || fences[proxy].is_some());
        let tally = leader.tally(own, self.now);
        let decision = leader.warden.step(&View {
            now: self.now,
            group,
            record,
            sightings: &leader.sightings,
            quarantined: &Default::default(),
            tally,
            down_after: DOWN_AFTER,
            resume_empty: false,
            drain: leader.drain.clone(),
            live_proxies_follow: proxies_follow,
            all_proxies_follow: proxies_follow,
        });
        leader.hurry = decision.hurry;
        // Now and then the store is away.
        if (&decision.group, &decision.record) == (group, record) || self.random.u8(..10) == 0 {
            return Ok(());
        }
        for notice in &decision.changes {
            self.trace(format_args!("{} {}: {}", notice.0.name(), notice.1, notice.2));
        }
        self.commit(decision.group, decision.record)
    }

    pub(super) fn commit(&mut self, group: Group, record: Record) -> Result<(), Violation> {
        self.trace(format_args!("{record:?}"));
        let store = &mut self.store;
        let lifted = store.hold.take_if(|_| !record.phase.holds_slots());
        store.epoch += u64::from(group != store.group || lifted.is_some());
        store.group = group;
        let before = std::mem::replace(&mut store.record, record);
        self.judge_change(&before)
    }
}
