//! Ranges of slots, and the table that finds a slot's owner in one step.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::slot::SLOT_COUNT;

use crate::{Group, SlotSet};

/// The slots from `first` to `last`, both included. In JSON it is `[first, last]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "(u16, u16)", into = "(u16, u16)")]
pub struct SlotRange {
    first: u16,
    last: u16,
}

impl SlotRange {
    /// The range, unless it runs backwards or past the last slot.
    pub fn new(first: u16, last: u16) -> Option<Self> {
        (first <= last && usize::from(last) < SLOT_COUNT).then_some(Self { first, last })
    }

    /// All slots, cut into `parts` contiguous ranges whose sizes differ by at most one.
    ///
    /// # Panics
    /// If there are more parts than slots.
    pub fn split_evenly(parts: usize) -> Vec<Self> {
        assert!(parts <= SLOT_COUNT);
        // Rounding to the nearest slot gives the ranges that Redis Cluster's users know.
        let boundary = |part: usize| ((2 * part * SLOT_COUNT + parts) / (2 * parts)) as u16;
        (0..parts).map(|part| Self { first: boundary(part), last: boundary(part + 1) - 1 }).collect()
    }

    /// The slots of the range, in order.
    pub fn slots(self) -> RangeInclusive<u16> {
        self.first..=self.last
    }
}

impl TryFrom<(u16, u16)> for SlotRange {
    type Error = String;

    fn try_from((first, last): (u16, u16)) -> Result<Self, String> {
        Self::new(first, last).ok_or_else(|| format!("{first}-{last} is not a range of slots in 0-16383"))
    }
}

/// Reads `100-200` or `100`.
impl FromStr for SlotRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let range = || Self::new(first.parse().ok()?, last.parse().ok()?);
        range().ok_or_else(|| format!("{text:?} is not a slot or a rising range of slots in 0-16383"))
    }
}

impl From<SlotRange> for (u16, u16) {
    fn from(range: SlotRange) -> Self {
        (range.first, range.last)
    }
}

impl fmt::Display for SlotRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            write!(out, "{}", self.first)
        } else {
            write!(out, "{}-{}", self.first, self.last)
        }
    }
}

const UNOWNED: u16 = u16::MAX;

/// For each slot, the position of its owner among the groups that the table was built from.
#[derive(Clone)]
pub struct SlotTable(Box<[u16; SLOT_COUNT]>);

impl SlotTable {
    /// Builds the table from the groups' ranges.
    pub fn new(groups: &[Group]) -> Self {
        let mut owners = Box::new([UNOWNED; SLOT_COUNT]);
        for (position, group) in groups.iter().enumerate() {
            for range in &group.slots {
                owners[usize::from(range.first)..=usize::from(range.last)].fill(position as u16);
            }
        }
        Self(owners)
    }

    /// The owner's position (not its id), or `None` if no group has the slot.
    #[inline]
    pub fn owner(&self, slot: u16) -> Option<usize> {
        let position = self.0[usize::from(slot) % SLOT_COUNT];
        (position != UNOWNED).then_some(usize::from(position))
    }

    /// The slots that no group has.
    pub fn unowned(&self) -> Vec<SlotRange> {
        (0..SLOT_COUNT as u16).filter(|&slot| self.owner(slot).is_none()).collect::<SlotSet>().ranges()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_parts_match_redis_cluster() {
        let ranges: Vec<(u16, u16)> = SlotRange::split_evenly(3).into_iter().map(Into::into).collect();
        assert_eq!(ranges, [(0, 5460), (5461, 10922), (10923, 16383)]);
    }

    #[test]
    fn an_even_split_covers_every_slot_once() {
        for parts in [1, 2, 7, 1000, 4095] {
            let ranges = SlotRange::split_evenly(parts);
            assert!(ranges.iter().flat_map(|range| range.slots()).eq(0..SLOT_COUNT as u16));
            assert!(ranges.iter().all(|range| range.slots().len() - SLOT_COUNT / parts <= 1));
        }
    }

    #[test]
    fn the_table_reports_owners_and_gaps() {
        let mut group = Group::new(9, "g".into(), "host:1".into());
        group.slots = vec![SlotRange::new(1, 10).unwrap()];
        let table = SlotTable::new(&[group]);
        assert_eq!((table.owner(0), table.owner(10)), (None, Some(0)));
        assert_eq!(table.unowned(), [SlotRange::new(0, 0).unwrap(), SlotRange::new(11, 16383).unwrap()]);
    }
}
