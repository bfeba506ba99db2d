//! Consumer groups, and the entries that they have delivered and not had acknowledged.

use std::collections::{BTreeMap, BTreeSet};

use super::StreamId;
use crate::value::{Blob, extrapolate};

/// A consumer group. Every pending entry belongs to exactly one of its consumers.
#[derive(Clone, Default)]
pub struct Group {
    /// The last entry delivered to any consumer.
    pub last_id: StreamId,
    /// How many entries the stream had been given when that one was added, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Delivery>,
    consumers: BTreeMap<Blob, Consumer>,
}

/// A delivery that awaits its acknowledgement.
#[derive(Clone)]
pub struct Delivery {
    /// The name of the consumer that has the entry.
    pub consumer: Blob,
    /// When it was last delivered, in Unix time.
    pub time_ms: i64,
    /// How often it has been delivered.
    pub count: u64,
}

/// A member of a group.
#[derive(Clone)]
pub struct Consumer {
    /// When it last tried to read or claim, in Unix time.
    pub seen_at_ms: i64,
    /// When it last got an entry, in Unix time.
    pub active_at_ms: Option<i64>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    /// The entries it has not acknowledged.
    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

impl Group {
    /// A group that will deliver what follows `last_id`.
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_id, entries_read, ..Self::default() }
    }

    /// The unacknowledged deliveries.
    pub fn pending(&self) -> &BTreeMap<StreamId, Delivery> {
        &self.pending
    }

    /// The consumers by name.
    pub fn consumers(&self) -> &BTreeMap<Blob, Consumer> {
        &self.consumers
    }

    /// A consumer, for updating its times.
    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Adds a consumer and returns whether it is new.
    pub fn add_consumer(&mut self, name: &[u8], now_ms: i64) -> bool {
        let is_new = !self.consumers.contains_key(name);
        if is_new {
            let consumer = Consumer { seen_at_ms: now_ms, active_at_ms: None, pending: BTreeSet::new() };
            self.consumers.insert(Blob::shared(name), consumer);
        }
        is_new
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in &consumer.pending {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Records that `consumer`, which exists, now has the entry `id`, whoever had it before.
    pub fn deliver(&mut self, id: StreamId, consumer: &[u8], time_ms: i64, count: u64) {
        self.acknowledge(id);
        let name = self.consumers.get_key_value(consumer).expect("the consumer was added first").0.clone();
        self.pending.insert(id, Delivery { consumer: name, time_ms, count });
        self.consumers.get_mut(consumer).expect("the consumer was just found").pending.insert(id);
    }

    /// Forgets the delivery of `id` and returns whether there was one.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(delivery) = self.pending.remove(&id) else { return false };
        let consumer = self.consumers.get_mut(&delivery.consumer).expect("deliveries go with their consumer");
        consumer.pending.remove(&id)
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let delivery_bytes = 2 * size_of::<StreamId>() + size_of::<Delivery>();
        let sizes = self.consumers.keys().map(|name| size_of::<(Blob, Consumer)>() + name.heap_bytes());
        self.pending.len() * delivery_bytes + extrapolate(sizes, self.consumers.len(), samples)
    }
}
