//! The streams that are copied once more at the cut-over.
//!
//! When a consumer reads its pending entries again, their delivery counts and times change. Redis tells its replicas
//! nothing of that, so the feed does not have it either.

use std::collections::BTreeMap;

use slotway_protocol::reply;
use slotway_topology::SlotSet;

use crate::drivers::jobs::feed::Key;

/// Clients wait while these are copied, so they are few.
const MAX_STREAMS: usize = 1000;
const MAX_BYTES: u64 = 4 << 20;
/// The first byte of a stream's payload, in each version of the format.
const STREAM_TYPES: [u8; 5] = [15, 19, 21, 26, 27];

#[derive(Default)]
pub(super) struct RecopiedStreams {
    /// With the slot and the size of each.
    streams: BTreeMap<Key, (u16, u64)>,
    bytes: u64,
}

impl RecopiedStreams {
    /// Remembers a key that has just been copied, if `dumped`, the reply to DUMP, is a stream's and there is room.
    pub(super) fn note(&mut self, database: u8, name: &[u8], slot: u16, dumped: &[u8]) {
        if !reply::string(dumped).and_then(<[u8]>::first).is_some_and(|kind| STREAM_TYPES.contains(kind)) {
            return;
        }
        let (key, bytes) = (Key::new(database, name), (name.len() + dumped.len()) as u64);
        self.bytes -= self.streams.remove(&key).map_or(0, |(_, bytes)| bytes);
        if self.streams.len() < MAX_STREAMS && self.bytes + bytes <= MAX_BYTES {
            self.streams.insert(key, (slot, bytes));
            self.bytes += bytes;
        }
    }

    pub(super) fn within(&self, slots: &SlotSet) -> impl Iterator<Item = Key> {
        self.streams.iter().filter(|(_, (slot, _))| slots.contains(*slot)).map(|(key, _)| key.clone())
    }
}
