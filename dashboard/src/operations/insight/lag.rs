//! How far replicas are behind, from when their primaries were seen to reach each offset.
//!
//! A primary and its replica are probed at different moments, so the difference of their latest offsets is
//! mostly the traffic in between. A replica is compared with what its primary had when the replica was asked.

use std::collections::HashMap;
use std::time::Instant;

use slotway_topology::Group;
use slotway_topology::api::Lag;

/// Beyond this the older marks are thinned out, so a long lag is known less exactly.
const MAX_MARKS: usize = 512;
/// A mark is kept if dropping it would understate some lag by more than one part in this many.
const PRECISION: u32 = 8;

/// By group id.
#[derive(Default)]
pub(super) struct Offsets(HashMap<u16, Stream>);

#[derive(Default)]
struct Stream {
    history: String,
    /// When each offset was first seen. Both rise.
    marks: Vec<(Instant, u64)>,
}

impl Offsets {
    pub(super) fn keep_only(&mut self, groups: &[Group]) {
        // The groups are in order of id.
        self.0.retain(|id, _| groups.binary_search_by_key(id, |group| group.id).is_ok());
    }

    pub(super) fn mark(&mut self, group_id: u16, history: &str, seen_at: Instant, offset: u64) {
        let stream = self.0.entry(group_id).or_default();
        if stream.history != history {
            *stream = Stream { history: history.to_owned(), marks: Vec::new() };
        }
        if stream.marks.last().is_none_or(|&(last_seen_at, last)| offset > last && seen_at >= last_seen_at) {
            stream.marks.push((seen_at, offset));
        }
        if stream.marks.len() > MAX_MARKS {
            stream.thin_out(seen_at);
        }
    }

    /// `position` gives how much of a history the replica had at `asked_at`.
    pub(super) fn lag(
        &self,
        group_id: u16,
        asked_at: Instant,
        position: impl FnOnce(&str) -> Option<u64>,
    ) -> Option<Lag> {
        let Stream { history, marks } = self.0.get(&group_id)?;
        let position = position(history)?;
        let earlier = &marks[..marks.partition_point(|(seen_at, _)| *seen_at <= asked_at)];
        let lacked = &earlier[earlier.partition_point(|(_, offset)| *offset <= position)..];
        Some(lacked.first().zip(lacked.last()).map_or_else(Lag::default, |((since, _), (_, offset))| Lag {
            bytes: offset - position,
            ms: (asked_at - *since).as_millis() as u64,
        }))
    }
}

impl Stream {
    /// Leaves marks that are spaced in proportion to their age, of which a year needs fewer than 400.
    fn thin_out(&mut self, now: Instant) {
        let mut kept: Vec<(Instant, u64)> = Vec::with_capacity(self.marks.len());
        for mark in self.marks.drain(..) {
            // The last of those kept can go if this one follows closely on the one before it.
            if let [.., (before, _), _] = kept[..]
                && mark.0 - before <= (now - before) / PRECISION
            {
                kept.pop();
            }
            kept.push(mark);
        }
        self.marks = kept;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_replica_is_compared_with_the_primary_as_it_was_then() {
        let (mut offsets, start) = (Offsets::default(), Instant::now());
        let at = |ms| start + Duration::from_millis(ms);
        for (ms, offset) in [(0, 10), (100, 20), (200, 20), (300, 50), (400, 90)] {
            offsets.mark(1, "h", at(ms), offset);
        }
        let lag = |ms, position| offsets.lag(1, at(ms), |_| position);
        assert_eq!(lag(350, Some(60)), Some(Lag::default()));
        assert_eq!(lag(350, Some(10)), Some(Lag { bytes: 40, ms: 250 }));
        assert_eq!(lag(9000, Some(90)), Some(Lag::default()));
        assert_eq!(lag(350, None), None);
        offsets.mark(1, "another", at(500), 5);
        assert_eq!(offsets.lag(1, at(600), |_| Some(5)), Some(Lag::default()));
    }

    #[test]
    fn a_replica_that_is_stuck_falls_further_behind_within_bounded_memory() {
        let (mut offsets, start) = (Offsets::default(), Instant::now());
        let at = |second| start + Duration::from_secs(second);
        (1..=10_000).for_each(|second| offsets.mark(1, "h", at(second), second));
        assert!(offsets.0[&1].marks.len() <= MAX_MARKS);
        for position in 0..10_000 {
            let lag = offsets.lag(1, at(10_000), |_| Some(position)).unwrap();
            let true_ms = (9999 - position) * 1000;
            assert_eq!(lag.bytes, 10_000 - position);
            assert!((true_ms * 4 / 5..=true_ms).contains(&lag.ms), "{lag:?} at {position}");
        }
    }
}
