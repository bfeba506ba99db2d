//! Which members of a feed have read which key, and which want to hear of which prefix.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use crate::backend::Ticket;

/// What a key takes beyond its bytes, and what each of its readers takes.
const KEY_BYTES: usize = 160;
const READER_BYTES: usize = 32;
/// One key in this many goes when the table is full, so that the search is seldom made.
const EVICTED_SHARE: u32 = 32;

/// By member, the place in its order of replies that follows its latest read of a key.
pub type Readers = HashMap<u64, Ticket>;

struct Entry {
    group: u16,
    readers: Readers,
}

#[derive(Default)]
pub struct Keys {
    entries: HashMap<Box<[u8]>, Entry>,
    bytes: usize,
}

fn weight(key: &[u8], readers: usize) -> usize {
    if readers == 0 { 0 } else { key.len() + KEY_BYTES + readers * READER_BYTES }
}

impl Keys {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has(&self, key: &[u8], member: u64) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.readers.contains_key(&member))
    }

    /// Members that have left are forgotten when their key changes, or here, before its list has to grow.
    pub fn add(
        &mut self,
        key: &[u8],
        group: u16,
        (member, place): (u64, Ticket),
        exists: impl Fn(u64) -> bool,
    ) {
        if !self.entries.contains_key(key) {
            self.entries.insert(key.into(), Entry { group, readers: Readers::new() });
        }
        let entry = self.entries.get_mut(key).expect("it was just added");
        self.bytes -= weight(key, entry.readers.len());
        if entry.readers.len() == entry.readers.capacity() && !entry.readers.contains_key(&member) {
            entry.readers.retain(|&member, _| exists(member));
            entry.readers.reserve(entry.readers.len() / 2);
        }
        entry.group = group;
        entry.readers.insert(member, place);
        self.bytes += weight(key, entry.readers.len());
    }

    /// Shows `stays` each reader of `key`, and forgets those for which it returns false.
    pub fn review(&mut self, key: &[u8], stays: impl FnMut(u64, Ticket) -> bool) {
        if self.entries.get_mut(key).is_some_and(|entry| !entry.review(key, &mut self.bytes, stays)) {
            self.entries.remove(key);
        }
    }

    /// [`Self::review`] for each key that was read from `group`, or from any.
    pub fn review_group(&mut self, group: Option<u16>, mut stays: impl FnMut(u64, Ticket) -> bool) {
        let is_other = |entry: &Entry| group.is_some_and(|group| group != entry.group);
        self.entries.retain(|key, entry| is_other(entry) || entry.review(key, &mut self.bytes, &mut stays));
        self.entries.shrink_to(2 * self.entries.len());
    }

    /// Removes some keys at random.
    pub fn evict(&mut self) -> Vec<(Box<[u8]>, Readers)> {
        let evicted = self.entries.extract_if(|_, _| fastrand::u32(..EVICTED_SHARE) == 0);
        let evicted = Vec::from_iter(evicted.map(|(key, entry)| (key, entry.readers)));
        self.bytes -= evicted.iter().map(|(key, readers)| weight(key, readers.len())).sum::<usize>();
        evicted
    }
}

impl Entry {
    /// Returns whether any reader is left.
    fn review(&mut self, key: &[u8], bytes: &mut usize, mut stays: impl FnMut(u64, Ticket) -> bool) -> bool {
        *bytes -= weight(key, self.readers.len());
        self.readers.retain(|&member, &mut place| stays(member, place));
        *bytes += weight(key, self.readers.len());
        !self.readers.is_empty()
    }
}

/// By length, so that a key takes one look-up for each length in use.
#[derive(Default)]
pub struct Prefixes(BTreeMap<usize, HashMap<Vec<u8>, HashSet<u64>>>);

impl Prefixes {
    pub fn add(&mut self, prefix: &[u8], member: u64) {
        self.0.entry(prefix.len()).or_default().entry_ref(prefix).or_default().insert(member);
    }

    pub fn remove(&mut self, prefix: &[u8], member: u64) {
        let Some(same_length) = self.0.get_mut(&prefix.len()) else { return };
        if same_length.get_mut(prefix).is_some_and(|members| members.remove(&member) && members.is_empty()) {
            same_length.remove(prefix);
        }
        if same_length.is_empty() {
            self.0.remove(&prefix.len());
        }
    }

    /// For each prefix that some of `keys` have, its members and those keys.
    pub fn sort<'a>(&self, keys: &[&'a [u8]]) -> Vec<(&HashSet<u64>, Vec<&'a [u8]>)> {
        let mut sorted = BTreeMap::new();
        for &key in keys {
            for (&length, same_length) in self.0.range(..=key.len()) {
                if let Some(members) = same_length.get(&key[..length]) {
                    sorted.entry(&key[..length]).or_insert((members, Vec::new())).1.push(key);
                }
            }
        }
        sorted.into_values().collect()
    }
}
