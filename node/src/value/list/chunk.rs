//! A run of a list's elements in one allocation.

use std::ops::Range;

use super::End;
use crate::value::element::Item;
use crate::value::listpack::{self, Encoded, Items};

/// A chunk that is three quarters unused gives that back, unless it is smaller than this.
const SHRINKABLE_MIN_BYTES: usize = 256;

/// How full a chunk may get.
#[derive(Clone, Copy, Default)]
pub struct Capacity {
    size_bytes: u32,
    count: u16,
}

impl Capacity {
    /// Interprets `list-max-listpack-size`.
    #[inline]
    pub fn new(setting: i64) -> Self {
        match u64::try_from(setting) {
            Ok(count) => Self { size_bytes: 8192, count: count.clamp(1, u16::MAX.into()) as u16 },
            Err(_) => Self { size_bytes: 2048 << setting.unsigned_abs().min(5), count: u16::MAX },
        }
    }

    /// Half as much.
    pub fn halved(self) -> Self {
        Self { size_bytes: self.size_bytes / 2, count: self.count / 2 }
    }

    /// Whether a chunk may hold `count` entries of `entries_bytes` together.
    #[inline]
    pub fn admits(self, count: usize, entries_bytes: usize) -> bool {
        count <= self.count.into() && listpack::FRAME_BYTES + entries_bytes <= self.size_bytes as usize
    }
}

/// Listpack entries with room at both ends, so that pushing and popping move nothing.
#[derive(Clone, Default)]
pub struct Chunk {
    /// The entries are `buffer[start..]`.
    buffer: Vec<u8>,
    start: u32,
    count: u32,
}

impl Chunk {
    /// The number of elements.
    pub fn len(&self) -> usize {
        self.count as usize
    }

    /// The encoded elements.
    #[inline]
    pub fn entries(&self) -> &[u8] {
        &self.buffer[self.start as usize..]
    }

    /// The elements.
    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items::new(self.entries())
    }

    /// The size of the allocation.
    pub fn heap_bytes(&self) -> usize {
        self.buffer.capacity()
    }

    /// Adds an element at `end`.
    #[inline]
    pub fn push(&mut self, end: End, entry: &Encoded<'_>, capacity: Capacity) {
        let size_bytes = entry.size_bytes();
        let room_bytes = match end {
            End::Front => self.start as usize,
            End::Back => self.buffer.capacity() - self.buffer.len(),
        };
        if room_bytes < size_bytes {
            self.make_room(end, size_bytes, capacity);
        }
        match end {
            End::Front => {
                self.start -= size_bytes as u32;
                entry.write(&mut self.buffer[self.start as usize..][..size_bytes]);
            }
            End::Back => entry.append_to(&mut self.buffer),
        }
        self.count += 1;
    }

    /// Moves to an allocation a quarter larger, but no larger than a full chunk needs.
    fn make_room(&mut self, end: End, size_bytes: usize, capacity: Capacity) {
        let used_bytes = self.entries().len();
        let spare_bytes = (capacity.size_bytes as usize).saturating_sub(used_bytes + size_bytes);
        let room_bytes = size_bytes + spare_bytes.min(used_bytes / 4);
        let start = if end == End::Front { room_bytes } else { 0 };
        let mut buffer = Vec::with_capacity(used_bytes + room_bytes);
        buffer.resize(start, 0);
        buffer.extend_from_slice(self.entries());
        (self.buffer, self.start) = (buffer, start as u32);
    }

    /// Where the element at `index` starts among the entries, found from the nearer end.
    #[inline]
    pub fn offset_of(&self, index: usize) -> usize {
        let mut items = self.items();
        if index <= self.len() / 2 {
            items.by_ref().take(index).for_each(drop);
            self.entries().len() - items.unread().len()
        } else {
            items.by_ref().rev().take(self.len() - index).for_each(drop);
            items.unread().len()
        }
    }

    /// Drops `count` elements from `end`.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        match end {
            End::Front => self.start += self.offset_of(count) as u32,
            End::Back => self.buffer.truncate(self.start as usize + self.offset_of(self.len() - count)),
        }
        self.count -= count as u32;
        self.shrink_if_mostly_unused();
    }

    /// Replaces the elements at `indexes` with one.
    pub fn splice(&mut self, indexes: Range<usize>, entry: &Encoded<'_>) {
        let [start, end] =
            [indexes.start, indexes.end].map(|index| self.start as usize + self.offset_of(index));
        let size_bytes = entry.size_bytes();
        self.buffer.reserve_exact(size_bytes.saturating_sub(end - start));
        self.buffer.splice(start..end, std::iter::repeat_n(0, size_bytes));
        entry.write(&mut self.buffer[start..start + size_bytes]);
        self.count = self.count + 1 - indexes.len() as u32;
    }

    /// Splits into the elements before `index` and the rest.
    pub fn split_at(&self, index: usize) -> [Self; 2] {
        let (left, right) = self.entries().split_at(self.offset_of(index));
        [(left, index), (right, self.len() - index)].map(|(entries, count)| Self {
            buffer: entries.to_vec(),
            start: 0,
            count: count as u32,
        })
    }

    /// Appends the elements of `next`.
    pub fn absorb(&mut self, next: &Self) {
        self.buffer = [self.entries(), next.entries()].concat();
        self.start = 0;
        self.count += next.count;
    }

    /// Removes up to `limit` elements equal to `needle`, those nearest `end` first. Returns how many.
    pub fn remove_equal(&mut self, needle: Item<'_>, end: End, limit: usize) -> usize {
        let spans = self.spans_equal_to(needle, end, limit);
        let Some(first) = spans.first() else { return 0 };
        let mut kept_end = first.start;
        if spans.len() == 1 && first.start == self.start as usize {
            self.discard(End::Front, 1);
            return 1;
        }
        for (index, span) in spans.iter().enumerate() {
            let kept = span.end..spans.get(index + 1).map_or(self.buffer.len(), |next| next.start);
            self.buffer.copy_within(kept.clone(), kept_end);
            kept_end += kept.len();
        }
        self.buffer.truncate(kept_end);
        self.count -= spans.len() as u32;
        self.shrink_if_mostly_unused();
        spans.len()
    }

    /// Where in the buffer those elements lie, in ascending order. It reads no further than the last.
    fn spans_equal_to(&self, needle: Item<'_>, end: End, limit: usize) -> Vec<Range<usize>> {
        let (mut items, mut spans) = (self.items(), Vec::new());
        while spans.len() < limit {
            let before_bytes = items.unread().len();
            let Some(item) = (if end == End::Front { items.next() } else { items.next_back() }) else {
                break;
            };
            if item == needle {
                let after_bytes = items.unread().len();
                spans.push(match end {
                    End::Front => self.buffer.len() - before_bytes..self.buffer.len() - after_bytes,
                    End::Back => self.start as usize + after_bytes..self.start as usize + before_bytes,
                });
            }
        }
        if end == End::Back {
            spans.reverse();
        }
        spans
    }

    #[inline]
    fn shrink_if_mostly_unused(&mut self) {
        if self.buffer.capacity() > SHRINKABLE_MIN_BYTES.max(4 * self.entries().len()) {
            (self.buffer, self.start) = (self.entries().to_vec(), 0);
        }
    }
}
