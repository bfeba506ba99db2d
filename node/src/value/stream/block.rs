//! A run of stream entries in Redis's layout.
//!
//! A block has a base identifier and the field names of its first entry. Each entry is a series of
//! listpack items: flags, the two differences from the base, then either only values (when it has the
//! block's names) or a count with names and values, and last the number of items so far.

use slotway_rdb::stream::{DELETED_FLAG, SAME_NAMES_FLAG};

use super::StreamId;
use crate::value::Element;
use crate::value::element::Item;
use crate::value::listpack::{self, Encoded, Items};

/// A block's names and entries. Deleted entries stay until the whole block goes.
#[derive(Clone)]
pub struct Block {
    base: StreamId,
    /// The names, and from `names_bytes` on the entries.
    bytes: Vec<u8>,
    names_bytes: usize,
    name_count: usize,
    live_count: usize,
    deleted_count: usize,
}

/// One entry of a stream.
#[derive(Clone)]
pub struct StreamEntry<'a> {
    /// Its identifier.
    pub id: StreamId,
    /// The number of name and value pairs.
    pub field_count: usize,
    /// Empty if the names alternate with the values.
    names: Items<'a>,
    values: Items<'a>,
    deleted: bool,
    /// The bytes from the entry's start to the block's end.
    tail_bytes: usize,
}

impl<'a> StreamEntry<'a> {
    /// The names and values, alternating.
    pub fn fields(&self) -> impl Iterator<Item = Element<'a>> + use<'a> {
        let (mut names, mut values) = (self.names.clone(), self.values.clone());
        (0..2 * self.field_count).map_while(move |index| {
            let name = if index % 2 == 0 { names.next() } else { None };
            name.or_else(|| values.next()).map(Element::from)
        })
    }
}

fn append_integer(bytes: &mut Vec<u8>, number: i64) {
    Encoded::new(Item::Integer(number)).append_to(bytes);
}

fn next_count(items: &mut Items<'_>) -> Option<usize> {
    items.next_integer()?.try_into().ok()
}

