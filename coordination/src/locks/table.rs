//! One proxy's locks and those of the others, and the letters that keep them in step.
//!
//! A letter holds all that its sender has to say, so one that is lost, late or repeated does no harm. A new member writes
//! to each older one, and serves nobody until each has answered. From then on they ask it too.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::doubt::{Check, Doubt};
use super::slots::{Union, conflicts};
use super::view::{Kind, Locked, Obstacle, Ticket, View, is_in_doubt};
use crate::commit::Record;
use crate::proxy::{Routes, Slots};

/// After so many [ticks](Table::tick) without an answer, no new lock is asked of a proxy.
const SILENT_AFTER_TICKS: u32 = 3;
/// A proxy is reported once it has left so many reminders unanswered. One that nobody received counts thrice.
const MAX_MISSED_REMINDERS: u32 = 10;
/// A proxy is reported as stuck once a lock of its has lasted so many ticks.
const STUCK_AFTER_TICKS: u32 = 10;

/// What one proxy tells another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Letter {
    /// The epochs at which the sender and the receiver joined.
    from: u64,
    to: u64,
    /// Rises with each letter.
    serial: u64,
    clock: u64,
    /// Whether it wants an answer.
    pub is_reminder: bool,
    /// The sender's locks, by the times of their tickets.
    locks: Vec<(u64, Kind, Slots)>,
    /// The times of the receiver's locks that the sender has granted, in order.
    grants: Vec<u64>,
}

/// A lock to be asked for.
#[derive(Clone)]
pub struct Wanted {
    pub kind: Kind,
    /// [Normalized](super::normalized).
    pub slots: Arc<Slots>,
    /// The same for all locks of one transaction, which do not wait for each other.
    pub transaction: u64,
    /// Whether it is for the recovery that a doubt waits for, and so cannot wait for that doubt.
    pub ignores_doubt: bool,
}

struct Entry {
    serial: u64,
    wanted: Wanted,
    /// How many threads may still have requests in flight on the slots.
    busy_threads: usize,
    /// By this proxy or, if the lock is its own, by all.
    is_granted: bool,
    ticks: u32,
}

impl Entry {
    fn conflicts(&self, slots: &Slots) -> bool {
        self.wanted.kind != Kind::RightToGrow && conflicts(slots, &self.wanted.slots)
    }
}

#[derive(Default)]
struct Peer {
    since: u64,
    /// The serial of its latest letter, or 0.
    heard: u64,
    grants: Vec<u64>,
    has_news: bool,
    needs_reminder: bool,
    /// Since its latest letter, while something was expected of it.
    ticks: u32,
    missed_reminders: u32,
}

#[derive(Default)]
pub struct Table {
    own_id: String,
    threads: usize,
    routes: Arc<Routes>,
    /// The epoch at which this proxy joined.
    since: Option<u64>,
    clock: u64,
    last_serial: u64,
    entries: BTreeMap<Ticket, Entry>,
    peers: BTreeMap<String, Peer>,
    doubt: Doubt,
    version: u64,
}

impl Table {
    pub fn new(own_id: String, threads: usize) -> Self {
        Self { own_id, threads, ..Self::default() }
    }

    /// Rises when the [view](Self::view) may have changed.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Has the threads take a new view.
    pub fn touch(&mut self) {
        self.version += 1;
    }

    pub fn view(&self) -> View {
        let locked = |(&ticket, Entry { serial, wanted, .. }): (_, &Entry)| Locked {
            serial: *serial,
            ticket,
            slots: wanted.slots.clone(),
            goes_first: wanted.kind == Kind::MoreSlots,
        };
        let locks =
            self.entries.iter().filter(|(_, it)| it.wanted.kind != Kind::RightToGrow).map(locked).collect();
        View { is_joining: self.is_joining(), doubt: self.doubt.slots.clone(), locks }
    }

    /// Whether this proxy has to wait before it serves. Without groups there is nothing to serve.
    pub fn is_joining(&self) -> bool {
        let has_joined = self.since.is_some() && self.peers.values().all(|peer| peer.heard > 0);
        !has_joined && self.routes.members.is_some() && !self.routes.topology.groups.is_empty()
    }

    /// Whether some slots are closed because a former member may have left a transaction on them.
    pub fn has_doubt(&self) -> bool {
        self.doubt.slots.is_some()
    }

    /// The epoch at which this proxy joined. Its locks end when that changes.
    pub fn member_since(&self) -> Option<u64> {
        self.since
    }

