//! The hash table behind databases and large hashes, sets and sorted sets.
//!
//! It uses linear hashing: the table grows by splitting one bucket and shrinks by merging a few, and
//! buckets live in segments of bounded size. No operation moves or allocates more than one segment,
//! so there is no rehashing pause at any size.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::LazyLock;

use super::Blob;

/// Buckets per segment: 32 KiB of links.
const SEGMENT_BUCKETS: usize = 4096;

/// The table shrinks once it has more than this many buckets per entry.
const BUCKETS_PER_ENTRY_MAX: usize = 4;

/// Sampling is exactly uniform among entries whose chains are no longer than this.
const FAIR_CHAIN_LENGTH: usize = 4;

/// One scanning call gives up after this many buckets for each entry asked for.
const SCAN_BUCKETS_PER_ENTRY: usize = 10;

/// SipHash under a random key, since clients choose the keys and SCAN shows them the buckets.
static HASH_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[inline]
fn hash(key: &[u8]) -> usize {
    let mut hasher = HASH_KEY.build_hasher();
    hasher.write(key);
    hasher.finish() as usize
}

/// A key's hash. With some mark in the value, it finds an entry again without a copy of the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash([u8; size_of::<usize>()]);

impl KeyHash {
    /// The hash that every [`Dict`] of this process gives `key`.
    pub fn of(key: &[u8]) -> Self {
        Self(hash(key).to_ne_bytes())
    }
}

type Link<V> = Option<Box<Node<V>>>;

#[derive(Clone)]
struct Node<V> {
    next: Link<V>,
    key: Blob,
    value: V,
}

fn chain<V>(link: &Link<V>) -> impl Iterator<Item = &Node<V>> {
    std::iter::successors(link.as_deref(), |node| node.next.as_deref())
}

/// A map from byte strings to `V`, with cursors that survive resizing and with random sampling.
#[derive(Clone)]
pub struct Dict<V> {
    segments: Vec<Vec<Link<V>>>,
    bucket_count: usize,
    length: usize,
}

/// A key's place in a [`Dict`], found with one look-up.
pub enum Entry<'a, 'k, V> {
    /// The key's value.
    Occupied(&'a mut V),
    /// The key is absent.
    Vacant(VacantEntry<'a, 'k, V>),
}

/// The place where an absent key would go.
pub struct VacantEntry<'a, 'k, V> {
    link: &'a mut Link<V>,
    length: &'a mut usize,
    key: &'k [u8],
}

impl<'a, V> VacantEntry<'a, '_, V> {
    /// Adds the key with `value`.
    #[inline]
    pub fn insert(self, value: V) -> &'a mut V {
        let key = self.key.into();
        self.insert_owned(key, value)
    }

    /// Adds the key, which the caller already has as a blob.
    #[inline]
    pub fn insert_owned(self, key: Blob, value: V) -> &'a mut V {
        debug_assert_eq!(&*key, self.key);
        *self.length += 1;
        &mut self.link.insert(Box::new(Node { next: None, key, value })).value
    }
}

impl<V> Default for Dict<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V> Dict<V> {
    /// The size of the allocation that each entry takes.
    pub const ENTRY_BYTES: usize = size_of::<Node<V>>();

    /// An empty table, which allocates nothing.
    pub const fn new() -> Self {
        Self { segments: Vec::new(), bucket_count: 0, length: 0 }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.length
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        if self.is_empty() {
            return None;
        }
        chain(self.bucket(self.index_of(hash(key)))).find(|node| *node.key == *key).map(|node| &node.value)
    }

