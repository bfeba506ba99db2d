//! Looks keys up, stores and removes them. Every `&mut` method first expires the key if it is due.

use super::Context;
use crate::error::{Error, Outcome};
use crate::keyspace::{Database, Entry, Events};
use crate::value::{self, Kind, Value};

/// What storing a value does to the key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Deadline {
    Clear,
    Keep,
    At(i64),
}

#[inline]
fn typed<T: Kind>(value: Option<&Value>) -> Outcome<Option<&T>> {
    value.map(|value| T::of(value).ok_or(Error::WRONG_TYPE)).transpose()
}

impl Context<'_> {
    /// The selected database as it is stored, expired keys included.
    #[inline]
    pub fn database(&self) -> &Database {
        &self.server.databases[self.db]
    }

    /// Whether `key` is stored but past its deadline. What is replayed saw the key alive, and brings its
    /// own DEL.
    #[inline]
    pub fn is_expired(&self, key: &[u8]) -> bool {
        self.database().is_expired(key, self.now_ms()) && !self.replayed
    }

    /// Deletes `key` if it is due, and returns true if it must stay stored but look absent: a replica
    /// waits for its primary's DEL, and a pause promises that nothing changes.
    #[inline]
    fn hides(&mut self, key: &[u8]) -> bool {
        self.is_expired(key) && !self.expire(key)
    }

    #[cold]
    fn expire(&mut self, key: &[u8]) -> bool {
        let writes = self.command.flags.contains(slotway_protocol::command::Flags::WRITE);
        let deletes = writes || !(self.server.is_replica() || self.server.writes_are_paused());
        if deletes {
            self.server.expire_key(self.db, key);
        }
        deletes
    }

    #[inline]
    fn look_up_to_read(&mut self, key: &[u8], touches: bool) -> Option<&Entry> {
        let hidden = self.hides(key);
        if self.server.config.keyspace_events.contains(Events::KEY_MISS) && self.peek_value(key).is_none() {
            self.notify(Events::KEY_MISS, "keymiss", key);
        }
        let (meter, server) = (self.server.usage_meter(), &mut *self.server);
        let Some(entry) = server.databases[self.db].entries.get_mut(key).filter(|_| !hidden) else {
            server.stats.keyspace_misses += 1;
            return None;
        };
        server.stats.keyspace_hits += 1;
        if touches {
            meter.touch(&mut entry.usage);
        }
        Some(entry)
    }

    /// The value of `key`, counted as a hit or a miss and as a use.
    #[inline]
    pub fn read_value(&mut self, key: &[u8]) -> Option<&Value> {
        self.look_up_to_read(key, self.touches).map(|entry| &entry.value)
    }

    #[inline]
    pub fn read<T: Kind>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        typed(self.read_value(key))
    }

    /// A read that does not count as a use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up_to_read(key, false)
    }

    /// Counts as a use of `key` even for a client that asked for NO-TOUCH.
    pub fn refresh(&mut self, key: &[u8]) -> bool {
        self.look_up_to_read(key, self.server.child.is_none()).is_some()
    }

    /// The value of `key`, for changing. Follow a change with [`Self::changed`].
    #[inline]
    pub fn write_value(&mut self, key: &[u8]) -> Option<&mut Value> {
        if self.hides(key) {
            return None;
        }
        let meter = self.server.usage_meter();
        let entry = self.server.databases[self.db].entries.get_mut(key)?;
        if self.touches {
            meter.touch(&mut entry.usage);
        }
        Some(&mut entry.value)
    }

    #[inline]
    pub fn write<T: Kind>(&mut self, key: &[u8]) -> Outcome<Option<&mut T>> {
        self.write_value(key).map(|value| T::of_mut(value).ok_or(Error::WRONG_TYPE)).transpose()
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.write_value(key).is_some()
    }

    /// The value of `key`, made by `create` if there is none. The caller must not leave a collection empty.
    #[inline]
    pub fn write_or_insert<T: Kind>(&mut self, key: &[u8], create: impl FnOnce() -> T) -> Outcome<&mut T> {
        self.prepare_to_store(key);
        let meter = self.server.usage_meter();
        let entry = match self.server.databases[self.db].entries.entry(key) {
            value::Entry::Vacant(place) => place.insert(Entry::new(create().into(), meter.initial())),
            value::Entry::Occupied(entry) => {
                meter.touch(&mut entry.usage);
                entry
            }
        };
        T::of_mut(&mut entry.value).ok_or(Error::WRONG_TYPE)
    }

    #[inline]
    pub fn write_or_default<T: Kind>(&mut self, key: &[u8]) -> Outcome<&mut T> {
        self.write_or_insert(key, T::default)
    }

    #[inline]
    fn prepare_to_store(&mut self, key: &[u8]) {
        if self.is_expired(key) {
            self.server.expire_key(self.db, key);
        }
        if self.server.config.keyspace_events.contains(Events::NEW) && !self.database().entries.contains(key)
        {
            self.notify(Events::NEW, "new", key);
        }
    }

    /// A look-up without side effects, so that several values can be borrowed at once.
    #[inline]
    pub fn peek_value(&self, key: &[u8]) -> Option<&Value> {
        self.database().entries.get(key).filter(|_| !self.is_expired(key)).map(|entry| &entry.value)
    }

    pub fn peek<T: Kind>(&self, key: &[u8]) -> Outcome<Option<&T>> {
        typed(self.peek_value(key))
    }

    /// Whether this is a writable replica's own client, whose writes no primary will ever expire.
    #[inline]
    fn writes_locally(&self) -> bool {
        self.server.is_replica() && !self.replayed
    }

    /// Stores `value` whatever `key` held.
    #[inline]
    pub fn set(&mut self, key: &[u8], value: Value, deadline: Deadline) {
        self.prepare_to_store(key);
        let (meter, local) = (self.server.usage_meter(), self.writes_locally());
        let server = &mut *self.server;
        let Database { entries, deadlines } = &mut server.databases[self.db];
        let entry = match entries.entry(key) {
            value::Entry::Vacant(place) => place.insert(Entry::new(value, meter.initial())),
            value::Entry::Occupied(entry) => {
                server.background.dispose(std::mem::replace(&mut entry.value, value));
                meter.touch(&mut entry.usage);
                entry
            }
        };
        match deadline {
            Deadline::Keep => {}
            Deadline::Clear => deadlines.clear(&mut entry.deadline),
            Deadline::At(deadline_ms) => deadlines.set(&mut entry.deadline, key, deadline_ms, local),
        }
    }

    /// Removes `key` and returns its value. Follow with [`Self::changed`].
    pub fn take(&mut self, key: &[u8]) -> Option<Value> {
        if self.hides(key) { None } else { self.server.databases[self.db].remove(key) }
    }

    /// Removes `key`, and says whether it was there. Follow with [`Self::changed`].
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(|value| self.server.background.dispose(value)).is_some()
    }

    /// Removes a collection that lost its last element, after that loss was recorded.
    pub fn remove_emptied(&mut self, key: &[u8]) {
        self.remove(key);
        self.notify(Events::GENERIC, "del", key);
    }

    /// The deadline of a key that was just looked up.
    pub fn deadline_ms(&self, key: &[u8]) -> Option<i64> {
        self.database().deadline_ms(self.database().entries.get(key)?)
    }

    /// Sets or clears the deadline of a key that was just looked up, and says whether it had one.
    pub fn set_deadline(&mut self, key: &[u8], deadline_ms: Option<i64>) -> bool {
        let local = self.writes_locally();
        let Database { entries, deadlines } = &mut self.server.databases[self.db];
        let Some(entry) = entries.get_mut(key) else { return false };
        let had_deadline = entry.deadline.is_set();
        match deadline_ms {
            Some(deadline_ms) => deadlines.set(&mut entry.deadline, key, deadline_ms, local),
            None => deadlines.clear(&mut entry.deadline),
        }
        had_deadline
    }

    /// Whether a command should delete its key rather than give it `deadline_ms`.
    pub fn has_passed(&self, deadline_ms: i64) -> bool {
        deadline_ms <= self.now_ms() && !self.replayed && !self.server.is_replica()
    }

    /// Deletes a key whose new deadline [has passed](Self::has_passed), and propagates that as DEL.
    pub fn delete_as_expired(&mut self, key: &[u8]) {
        self.propagate_nothing();
        if self.remove(key) {
            self.changed(key, Events::GENERIC, "del");
            self.propagate(&[b"DEL", key]);
        }
    }

    /// Whether keys record how often they are used, rather than when.
    pub fn uses_lfu(&self) -> bool {
        self.server.config.maxmemory_policy.uses_frequency()
    }

    pub fn idle_seconds(&mut self, key: &[u8]) -> Option<u64> {
        let meter = self.server.usage_meter();
        self.inspect(key).map(|entry| meter.idle_seconds(entry.usage))
    }

    pub fn frequency(&mut self, key: &[u8]) -> Option<u8> {
        let meter = self.server.usage_meter();
        self.inspect(key).map(|entry| meter.frequency(entry.usage))
    }

    /// Gives `key` whichever of the two the eviction policy uses.
    pub fn set_usage(&mut self, key: &[u8], idle_seconds: Option<u64>, frequency: Option<u8>) {
        let usage = self.server.usage_meter().restored(idle_seconds, frequency);
        if let Some(entry) = self.server.databases[self.db].entries.get_mut(key) {
            entry.usage = usage;
        }
    }
}
