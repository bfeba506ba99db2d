//! Who sent the commands in the servers' slow logs. A server sees only the connection that many clients share.
//!
//! A thread notes the requests that were waiting whenever a server was silent for as long as the slow log's threshold. The
//! dashboard looks an entry up among them by its arguments and its time.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotway_protocol::command::{self, Flags};
use slotway_topology::api::{MAX_CLIENT_FIELD_BYTES, Sender, SenderQuestion, fingerprint};

use super::slow_log::DEFAULT_THRESHOLD_US;

const MAX_NOTES: usize = 4096;
/// To a thread that is overloaded every server seems silent, and it has no time to spare.
const MAX_NOTES_PER_SECOND: u32 = 2048;

/// A client's address and name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin(Arc<(String, String)>);

impl Origin {
    pub fn new(address: String, name: &str) -> Self {
        Self(Arc::new((address, name[..name.floor_char_boundary(MAX_CLIENT_FIELD_BYTES)].into())))
    }
}

/// When one thread takes notes.
pub struct SlowWatch {
    threshold: Cell<Duration>,
    notes_this_second: Cell<u32>,
}

impl Default for SlowWatch {
    fn default() -> Self {
        let watch = Self { threshold: Cell::default(), notes_this_second: Cell::default() };
        watch.set_threshold(None);
        watch
    }
}

impl SlowWatch {
    /// Takes the value of `slowlog-log-slower-than`, if a client has set it.
    pub fn set_threshold(&self, threshold_us: Option<i64>) {
        let threshold_us = u64::try_from(threshold_us.unwrap_or(DEFAULT_THRESHOLD_US));
        self.threshold.set(threshold_us.map_or(Duration::MAX, Duration::from_micros));
    }

    #[inline]
    pub fn is_slow(&self, elapsed: Duration) -> bool {
        elapsed >= self.threshold.get()
    }

    /// Whether to note the requests that have been waiting for `elapsed`.
    #[inline]
    pub fn is_due(&self, elapsed: Duration) -> bool {
        self.is_slow(elapsed) && self.notes_this_second.get() < MAX_NOTES_PER_SECOND
    }

    /// Returns whether more may follow.
    pub fn count_note(&self) -> bool {
        self.notes_this_second.update(|count| count + 1);
        self.notes_this_second.get() < MAX_NOTES_PER_SECOND
    }

    /// Must be called once a second.
    pub fn advance(&self) {
        self.notes_this_second.set(0);
    }
}

struct Note {
    fingerprint: u32,
    unix_seconds: u64,
    origin: Origin,
}

/// The notes of all threads. Commands that are `@fast` mostly just waited behind the slow one, so they have a list of their
/// own and cannot push it out.
#[derive(Default)]
pub struct Senders(Mutex<[VecDeque<Note>; 2]>);

impl Senders {
    pub fn note<'a>(
        &self,
        arguments: impl Iterator<Item = &'a [u8]> + Clone,
        origin: &Origin,
        unix_seconds: u64,
    ) {
        let name = arguments.clone().next().unwrap_or_default();
        let is_fast = command::lookup(name).is_some_and(|command| command.flags.contains(Flags::FAST));
        let note = Note { fingerprint: fingerprint(arguments), unix_seconds, origin: origin.clone() };
        let notes = &mut self.lock()[usize::from(is_fast)];
        notes.truncate(MAX_NOTES - 1);
        notes.push_front(note);
    }

    pub fn answer(&self, question: SenderQuestion) -> Option<Sender> {
        let (notes, (first, last)) = (self.lock(), question.unix_seconds);
        let is_match = |note: &&Note| {
            note.fingerprint == question.fingerprint && (first..=last).contains(&note.unix_seconds)
        };
        let origins = BTreeSet::from_iter(notes.iter().flatten().filter(is_match).map(|note| &note.origin));
        let (address, name) = (*origins.first()?.0).clone();
        Some(Sender { address, name, other_clients: origins.len() - 1 })
    }

    fn lock(&self) -> MutexGuard<'_, [VecDeque<Note>; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
