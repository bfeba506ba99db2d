//! How often a primary is probed, and from when its silence then counts.
//!
//! An observer that probes every 100 ms finds a hung server at most `down_after` + 100 ms after it hung. One that
//! probes less often is just as quick, because it counts the silence from before its unanswered probe, by as much as it
//! probes less often. That lead is under a tenth of `down_after`. A script, which answers BUSY after three quarters, so
//! stays clear of it.

use std::time::{Duration, Instant};

/// Between two probes of a server that is in doubt.
pub const CLOSE_INTERVAL: Duration = Duration::from_millis(100);
/// The leader names a primary to the proxies once a probe has gone unanswered for this long.
pub const DOUBT_AFTER: Duration = Duration::from_millis(100);
const MAX_STEADY_STEPS: u128 = 10;
/// Any number of idle proxies probe a primary about as often as this many do.
const STEADY_PROXIES: usize = 8;

/// Between two probes of a server that answers: a tenth of `down_after`, in steps of [`CLOSE_INTERVAL`].
pub fn steady_interval(down_after: Duration) -> Duration {
    let steps = (down_after / 10).as_millis() / CLOSE_INTERVAL.as_millis();
    CLOSE_INTERVAL * steps.clamp(1, MAX_STEADY_STEPS) as u32
}

/// How long before an unanswered probe a server's silence may be taken to have begun.
pub fn lead(down_after: Duration) -> Duration {
    steady_interval(down_after) - CLOSE_INTERVAL
}

/// When the silence began, should a probe that is sent `now` go unanswered.
pub fn silent_since(last_sign: Instant, lead: Duration, now: Instant) -> Instant {
    now - lead.min(now - last_sign)
}

/// Whether the proxies are so many that idle ones probe seldom, and need to hear at once which primaries the leader
/// doubts.
pub fn relies_on_leader(proxies: usize) -> bool {
    proxies > STEADY_PROXIES
}

/// The share of `proxies` in a primary's probes, as an interval.
pub(crate) fn shared_interval(down_after: Duration, proxies: usize) -> Duration {
    steady_interval(down_after) * proxies.max(STEADY_PROXIES) as u32 / STEADY_PROXIES as u32
}
