//! A model of a proxy, and the probing that every observer does.

use std::time::Instant;

use slotway_coordination::detector::{FailureDetector, Suspicion};
use slotway_coordination::failover::Role;

use super::leader::Standing;
use super::network::index;
use super::server::Write;
use super::world::{DASHBOARD, DOWN_AFTER, FIRST_PROXY, Safeguard, Violation, World};

/// The topology, as far as a proxy has heard.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Route {
    pub epoch: u64,
    pub primary: usize,
    pub is_held: bool,
}

pub(super) struct Proxy {
    pub route: Route,
    pub watch: Watch,
    /// A write that awaits its copies: the write, its server, that server's history and the offset after it.
    pending: Option<(Write, usize, u64, usize)>,
}

/// An observer's failure detector over whichever server it takes for the primary.
pub(super) struct Watch {
    pub primary: usize,
    detector: FailureDetector,
}

impl Watch {
    pub(super) fn new(primary: usize, now: Instant) -> Self {
        Self { primary, detector: FailureDetector::new(DOWN_AFTER, now) }
    }

    /// `is_alive` is `None` if the probe does not get through.
    pub(super) fn probe(
        &mut self,
        primary: usize,
        is_alive: Option<bool>,
        now: Instant,
    ) -> Option<Suspicion> {
        if primary != self.primary {
            *self = Self::new(primary, now);
        }
        self.detector.asked(now);
        match is_alive {
            Some(true) => self.detector.answered(),
            _ => self.detector.failed(is_alive.is_some()),
        }
        self.detector.verdict(now)
    }
}

impl Proxy {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            route: Route { epoch: 0, primary: 0, is_held: false },
            watch: Watch::new(0, now),
            pending: None,
        }
    }
}

impl World<'_> {
    pub(super) fn run_proxy(&mut self, number: usize) -> Result<(), Violation> {
        let node = FIRST_PROXY + number;
        if self.network.paused[node] {
            return Ok(());
        }
        // It writes before it listens, as one that has just woken from a pause does.
        self.serve(number)?;
        let primary = self.proxies[number].route.primary;
        let is_alive = self.is_alive_to(node, primary);
        let verdict = self.proxies[number].watch.probe(primary, is_alive, self.now);
        let route = Route {
            epoch: self.store.epoch(),
            primary: index(&self.store.group().primary),
            is_held: self.store.hold().is_some(),
        };
        let proxy = &mut self.proxies[number];
        if let Some(leader) = self.leader.as_mut().filter(|_| self.network.connects(node, DASHBOARD)) {
            if proxy.route.epoch > route.epoch {
                leader.standing = Standing::Behind;
            }
            if leader.standing != Standing::Current {
                return Ok(());
            }
            leader.reports[number] = Some((self.now, primary, verdict));
            if proxy.pending.is_none() || !proxy.route.is_held {
                leader.applied[number] = proxy.route.epoch;
            }
            if self.random.u8(..4) > 0 {
                proxy.route = route;
            }
        }
        Ok(())
    }

    fn serve(&mut self, number: usize) -> Result<(), Violation> {
        let Proxy { route, pending, .. } = self.proxies[number];
        let target = self.names.resolve(FIRST_PROXY + number, route.primary);
        if !self.network.connects(FIRST_PROXY + number, target) {
            self.proxies[number].pending.take_if(|(_, server, ..)| *server != target);
            return Ok(());
        }
        let server = &self.servers[target];
        let is_usable = server.run.is_some()
            && server.role == Role::Primary
            && (server.admits(number) || !self.setup.has(Safeguard::Fence));
        let pending = match pending {
            _ if !is_usable => None,
            Some((_, at, history, _)) => pending.filter(|_| at == target && history == server.history),
            None if route.is_held || self.is_idle => None,
            None => {
                self.judge_write(target)?;
                let server = &mut self.servers[target];
                self.last_write += 1;
                server.data.writes.push(self.last_write);
                Some((self.last_write, target, server.history, server.data.writes.len()))
            }
        };
        let server = &self.servers[target];
        self.proxies[number].pending = pending;
        let Some((write, _, _, offset)) = pending else { return Ok(()) };
        let copies = server.acknowledged.values().filter(|(acknowledged, _)| *acknowledged >= offset).count();
        if copies >= self.store.group().required_copies().into() {
            self.proxies[number].pending = None;
            return self.acknowledge(write, target);
        }
        Ok(())
    }
}