impl Block {
    /// An empty block whose entries will mostly have these `names`.
    pub fn new<'a>(base: StreamId, names: impl Iterator<Item = Item<'a>>) -> Self {
        let mut bytes = Vec::new();
        let name_count = names.map(|name| Encoded::new(name).append_to(&mut bytes)).count();
        Self { base, names_bytes: bytes.len(), bytes, name_count, live_count: 0, deleted_count: 0 }
    }

    /// Rebuilds a block from an RDB file's listpack, or returns `None` if that is malformed.
    pub fn from_listpack(base: StreamId, listpack: &[u8]) -> Option<Self> {
        let mut items = Items::checked(listpack)?;
        let counts = (next_count(&mut items)?, next_count(&mut items)?);
        let name_count = next_count(&mut items)?;
        let names = items.split_off(name_count)?;
        if items.next_integer()? != 0 {
            return None;
        }
        let texts: Vec<_> = names.clone().map(Element::from).collect();
        let mut block = Self::new(base, texts.iter().map(|name| Item::of(name)));
        let mut entries = Entries { base, names, name_count, items, passed_bytes: 0 };
        let mut previous = None;
        while !entries.items.unread().is_empty() {
            let entry = entries.next()?;
            if entry.id < base || previous.replace(entry.id) >= Some(entry.id) {
                return None;
            }
            let fields: Vec<_> = entry.fields().collect();
            block.append(entry.id, fields.iter().map(|field| &**field), entry.deleted);
        }
        block.bytes = block.bytes.to_vec();
        (counts == (block.live_count, block.deleted_count)).then_some(block)
    }

    /// Replaces the content of `listpack` with the block as RDB files hold it.
    pub fn to_listpack(&self, listpack: &mut Vec<u8>) {
        let (mut counts, mut terminator) = (Vec::new(), Vec::new());
        self.counts().into_iter().for_each(|count| append_integer(&mut counts, count));
        append_integer(&mut terminator, 0);
        let (names, entries) = self.bytes.split_at(self.names_bytes);
        let item_count = 4 + Items::new(&self.bytes).count();
        listpack::frame(&[&counts, names, &terminator, entries], item_count, listpack);
    }

    fn counts(&self) -> [i64; 3] {
        [self.live_count, self.deleted_count, self.name_count].map(|count| count as i64)
    }

    /// The size of [`Self::to_listpack`]'s result, by which Redis decides that a block is full.
    pub fn listpack_bytes(&self) -> usize {
        let integers = self.counts().into_iter().chain([0]);
        let integers_bytes: usize =
            integers.map(|count| Encoded::new(Item::Integer(count)).size_bytes()).sum();
        listpack::FRAME_BYTES + integers_bytes + self.bytes.len()
    }

    /// The identifier that the entries' are stored relative to. None of theirs is lower.
    pub fn base(&self) -> StreamId {
        self.base
    }

    /// The number of entries that are not deleted.
    pub fn live_count(&self) -> usize {
        self.live_count
    }

    /// The number of entries, deleted or not.
    pub fn total_count(&self) -> usize {
        self.live_count + self.deleted_count
    }

    /// The identifier of the last entry, deleted or not.
    pub fn last_id(&self) -> StreamId {
        self.all_entries().next_back().map_or(self.base, |entry| entry.id)
    }

    /// The size of the allocation.
    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Adds an entry of alternating names and values.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = &'a [u8]> + Clone,
        deleted: bool,
    ) {
        let field_count = fields.clone().count() as i64 / 2;
        let same_names = field_count as usize == self.name_count
            && fields.clone().step_by(2).zip(self.names()).all(|(name, known)| Item::of(name) == known);
        let bytes = &mut self.bytes;
        append_integer(bytes, i64::from(deleted) * DELETED_FLAG + i64::from(same_names) * SAME_NAMES_FLAG);
        append_integer(bytes, id.time_ms.wrapping_sub(self.base.time_ms) as i64);
        append_integer(bytes, id.sequence.wrapping_sub(self.base.sequence) as i64);
        if !same_names {
            append_integer(bytes, field_count);
        }
        for (index, field) in fields.enumerate() {
            if !same_names || index % 2 == 1 {
                Encoded::new(Item::of(field)).append_to(bytes);
            }
        }
        append_integer(bytes, if same_names { field_count + 3 } else { 2 * field_count + 4 });
        *if deleted { &mut self.deleted_count } else { &mut self.live_count } += 1;
    }

    /// Prepares for a next block that starts at `id`: drops deleted entries from there on, and spare room.
    pub fn close_before(&mut self, id: StreamId) {
        let beyond = self.all_entries().rev().take_while(|entry| entry.id >= id);
        let (count, tail_bytes) = beyond.fold((0, 0), |(count, _), entry| (count + 1, entry.tail_bytes));
        self.deleted_count -= count;
        // A copy, because allocators may decline to shrink in place.
        self.bytes = self.bytes[..self.bytes.len() - tail_bytes].to_vec();
    }

    /// The entries that are not deleted.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.all_entries().filter(|entry| !entry.deleted)
    }

    /// Deletes the entry with `id` and returns whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let found = self.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id);
        found.map(|entry| entry.tail_bytes).map(|tail_bytes| self.mark_deleted(tail_bytes)).is_some()
    }

    /// Deletes up to `limit` entries from the front while `is_doomed` holds. Returns how many.
    pub fn delete_front(&mut self, limit: usize, is_doomed: impl Fn(StreamId) -> bool) -> usize {
        let doomed = self.entries().take(limit).take_while(|entry| is_doomed(entry.id));
        let tails: Vec<_> = doomed.map(|entry| entry.tail_bytes).collect();
        tails.iter().for_each(|&tail_bytes| self.mark_deleted(tail_bytes));
        tails.len()
    }

    fn mark_deleted(&mut self, tail_bytes: usize) {
        // The flags are a small integer, which a listpack stores as that very byte.
        let offset = self.bytes.len() - tail_bytes;
        self.bytes[offset] |= DELETED_FLAG as u8;
        self.live_count -= 1;
        self.deleted_count += 1;
    }

    fn names(&self) -> Items<'_> {
        Items::new(&self.bytes[..self.names_bytes])
    }

    fn all_entries(&self) -> Entries<'_> {
        let items = Items::new(&self.bytes[self.names_bytes..]);
        Entries { base: self.base, names: self.names(), name_count: self.name_count, items, passed_bytes: 0 }
    }
}

/// Decodes entries, deleted ones too. Going forwards it also checks them, and stops at a malformed one.
struct Entries<'a> {
    base: StreamId,
    names: Items<'a>,
    name_count: usize,
    items: Items<'a>,
    /// The bytes already read from the back.
    passed_bytes: usize,
}

impl<'a> Entries<'a> {
    fn decode(&self, items: &mut Items<'a>, passed_bytes: usize) -> Option<StreamEntry<'a>> {
        let tail_bytes = items.unread().len() + passed_bytes;
        let flags = items.next_integer()?;
        let time_ms = self.base.time_ms.wrapping_add(items.next_integer()? as u64);
        let sequence = self.base.sequence.wrapping_add(items.next_integer()? as u64);
        let (names, field_count, value_count, head_count) = if flags & SAME_NAMES_FLAG != 0 {
            (self.names.clone(), self.name_count, self.name_count, 3)
        } else {
            let field_count = next_count(items)?;
            (Items::default(), field_count, field_count.checked_mul(2)?, 4)
        };
        let values = items.split_off(value_count)?;
        let (id, deleted) = (StreamId { time_ms, sequence }, flags & DELETED_FLAG != 0);
        (next_count(items)? == head_count + value_count).then_some(StreamEntry {
            id,
            field_count,
            names,
            values,
            deleted,
            tail_bytes,
        })
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let mut items = self.items.clone();
        let entry = self.decode(&mut items, self.passed_bytes);
        self.items = items;
        entry
    }
}

impl DoubleEndedIterator for Entries<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let unread = self.items.unread();
        let item_count = self.items.next_back()?.integer()?;
        self.items.nth_back(item_count as usize - 1);
        let bytes = &unread[self.items.unread().len()..];
        let entry = self.decode(&mut Items::new(bytes), self.passed_bytes);
        self.passed_bytes += bytes.len();
        entry
    }
}
