//! A model of a Redis server: histories, partial and full syncs, users, and what a restart keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::world::{PROXIES, World};
use crate::failover::policy::{Role, Sighting};

/// A write. A server's data is the writes that it has, in order, and its offset is their number.
pub(super) type Write = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Persistence {
    None,
    /// Goes back to some earlier moment, and says which.
    Snapshot,
    /// Keeps everything, but not its place in the history.
    AppendOnly,
}

#[derive(Clone, Default)]
pub(super) struct Disk {
    pub writes: Vec<Write>,
    history: Option<u64>,
}

pub(super) struct Server {
    /// `None` while the process is dead.
    pub run: Option<u64>,
    pub role: Role,
    /// The run and history of the primary to which its link is up.
    pub link: Option<(u64, u64)>,
    pub history: u64,
    previous: Option<(u64, usize)>,
    /// Without one, it takes a new history when a replica attaches.
    has_backlog: bool,
    pub writes: Vec<Write>,
    pub disk: Disk,
    pub priority: u64,
    pub admits: [bool; PROXIES],
    pub replica_users: BTreeSet<String>,
    pub has_credentials: bool,
    /// By replica: how much it has acknowledged, and when.
    pub acknowledged: BTreeMap<usize, (usize, Instant)>,
}

pub(super) fn address(index: usize) -> String {
    format!("s:{index}")
}

pub(super) fn index(address: &str) -> usize {
    usize::from(address.as_bytes()[2] - b'0')
}

impl Server {
    /// `name` has not been used for any run or history.
    pub(super) fn boot(name: u64, disk: Disk, priority: u64) -> Self {
        Self {
            run: Some(name),
            role: Role::Primary,
            link: None,
            history: name,
            previous: disk.history.map(|history| (history, disk.writes.len())),
            has_backlog: disk.history.is_some(),
            writes: disk.writes.clone(),
            disk,
            priority,
            admits: [false; PROXIES],
            replica_users: BTreeSet::new(),
            has_credentials: false,
            acknowledged: BTreeMap::new(),
        }
    }

    pub(super) fn save(&mut self, persistence: Persistence) {
        if self.run.is_some() && persistence != Persistence::None {
            let history = (persistence == Persistence::Snapshot && self.has_backlog).then_some(self.history);
            self.disk = Disk { writes: self.writes.clone(), history };
        }
    }

    /// REPLICAOF. `name` is for the new history that a promotion starts.
    pub(super) fn take_role(&mut self, role: Role, name: u64) {
        if role == self.role {
            return;
        }
        if role == Role::Primary {
            self.previous = Some((std::mem::replace(&mut self.history, name), self.writes.len()));
        }
        (self.role, self.link) = (role, None);
        self.acknowledged.clear();
    }

    pub(super) fn sighting(&self, now: Instant, persistence: Persistence) -> Sighting {
        let is_in_touch = |(_, at): &&(usize, Instant)| (now - *at).as_secs() < 2;
        Sighting {
            asked_at: now,
            run_id: self.run.expect("it answered").to_string(),
            is_loading: false,
            role: self.role.clone(),
            is_linked: self.link.is_some(),
            history: self.history.to_string(),
            offset: self.writes.len() as u64,
            previous: self.previous.map(|(history, length)| (history.to_string(), length as u64)),
            priority: self.priority,
            keys: self.writes.len() as u64,
            lasting_keys: self.writes.len() as u64,
            libraries: 0,
            stamp: Default::default(),
            is_stamp_saved: false,
            resembles_group: false,
            is_append_only: persistence == Persistence::AppendOnly,
            replicas_in_touch: self.acknowledged.values().filter(is_in_touch).count(),
            replica_users: self.replica_users.clone(),
        }
    }
}

impl World<'_> {
    /// Lets one replica connect, receive some of the stream and perhaps acknowledge it.
    pub(super) fn replicate(&mut self, own: usize) {
        let (Role::Following(followed), Some(run)) = (&self.servers[own].role, self.servers[own].run) else {
            return;
        };
        let other = index(followed);
        if !self.network.connects(own, other) {
            return;
        }
        let (name, has_fence) = (self.new_name(), self.setup.has_fence);
        let [replica, primary] = self.servers.get_disjoint_mut([own, other]).expect("two servers");
        let is_admitted =
            !has_fence || (replica.has_credentials && primary.replica_users.contains(&run.to_string()));
        let Some(primary_run) = primary.run.filter(|_| is_admitted && primary.role == Role::Primary) else {
            replica.link = None;
            primary.acknowledged.remove(&own);
            return;
        };
        if replica.link != Some((primary_run, primary.history)) {
            replica.link = None;
            if self.random.u8(..3) > 0 {
                attach(replica, primary, name);
            }
            return;
        }
        let end = primary.writes.len().min(replica.writes.len() + self.random.usize(..8));
        replica.writes.extend_from_slice(&primary.writes[replica.writes.len()..end]);
        if self.random.u8(..4) > 0 {
            primary.acknowledged.insert(own, (end, self.now));
        }
    }
}

/// PSYNC: continues if the replica's data is a prefix of the primary's history, and otherwise replaces it.
fn attach(replica: &mut Server, primary: &mut Server, name: u64) {
    let length = replica.writes.len();
    let is_prefix = |(history, end): (u64, usize)| history == replica.history && length <= end;
    if primary.has_backlog
        && (is_prefix((primary.history, primary.writes.len())) || primary.previous.is_some_and(is_prefix))
    {
        if replica.history != primary.history {
            replica.previous = Some((replica.history, length));
        }
    } else {
        if !std::mem::replace(&mut primary.has_backlog, true) {
            (primary.history, primary.previous) = (name, None);
        }
        (replica.writes, replica.previous) = (primary.writes.clone(), None);
    }
    (replica.history, replica.has_backlog) = (primary.history, true);
    replica.link = primary.run.map(|run| (run, primary.history));
}
