//! Deletes keys whose deadline has passed, a little at a time.

use super::Events;
use crate::server::{Server, Targets};

/// How long expiry runs before clients get their turn.
const SLICE_US: u64 = 1000;
const KEYS_PER_CLOCK_READING: usize = 32;

impl Server {
    pub fn expire_key(&mut self, db: usize, key: &[u8]) {
        self.stats.expired_keys += 1;
        self.drop_key(db, key, Events::EXPIRED, "expired");
    }

    /// Deletes a key that no command asked to delete. Replicas and the append-only file learn of it as DEL.
    pub(super) fn drop_key(&mut self, db: usize, key: &[u8], class: Events, event: &str) {
        if let Some(value) = self.databases[db].remove(key) {
            self.background.dispose(value);
        }
        self.notify(class, event, db, key);
        self.key_changed(db, key, None);
        self.propagate(db, Targets::ALL, &[b"DEL", key]);
    }

    /// Runs one slice of expiry and returns whether keys are still due.
    pub fn expire_due_keys(&mut self) -> bool {
        if !self.expires_actively || self.writes_are_paused() {
            return false;
        }
        let started_us = self.clock.read();
        self.clock.freeze();
        let mut unfinished = false;
        // Each database gets a turn in every slice, so that a flood in one does not delay the others.
        for db in 0..self.databases.len() {
            while self.expire_some(db) {
                if self.clock.read() - started_us >= SLICE_US {
                    unfinished = true;
                    break;
                }
            }
            if self.databases[db].deadlines.is_only_free_records() {
                self.background.dispose_deadlines(std::mem::take(&mut self.databases[db].deadlines));
            }
        }
        self.stats.expire_cycle_us += self.clock.read() - started_us;
        self.serve_ready_keys();
        unfinished
    }

    fn expire_some(&mut self, db: usize) -> bool {
        for _ in 0..KEYS_PER_CLOCK_READING {
            // A writable replica expires the keys that its own clients set, of which its primary knows nothing.
            let earliest = self.databases[db].deadlines.earliest();
            let due =
                earliest.filter(|it| it.deadline_ms < self.clock.now_ms && (it.local || !self.is_replica()));
            let Some(key) = due.map(|it| self.databases[db].key_of(it).clone()) else { return false };
            self.expire_key(db, &key);
            self.flush_effects();
        }
        true
    }
}