    /// The value of `key`, for changing.
    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        if self.is_empty() {
            return None;
        }
        self.locate(key).0.as_mut().map(|node| &mut node.value)
    }

    /// The key with this hash whose value `is_wanted`.
    pub fn find_key(&self, KeyHash(hash): KeyHash, is_wanted: impl Fn(&V) -> bool) -> Option<&Blob> {
        let bucket = (!self.is_empty()).then(|| self.bucket(self.index_of(usize::from_ne_bytes(hash))))?;
        chain(bucket).find(|node| is_wanted(&node.value)).map(|node| &node.key)
    }

    /// Whether `key` is present.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    /// Finds `key`, or the place for it.
    #[inline]
    pub fn entry<'k>(&mut self, key: &'k [u8]) -> Entry<'_, 'k, V> {
        if self.length >= self.bucket_count {
            self.split_bucket();
        }
        match self.locate(key) {
            (Some(node), _) => Entry::Occupied(&mut node.value),
            (link, length) => Entry::Vacant(VacantEntry { link, length, key }),
        }
    }

    /// Sets `key` and returns the value it had.
    #[inline]
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        match self.entry(key) {
            Entry::Occupied(old) => Some(std::mem::replace(old, value)),
            Entry::Vacant(place) => {
                place.insert(value);
                None
            }
        }
    }

    /// Removes `key` and returns its value.
    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        if self.is_empty() {
            return None;
        }
        let (link, length) = self.locate(key);
        let node = link.take()?;
        *link = node.next;
        *length -= 1;
        while self.bucket_count > self.length * BUCKETS_PER_ENTRY_MAX {
            self.merge_bucket();
        }
        Some(node.value)
    }

    /// Every entry, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Blob, &V)> {
        self.segments.iter().flatten().flat_map(chain).map(|node| (&node.key, &node.value))
    }

    /// A random entry, in constant expected time.
    pub fn random(&self) -> Option<(&Blob, &V)> {
        if self.is_empty() {
            return None;
        }
        // Drawing a position too, and drawing again when it is unoccupied, keeps entries that share a
        // bucket as likely as those that do not.
        loop {
            let bucket = self.bucket(fastrand::usize(..self.bucket_count));
            let position = fastrand::usize(..chain(bucket).count().max(FAIR_CHAIN_LENGTH));
            if let Some(node) = chain(bucket).nth(position) {
                return Some((&node.key, &node.value));
            }
        }
    }

    /// Visits the bucket at `cursor` and returns the next cursor, or 0 at the end.
    ///
    /// An entry that is present from the call with 0 to the call that returns 0 is visited, however the
    /// table changes in between: the cursor counts through hashes with their bits reversed, an order in
    /// which each bucket is one interval at every table size. Cursors stay below twice the bucket count.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a Blob, &'a V)) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let index = self.index_of(cursor as usize);
        chain(self.bucket(index)).for_each(|node| visit(&node.key, &node.value));
        let wide_mask = self.wide_mask();
        let upper_twin = index | wide_mask.div_ceil(2);
        let mask = if upper_twin < self.bucket_count { wide_mask } else { wide_mask >> 1 };
        (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits()
    }

    /// Scans until about `count` entries were visited, as SCAN's COUNT asks.
    pub fn scan_some<'a>(
        &'a self,
        mut cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a Blob, &'a V),
    ) -> u64 {
        let mut visited = 0;
        for _ in 0..count.max(1).saturating_mul(SCAN_BUCKETS_PER_ENTRY) {
            cursor = self.scan(cursor, |key, value| {
                visited += 1;
                visit(key, value);
            });
            if cursor == 0 || visited >= count {
                break;
            }
        }
        cursor
    }

    /// The bytes of buckets and entries, without what keys and values allocate themselves.
    pub fn table_bytes(&self) -> usize {
        self.bucket_count * size_of::<Link<V>>() + self.length * Self::ENTRY_BYTES
    }

    /// The hash bits that address a bucket which has been split in the current round.
    #[inline]
    fn wide_mask(&self) -> usize {
        self.bucket_count.next_power_of_two() - 1
    }

    #[inline]
    fn index_of(&self, hash: usize) -> usize {
        let mask = self.wide_mask();
        if hash & mask < self.bucket_count { hash & mask } else { hash & (mask >> 1) }
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Link<V> {
        &self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS]
    }

    /// The link that holds `key`, or else the empty one that ends its chain; and the entry count.
    #[inline]
    fn locate(&mut self, key: &[u8]) -> (&mut Link<V>, &mut usize) {
        let index = self.index_of(hash(key));
        let mut link = &mut self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS];
        while link.as_ref().is_some_and(|node| *node.key != *key) {
            link = &mut link.as_mut().expect("the link was just seen to hold a node").next;
        }
        (link, &mut self.length)
    }

    fn split_bucket(&mut self) {
        let added = self.bucket_count;
        if added.is_multiple_of(SEGMENT_BUCKETS) {
            self.segments.push(Vec::with_capacity(if added == 0 { 0 } else { SEGMENT_BUCKETS }));
        }
        self.segments[added / SEGMENT_BUCKETS].push(None);
        self.bucket_count += 1;
        let twin = added & (self.wide_mask() >> 1);
        let nodes = self.segments[twin / SEGMENT_BUCKETS][twin % SEGMENT_BUCKETS].take();
        self.redistribute(nodes);
    }

    fn merge_bucket(&mut self) {
        self.bucket_count -= 1;
        let segment = &mut self.segments[self.bucket_count / SEGMENT_BUCKETS];
        let nodes = segment.pop().flatten();
        if segment.is_empty() {
            self.segments.pop();
        }
        self.redistribute(nodes);
    }

    fn redistribute(&mut self, mut nodes: Link<V>) {
        while let Some(mut node) = nodes {
            let index = self.index_of(hash(&node.key));
            let bucket = &mut self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS];
            nodes = std::mem::replace(&mut node.next, bucket.take());
            *bucket = Some(node);
        }
    }
}
