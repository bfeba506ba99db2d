//! What goes wrong.

use super::leader::Leader;
use super::server::{Disk, Persistence, Server, index};
use super::world::{DASHBOARD, FIRST_PROXY, NODES, PROXIES, Violation, World};
use crate::failover::policy::{Phase, successor};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Weather {
    /// Anything, to anyone, in any number.
    Storm,
    /// The primary dies, restarts, freezes or is cut off, and meanwhile the dashboard may crash.
    LostPrimary,
    /// One observer is paused, or loses the primary, or loses everyone but the replicas.
    TroubledObserver,
}

/// Who can talk to whom. Servers, proxies and the dashboard are numbered together.
#[derive(Default)]
pub(super) struct Network {
    paused: [bool; NODES],
    cut: [[bool; NODES]; NODES],
}

impl Network {
    pub(super) fn is_paused(&self, node: usize) -> bool {
        self.paused[node]
    }

    pub(super) fn connects(&self, one: usize, other: usize) -> bool {
        !(self.paused[one] || self.paused[other] || self.cut[one][other] || self.cut[other][one])
    }
}

impl World<'_> {
    /// The chance is for each tick, and ticks are short during a failover, so most faults fall inside one.
    pub(super) fn make_weather(&mut self, tick: u32) -> Result<(), Violation> {
        let primary = index(&self.store.group.primary);
        match self.setup.weather {
            Weather::Storm if self.random.u8(..7) == 0 => return self.strike(primary),
            Weather::LostPrimary if tick == 0 => self.lose_primary(primary),
            Weather::LostPrimary if tick < 20 && self.random.u8(..20) == 0 => self.replace_dashboard(),
            Weather::TroubledObserver if tick.is_multiple_of(30) => self.trouble_observer(primary),
            _ => {}
        }
        Ok(())
    }

    fn strike(&mut self, primary: usize) -> Result<(), Violation> {
        let server = if self.random.bool() { primary } else { self.random.usize(..self.servers.len()) };
        let node = if self.random.bool() { server } else { self.random.usize(FIRST_PROXY..NODES) };
        let fault = self.random.u8(..22);
        self.trace(format_args!("fault {fault} on server {server}, node {node}"));
        match fault {
            0 | 1 => self.kill(server),
            2 => self.restart(server),
            3 | 4 => self.network.paused[node] = true,
            5 => self.network.cut[node][self.random.usize(..NODES)] = true,
            6 => self.partition(),
            7 | 8 => self.replace_dashboard(),
            9 => self.stop_dashboard(),
            10 | 11 => self.servers[server].save(self.persistence),
            12..=14 => return self.ask_for_switchover(),
            15 => self.is_idle = !self.is_idle,
            16 | 17 => self.network = Network::default(),
            18 | 19 => self.heal(),
            _ => self.store.record.leaving = self.random.choice(&self.store.group.replicas).cloned(),
        }
        Ok(())
    }

    fn lose_primary(&mut self, primary: usize) {
        match self.random.u8(..4) {
            0 => self.kill(primary),
            1 => self.restart(primary),
            2 => self.network.paused[primary] = true,
            _ => self.network.cut[primary] = [true; NODES],
        }
    }

    fn trouble_observer(&mut self, primary: usize) {
        self.network = Network::default();
        let observer = self.unlucky_observer;
        match self.random.u8(..3) {
            0 => self.network.paused[observer] = true,
            1 => self.network.cut[observer][primary] = true,
            _ => {
                (FIRST_PROXY..NODES).chain([primary]).for_each(|node| self.network.cut[observer][node] = true)
            }
        }
    }

    fn partition(&mut self) {
        let sides: [bool; NODES] = std::array::from_fn(|_| self.random.bool());
        self.network.cut = sides.map(|one| sides.map(|other| one != other));
    }

    fn kill(&mut self, number: usize) {
        let server = &mut self.servers[number];
        if self.persistence == Persistence::AppendOnly {
            server.save(self.persistence);
        }
        (server.run, server.link, server.writes, server.admits) = (None, None, Vec::new(), [false; PROXIES]);
        self.network.paused[number] = false;
    }

    /// One time in four the disk is lost as well.
    fn restart(&mut self, number: usize) {
        self.kill(number);
        let disk = if self.random.u8(..4) == 0 { Disk::default() } else { self.servers[number].disk.clone() };
        self.servers[number] = Server::boot(self.new_name(), disk, self.servers[number].priority);
    }

    fn stop_dashboard(&mut self) {
        let was_leading = self.leader.take().is_some();
        self.statistics.interrupted += u64::from(was_leading && self.store.record.phase.is_changing());
    }

    fn replace_dashboard(&mut self) {
        self.stop_dashboard();
        (self.leader, self.network.paused[DASHBOARD]) = (Some(Leader::new(self.now)), false);
    }

    pub(super) fn heal(&mut self) {
        self.network = Network::default();
        self.store.record.leaving = None;
        self.leader.get_or_insert_with(|| Leader::new(self.now));
        for number in 0..self.servers.len() {
            if self.servers[number].run.is_none() {
                self.restart(number);
            }
        }
    }

    fn ask_for_switchover(&mut self) -> Result<(), Violation> {
        let (group, mut record) = (self.store.group.clone(), self.store.record.clone());
        let Some(leader) = self.leader.as_ref().filter(|_| record.phase == Phase::Serving) else {
            return Ok(());
        };
        let Ok((to, _)) = successor(&group, &record, &leader.sightings, None) else { return Ok(()) };
        (record.phase, record.setback) = (Phase::CatchingUp { to: to.clone() }, None);
        self.commit(group, record)
    }
}
