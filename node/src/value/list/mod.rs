//! Lists: a double-ended queue of chunks, each a few kilobytes of packed elements.

mod chunk;

use std::collections::VecDeque;

use self::chunk::{Capacity, Chunk};
use super::element::Item;
use super::listpack::{Encoded, Items};
use super::{Element, EncodingLimits, extrapolate};

/// One end of a list or of a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The left, or the lowest scores.
    Front,
    /// The right, or the highest scores.
    Back,
}

/// A sequence of byte strings.
#[derive(Clone, Default)]
pub struct List {
    /// None is empty.
    chunks: VecDeque<Chunk>,
    length: usize,
    /// As of the last addition.
    capacity: Capacity,
    /// Whether Redis would hold this as a quicklist: it outgrew one chunk and has not shrunk to half of one.
    outgrown: bool,
}

impl List {
    /// The longest element, which leaves a listpack's 32-bit sizes room for its framing.
    pub const ELEMENT_MAX_BYTES: usize = u32::MAX as usize - 1024;

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.length
    }

    /// Adds `element` at `end`.
    pub fn push(&mut self, end: End, element: &[u8], limits: &EncodingLimits) {
        self.push_item(end, Item::of(element), limits);
    }

    /// Adds an element that is already in stored form, as [`Item::of`] gives it.
    #[inline]
    pub fn push_item(&mut self, end: End, item: Item<'_>, limits: &EncodingLimits) {
        let capacity = Capacity::new(limits.list_max_listpack_size);
        let entry = Encoded::new(item);
        self.capacity = capacity;
        self.length += 1;
        if let Some(chunk) = self.chunk_mut(end)
            && capacity.admits(chunk.len() + 1, chunk.entries().len() + entry.size_bytes())
        {
            return chunk.push(end, &entry, capacity);
        }
        let mut chunk = Chunk::default();
        chunk.push(end, &entry, capacity);
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
        }
        self.push_chunk(end, chunk);
        self.outgrown |= !self.fits_one_chunk(capacity);
    }

    /// The element at `end`.
    #[inline]
    pub fn peek(&self, end: End) -> Option<Element<'_>> {
        match end {
            End::Front => self.chunks.front()?.items().next().map(Element::from),
            End::Back => self.chunks.back()?.items().next_back().map(Element::from),
        }
    }

    /// Drops `count` elements from `end`. The list has at least that many.
    pub fn discard(&mut self, end: End, mut count: usize) {
        self.length -= count;
        while count > 0 {
            let chunk = self.chunk_mut(end).expect("the chunks hold every element");
            if chunk.len() > count {
                chunk.discard(end, count);
                break;
            }
            count -= chunk.len();
            self.pop_chunk(end);
        }
        self.note_shrinking();
    }

    /// The elements from `index` to the back.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        let (position, first) = match self.locate(index) {
            Some((position, inner_index)) => {
                let chunk = &self.chunks[position];
                (position + 1, Items::new(&chunk.entries()[chunk.offset_of(inner_index)..]))
            }
            None => (self.chunks.len(), Items::default()),
        };
        first.chain(self.chunks.range(position..).flat_map(Chunk::items)).map(Element::from)
    }

    /// Every element in stored form, which is cheaper to compare.
    pub fn items(&self) -> impl DoubleEndedIterator<Item = Item<'_>> {
        self.chunks.iter().flat_map(Chunk::items)
    }

    /// Each chunk's element count and listpack entries.
    pub fn chunks(&self) -> impl ExactSizeIterator<Item = (usize, &[u8])> {
        self.chunks.iter().map(|chunk| (chunk.len(), chunk.entries()))
    }

    /// Replaces the element at `index`, which exists.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &EncodingLimits) {
        self.splice(index, 1, element, limits);
        self.note_shrinking();
    }

    /// Inserts `element` so that it has `index`.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &EncodingLimits) {
        if index == self.length {
            self.push(End::Back, element, limits);
        } else {
            self.splice(index, 0, element, limits);
        }
    }

    /// Removes up to `limit` elements equal to `needle`, searching from `end`. Returns how many.
    pub fn remove_equal(&mut self, needle: &[u8], end: End, limit: usize) -> usize {
        let needle = Item::of(needle);
        let mut removed_count = 0;
        let mut searched = Vec::new();
        while removed_count < limit
            && let Some(mut chunk) = self.pop_chunk(end)
        {
            removed_count += chunk.remove_equal(needle, end, limit - removed_count);
            if chunk.len() > 0 {
                searched.push(chunk);
            }
        }
        for chunk in searched.into_iter().rev() {
            self.push_chunk_merging(end, chunk);
        }
        self.length -= removed_count;
        self.note_shrinking();
        removed_count
    }

    fn splice(&mut self, index: usize, removed_count: usize, element: &[u8], limits: &EncodingLimits) {
        self.capacity = Capacity::new(limits.list_max_listpack_size);
        let (position, index) = self.locate(index).expect("the caller checked the index");
        self.chunks[position].splice(index..index + removed_count, &Encoded::new(Item::of(element)));
        self.length = self.length + 1 - removed_count;
        self.split_while_overfull(position);
        self.outgrown |= !self.fits_one_chunk(self.capacity);
    }

    fn split_while_overfull(&mut self, position: usize) {
        let chunk = &self.chunks[position];
        if chunk.len() > 1 && !self.capacity.admits(chunk.len(), chunk.entries().len()) {
            let [left, right] = chunk.split_at(chunk.len() / 2);
            self.chunks[position] = left;
            self.chunks.insert(position + 1, right);
            self.split_while_overfull(position + 1);
            self.split_while_overfull(position);
        }
    }

    /// The chunk that holds `index` and the index within it, found from the nearer end.
    fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let from_front = index < self.length / 2;
        let mut distance = if from_front { index } else { self.length.checked_sub(index)?.checked_sub(1)? };
        for step in 0..self.chunks.len() {
            let position = if from_front { step } else { self.chunks.len() - 1 - step };
            let count = self.chunks[position].len();
            if distance < count {
                return Some((position, if from_front { distance } else { count - 1 - distance }));
            }
            distance -= count;
        }
        unreachable!("the chunks hold every element")
    }

    #[inline]
    fn chunk_mut(&mut self, end: End) -> Option<&mut Chunk> {
        match end {
            End::Front => self.chunks.front_mut(),
            End::Back => self.chunks.back_mut(),
        }
    }

    fn pop_chunk(&mut self, end: End) -> Option<Chunk> {
        match end {
            End::Front => self.chunks.pop_front(),
            End::Back => self.chunks.pop_back(),
        }
    }

    fn push_chunk(&mut self, end: End, chunk: Chunk) {
        match end {
            End::Front => self.chunks.push_front(chunk),
            End::Back => self.chunks.push_back(chunk),
        }
    }

    fn push_chunk_merging(&mut self, end: End, mut chunk: Chunk) {
        let capacity = self.capacity;
        let neighbour = self.chunk_mut(end).filter(|neighbour| {
            capacity.admits(neighbour.len() + chunk.len(), neighbour.entries().len() + chunk.entries().len())
        });
        match (neighbour, end) {
            (None, _) => self.push_chunk(end, chunk),
            (Some(neighbour), End::Back) => neighbour.absorb(&chunk),
            (Some(neighbour), End::Front) => {
                chunk.absorb(neighbour);
                *neighbour = chunk;
            }
        }
    }

    fn fits_one_chunk(&self, capacity: Capacity) -> bool {
        self.chunks.len() <= 1 && self.chunks().all(|(count, entries)| capacity.admits(count, entries.len()))
    }

    #[inline]
    fn note_shrinking(&mut self) {
        if self.outgrown && self.fits_one_chunk(self.capacity.halved()) {
            self.outgrown = false;
            self.chunks.shrink_to_fit();
        }
    }

    pub(super) fn encoding_name(&self) -> &'static str {
        if self.outgrown { "quicklist" } else { "listpack" }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let sizes = self.chunks.iter().map(Chunk::heap_bytes);
        self.chunks.capacity() * size_of::<Chunk>() + extrapolate(sizes, self.chunks.len(), samples)
    }
}
