//! Any set of slots.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::slot::SLOT_COUNT;

use crate::SlotRange;

const WORDS: usize = SLOT_COUNT / 64;
/// How many ranges are written out for people; the rest are counted.
const MAX_SHOWN_RANGES: usize = 6;

/// A bit for each slot. In JSON it is a list of [`SlotRange`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "Vec<SlotRange>", into = "Vec<SlotRange>")]
pub struct SlotSet(Box<[u64; WORDS]>);

impl SlotSet {
    /// Every slot.
    pub fn all() -> Self {
        Self(Box::new([u64::MAX; WORDS]))
    }

    /// The slots of the ranges, which may overlap.
    pub fn of(ranges: &[SlotRange]) -> Self {
        ranges.iter().flat_map(|range| range.slots()).collect()
    }

    /// Whether `slot` is in the set.
    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot) / 64] >> (slot % 64) & 1 == 1
    }

    /// Adds `slot`.
    pub fn insert(&mut self, slot: u16) {
        self.0[usize::from(slot) / 64] |= 1 << (slot % 64);
    }

    /// How many slots there are.
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    /// The slots, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u16> {
        let words = (0..WORDS as u16).filter(|&word| self.0[usize::from(word)] != 0);
        words.flat_map(|word| word * 64..(word + 1) * 64).filter(|&slot| self.contains(slot))
    }

    /// The slots that are in either set.
    pub fn with(&self, other: &Self) -> Self {
        self.combined(other, |ours, theirs| ours | theirs)
    }

    /// The slots that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        self.combined(other, |ours, theirs| ours & !theirs)
    }

    /// The slots that are in `other` too.
    pub fn within(&self, other: &Self) -> Self {
        self.combined(other, |ours, theirs| ours & theirs)
    }

    /// The fewest ranges that make up the set, in order.
    pub fn ranges(&self) -> Vec<SlotRange> {
        let mut bounds: Vec<(u16, u16)> = Vec::new();
        for slot in self.iter() {
            match bounds.last_mut() {
                Some((_, last)) if *last + 1 == slot => *last = slot,
                _ => bounds.push((slot, slot)),
            }
        }
        bounds.into_iter().filter_map(|(first, last)| SlotRange::new(first, last)).collect()
    }

    fn combined(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        Self(Box::new(std::array::from_fn(|word| combine(self.0[word], other.0[word]))))
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; WORDS]))
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| set.insert(slot));
        set
    }
}

impl From<Vec<SlotRange>> for SlotSet {
    fn from(ranges: Vec<SlotRange>) -> Self {
        Self::of(&ranges)
    }
}

impl From<SlotSet> for Vec<SlotRange> {
    fn from(set: SlotSet) -> Self {
        set.ranges()
    }
}

/// Such as `1-5, 9`. A long list is cut short.
impl fmt::Display for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges = self.ranges();
        let shown: Vec<_> = ranges.iter().take(MAX_SHOWN_RANGES).map(ToString::to_string).collect();
        out.write_str(&shown.join(", "))?;
        match ranges.len() - shown.len() {
            0 => Ok(()),
            more => write!(out, " and {more} more"),
        }
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_merged_and_ordered() {
        let set: SlotSet = serde_json::from_str("[[70, 80], [16383, 16383], [0, 63], [60, 69]]").unwrap();
        assert_eq!(serde_json::to_string(&set).unwrap(), "[[0,80],[16383,16383]]");
        assert_eq!(SlotSet::all().without(&set).to_string(), "81-16382");
        assert_eq!((0..16).step_by(2).collect::<SlotSet>().to_string(), "0, 2, 4, 6, 8, 10 and 2 more");
    }
}
