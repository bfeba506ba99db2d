//! What has changed on a source since it was copied.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use slotway_coordination::migration::Costs;
use slotway_topology::SlotSet;

use super::change::{Change, ListEdit};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::selection::{Databases, Placement, Selection};

/// What an entry costs in memory besides its name.
const ENTRY_BYTES: usize = 64;
/// The members of a large string are its blocks of this size, each named by its number in decimal.
pub(crate) const BLOCK_BYTES: u64 = 1024;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub database: u8,
    pub name: Vec<u8>,
}

impl Key {
    pub(crate) fn new(database: u8, name: &[u8]) -> Self {
        Self { database, name: name.to_vec() }
    }
}

/// A key that was copied in pieces. Its copy has no deadline until the cut-over, since a copy that expired
/// early would be brought back, incomplete, by the next member.
pub(crate) struct Large {
    placement: Placement,
    kind: KeyType,
    pub may_expire: bool,
    /// For a sorted set this stays true, since only a source that stands still shows where it ends.
    pub has_new_ends: bool,
    members: HashSet<Vec<u8>>,
    /// Of a list, in order, each with its offset in the stream.
    edits: Vec<(u64, ListEdit)>,
}

pub(crate) struct Backlog {
    selection: Selection,
    /// By slot.
    changed: BTreeMap<u16, HashSet<Key>>,
    large: HashMap<Key, Large>,
    invalid: Databases,
    used_bytes: usize,
    limit_bytes: usize,
    has_overflowed: bool,
    /// When the oldest change that has not been taken was noted.
    waiting_since: Option<Instant>,
    /// How many keys are being copied, and since when they have waited.
    taken: (usize, Option<Instant>),
    /// Whether a move's copying and cleaning is left out.
    pub skips_unseen: bool,
    /// Where in the stream the command starts whose changes are being noted.
    pub(super) offset: u64,
}

impl Backlog {
    pub(crate) fn new(selection: Selection, limit_bytes: usize) -> Self {
        Self {
            selection,
            changed: BTreeMap::new(),
            large: HashMap::new(),
            invalid: Databases::default(),
            used_bytes: 0,
            limit_bytes,
            has_overflowed: false,
            waiting_since: None,
            taken: (0, None),
            skips_unseen: false,
            offset: 0,
        }
    }

    /// Remembers a change, unless the key is not wanted.
    pub(crate) fn note(&mut self, database: u8, name: &[u8], change: Change<'_>) {
        let Some(placement) = self.selection.place(database, name).filter(|_| !self.has_overflowed) else {
            return;
        };
        let key = Key::new(database, name);
        self.waiting_since.get_or_insert_with(Instant::now);
        // It will be copied whole, and its members would only pile up until then.
        if self.is_spoilt(&key) {
            self.take_members(&key);
            self.take_edits(&key, u64::MAX);
            return;
        }
        match self.large.get_mut(&key).and_then(|large| large.note(change, self.offset)) {
            Some(added_bytes) => self.used_bytes += added_bytes,
            None if self.changed.entry(placement.slot).or_default().insert(key) => {
                self.used_bytes += entry_bytes(name)
            }
            None => {}
        }
        self.has_overflowed = self.used_bytes > self.limit_bytes;
    }

    /// Once true, changes have been missed and the copy is worthless.
    pub(crate) fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// Whether catching up cannot wait for the end of the scan.
    pub(crate) fn is_filling_up(&self) -> bool {
        self.used_bytes > self.limit_bytes / 4
    }

    /// Remembers that these databases have changed beyond telling.
    pub(crate) fn invalidate(&mut self, databases: Databases) {
        self.invalid = self.invalid.with(databases.within(self.selection.databases()));
    }

    pub(crate) fn invalid(&self) -> Databases {
        self.invalid
    }

    /// Forgets the keys of databases that are about to be scanned again.
    pub(crate) fn forget(&mut self, databases: Databases) {
        self.invalid = self.invalid.without(databases);
        self.changed.values_mut().for_each(|keys| keys.retain(|key| !databases.contains(key.database)));
        self.large.retain(|key, _| !databases.contains(key.database));
        self.recount();
    }

    /// Stops following slots that have been cut over.
    pub(crate) fn exclude(&mut self, slots: &SlotSet) {
        self.selection.exclude(slots);
        self.changed.retain(|slot, _| !slots.contains(*slot));
        self.large.retain(|_, large| !slots.contains(large.placement.slot));
        self.recount();
    }