    /// Takes the members from `routes`.
    pub fn follow(&mut self, routes: Arc<Routes>) {
        let old = std::mem::replace(&mut self.routes, routes.clone());
        self.version += 1;
        let Some(members) = &routes.members else {
            // A released dashboard leads, and would fence nobody. So nothing is waited for.
            self.entries.retain(|ticket, _| Some(ticket.member) == self.since);
            (self.peers, self.doubt) = Default::default();
            return;
        };
        let since = routes.member_since(&self.own_id);
        if since != self.since || old.members.is_none() {
            self.entries.retain(|ticket, _| Some(ticket.member) == since);
            let older = members.joined.iter().filter(|&(_, &joined)| Some(joined) < since);
            let peer = |since| Peer { since, needs_reminder: true, ..Peer::default() };
            self.peers = older.map(|(id, &joined)| (id.clone(), peer(joined))).collect();
            self.since = since;
            return self.doubt.add(&Slots::All, &routes);
        }
        for (_, gone) in self.peers.extract_if(.., |id, peer| !may_be_member(&routes, id, peer.since)) {
            // A failover may have brought back a record that it had yet to remove again.
            self.doubt.check_again(&routes);
            if gone.heard == 0 {
                self.doubt.add(&Slots::All, &routes);
            }
            for (_, entry) in self.entries.extract_if(.., |ticket, _| ticket.member == gone.since) {
                self.doubt.add(&entry.wanted.slots, &routes);
                self.doubt.may_grow |= entry.wanted.kind == Kind::RightToGrow;
            }
        }
        // Slots have other owners, or a new primary may have records that the old one had removed.
        if old.topology.layout_version != routes.topology.layout_version {
            self.doubt.check_again(&routes);
        }
    }

    /// Whether the proxy that joined at `since` is a member, or may be one by a topology that has yet to arrive.
    pub fn may_be_member(&self, proxy_id: &str, since: u64) -> bool {
        may_be_member(&self.routes, proxy_id, since)
    }

    /// Whether this proxy exchanges letters with another.
    pub fn knows(&self, proxy_id: &str) -> bool {
        self.peers.contains_key(proxy_id)
    }

    /// Whether it falls to this proxy to finish what former members have left.
    pub fn is_oldest_member(&self) -> bool {
        let oldest = self.routes.members.as_ref().and_then(|members| members.joined.values().min().copied());
        self.since.is_some() && oldest == self.since
    }

    /// The groups whose records have to be read.
    pub fn checks(&self) -> Vec<Check> {
        if self.since.is_some() { self.doubt.checks(&self.routes) } else { Vec::new() }
    }

    /// The one of the [checks](Self::checks) that is of `group`.
    pub fn check_of(&self, group: u16) -> Option<Check> {
        self.since.and_then(|_| self.doubt.check_of(group, &self.routes))
    }

    /// Ends a check, which has found these records of former members.
    pub fn checked(&mut self, check: Check, unfinished: &[Record]) {
        self.doubt.checked(check, unfinished, &self.routes);
        self.version += 1;
    }

    /// Asks for a lock, unless it could not be had soon. Its slots would be
    /// closed to plain requests meanwhile.
    pub fn ask(&mut self, wanted: Wanted) -> Result<Ticket, Obstacle> {
        let member = self.since.filter(|_| !self.is_joining()).ok_or(Obstacle::Joining)?;
        if let Some((id, _)) = self.peers.iter().find(|(_, peer)| peer.ticks >= SILENT_AFTER_TICKS) {
            return Err(Obstacle::Silent(id.clone()));
        }
        if self.may_be_unsafe(&wanted) {
            return Err(Obstacle::Doubt);
        }
        self.clock += 1;
        let ticket = Ticket { time: self.clock, member };
        self.insert(ticket, wanted);
        self.tell_all();
        Ok(ticket)
    }

    /// Gives up the slots of an own lock that are not among `kept`.
    pub fn narrow(&mut self, ticket: Ticket, kept: Slots) {
        if let Some(entry) = self.entries.get_mut(&ticket).filter(|entry| *entry.wanted.slots != kept) {
            entry.wanted.slots = Arc::new(kept);
            self.tell_all();
        }
    }

    /// Ends an own lock, whether or not it was granted.
    pub fn release(&mut self, ticket: Ticket) {
        if self.entries.remove(&ticket).is_some() {
            self.tell_all();
        }
    }

    pub fn has(&self, ticket: Ticket) -> bool {
        self.entries.contains_key(&ticket)
    }

