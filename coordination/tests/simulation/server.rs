//! A model of a Redis server: histories, stamps, partial and full syncs, users, and what a restart keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::stamp::{Reading, Stamp};

use super::network::index;
use super::store::GROUP_ID;
use super::world::{PROXIES, Safeguard, Violation, World};

/// A write. Each adds a key.
pub(super) type Write = u32;

/// Stands for a stamp among the writes, since a stamp moves the offset too.
const STAMP_WRITE: Write = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Persistence {
    None,
    /// Goes back to some earlier moment, and says which.
    Snapshot,
    /// Keeps everything, but not its place in the history.
    AppendOnly,
}

#[derive(Clone, Default)]
pub(super) struct Data {
    /// In order. The offset is their number.
    pub writes: Vec<Write>,
    /// Each with its place among the writes. The last is the one that is read.
    stamps: Vec<(usize, Arc<Stamp>)>,
}

#[derive(Clone, Default)]
pub(super) struct Disk {
    pub data: Data,
    history: Option<u64>,
}

/// Slotway's users.
#[derive(Clone, Default)]
pub(super) struct Users {
    pub proxies: [bool; PROXIES],
    /// The group that the proxies' users are named after.
    pub group: u16,
    pub replicas: BTreeSet<String>,
}

/// What CONFIG REWRITE has put in the configuration file.
#[derive(Clone)]
pub(super) struct Rewritten {
    role: Role,
    login: Option<u64>,
    /// `None` once they have been saved as turned off.
    pub users: Option<Users>,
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
    pub data: Data,
    pub disk: Disk,
    pub rewritten: Option<Rewritten>,
    pub priority: u64,
    pub users: Users,
    /// The run as whose user it logs in to its primary.
    pub login: Option<u64>,
    /// By replica: how much it has acknowledged, and when.
    pub acknowledged: BTreeMap<usize, (usize, Instant)>,
}

impl Data {
    pub(super) fn write_stamp(&mut self, stamp: Stamp) {
        self.stamps.push((self.writes.len(), Arc::new(stamp)));
        self.writes.push(STAMP_WRITE);
    }

    pub(super) fn has_stamp(&self) -> bool {
        !self.stamps.is_empty()
    }

    /// The clients' writes.
    pub(super) fn keys(&self) -> impl Iterator<Item = Write> {
        self.writes.iter().copied().filter(|write| *write != STAMP_WRITE)
    }

    /// Takes the stream of `primary` up to the offset `end`.
    fn follow(&mut self, primary: &Self, end: usize) {
        self.writes.extend_from_slice(&primary.writes[self.writes.len()..end]);
        let news = primary.stamps[self.stamps.len()..].iter().take_while(|(place, _)| *place < end);
        self.stamps.extend(news.cloned());
    }
}

impl Server {
    /// `name` has not been used for any run or history.
    pub(super) fn boot(name: u64, disk: Disk, rewritten: Option<Rewritten>, priority: u64) -> Self {
        let configured =
            rewritten.clone().unwrap_or(Rewritten { role: Role::Primary, login: None, users: None });
        // A replica goes on with the history that its snapshot names, and a primary forks from it.
        let continued = disk.history.filter(|_| configured.role != Role::Primary);
        Self {
            run: Some(name),
            role: configured.role,
            link: None,
            history: continued.unwrap_or(name),
            previous: disk.history.filter(|_| continued.is_none()).map(|it| (it, disk.data.writes.len())),
            has_backlog: disk.history.is_some(),
            data: disk.data.clone(),
            disk,
            rewritten,
            priority,
            users: configured.users.unwrap_or_default(),
            login: configured.login,
            acknowledged: BTreeMap::new(),
        }
    }

    /// The files that it would write now.
    pub(super) fn files(&self, persistence: Persistence) -> Disk {
        let history = (persistence != Persistence::AppendOnly && self.has_backlog).then_some(self.history);
        Disk { data: self.data.clone(), history }
    }

    pub(super) fn save(&mut self, persistence: Persistence) {
        if self.run.is_some() && persistence != Persistence::None {
            self.disk = self.files(persistence);
        }
    }

    /// CONFIG REWRITE, with the users as they are or turned off.
    pub(super) fn rewrite(&mut self, with_users: bool) {
        let users = with_users.then(|| self.users.clone());
        self.rewritten = Some(Rewritten { role: self.role.clone(), login: self.login, users });
    }

    pub(super) fn has_saved_users(&self) -> bool {
        self.rewritten.as_ref().is_some_and(|file| file.users.is_some())
    }

    /// What is in its memory or, if it is dead, on its disk.
    pub(super) fn holdings(&self) -> &Data {
        if self.run.is_some() { &self.data } else { &self.disk.data }
    }

