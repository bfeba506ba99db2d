//! What goes wrong.

use super::leader::Leader;
use super::network::{Network, index};
use super::server::{Data, Disk, Persistence, Server, Users};
use super::world::{DASHBOARD, FIRST_PROXY, NODES, Safeguard, Violation, World};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Weather {
    /// Anything, to anyone, in any number.
    Storm,
    /// A storm, in which addresses, disks and the store also cease to be what they were.
    MixUps,
    /// Two hosts exchange addresses, or a name leads astray, and nothing else goes wrong.
    OneMixUp,
    /// The replicas freeze and the primary comes back from an old disk, which the operator then chooses.
    HastyOperator,
    /// The primary dies, restarts, freezes or is cut off, and meanwhile the dashboard may crash.
    LostPrimary,
    /// One observer is paused, or loses the primary, or loses everyone but the replicas.
    TroubledObserver,
}

impl World<'_> {
    /// The chance is for each tick, and ticks are short during a failover, so most faults fall inside one.
    pub(super) fn make_weather(&mut self, tick: u32) -> Result<(), Violation> {
        let primary = self.names.holders[index(&self.store.group().primary)];
        match self.setup.weather {
            Weather::Storm if self.random.u8(..7) == 0 => return self.strike(primary),
            Weather::MixUps if self.random.u8(..9) == 0 => return self.strike(primary),
            Weather::MixUps if self.random.u8(..12) == 0 => return self.mix_up(),
            Weather::OneMixUp if tick == 0 => {
                let place = self.pick_address();
                // `replicated` does not promise to ride out the restart of two of the group's servers.
                let other =
                    if self.setup.is_replicated { self.members } else { self.pick_other_address(place) };
                if self.random.bool() { self.exchange_addresses(place, other) } else { self.mislead(place) }
            }
            Weather::HastyOperator if tick == 20 => {
                self.network.paused[..self.members].fill(true);
                self.restore_disk(primary)
            }
            Weather::HastyOperator if tick == 60 => return self.accept_loss(),
            Weather::LostPrimary if tick == 0 => self.lose_primary(primary),
            Weather::LostPrimary if tick < 20 && self.random.u8(..20) == 0 => self.replace_dashboard(),
            Weather::TroubledObserver if tick.is_multiple_of(30) => self.trouble_observer(primary),
            _ => {}
        }
        Ok(())
    }

    fn strike(&mut self, primary: usize) -> Result<(), Violation> {
        let server = if self.random.bool() { primary } else { self.random.usize(..self.members) };
        let node = if self.random.bool() { server } else { self.random.usize(FIRST_PROXY..NODES) };
        let fault = self.random.u8(..22);
        self.trace(format_args!("fault {fault} on server {server}, node {node}"));
        match fault {
            0..=2 if !self.may_stop(server) => {}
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
            _ => self.store.record_mut().leaving = self.random.choice(&self.store.group().replicas).cloned(),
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

    /// A restart between CONFIG REWRITE and the dashboard's next look finds the fence open, which nothing can prevent.
    pub(super) fn may_stop(&self, number: usize) -> bool {
        !self.servers[number].has_saved_users() || !self.setup.has(Safeguard::SavingUsersAsOff)
    }

    pub(super) fn kill(&mut self, number: usize) {
        let server = &mut self.servers[number];
        if self.persistence == Persistence::AppendOnly {
            server.save(self.persistence);
        }
        (server.run, server.link, server.data, server.users) =
            (None, None, Data::default(), Users::default());
        self.network.paused[number] = false;
    }

    /// One time in four the disk is lost as well.
    fn restart(&mut self, number: usize) {
        self.kill(number);
        if number < self.members && self.random.u8(..4) == 0 {
            self.servers[number].disk = Disk::default();
        }
        self.reboot(number);
    }

    pub(super) fn reboot(&mut self, number: usize) {
        self.kill(number);
        let name = self.new_name();
        let server = &mut self.servers[number];
        *server = Server::boot(name, server.disk.clone(), server.rewritten.take(), server.priority);
        self.trace(format_args!(
            "server {number} starts run {name} with {} keys",
            self.servers[number].data.keys().count()
        ));
    }

    fn stop_dashboard(&mut self) {
        let was_leading = self.leader.take().is_some();
        self.statistics.interrupted += u64::from(was_leading && self.store.record().phase.is_changing());
    }

    pub(super) fn replace_dashboard(&mut self) {
        self.stop_dashboard();
        (self.leader, self.network.paused[DASHBOARD]) = (Some(Leader::new(self.new_name(), self.now)), false);
    }

    pub(super) fn heal(&mut self) {
        self.network = Network::default();
        self.store.record_mut().leaving = None;
        self.put_addresses_right();
        if self.leader.is_none() {
            self.replace_dashboard();
        }
        for number in 0..self.servers.len() {
            if self.servers[number].run.is_none() {
                self.restart(number);
            }
        }
    }
}
