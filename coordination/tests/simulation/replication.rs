//! A model of replication: partial and full syncs, and the stream.

use slotway_coordination::failover::Role;

use crate::network::index;
use crate::setup::Bug;
use crate::world::World;

impl World<'_> {
    /// Lets one replica connect, receive some of the stream and perhaps acknowledge it.
    pub fn replicate(&mut self, own: usize) {
        let (Role::Following(followed), Some(_)) = (&self.servers[own].role, self.servers[own].run) else {
            return;
        };
        let (other, has_fence) = (self.names.resolve(own, index(followed)), !self.setup.has(Bug::NoFence));
        if !self.network.connects(own, other) {
            return;
        }
        let Ok([replica, primary]) = self.servers.get_disjoint_mut([own, other]) else {
            self.servers[own].link = None;
            return;
        };
        let is_admitted =
            !has_fence || replica.login.is_some_and(|run| primary.users.replicas.contains(&run.to_string()));
        let Some(primary_run) = primary.run.filter(|_| is_admitted && primary.role == Role::Primary) else {
            replica.link = None;
            primary.acknowledged.remove(&own);
            return;
        };
        if replica.link != Some((primary_run, primary.history)) {
            replica.link = None;
            if !self.one_in(3) {
                self.attach(own, other);
            }
            return;
        }
        let burst = if self.random.u8(..6) == 0 { 400 } else { 8 };
        let end = primary.data.offset().min(replica.data.offset() + self.random.usize(..burst));
        replica.data.follow(&primary.data, end);
        if self.random.u8(..4) > 0 {
            primary.acknowledged.insert(own, (end, self.now));
        }
    }

    /// PSYNC, which replaces the replica's data and files unless it can continue.
    fn attach(&mut self, own: usize, other: usize) {
        let (is_full, name) = (!self.servers[other].can_continue(&self.servers[own]), self.new_name());
        if is_full {
            self.judge_full_sync(own, other);
        }
        let [replica, primary] = self.servers.get_disjoint_mut([own, other]).expect("two servers");
        if is_full {
            if !std::mem::replace(&mut primary.has_backlog, true) {
                (primary.history, primary.previous) = (name, None);
            }
            (replica.data, replica.previous) = (primary.data.clone(), None);
        } else if replica.history != primary.history {
            replica.previous = Some((replica.history, replica.data.offset()));
        }
        (replica.history, replica.has_backlog) = (primary.history, true);
        replica.link = primary.run.map(|run| (run, primary.history));
        primary.acknowledged.insert(own, (0, self.now));
        if is_full {
            replica.save(self.persistence);
        }
    }
}
