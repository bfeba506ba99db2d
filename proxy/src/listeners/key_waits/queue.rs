//! The clients of a process that wait for one key, in order of arrival.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Group, Route};

use super::bell::{Bell, Signal};
use super::lock;
use super::waiter::{Arrival, Entry};
use crate::routing::without_blocking;

/// Clients that wait under the same name want the same elements.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    pub(super) database: u8,
    pub(super) kind: Kind,
    pub(super) key: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    List,
    SortedSet,
    /// XREAD, which takes nothing, so that every waiter is served.
    Stream,
    ConsumerGroup(Vec<u8>),
}

impl Name {
    /// One for each key that a blocking request waits for.
    pub fn all(database: u8, command: &Command, request: Request<'_>) -> Vec<Self> {
        let kind = match command.id {
            CommandId::Xread => Kind::Stream,
            CommandId::Xreadgroup => {
                Kind::ConsumerGroup(without_blocking::consumer_group(request).unwrap_or_default().to_vec())
            }
            _ if command.group == Group::List => Kind::List,
            _ => Kind::SortedSet,
        };
        let sources =
            command.keys(&request).take(if command.route == Route::Transfer { 1 } else { usize::MAX });
        sources.map(|at| Self { database, kind: kind.clone(), key: request.arg(at).to_vec() }).collect()
    }
}

/// What a newcomer can expect of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outlook {
    /// Others are ahead of it.
    Awaited,
    /// It was empty, and no change has been reported.
    Empty,
    Unknown,
}

pub(super) struct Queue {
    pub name: Name,
    pub bell: Arc<Bell>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<Arrival, Entry>,
    /// Those for whom the key has yet to be looked at.
    newcomers: Vec<Entry>,
    /// Whether the last look found nothing, and asked the server to report a change.
    is_empty: bool,
    looks_soon: bool,
    was_used: bool,
}

impl Queue {
    pub fn new(name: Name) -> Self {
        Self { name, bell: Arc::default(), state: Mutex::default() }
    }

    pub fn outlook(&self) -> Outlook {
        match &*lock(&self.state) {
            state if !state.entries.is_empty() => Outlook::Awaited,
            state if state.is_empty => Outlook::Empty,
            _ => Outlook::Unknown,
        }
    }

    pub fn add(&self, entry: Entry, is_newcomer: bool) {
        let mut state = lock(&self.state);
        // A command may name a key twice.
        if state.entries.contains_key(&entry.waiter.arrival) {
            return entry.found_empty();
        }
        state.newcomers.extend(is_newcomer.then(|| entry.clone()));
        state.entries.insert(entry.waiter.arrival, entry);
        state.was_used = true;
        if !state.is_empty {
            self.bell.ring(Signal::Look);
        } else if is_newcomer && !std::mem::replace(&mut state.looks_soon, true) {
            self.bell.ring(Signal::LookSoon);
        }
    }

    pub fn remove(&self, arrival: Arrival) {
        lock(&self.state).entries.remove(&arrival);
    }

    pub fn len(&self) -> usize {
        lock(&self.state).entries.len()
    }

    /// Whether nobody waits, or has joined since this was last asked.
    pub fn take_unused(&self) -> bool {
        let mut state = lock(&self.state);
        !std::mem::take(&mut state.was_used) && state.entries.is_empty()
    }

    /// If nobody waits, leaves the next look to whoever comes, and returns true.
    pub fn rest_if_vacant(&self) -> bool {
        let mut state = lock(&self.state);
        if state.entries.is_empty() {
            (state.is_empty, state.newcomers) = (false, Vec::new());
        }
        state.entries.is_empty()
    }

    /// Ends the wait after a [`Signal::LookSoon`]. Returns whether anyone still needs that look.
    pub fn is_look_due(&self) -> bool {
        let mut state = lock(&self.state);
        state.looks_soon = false;
        !state.newcomers.is_empty()
    }

    /// For a look that is about to be sent: those whom it answers.
    pub fn take_newcomers(&self) -> Vec<Entry> {
        std::mem::take(&mut lock(&self.state).newcomers)
    }

    /// Notes what a look found, and takes back the newcomers whom it did not answer.
    pub fn looked(&self, is_empty: bool, mut unanswered: Vec<Entry>) {
        unanswered.retain(|entry| !entry.waiter.has_ended());
        let mut state = lock(&self.state);
        state.is_empty = is_empty;
        state.newcomers.append(&mut unanswered);
    }

    /// Claims up to `limit` of the first waiters that can be served now, and stops at one that `suits` refuses.
    pub fn claim(&self, limit: usize, mut suits: impl FnMut(&Entry) -> bool) -> Vec<Entry> {
        let (state, mut claimed) = (lock(&self.state), Vec::new());
        for entry in state.entries.values() {
            if claimed.len() == limit {
                break;
            }
            if !entry.is_ready() {
                continue;
            }
            if !suits(entry) {
                break;
            }
            claimed.extend(entry.claim().then(|| entry.clone()));
        }
        claimed
    }

    pub fn is_anyone_ready(&self) -> bool {
        lock(&self.state).entries.values().any(Entry::is_ready)
    }

    /// Has every waiter read its stream again.
    pub fn wake_readers(&self) {
        let entries: Vec<_> = lock(&self.state).entries.values().cloned().collect();
        entries.iter().for_each(|entry| entry.waiter.note_change());
    }
}
