//! A vector that never moves more than one small segment when it grows.

use std::ops::{Index, IndexMut};

const SEGMENT_ITEMS: usize = 2048;

pub(super) struct Segmented<T> {
    segments: Vec<Vec<T>>,
    length: usize,
}

impl<T> Default for Segmented<T> {
    fn default() -> Self {
        Self { segments: Vec::new(), length: 0 }
    }
}

impl<T> Segmented<T> {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn push(&mut self, item: T) {
        if self.length == self.segments.len() * SEGMENT_ITEMS {
            self.segments.push(Vec::with_capacity(if self.length == 0 { 0 } else { SEGMENT_ITEMS }));
        }
        self.segments[self.length / SEGMENT_ITEMS].push(item);
        self.length += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        self.length = self.length.checked_sub(1)?;
        // An emptied segment stays until the one before it is touched, so a boundary does not thrash.
        self.segments.truncate(self.length / SEGMENT_ITEMS + 1);
        self.segments[self.length / SEGMENT_ITEMS].pop()
    }
}

impl<T> Index<usize> for Segmented<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.segments[index / SEGMENT_ITEMS][index % SEGMENT_ITEMS]
    }
}

impl<T> IndexMut<usize> for Segmented<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut self.segments[index / SEGMENT_ITEMS][index % SEGMENT_ITEMS]
    }
}