    /// Hands over the keys of `slots` that must be copied whole. Whatever changes after this is noted anew.
    pub(crate) fn take(&mut self, slots: &SlotSet) -> Vec<Key> {
        let taken = self.changed.extract_if(.., |slot, _| slots.contains(*slot));
        let keys: Vec<_> = taken.flat_map(|(_, keys)| keys).collect();
        self.used_bytes -= keys.iter().map(|key| entry_bytes(&key.name)).sum::<usize>();
        self.taken = (keys.len(), self.waiting_since);
        self.waiting_since = self.waiting_since.filter(|_| !self.changed.is_empty());
        keys
    }

    /// Hands over all that is known of `slots`, for another source's backlog.
    pub(crate) fn give_up(&mut self, slots: &SlotSet) -> Vec<Key> {
        let changed = self.changed.extract_if(.., |slot, _| slots.contains(*slot)).flat_map(|(_, keys)| keys);
        let large = self.large.extract_if(|_, large| slots.contains(large.placement.slot));
        let keys: Vec<_> = changed.chain(large.map(|(key, _)| key)).collect();
        if !keys.is_empty() {
            self.waiting_since = self.waiting_since.filter(|_| !self.changed.is_empty());
            self.recount();
        }
        keys
    }

    /// The keys that have changed, in whole or in part. They stay noted.
    pub(crate) fn pending(&self) -> Vec<Key> {
        let patched = self.large.iter().filter(|(_, large)| large.is_behind()).map(|(key, _)| key);
        self.changed.values().flatten().chain(patched).cloned().collect()
    }

    /// Says that what was taken has been copied.
    pub(crate) fn settle(&mut self) {
        self.taken = (0, None);
    }