    pub fn has_own_locks(&self) -> bool {
        self.entries.keys().any(|ticket| Some(ticket.member) == self.since)
    }

    /// The oldest lock on any of `slots`.
    pub fn oldest_on(&self, slots: &Slots) -> Option<Ticket> {
        self.entries.iter().find(|(_, entry)| entry.conflicts(slots)).map(|(&ticket, _)| ticket)
    }

    /// Notes that one more thread has nothing in flight on the slots of the locks with these `serials`.
    pub fn drained(&mut self, mut serials: Vec<u64>) {
        serials.sort_unstable();
        let entries = self.entries.values_mut().filter(|entry| serials.binary_search(&entry.serial).is_ok());
        entries.for_each(|entry| entry.busy_threads -= 1);
    }

    /// Ends, and returns, the own locks that have to make way for a transaction that needs more slots. They may be waiting
    /// for that very transaction, and are asked for again.
    pub fn make_way(&mut self) -> Vec<Ticket> {
        let mut in_the_way = Vec::new();
        for (&ticket, first) in self.entries.iter().filter(|(_, it)| it.wanted.kind == Kind::MoreSlots) {
            let waiting =
                self.own_before(ticket).filter(|(_, it)| !it.is_granted && it.wanted.kind == Kind::Slots);
            in_the_way.extend(waiting.filter(|(_, it)| it.conflicts(&first.wanted.slots)).map(|(&it, _)| it));
        }
        in_the_way.iter().for_each(|&ticket| self.release(ticket));
        in_the_way
    }

    fn own_before(&self, ticket: Ticket) -> impl Iterator<Item = (&Ticket, &Entry)> {
        self.entries.range(..ticket).filter(|(it, _)| Some(it.member) == self.since)
    }

    /// Grants what can be granted now, and returns the own locks among those.
    pub fn advance(&mut self) -> Vec<Ticket> {
        let (mut own_older, mut may_grow, mut granted) = (Union::default(), false, Vec::new());
        for (&ticket, Entry { wanted, busy_threads, is_granted, .. }) in &self.entries {
            let is_own = Some(ticket.member) == self.since;
            let must_wait = || match wanted.kind {
                Kind::RightToGrow => may_grow,
                Kind::MoreSlots if is_own => self.own_before(ticket).any(|(_, it)| {
                    it.wanted.transaction != wanted.transaction && it.conflicts(&wanted.slots)
                }),
                _ => own_older.conflicts(&wanted.slots),
            };
            let all_agree = || {
                self.peers.values().all(|peer| peer.grants.binary_search(&ticket.time).is_ok())
                    && !self.may_be_unsafe(wanted)
            };
            if !is_granted && *busy_threads == 0 && !must_wait() && (!is_own || all_agree()) {
                granted.push(ticket);
            }
            match wanted.kind {
                _ if !is_own => {}
                Kind::RightToGrow => may_grow = true,
                _ => own_older.add(&wanted.slots),
            }
        }
        for &ticket in &granted {
            self.entries.entry(ticket).and_modify(|entry| entry.is_granted = true);
            self.peers.values_mut().for_each(|peer| peer.has_news |= peer.since == ticket.member);
        }
        granted.retain(|ticket| Some(ticket.member) == self.since);
        granted
    }

    pub fn receive(&mut self, sender: &str, letter: Letter) {
        if Some(letter.to) != self.since || !self.may_be_member(sender, letter.from) {
            return;
        }
        if !self.peers.contains_key(sender) {
            self.peers.insert(sender.to_owned(), Peer { since: letter.from, ..Peer::default() });
        }
        // If it has joined again, its former self has to be dealt with first.
        let is_news = |peer: &&mut Peer| peer.since == letter.from && peer.heard < letter.serial;
        let Some(peer) = self.peers.get_mut(sender).filter(is_news) else { return };
        self.version += u64::from(peer.heard == 0);
        (peer.heard, peer.grants, peer.ticks, peer.missed_reminders) = (letter.serial, letter.grants, 0, 0);
        peer.has_news |= letter.is_reminder;
        self.clock = self.clock.max(letter.clock);

        let is_over = |ticket: &Ticket| letter.locks.binary_search_by_key(&ticket.time, |it| it.0).is_err();
        self.version +=
            self.entries.extract_if(.., |it, _| it.member == letter.from && is_over(it)).count() as u64;
        for (time, kind, slots) in letter.locks {
            let ticket = Ticket { time, member: letter.from };
            match self.entries.get_mut(&ticket) {
                None => self.insert(
                    ticket,
                    Wanted { kind, slots: Arc::new(slots), transaction: 0, ignores_doubt: false },
                ),
                Some(entry) if *entry.wanted.slots == slots => {}
                Some(entry) => (entry.wanted.slots, self.version) = (Arc::new(slots), self.version + 1),
            }
        }
    }

