//! What goes wrong, and when. Most of it happens to group 0.

use std::time::Duration;

use slotway_coordination::failover::Phase;

use crate::network::*;
use crate::server::{Data, Disk, Persistence, Server, Users};
use crate::setup::{Bug, Weather};
use crate::store::roles;
use crate::world::{DOWN_AFTER, World, ms};

/// The length of a weather that is counted in ticks. Those are short during a failover or a freeze, so most of its
/// faults fall inside one.
const TICKS: u32 = 90;
pub const HUNG_GROUP: u16 = 2;
pub const PRIMARY_HANGS_AFTER: Duration = ms(2500);

impl World<'_> {
    /// Returns whether the weather goes on.
    pub fn make_weather(&mut self, tick: u32) -> bool {
        let (primary, age) = (self.primary(0), self.now - self.weather_since.expect("it has begun"));
        self.is_stormy =
            matches!(self.setup.weather, Weather::Storm | Weather::MixUps | Weather::StaleProxies);
        let weather = self.setup.weather;
        match weather {
            Weather::Storm if self.one_in(6) => self.strike(),
            Weather::Storm if self.one_in(20) => self.start_move([0, 1]),
            Weather::MixUps if self.one_in(9) => self.strike(),
            Weather::MixUps if self.one_in(12) => self.mix_up(),
            Weather::OneMixUp if tick == 0 => {
                let place = self.pick_address();
                // `replicated` does not promise to ride out the restart of two of the group's servers.
                let other = if self.setup.is_replicated { OUTSIDER } else { self.pick_other_address(place) };
                if self.random.bool() { self.exchange_addresses(place, other) } else { self.mislead(place) }
            }
            Weather::HastyOperator if tick == 20 => {
                self.members(0).for_each(|server| self.network.paused[server] = true);
                self.restore_disk(primary)
            }
            Weather::HastyOperator if tick == 60 => self.accept_loss(0),
            Weather::LostPrimary if tick == 0 => self.lose_primary(primary),
            Weather::LostPrimary if tick < 20 && self.one_in(20) => self.replace_leader(),
            Weather::TroubledObserver => self.trouble_observer(tick, primary),
            Weather::PlannedWork => {
                self.plan_work();
                if self.one_in(60) {
                    self.replace_leader();
                }
                return age < ms(4000);
            }
            Weather::HungGroup => {
                self.members(HUNG_GROUP).for_each(|server| self.network.paused[server] = true);
                self.find_stuck_writes();
                self.plan_work();
                return age < ms(6000);
            }
            Weather::CrashLoop => return self.loop_crashes(age),
            Weather::StaleProxies => {
                self.plan_work();
                self.isolate_somebody();
                return age < ms(8000);
            }
            Weather::Island => {
                let proxy = FIRST_PROXY + self.unlucky_observer % PROXIES;
                if tick == 0 {
                    self.network.split(|node| node == primary || node == proxy);
                }
                return age < ms(4000);
            }
            Weather::NoDashboard => {
                (self.leader, self.follower) = (None, None);
                if tick == 10 {
                    self.reboot(primary + 1);
                }
                return age < ms(5000);
            }
            _ => {}
        }
        tick < TICKS
    }

    fn strike(&mut self) {
        let group = u16::from(self.setup.weather == Weather::Storm && self.one_in(4));
        let server =
            if self.random.bool() { self.primary(group) } else { self.random.usize(self.members(group)) };
        let node = if self.random.bool() { server } else { self.random.usize(FIRST_PROXY..NODES) };
        let (fault, proxy) = (self.random.u8(..25), self.random.usize(..PROXIES));
        self.trace(format_args!("fault {fault} on server {server}, node {node}"));
        match fault {
            0..=2 if !self.may_stop(server) => {}
            0 | 1 => self.kill(server),
            2 => self.restart(server),
            3 | 4 => self.network.paused[node] = true,
            5 => {
                let others = Vec::from_iter(self.members(group).chain(FIRST_PROXY..NODES));
                self.network.cut[node][others[self.random.usize(..others.len())]] = true;
            }
            6 => self.network.split(|_| self.random.bool()),
            7 | 8 => self.replace_leader(),
            9 => drop(self.stop_leader()),
            10 | 11 => self.servers[server].save(self.persistence),
            12..=14 => self.ask_for_switchover(group),
            15 => self.is_idle = !self.is_idle,
            16 | 17 => self.network = Network::default(),
            18 | 19 => self.heal(),
            20 => self.kill_proxy(proxy),
            21 => self.restart_proxy(proxy),
            22 => self.steer_job(),
            _ => {
                let leaving = self.random.choice(&roles(&self.store, group).0.replicas).cloned();
                self.edit_record(group, |record| record.leaving = leaving);
            }
        }
    }

    /// Now and then asks for a move or a planned failover on groups 0 and 1.
    fn plan_work(&mut self) {
        match self.random.u8(..60) {
            0..4 => self.start_move([0, 1]),
            group @ (4 | 5) => self.ask_for_switchover(u16::from(group - 4)),
            6 if self.one_in(3) => self.steer_job(),
            _ => {}
        }
    }

    /// Now and then pauses a proxy or a dashboard, cuts a proxy off, or lets one of them come back.
    fn isolate_somebody(&mut self) {
        let (node, proxy) =
            (self.random.usize(FIRST_PROXY..NODES), self.random.usize(FIRST_PROXY..FIRST_DASHBOARD));
        match self.random.u8(..100) {
            0 | 1 => self.network.paused[node] = true,
            2 | 3 => self.network.cut[proxy][FIRST_DASHBOARD..].fill(true),
            4 | 5 => self.network.cut[proxy] = [true; NODES],
            6..14 => self.network.paused[node] = false,
            14..17 => self.network.cut[proxy] = [false; NODES],
            _ => {}
        }
    }

    /// Proxy 1 alone is steady. A run of the others is shorter than `down_after`.
    fn loop_crashes(&mut self, age: Duration) -> bool {
        let looping: &[usize] = if self.unlucky_observer.is_multiple_of(2) { &[2] } else { &[0, 2] };
        let is_turn = |period_ms: u128| {
            age.as_millis() / period_ms != age.saturating_sub(self.elapsed).as_millis() / period_ms
        };
        let (restarts, ends) = (is_turn(350), self.random.u64(..200) < self.elapsed.as_millis() as u64);
        if restarts {
            looping.iter().for_each(|&number| self.restart_proxy(number));
            self.restart_follower();
        } else if ends {
            let victim = looping[self.random.usize(..looping.len())];
            self.kill_proxy(victim);
        }
        if age < PRIMARY_HANGS_AFTER - ms(1000) {
            self.plan_work();
        }
        let (primary, phase) = (self.primary(0), &roles(&self.store, 0).1.phase);
        let has_hung = self.members(0).any(|server| self.network.paused[server]);
        if has_hung && !self.network.paused[primary] {
            return false;
        }
        if age >= PRIMARY_HANGS_AFTER && !has_hung && *phase == Phase::Serving {
            self.network.paused[primary] = true;
        }
        if age > PRIMARY_HANGS_AFTER + 5 * DOWN_AFTER {
            self.fail("a hung primary was not replaced");
        }
        true
    }

    fn lose_primary(&mut self, primary: usize) {
        match self.random.u8(..4) {
            0 => self.kill(primary),
            1 => self.restart(primary),
            2 => self.network.paused[primary] = true,
            _ => self.network.cut[primary] = [true; NODES],
        }
    }

    fn trouble_observer(&mut self, tick: u32, primary: usize) {
        let observer = self.unlucky_observer;
        // Each run lasts long enough to accuse the primary, if it cannot reach that.
        if observer == FIRST_PROXY + 2 && tick.is_multiple_of(13) {
            self.restart_proxy(2);
        }
        if !tick.is_multiple_of(30) {
            return;
        }
        self.network = Network::default();
        match self.random.u8(..3) {
            0 => self.network.paused[observer] = true,
            1 => self.network.cut[observer][primary] = true,
            _ => {
                (FIRST_PROXY..NODES).chain([primary]).for_each(|node| self.network.cut[observer][node] = true)
            }
        }
    }

    /// A restart between CONFIG REWRITE and the dashboard's next look finds the fence open, which nothing can prevent.
    pub fn may_stop(&self, number: usize) -> bool {
        !self.servers[number].has_saved_users() || self.setup.has(Bug::SavedUsersStay)
    }

    pub fn kill(&mut self, number: usize) {
        let server = &mut self.servers[number];
        if self.persistence == Persistence::AppendOnly {
            server.save(self.persistence);
        }
        (server.run, server.link, server.data, server.users) =
            (None, None, Data::default(), Users::default());
        self.network.paused[number] = false;
    }

    /// One time in four the disk is lost as well.
    pub fn restart(&mut self, number: usize) {
        self.kill(number);
        if number != OUTSIDER && self.one_in(4) {
            self.servers[number].disk = Disk::default();
        }
        self.reboot(number);
    }

    pub fn reboot(&mut self, number: usize) {
        self.kill(number);
        let name = self.new_name();
        let server = &mut self.servers[number];
        *server = Server::boot(name, server.disk.clone(), server.rewritten.take(), server.priority);
        self.trace(format_args!(
            "server {number} starts run {name} with {} keys",
            self.servers[number].data.keys().count()
        ));
    }
}