    /// How many keys the copy is behind by, and for how long the oldest has waited.
    pub(crate) fn lag(&self) -> (u64, Duration) {
        let patched = self.large.values().filter(|large| large.is_behind()).count();
        let keys = self.changed.values().map(HashSet::len).sum::<usize>() + patched + self.taken.0;
        let since = self.taken.1.or(self.waiting_since).filter(|_| keys > 0);
        (keys as u64, since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    /// What copying the backlog would cost, as far as is known without asking the source.
    pub(crate) fn costs(&self) -> Costs {
        let mut costs = Costs::default();
        self.changed.iter().for_each(|(slot, keys)| costs.add(*slot, keys.len() as u64));
        for large in self.large.values() {
            costs.add_members(large.placement.slot, large.members.len() + large.edits.len(), 0);
            costs.add(large.placement.slot, large.may_expire.into());
        }
        costs
    }

    pub(crate) fn is_large(&self, database: u8, name: &[u8]) -> bool {
        !self.large.is_empty() && self.large.contains_key(&Key::new(database, name))
    }

    /// Starts following a key by member. Earlier changes are dropped, since its copy has yet to begin.
    pub(crate) fn begin_large(&mut self, key: &Key, kind: KeyType) {
        let Some(placement) = self.selection.place(key.database, &key.name) else { return };
        self.end_large(key);
        if self.changed.get_mut(&placement.slot).is_some_and(|keys| keys.remove(key)) {
            self.used_bytes -= entry_bytes(&key.name);
        }
        let (may_expire, has_new_ends, members, edits) = Default::default();
        let large = Large { placement, kind, may_expire, has_new_ends, members, edits };
        self.large.insert(key.clone(), large);
    }

    /// Stops following a key by member, so that any change to it is to the whole.
    pub(crate) fn end_large(&mut self, key: &Key) -> Option<Large> {
        self.take_members(key);
        self.take_edits(key, u64::MAX);
        self.large.remove(key)
    }

    /// [`Self::end_large`] for a key that has just been copied whole. Returns whether it was large.
    pub(crate) fn forget_large(&mut self, database: u8, name: &[u8]) -> bool {
        if !self.is_large(database, name) {
            return false;
        }
        // What was noted by member may be newer than that copy.
        self.end_large(&Key::new(database, name));
        self.note(database, name, Change::Whole);
        true
    }

    /// [`Self::end_large`] for a key that is taken to be caught up. Returns whether it needs its deadline.
    pub(crate) fn finish_large(&mut self, key: &Key) -> bool {
        let is_behind = self.large.get(key).is_some_and(Large::is_behind);
        let may_expire = self.end_large(key).is_some_and(|large| large.may_expire);
        if is_behind {
            self.note(key.database, &key.name, Change::Whole);
        }
        may_expire
    }

    pub(crate) fn large(&mut self, key: &Key) -> Option<&mut Large> {
        self.large.get_mut(key)
    }

    /// Whether a large key has changed in a way that its members do not tell.
    pub(crate) fn is_spoilt(&self, key: &Key) -> bool {
        let changed = self.large.get(key).and_then(|large| self.changed.get(&large.placement.slot));
        changed.is_some_and(|keys| keys.contains(key))
    }

    /// The large keys of `slots` that `is_wanted` picks, apart from those that are spoilt.
    pub(crate) fn large_keys(&self, slots: &SlotSet, is_wanted: fn(&Large) -> bool) -> Vec<(Key, Placement)> {
        let found =
            self.large.iter().filter(|(_, large)| slots.contains(large.placement.slot) && is_wanted(large));
        found
            .filter(|(key, _)| !self.is_spoilt(key))
            .map(|(key, large)| (key.clone(), large.placement))
            .collect()
    }

    /// Hands over a large key's changed members.
    pub(crate) fn take_members(&mut self, key: &Key) -> Vec<Vec<u8>> {
        let Some(large) = self.large.get_mut(key) else { return Vec::new() };
        let members = Vec::from_iter(std::mem::take(&mut large.members));
        self.used_bytes -= members.iter().map(|member| entry_bytes(member)).sum::<usize>();
        members
    }

    /// Hands over those of a large list's edits that are before `offset` in the stream.
    pub(crate) fn take_edits(&mut self, key: &Key, offset: u64) -> Vec<ListEdit> {
        let Some(large) = self.large.get_mut(key) else { return Vec::new() };
        let count = large.edits.partition_point(|(at, _)| *at < offset);
        self.used_bytes -= count * ENTRY_BYTES;
        large.edits.drain(..count).map(|(_, edit)| edit).collect()
    }

    fn recount(&mut self) {
        let keys = self.changed.values().flatten().map(|key| &key.name);
        let members = self.large.values().flat_map(|large| &large.members);
        let edits: usize = self.large.values().map(|large| large.edits.len()).sum();
        self.used_bytes =
            keys.chain(members).map(|name| entry_bytes(name)).sum::<usize>() + edits * ENTRY_BYTES;
    }
}

impl Large {
    pub(crate) fn changed_members(&self) -> usize {
        self.members.len()
    }

    /// Whether it has changes that a round of catching up would copy for good.
    pub(crate) fn is_behind(&self) -> bool {
        !self.members.is_empty() || !self.edits.is_empty() || (self.has_new_ends && !self.is_trimmed())
    }

    /// Whether it is a sorted set that has lost members which no command has named.
    pub(crate) fn is_trimmed(&self) -> bool {
        self.has_new_ends && self.kind == KeyType::SortedSet
    }

    /// Returns the memory that this has taken, or `None` if the key must be copied whole.
    fn note(&mut self, change: Change<'_>, offset: u64) -> Option<usize> {
        let mut added_bytes = 0;
        let mut add = |member: &[u8]| {
            added_bytes += if self.members.insert(member.to_vec()) { entry_bytes(member) } else { 0 };
        };
        match (change, self.kind) {
            (Change::Deadline, _) => self.may_expire = true,
            (Change::Ends(kind), ours) if kind == ours => self.has_new_ends = true,
            (Change::Members(kind, members), ours) if kind == ours => members.into_iter().for_each(add),
            (Change::Bytes(ranges), KeyType::String) => {
                let blocks =
                    ranges.iter().flat_map(|it| it.start / BLOCK_BYTES..it.end.div_ceil(BLOCK_BYTES));
                blocks.for_each(|block| add(itoa::Buffer::new().format(block).as_bytes()));
                self.has_new_ends = true;
            }
            (Change::List(edit), KeyType::List) => {
                self.edits.push((offset, edit));
                added_bytes = ENTRY_BYTES;
            }
            _ => return None,
        }
        Some(added_bytes)
    }
}

fn entry_bytes(name: &[u8]) -> usize {
    name.len() + ENTRY_BYTES
}
