//! The deadlines of one database, in a heap, so that expiry finds due keys without searching.
//!
//! A key's entry holds the index of its record, which never moves; the record holds the key's place in the
//! heap, which does. The way back to the entry is the key's hash, which is far smaller than a copy of it.

use super::segmented::Segmented;
use crate::value::KeyHash;

/// Four children share a cache line, which halves the misses of a binary heap.
const CHILDREN: usize = 4;

/// An entry's link to its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DeadlineSlot(u32);

impl DeadlineSlot {
    pub const NONE: Self = Self(u32::MAX);

    #[inline]
    pub fn is_set(self) -> bool {
        self != Self::NONE
    }
}

#[derive(Clone, Copy)]
struct Item {
    deadline_ms: i64,
    record: u32,
    /// Set on a writable replica by one of its own clients.
    local: bool,
}

struct Record {
    hash: KeyHash,
    /// The place in the heap, or the next free record.
    position: u32,
}

/// A deadline, and what [`super::Database::key_of`] needs to find its key.
#[derive(Clone, Copy)]
pub(crate) struct Expiring {
    pub hash: KeyHash,
    pub slot: DeadlineSlot,
    pub deadline_ms: i64,
    pub local: bool,
}

pub(crate) struct Deadlines {
    earliest_ms: i64,
    heap: Segmented<Item>,
    records: Segmented<Record>,
    first_free: DeadlineSlot,
    sum_ms: i128,
}

impl Default for Deadlines {
    fn default() -> Self {
        let (heap, records) = Default::default();
        Self { earliest_ms: i64::MAX, heap, records, first_free: DeadlineSlot::NONE, sum_ms: 0 }
    }
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.heap.len()
    }

    /// The first deadline, or `i64::MAX`.
    #[inline]
    pub fn earliest_ms(&self) -> i64 {
        self.earliest_ms
    }

    pub fn earliest(&self) -> Option<Expiring> {
        (self.len() > 0).then(|| self.at(0))
    }

    pub fn random(&self) -> Option<Expiring> {
        (self.len() > 0).then(|| self.at(fastrand::usize(..self.len())))
    }

    pub fn average_ttl_ms(&self, now_ms: i64) -> i64 {
        self.sum_ms
            .checked_div(self.len() as i128)
            .map_or(0, |mean| (mean - i128::from(now_ms)).max(0) as i64)
    }

    pub fn table_bytes(&self) -> usize {
        self.heap.len() * size_of::<Item>() + self.records.len() * size_of::<Record>()
    }

    pub fn get(&self, slot: DeadlineSlot) -> Option<i64> {
        slot.is_set().then(|| self.heap[self.position(slot)].deadline_ms)
    }

    pub fn set(&mut self, slot: &mut DeadlineSlot, key: &[u8], deadline_ms: i64, local: bool) {
        self.sum_ms += i128::from(deadline_ms) - i128::from(self.get(*slot).unwrap_or(0));
        if !slot.is_set() {
            *slot = self.add_record(Record { hash: KeyHash::of(key), position: self.len() as u32 });
            self.heap.push(Item { deadline_ms, record: slot.0, local });
        }
        self.settle(self.position(*slot), Item { deadline_ms, record: slot.0, local });
    }

    #[inline]
    pub fn clear(&mut self, slot: &mut DeadlineSlot) {
        if slot.is_set() {
            self.remove(std::mem::replace(slot, DeadlineSlot::NONE));
        }
    }

    fn remove(&mut self, slot: DeadlineSlot) {
        let position = self.position(slot);
        self.sum_ms -= i128::from(self.heap[position].deadline_ms);
        self.records[slot.0 as usize].position = self.first_free.0;
        self.first_free = slot;
        let last = self.heap.pop().expect("a slot that is set has an item");
        if position < self.len() {
            self.settle(position, last);
        } else if self.len() == 0 {
            self.earliest_ms = i64::MAX;
        }
    }

    /// Whether the records of keys long gone take up memory worth returning.
    pub fn is_only_free_records(&self) -> bool {
        self.len() == 0 && self.records.len() > 0
    }

    fn at(&self, position: usize) -> Expiring {
        let Item { deadline_ms, record, local } = self.heap[position];
        Expiring { hash: self.records[record as usize].hash, slot: DeadlineSlot(record), deadline_ms, local }
    }

    fn position(&self, slot: DeadlineSlot) -> usize {
        self.records[slot.0 as usize].position as usize
    }

    fn add_record(&mut self, record: Record) -> DeadlineSlot {
        let slot = self.first_free;
        if slot.is_set() {
            let free = std::mem::replace(&mut self.records[slot.0 as usize], record);
            self.first_free = DeadlineSlot(free.position);
            return slot;
        }
        assert!(self.records.len() < u32::MAX as usize, "a database holds fewer than 2^32 deadlines");
        self.records.push(record);
        DeadlineSlot(self.records.len() as u32 - 1)
    }

    /// Puts `item` where it belongs, starting from the hole at `position`.
    fn settle(&mut self, mut position: usize, item: Item) {
        while position > 0 && self.heap[(position - 1) / CHILDREN].deadline_ms > item.deadline_ms {
            let parent = (position - 1) / CHILDREN;
            self.place(position, self.heap[parent]);
            position = parent;
        }
        loop {
            let first = position * CHILDREN + 1;
            let children = first..self.len().min(first + CHILDREN);
            let least = children.min_by_key(|&child| self.heap[child].deadline_ms);
            let Some(child) = least.filter(|&child| self.heap[child].deadline_ms < item.deadline_ms) else {
                break;
            };
            self.place(position, self.heap[child]);
            position = child;
        }
        self.place(position, item);
        self.earliest_ms = self.heap[0].deadline_ms;
    }

    fn place(&mut self, position: usize, item: Item) {
        self.heap[position] = item;
        self.records[item.record as usize].position = position as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_list_under_random_changes() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut deadlines = Deadlines::default();
        let mut keys = vec![(DeadlineSlot::NONE, None); 5000];
        for step in 0..40_000 {
            let index = random.usize(..keys.len());
            let (slot, expected) = &mut keys[index];
            // The second half clears more than it sets, so segments are dropped as well as added.
            *expected = (random.u8(..10) < if step < 20_000 { 8 } else { 2 }).then(|| random.i64(0..10_000));
            match *expected {
                Some(deadline_ms) => deadlines.set(slot, &index.to_le_bytes(), deadline_ms, true),
                None => deadlines.clear(slot),
            }
        }
        assert!(keys.iter().all(|&(slot, expected)| deadlines.get(slot) == expected));
        let mut expected: Vec<i64> = keys.iter().filter_map(|key| key.1).collect();
        expected.sort_unstable();
        let mut drained = Vec::new();
        while let Some(earliest) = deadlines.earliest() {
            let index = keys.iter().position(|key| key.0 == earliest.slot).unwrap();
            assert_eq!(earliest.hash, KeyHash::of(&index.to_le_bytes()));
            drained.push(deadlines.earliest_ms());
            deadlines.clear(&mut keys[index].0);
        }
        assert_eq!(drained, expected);
        assert_eq!((deadlines.earliest_ms(), deadlines.sum_ms), (i64::MAX, 0));
    }
}