    /// Whether the proxy can log in as its user for our group.
    pub(super) fn admits(&self, proxy: usize) -> bool {
        self.users.proxies[proxy] && self.users.group == GROUP_ID
    }

    /// REPLICAOF. `name` is for the new history that a promotion starts.
    pub(super) fn take_role(&mut self, role: Role, name: u64) {
        if role == self.role {
            return;
        }
        if role == Role::Primary {
            self.previous = Some((std::mem::replace(&mut self.history, name), self.data.writes.len()));
        }
        (self.role, self.link) = (role, None);
        self.acknowledged.clear();
    }

    pub(super) fn probe_result(&self, now: Instant, persistence: Persistence) -> ProbeResult {
        let is_in_touch = |(_, at): &&(usize, Instant)| (now - *at).as_secs() < 2;
        let Data { writes, stamps } = &self.data;
        let keys = (writes.len() - stamps.len()) as u64;
        ProbeResult {
            asked_at: now,
            run_id: self.run.expect("it answered").to_string(),
            is_loading: false,
            role: self.role.clone(),
            is_linked: self.link.is_some(),
            history: self.history.to_string(),
            offset: writes.len() as u64,
            previous: self.previous.map(|(history, length)| (history.to_string(), length as u64)),
            priority: self.priority,
            keys,
            lasting_keys: keys,
            libraries: self.data.has_stamp().into(),
            stamp: stamps.last().map_or(Reading::Missing, |(_, stamp)| Reading::Found(stamp.clone())),
            is_stamp_saved: self.data.has_stamp()
                && (persistence != Persistence::Snapshot || self.disk.data.has_stamp()),
            resembles_group: false,
            is_append_only: persistence == Persistence::AppendOnly,
            replicas_in_touch: self.acknowledged.values().filter(is_in_touch).count(),
            replica_users: self.users.replicas.clone(),
        }
    }

    /// Whether PSYNC can continue from where `replica` is, since its data is a prefix of this history.
    fn can_continue(&self, replica: &Self) -> bool {
        let is_prefix =
            |(history, end): (u64, usize)| history == replica.history && replica.data.writes.len() <= end;
        self.has_backlog
            && (is_prefix((self.history, self.data.writes.len())) || self.previous.is_some_and(is_prefix))
    }
}

impl World<'_> {
    /// Lets one replica connect, receive some of the stream and perhaps acknowledge it.
    pub(super) fn replicate(&mut self, own: usize) -> Result<(), Violation> {
        let (Role::Following(followed), Some(_)) = (&self.servers[own].role, self.servers[own].run) else {
            return Ok(());
        };
        let (other, has_fence) = (self.names.resolve(own, index(followed)), self.setup.has(Safeguard::Fence));
        if !self.network.connects(own, other) {
            return Ok(());
        }
        let Ok([replica, primary]) = self.servers.get_disjoint_mut([own, other]) else {
            self.servers[own].link = None;
            return Ok(());
        };
        let is_admitted =
            !has_fence || replica.login.is_some_and(|run| primary.users.replicas.contains(&run.to_string()));
        let Some(primary_run) = primary.run.filter(|_| is_admitted && primary.role == Role::Primary) else {
            replica.link = None;
            primary.acknowledged.remove(&own);
            return Ok(());
        };
        if replica.link != Some((primary_run, primary.history)) {
            replica.link = None;
            return if self.random.u8(..3) > 0 { self.attach(own, other) } else { Ok(()) };
        }
        let end = primary.data.writes.len().min(replica.data.writes.len() + self.random.usize(..8));
        replica.data.follow(&primary.data, end);
        if self.random.u8(..4) > 0 {
            primary.acknowledged.insert(own, (end, self.now));
        }
        Ok(())
    }

    /// PSYNC, which replaces the replica's data and files unless it can continue.
    fn attach(&mut self, own: usize, other: usize) -> Result<(), Violation> {
        let (is_full, name) = (!self.servers[other].can_continue(&self.servers[own]), self.new_name());
        if is_full {
            self.judge_full_sync(own, other)?;
        }
        let [replica, primary] = self.servers.get_disjoint_mut([own, other]).expect("two servers");
        if is_full {
            if !std::mem::replace(&mut primary.has_backlog, true) {
                (primary.history, primary.previous) = (name, None);
            }
            (replica.data, replica.previous) = (primary.data.clone(), None);
        } else if replica.history != primary.history {
            replica.previous = Some((replica.history, replica.data.writes.len()));
        }
        (replica.history, replica.has_backlog) = (primary.history, true);
        replica.link = primary.run.map(|run| (run, primary.history));
        if is_full {
            replica.save(self.persistence);
        }
        Ok(())
    }
}
