//! Streams: an append-only log in blocks, and the groups that read it.

mod block;
mod group;
mod id;

use std::collections::BTreeMap;

pub use self::block::{Block, StreamEntry};
pub use self::group::{Delivery, Group};
pub use self::id::StreamId;
use super::element::Item;
use super::{Blob, EncodingLimits, extrapolate};

/// The most bytes in a block, and so in an entry, whatever the settings allow.
pub const BLOCK_MAX_BYTES: usize = 1 << 30;

/// A stream.
#[derive(Clone, Default)]
pub struct Stream {
    /// The entries.
    pub log: Log,
    /// The consumer groups by name.
    pub groups: BTreeMap<Blob, Group>,
}

impl Stream {
    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let blocks = self.log.blocks().map(|block| size_of::<(StreamId, Block)>() + block.heap_bytes());
        let groups = self.groups.values().map(|group| size_of::<(Blob, Group)>() + group.heap_bytes(samples));
        extrapolate(blocks, self.log.blocks.len(), samples) + groups.sum::<usize>()
    }
}

/// The entries of a stream and its counters.
#[derive(Clone, Default)]
pub struct Log {
    /// By base identifier. Each has a live entry.
    blocks: BTreeMap<StreamId, Block>,
    length: usize,
    first_id: StreamId,
    /// New entries get identifiers above this one. No live entry's is above it.
    pub last_id: StreamId,
    /// The greatest identifier that was deleted other than by trimming.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub entries_added: u64,
}

/// What trimming keeps.
#[derive(Clone, Copy)]
pub enum Keep {
    /// This many of the newest entries.
    Newest(usize),
    /// The entries from this identifier on.
    From(StreamId),
}

/// How to trim.
#[derive(Clone, Copy)]
pub struct Trim {
    /// What must stay.
    pub keep: Keep,
    /// Whether to remove whole blocks only.
    pub approximate: bool,
    /// The most entries to remove.
    pub limit: usize,
}

impl Log {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.length
    }

    /// The identifier of the first entry, or `0-0` if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    /// The blocks in order.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &Block> {
        self.blocks.values()
    }

    /// Adds a block read from a file, or returns `false` if it does not follow those before it.
    pub fn push_block(&mut self, block: Block) -> bool {
        if self.blocks.last_key_value().is_some_and(|(_, last)| last.last_id() >= block.base()) {
            return false;
        }
        if block.live_count() > 0 {
            self.length += block.live_count();
            self.blocks.insert(block.base(), block);
            if self.blocks.len() == 1 {
                self.find_first_id();
            }
        }
        true
    }

    /// Adds an entry of alternating names and values. Its `id` is above [`Self::last_id`].
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = &'a [u8]> + Clone,
        limits: &EncodingLimits,
    ) {
        assert!(id > self.last_id);
        let or_unlimited =
            |limit: usize| if limit == 0 { BLOCK_MAX_BYTES } else { limit.min(BLOCK_MAX_BYTES) };
        let fields_bytes: usize = fields.clone().map(<[u8]>::len).sum();
        match self.blocks.values_mut().next_back() {
            // XSETID can move the last identifier back below a deleted entry, which its block still holds.
            Some(block)
                if block.listpack_bytes() + fields_bytes < or_unlimited(limits.stream_node_max_bytes)
                    && block.total_count() < or_unlimited(limits.stream_node_max_entries)
                    && (block.total_count() == block.live_count() || block.last_id() < id) =>
            {
                block.append(id, fields, false);
            }
            full => {
                if let Some(block) = full {
                    block.close_before(id);
                }
                let mut block = Block::new(id, fields.clone().step_by(2).map(Item::of));
                block.append(id, fields, false);
                self.blocks.insert(id, block);
            }
        }
        self.length += 1;
        self.entries_added = self.entries_added.wrapping_add(1);
        self.last_id = id;
        if self.length == 1 {
            self.first_id = id;
        }
    }

    /// The entries from `start` to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let base = self.blocks.range(..=start).next_back().map_or(start, |(&base, _)| base);
        let entries = self.blocks.range(base..).flat_map(|(_, block)| block.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The same entries, newest first.
    pub fn range_reversed(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.blocks.range(..=end).rev().flat_map(|(_, block)| block.entries().rev());
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    /// The entry with `id`.
    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    /// The newest entry.
    pub fn last_entry(&self) -> Option<StreamEntry<'_>> {
        self.range_reversed(StreamId::MIN, StreamId::MAX).next()
    }

    /// Deletes the entry with `id` and returns whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some((&base, block)) = self.blocks.range_mut(..=id).next_back() else { return false };
        if !block.delete(id) {
            return false;
        }
        if block.live_count() == 0 {
            self.blocks.remove(&base);
        }
        self.length -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        if id == self.first_id {
            self.find_first_id();
        }
        true
    }

    /// Removes the oldest entries and returns how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let (kept_count, kept_from) = match trim.keep {
            Keep::Newest(count) => (count, None),
            Keep::From(id) => (0, Some(id)),
        };
        let is_doomed = |id| kept_from.is_none_or(|kept_from| id < kept_from);
        let old_length = self.length;
        while self.length > kept_count
            && let Some(mut first) = self.blocks.first_entry()
            && old_length - self.length + first.get().live_count() <= trim.limit
        {
            let block = first.get_mut();
            if self.length - block.live_count() >= kept_count && is_doomed(block.last_id()) {
                self.length -= first.remove().live_count();
                continue;
            }
            if !trim.approximate {
                self.length -= block.delete_front(self.length - kept_count, is_doomed);
                if block.live_count() == 0 {
                    first.remove();
                }
            }
            break;
        }
        if self.length < old_length {
            self.find_first_id();
        }
        old_length - self.length
    }

    fn find_first_id(&mut self) {
        let first = self.blocks.values().flat_map(Block::entries).next();
        self.first_id = first.map_or(StreamId::MIN, |entry| entry.id);
    }

    /// Whether an entry at or after `id` may have been deleted, which makes counting from there unsound.
    pub fn has_gaps_from(&self, id: StreamId) -> bool {
        self.length > 0
            && self.max_deleted_id != StreamId::MIN
            && self.max_deleted_id >= self.first_id.max(id)
    }

    /// How many entries had been added up to `id`, where the counters alone can tell.
    pub fn entries_added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.length == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        let is_gapless = self.max_deleted_id == StreamId::MIN || self.max_deleted_id < self.first_id;
        let trimmed_count = self.entries_added.wrapping_sub(self.length as u64);
        (id < self.last_id && id <= self.first_id && is_gapless)
            .then(|| trimmed_count.wrapping_add(u64::from(id == self.first_id)))
    }

    /// How many entries `group` has yet to be given, where that can be told.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let counted =
            group.entries_read.filter(|_| self.entries_added > 0 && !self.has_gaps_from(group.last_id));
        let read = counted.or_else(|| self.entries_added_up_to(group.last_id))?;
        Some(self.entries_added.wrapping_sub(read) as i64)
    }
}