    pub fn has_letters(&self) -> bool {
        self.peers.values().any(|peer| peer.has_news || peer.needs_reminder)
    }

    /// The letters to send now, each with its receiver's id.
    pub fn take_letters(&mut self) -> Vec<(String, Letter)> {
        let (Some(from), mut letters) = (self.since, Vec::new()) else { return Vec::new() };
        for (id, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.has_news || peer.needs_reminder) {
            let of = |member| self.entries.iter().filter(move |(ticket, _)| ticket.member == member);
            self.last_serial += 1;
            peer.has_news = false;
            let letter = Letter {
                from,
                to: peer.since,
                serial: self.last_serial,
                clock: self.clock,
                is_reminder: std::mem::take(&mut peer.needs_reminder),
                locks: of(from)
                    .map(|(it, Entry { wanted, .. })| (it.time, wanted.kind, Slots::clone(&wanted.slots)))
                    .collect(),
                grants: of(peer.since).filter(|(_, entry)| entry.is_granted).map(|(it, _)| it.time).collect(),
            };
            letters.push((id.clone(), letter));
        }
        letters
    }

    /// Must be called ten times a second. It reminds each proxy of which something is expected.
    pub fn tick(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.ticks = entry.ticks.saturating_add(1));
        for peer in self.peers.values_mut() {
            let is_expected = |(ticket, entry): (&Ticket, &Entry)| {
                ticket.member == peer.since || (Some(ticket.member) == self.since && !entry.is_granted)
            };
            if peer.heard == 0 || peer.ticks > 0 || self.entries.iter().any(is_expected) {
                (peer.ticks, peer.needs_reminder) = (peer.ticks + 1, true);
            }
        }
    }

    /// Notes that a server has taken a reminder. So if no answer comes, the fault is not this proxy's.
    pub fn reminded(&mut self, proxy_id: &str, was_received: bool) {
        if let Some(peer) = self.peers.get_mut(proxy_id).filter(|peer| peer.ticks > 0 || peer.heard == 0) {
            peer.missed_reminders += if was_received { 1 } else { 3 };
        }
    }

    /// The members for the dashboard to fence, each by the epoch at which it joined.
    pub fn silent_members(&self) -> Vec<u64> {
        let silent = self.peers.values().filter(|peer| peer.missed_reminders >= MAX_MISSED_REMINDERS);
        silent.map(|peer| peer.since).collect()
    }

    /// The other members that have long had a lock, each by the epoch at which it joined.
    pub fn stuck_members(&self) -> Vec<u64> {
        let is_stuck = |since: &u64| {
            self.entries.iter().any(|(ticket, it)| ticket.member == *since && it.ticks >= STUCK_AFTER_TICKS)
        };
        self.peers.values().map(|peer| peer.since).filter(is_stuck).collect()
    }

    fn may_be_unsafe(&self, Wanted { kind, slots, ignores_doubt, .. }: &Wanted) -> bool {
        let unfenced = self.routes.members.as_ref().map(|it| &it.unfenced_groups).filter(|it| !it.is_empty());
        (is_in_doubt(slots, &self.doubt.slots) && !ignores_doubt)
            || (*kind == Kind::RightToGrow && self.doubt.may_grow)
            || unfenced
                .is_some_and(|unfenced| self.routes.groups_of(slots).iter().any(|it| unfenced.contains(it)))
    }

    fn insert(&mut self, ticket: Ticket, wanted: Wanted) {
        self.last_serial += 1;
        self.version += 1;
        let busy_threads = if wanted.kind == Kind::RightToGrow { 0 } else { self.threads };
        let entry = Entry { serial: self.last_serial, wanted, busy_threads, is_granted: false, ticks: 0 };
        self.entries.insert(ticket, entry);
    }

    fn tell_all(&mut self) {
        self.version += 1;
        self.peers.values_mut().for_each(|peer| peer.has_news = true);
    }
}

fn may_be_member(routes: &Routes, proxy_id: &str, since: u64) -> bool {
    routes.members.is_some()
        && (routes.member_since(proxy_id) == Some(since) || since > routes.topology.epoch)
}
