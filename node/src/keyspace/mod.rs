//! The databases, and what happens to keys without a command: expiry and eviction.

mod deadlines;
mod events;
mod eviction;
mod expiry;
mod segmented;
mod usage;

pub(crate) use deadlines::{DeadlineSlot, Deadlines};
pub(crate) use events::Events;
pub(crate) use eviction::{Eviction, Policy};
pub(crate) use usage::Usage;

use crate::client::ClientKey;
use crate::server::Server;
use crate::value::{Blob, Dict, Value};

/// What a database holds for a key.
pub(crate) struct Entry {
    pub value: Value,
    pub deadline: DeadlineSlot,
    pub usage: Usage,
}

// With a short key and a link, this fills one 64-byte allocation.
const _: () = assert!(size_of::<Entry>() <= 32);

impl Entry {
    #[inline]
    pub fn new(value: Value, usage: Usage) -> Self {
        Self { value, deadline: DeadlineSlot::NONE, usage }
    }
}

/// One numbered database. Clients that watch or wait stay with the number, so they are kept elsewhere.
#[derive(Default)]
pub(crate) struct Database {
    pub entries: Dict<Entry>,
    pub deadlines: Deadlines,
}

impl Database {
    pub fn deadline_ms(&self, entry: &Entry) -> Option<i64> {
        self.deadlines.get(entry.deadline)
    }

    pub fn key_of(&self, expiring: deadlines::Expiring) -> &Blob {
        let key = self.entries.find_key(expiring.hash, |entry| entry.deadline == expiring.slot);
        key.expect("a deadline goes with its key")
    }

    /// Whether `key` is stored and past its deadline. Usually no key at all is, which takes no look-up.
    #[inline]
    pub fn is_expired(&self, key: &[u8], now_ms: i64) -> bool {
        self.deadlines.earliest_ms() < now_ms
            && self.entries.get(key).is_some_and(|entry| self.has_expired(entry, now_ms))
    }

    pub fn has_expired(&self, entry: &Entry, now_ms: i64) -> bool {
        self.deadlines.earliest_ms() < now_ms && self.deadline_ms(entry).is_some_and(|at_ms| at_ms < now_ms)
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Value> {
        let mut entry = self.entries.remove(key)?;
        self.deadlines.clear(&mut entry.deadline);
        Some(entry.value)
    }

    /// The memory held, judged from a few keys.
    pub fn estimated_bytes(&self) -> usize {
        const SAMPLES: usize = 16;
        let sampled = (0..SAMPLES).filter_map(|_| self.entries.random());
        let sampled_bytes: usize =
            sampled.map(|(key, entry)| key.heap_bytes() + entry.value.heap_bytes(5)).sum();
        self.entries.table_bytes()
            + self.deadlines.table_bytes()
            + sampled_bytes / SAMPLES * self.entries.len()
    }
}

impl Server {
    /// Tells the clients that watch, cache or wait for `key`.
    #[inline]
    pub fn key_changed(&mut self, db: usize, key: &[u8], by: Option<ClientKey>) {
        if !self.watches.is_empty() {
            self.break_watches(db, key);
        }
        if self.tracking.is_active() {
            self.invalidate(key, by);
        }
        self.blocking.signal(db, key);
    }

    pub fn key_count(&self) -> usize {
        self.databases.iter().map(|database| database.entries.len()).sum()
    }

    /// Empties one database, or all, and returns how many keys went. Unless `synchronous`, their memory is
    /// freed on another thread.
    pub fn flush(&mut self, only: Option<usize>, synchronous: bool) -> usize {
        let mut removed = 0;
        for db in only.map_or(0..self.databases.len(), |db| db..db + 1) {
            self.break_watches_in(db, &[db]);
            self.blocking.signal_all(db);
            let database = std::mem::take(&mut self.databases[db]);
            removed += database.entries.len();
            if !synchronous {
                self.background.dispose_database(database);
            }
        }
        self.invalidate_everything();
        removed
    }

    pub fn swap_databases(&mut self, first: usize, second: usize) {
        for db in [first, second] {
            self.break_watches_in(db, &[first, second]);
            self.blocking.signal_all(db);
        }
        self.databases.swap(first, second);
        self.invalidate_everything();
    }
}
