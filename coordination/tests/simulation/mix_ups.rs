//! Faults that change who is who. They happen to group 0.

use fastrand::Rng;
use slotway_topology::Group;

use crate::network::*;
use crate::server::{Disk, Entry, Persistence, ProxySet, Server, Write};
use crate::store::{CLUSTER_ID, new_state, roles};
use crate::world::World;

/// A running primary that is not in the store: another group's, another cluster's, or a stranger without a stamp.
pub fn outsider(random: &mut Rng) -> Server {
    let mut disk = Disk::default();
    (0..random.u32(1..400)).for_each(|key| disk.data.apply(Entry::Put(Write::MAX - key)));
    let owner = [Some((CLUSTER_ID, group_of(OUTSIDER))), Some(("theirs", 0)), None][random.usize(..3)];
    if let Some((cluster_id, id)) = owner {
        let state = new_state(cluster_id, vec![Group::new(id, "other".into(), address(OUTSIDER))]);
        disk.data.write_stamp(state.stamp(&state.topology.groups[0]).expect("it was issued"));
    }
    let mut server = Server::boot(OUTSIDER as u64, disk, None, 100);
    if let Some((CLUSTER_ID, id)) = owner {
        (server.users.proxies, server.users.group) = (ProxySet::ALL, id);
    }
    server
}

impl World<'_> {
    pub fn mix_up(&mut self) {
        let (place, fault) = (self.pick_address(), self.random.u8(..18));
        let (server, other) = (self.names.holders[place], self.pick_other_address(place));
        self.trace(format_args!("mix-up {fault} at {}", address(place)));
        match fault {
            0 | 1 => self.exchange_addresses(place, other),
            2..=5 => self.mislead(place),
            6 => self.names.stale = Default::default(),
            7 => self.back_up(server),
            8 => self.restore_disk(server),
            9 | 10 => self.restore_store(),
            11 | 12 if server != OUTSIDER && self.servers[server].run.is_some() => {
                self.servers[server].rewrite(true)
            }
            13 if self.begin_maintenance() => self.restore_disk(self.primary(0)),
            // An impatient operator, who does not wait for the servers that are away.
            14..=16 => self.accept_loss(0),
            _ => self.wipe(place),
        }
    }

    /// The primary's, more often than not.
    pub fn pick_address(&mut self) -> usize {
        if self.random.bool() {
            index(&roles(&self.store, 0).0.primary)
        } else {
            self.random.usize(self.members(0))
        }
    }

    /// Another of the group's addresses, or as often the outsider's.
    pub fn pick_other_address(&mut self, place: usize) -> usize {
        let count = self.members(0).len();
        let sibling = (place + self.random.usize(1..count)) % count;
        if self.random.bool() { sibling } else { OUTSIDER }
    }

    /// Two hosts restart, each with its own disk and the other's address.
    pub fn exchange_addresses(&mut self, place: usize, other: usize) {
        let servers = [place, other].map(|address| self.names.holders[address]);
        if servers.iter().all(|&server| self.may_stop(server)) {
            self.trace(format_args!("servers {servers:?} exchange addresses"));
            self.statistics.exchanges += 1;
            self.names.holders.swap(place, other);
            servers.into_iter().for_each(|server| self.reboot(server));
        }
    }

    /// For the leader, any observer or a replica, the address leads to another server.
    pub fn mislead(&mut self, place: usize) {
        let leader = self.leader.as_ref().map_or(FIRST_DASHBOARD, |leader| leader.node);
        let nodes = [leader, self.random.usize(FIRST_PROXY..NODES), self.random.usize(self.members(0))];
        let (node, other) = (nodes[self.random.usize(..nodes.len())], self.pick_other_address(place));
        let server = self.names.holders[other];
        self.names.stale[node][place] = Some(server as u8);
        self.trace(format_args!("for node {node}, {} leads to server {server}", address(place)));
        self.statistics.stale_names += 1;
    }

    pub fn put_addresses_right(&mut self) {
        let Names { holders, .. } = std::mem::take(&mut self.names);
        for (_, server) in holders.into_iter().enumerate().filter(|(place, server)| place != server) {
            // It cannot be left running, so whoever moves it takes the users out of its file.
            self.servers[server].rewritten.take_if(|file| file.users.is_some());
            self.reboot(server);
        }
    }

    /// Copies the store, and the files of `server`.
    pub fn back_up(&mut self, server: usize) {
        self.store_backup = self.store.clone();
        if server != OUTSIDER && self.servers[server].run.is_some() {
            self.disk_backup = self.servers[server].files(self.persistence);
        }
    }

    pub fn restore_disk(&mut self, server: usize) {
        if server == OUTSIDER || !self.may_stop(server) {
            return;
        }
        self.kill(server);
        self.servers[server].disk = Disk::default();
        self.forget_what_is_gone(0);
        self.servers[server].disk = self.disk_backup.clone();
        self.reboot(server);
        if self.persistence == Persistence::None {
            self.servers[server].disk = Disk::default();
        }
        self.statistics.restored_disks += 1;
    }

    /// Nothing can show a dashboard that its store is old unless it reaches somebody who knows better. So the store
    /// is restored in a cluster that is otherwise sound, and faults go on once the dashboard has looked around.
    fn restore_store(&mut self) {
        self.heal();
        (self.store, self.deposed) = (self.store_backup.clone(), None);
        self.edit_record(0, |record| record.leaving = None);
        self.replace_leader();
        self.statistics.restored_stores += 1;
        self.look_around();
    }
}
