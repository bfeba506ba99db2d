//! Faults that change who is who.

use fastrand::Rng;
use slotway_topology::Group;

use super::network::{Names, address, index};
use super::server::{Disk, Persistence, Server, Write};
use super::store::{CLUSTER_ID, GROUP_ID, Store};
use super::world::{DASHBOARD, FIRST_PROXY, NODES, PROXIES, Violation, World};

/// A running primary that is not the group's: another group's, another cluster's, or a stranger without a stamp.
pub(super) fn outsider(number: usize, random: &mut Rng) -> Server {
    let mut disk = Disk::default();
    disk.data.writes.extend((0..random.u32(1..400)).map(|key| Write::MAX - key));
    let owner = [Some((CLUSTER_ID, GROUP_ID + 1)), Some(("theirs", GROUP_ID)), None][random.usize(..3)];
    if let Some((cluster_id, id)) = owner {
        let store = Store::new(cluster_id, Group::new(id, "other".into(), address(number)));
        disk.data.write_stamp(store.state.stamp(store.group()).expect("it was issued"));
    }
    let mut server = Server::boot(number as u64, disk, None, 100);
    if let Some((CLUSTER_ID, id)) = owner {
        (server.users.proxies, server.users.group) = ([true; PROXIES], id);
    }
    server
}

impl World<'_> {
    pub(super) fn mix_up(&mut self) -> Result<(), Violation> {
        let (place, fault) = (self.pick_address(), self.random.u8(..18));
        let (server, other) = (self.names.holders[place], self.pick_other_address(place));
        self.trace(format_args!("mix-up {fault} at {}", address(place)));
        match fault {
            0 | 1 => self.exchange_addresses(place, other),
            2..=5 => self.mislead(place),
            6 => self.names.stale = Default::default(),
            7 => self.back_up(server),
            8 => self.restore_disk(server),
            9 | 10 => return self.restore_store(),
            11 | 12 if server < self.members && self.servers[server].run.is_some() => {
                self.servers[server].rewrite(true)
            }
            13 if self.begin_maintenance() => {
                self.restore_disk(self.names.holders[index(&self.store.group().primary)])
            }
            // An impatient operator, who does not wait for the servers that are away.
            14..=16 => return self.accept_loss(),
            _ => return self.wipe(place),
        }
        Ok(())
    }

    /// The primary's, more often than not.
    pub(super) fn pick_address(&mut self) -> usize {
        if self.random.bool() {
            index(&self.store.group().primary)
        } else {
            self.random.usize(..self.members)
        }
    }

    /// Another of the group's addresses, or as often the outsider's.
    pub(super) fn pick_other_address(&mut self, place: usize) -> usize {
        let sibling = (place + self.random.usize(1..self.members)) % self.members;
        if self.random.bool() { sibling } else { self.members }
    }

    /// Two hosts restart, each with its own disk and the other's address.
    pub(super) fn exchange_addresses(&mut self, place: usize, other: usize) {
        let servers = [place, other].map(|address| self.names.holders[address]);
        if servers.iter().all(|&server| self.may_stop(server)) {
            self.trace(format_args!("servers {servers:?} exchange addresses"));
            self.statistics.exchanges += 1;
            self.names.holders.swap(place, other);
            servers.into_iter().for_each(|server| self.reboot(server));
        }
    }

    /// For the dashboard, a proxy or a replica, the address leads to another server.
    pub(super) fn mislead(&mut self, place: usize) {
        let nodes = [DASHBOARD, self.random.usize(FIRST_PROXY..NODES), self.random.usize(..self.members)];
        let (node, other) = (nodes[self.random.usize(..nodes.len())], self.pick_other_address(place));
        self.names.stale[node][place] = Some(self.names.holders[other]);
        self.trace(format_args!(
            "for node {node}, {} leads to server {}",
            address(place),
            self.names.holders[other]
        ));
        self.statistics.stale_names += 1;
    }

    pub(super) fn put_addresses_right(&mut self) {
        let Names { holders, .. } = std::mem::take(&mut self.names);
        for (_, server) in holders.into_iter().enumerate().filter(|(place, server)| place != server) {
            // It cannot be left running, so whoever moves it takes the users out of its file.
            self.servers[server].rewritten.take_if(|file| file.users.is_some());
            self.reboot(server);
        }
    }

    /// Copies the store, and the files of `server`.
    pub(super) fn back_up(&mut self, server: usize) {
        self.store_backup = Some(self.store.clone());
        if server < self.members && self.servers[server].run.is_some() {
            self.disk_backup = self.servers[server].files(self.persistence);
        }
    }

    pub(super) fn restore_disk(&mut self, server: usize) {
        if server >= self.members || !self.may_stop(server) {
            return;
        }
        self.kill(server);
        self.servers[server].disk = Disk::default();
        self.forget_what_is_gone();
        self.servers[server].disk = self.disk_backup.clone();
        self.reboot(server);
        if self.persistence == Persistence::None {
            self.servers[server].disk = Disk::default();
        }
        self.statistics.restored_disks += 1;
    }

    /// Nothing can show a dashboard that its store is old unless it reaches somebody who knows better. So the store
    /// is restored in a cluster that is otherwise sound, and faults go on once the dashboard has looked around.
    fn restore_store(&mut self) -> Result<(), Violation> {
        self.heal();
        self.store = self.store_backup.clone().expect("a schedule begins with a backup");
        self.store.record_mut().leaving = None;
        self.replace_dashboard();
        self.statistics.restored_stores += 1;
        self.tick()
    }
}
