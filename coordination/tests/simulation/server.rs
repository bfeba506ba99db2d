//! A model of a Redis server: histories, stamps, users, and what a restart keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::stamp::{Reading, Stamp};

use crate::messages::ProxyId;

/// How many slots clients use.
pub const SLOTS: u16 = 12;

/// A client's write. Each adds a key.
pub type Write = u32;

pub fn slot_of(write: Write) -> u16 {
    (write % Write::from(SLOTS)) as u16
}

/// One step of the replication stream.
#[derive(Clone, Copy, PartialEq)]
pub enum Entry {
    Put(Write),
    /// Deletes a slot's keys.
    Purge(u16),
    Stamp,
}

#[derive(Clone, Copy, Default)]
pub struct ProxySet(u128);

impl ProxySet {
    pub const ALL: Self = Self(u128::MAX);

    pub fn of<'a>(ids: impl Iterator<Item = &'a String>) -> Self {
        Self(ids.fold(0, |set, id| set | 1 << id.parse::<ProxyId>().expect("an id is a number")))
    }

    pub fn contains(self, id: ProxyId) -> bool {
        self.0 >> id & 1 == 1
    }

    pub fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn ids(self) -> Vec<String> {
        (0..u128::BITS).filter(|&id| self.contains(id)).map(|id| id.to_string()).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Persistence {
    None,
    /// Goes back to some earlier moment, and says which.
    Snapshot,
    /// Keeps everything, but not its place in the history.
    AppendOnly,
}

#[derive(Clone, Default)]
pub struct Data {
    log: Vec<Entry>,
    keys: BTreeSet<Write>,
    /// Each with its place in the log. The last is the one that is read.
    stamps: Vec<(usize, Arc<Stamp>)>,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub data: Data,
    history: Option<u64>,
}

/// Slotway's users.
#[derive(Clone, Default)]
pub struct Users {
    pub proxies: ProxySet,
    /// The group that the proxies' users are named after.
    pub group: u16,
    pub replicas: BTreeSet<String>,
}

/// What CONFIG REWRITE has put in the configuration file.
#[derive(Clone)]
pub struct Rewritten {
    role: Role,
    login: Option<u64>,
    /// `None` once they have been saved as turned off.
    pub users: Option<Users>,
}

pub struct Server {
    /// `None` while the process is dead.
    pub run: Option<u64>,
    pub role: Role,
    /// The run and history of the primary to which its link is up.
    pub link: Option<(u64, u64)>,
    pub history: u64,
    pub previous: Option<(u64, usize)>,
    /// Without one, it takes a new history when a replica attaches.
    pub has_backlog: bool,
    pub data: Data,
    pub disk: Disk,
    pub rewritten: Option<Rewritten>,
    pub priority: u64,
    pub users: Users,
    /// The run as whose user it logs in to its primary.
    pub login: Option<u64>,
    /// By replica: how much it has acknowledged, and when.
    pub acknowledged: BTreeMap<usize, (usize, Instant)>,
    /// The latest leader that has connected, and so has closed the connections of earlier ones.
    pub latest_term: u64,
}

impl Data {
    pub fn apply(&mut self, entry: Entry) {
        self.log.push(entry);
        match entry {
            Entry::Put(write) => drop(self.keys.insert(write)),
            Entry::Purge(slot) => self.keys.retain(|&write| slot_of(write) != slot),
            Entry::Stamp => {}
        }
    }

    pub fn write_stamp(&mut self, stamp: Stamp) {
        self.stamps.push((self.offset(), Arc::new(stamp)));
        self.apply(Entry::Stamp);
    }

    pub fn offset(&self) -> usize {
        self.log.len()
    }

    pub fn has_stamp(&self) -> bool {
        !self.stamps.is_empty()
    }

    pub fn has(&self, write: Write) -> bool {
        self.keys.contains(&write)
    }

    pub fn keys(&self) -> impl Iterator<Item = Write> {
        self.keys.iter().copied()
    }

    /// Takes the stream of `primary` up to the offset `end`.
    pub fn follow(&mut self, primary: &Self, end: usize) {
        primary.log[self.offset()..end].iter().for_each(|&entry| self.apply(entry));
        let news = primary.stamps[self.stamps.len()..].iter().take_while(|(place, _)| *place < end);
        self.stamps.extend(news.cloned());
    }
}

impl Server {
    /// `name` has not been used for any run or history.
    pub fn boot(name: u64, disk: Disk, rewritten: Option<Rewritten>, priority: u64) -> Self {
        let configured =
            rewritten.clone().unwrap_or(Rewritten { role: Role::Primary, login: None, users: None });
        // A replica goes on with the history that its snapshot names, and a primary forks from it.
        let continued = disk.history.filter(|_| configured.role != Role::Primary);
        Self {
            run: Some(name),
            role: configured.role,
            link: None,
            history: continued.unwrap_or(name),
            previous: disk.history.filter(|_| continued.is_none()).map(|it| (it, disk.data.offset())),
            has_backlog: disk.history.is_some(),
            data: disk.data.clone(),
            disk,
            rewritten,
            priority,
            users: configured.users.unwrap_or_default(),
            login: configured.login,
            acknowledged: BTreeMap::new(),
            latest_term: 0,
        }
    }

    /// The files that it would write now.
    pub fn files(&self, persistence: Persistence) -> Disk {
        let history = (persistence != Persistence::AppendOnly && self.has_backlog).then_some(self.history);
        Disk { data: self.data.clone(), history }
    }

    pub fn save(&mut self, persistence: Persistence) {
        if self.run.is_some() && persistence != Persistence::None {
            self.disk = self.files(persistence);
        }
    }

    /// CONFIG REWRITE, with the users as they are or turned off.
    pub fn rewrite(&mut self, with_users: bool) {
        let users = with_users.then(|| self.users.clone());
        self.rewritten = Some(Rewritten { role: self.role.clone(), login: self.login, users });
    }

    pub fn has_saved_users(&self) -> bool {
        self.rewritten.as_ref().is_some_and(|file| file.users.is_some())
    }

    /// What is in its memory or, if it is dead, on its disk.
    pub fn holdings(&self) -> &Data {
        if self.run.is_some() { &self.data } else { &self.disk.data }
    }

    /// Whether the proxy can log in as its user for the group.
    pub fn admits(&self, proxy: ProxyId, group: u16) -> bool {
        self.users.proxies.contains(proxy) && self.users.group == group
    }

    /// How many replicas have acknowledged the stream up to `offset`.
    pub fn copies_of(&self, offset: usize) -> usize {
        self.acknowledged.values().filter(|(acknowledged, _)| *acknowledged >= offset).count()
    }

    pub fn replicas_in_touch(&self, now: Instant) -> usize {
        self.acknowledged.values().filter(|(_, at)| (now - *at).as_secs() < 2).count()
    }

    /// REPLICAOF. `name` is for the new history that a promotion starts.
    pub fn take_role(&mut self, role: Role, name: u64) {
        if role == self.role {
            return;
        }
        if role == Role::Primary {
            self.previous = Some((std::mem::replace(&mut self.history, name), self.data.offset()));
        }
        (self.role, self.link) = (role, None);
        self.acknowledged.clear();
    }

    pub fn probe_result(&self, now: Instant, persistence: Persistence) -> ProbeResult {
        let (keys, stamps) = (self.data.keys.len() as u64, &self.data.stamps);
        ProbeResult {
            asked_at: now,
            run_id: self.run.expect("it answered").to_string(),
            is_loading: false,
            role: self.role.clone(),
            is_linked: self.link.is_some(),
            history: self.history.to_string(),
            offset: self.data.offset() as u64,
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
            replicas_in_touch: self.replicas_in_touch(now),
            replica_users: self.users.replicas.clone(),
        }
    }

    /// Whether PSYNC can continue from where `replica` is, since its data is a prefix of this history.
    pub fn can_continue(&self, replica: &Self) -> bool {
        let is_prefix =
            |(history, end): (u64, usize)| history == replica.history && replica.data.offset() <= end;
        self.has_backlog
            && (is_prefix((self.history, self.data.offset())) || self.previous.is_some_and(is_prefix))
    }
}
