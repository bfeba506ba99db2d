//! Noticing that a group has come back from a restart with less than it had.

use super::{ProbeResult, Record, Shortfall};

/// An idle primary's stream grows by its pings to the replicas, which take most of an hour to fill this.
const IDLE_STREAM_BYTES: u64 = 4096;

/// How much a primary holds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub offset: u64,
    lasting_keys: u64,
}

impl Extent {
    pub(super) fn of(seen: &ProbeResult) -> Self {
        Self { offset: seen.offset, lasting_keys: seen.lasting_keys }
    }
}

/// What a `returned` primary lacks, by what this leader `last` saw of it or else by the stored count.
pub(super) fn shortfall(record: &Record, last: Option<Extent>, returned: &ProbeResult) -> Option<Shortfall> {
    let keys_before = last.map_or(record.lasting_keys, |last| last.lasting_keys);
    let keys_after = returned.lasting_keys;
    let is_short = match (last, returned.position(&record.history)) {
        (Some(last), Some(position)) if position >= last.offset => false,
        (Some(last), Some(position)) => {
            keys_after < keys_before || last.offset - position > IDLE_STREAM_BYTES
        }
        (Some(_), None) => is_notably_fewer(keys_after, keys_before),
        (None, _) => keys_after < keys_before && has_drifted(keys_before, keys_after),
    };
    is_short.then_some(Shortfall { keys_before, keys_after })
}

/// Whether the difference is more than clients delete in the moment between a probe and a crash.
pub(super) fn is_notably_fewer(keys: u64, than: u64) -> bool {
    than.saturating_sub(keys) > (than / 100).max(10)
}

/// Whether a stored count is too far off to keep. Storing every change would mean a write for each probe.
pub(super) fn has_drifted(stored: u64, keys: u64) -> bool {
    stored.abs_diff(keys) > (stored / 20).max(100)
}
