//! When a proxy probes a primary: only when neither its clients' requests nor the leader would show a failure in time.

use std::time::{Duration, Instant};

use crate::pace::{self, CLOSE_INTERVAL, DOUBT_AFTER};

/// How often a schedule must be asked.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// Requests that have got no answer for this long call for a probe, which tells a slow command from a hung server.
const STALL: Duration = Duration::from_millis(50);
/// Even a primary that answers requests is probed this often, since only a probe tells how many replicas it has.
const MAX_INTERVAL: Duration = Duration::from_secs(5);
/// How much later than the leader a proxy asks, if it waits to be told.
const LEADER_DELAY: Duration = DOUBT_AFTER.saturating_add(REVIEW_INTERVAL);
/// Below this, that delay is too large a part of `down_after` to be made up for.
const MIN_DOWN_AFTER_TO_RELY: Duration = Duration::from_secs(3);

/// What clients' requests show of a primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub answered_at: Option<Instant>,
    /// When the oldest request that awaits its answer was sent.
    pub waiting_since: Option<Instant>,
}

/// What the leading dashboard says of a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaderView {
    /// It is out of touch, or is a release that says nothing.
    Unknown,
    Answers,
    Doubted,
}

/// Everything that a schedule goes by.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub down_after: Duration,
    pub proxies: usize,
    pub traffic: Traffic,
    pub leader: LeaderView,
    /// See [`WriteGuard::needs_close_watch`](super::WriteGuard::needs_close_watch).
    pub guard_needs_probes: bool,
}

/// For one primary, while it answers its probes. After one that fails they follow each other closely anyway.
#[derive(Clone, Debug)]
pub struct ProbeSchedule {
    probed_at: Instant,
}

impl ProbeSchedule {
    /// For a primary that is being probed `now`.
    pub fn new(now: Instant) -> Self {
        Self { probed_at: now }
    }

    /// If a probe is due, since when the primary is silent should it go unanswered. Call it only once the last one
    /// has been answered.
    pub fn next_probe(&mut self, evidence: &Evidence, now: Instant) -> Option<Instant> {
        let Evidence { down_after, proxies, traffic, leader, guard_needs_probes } = *evidence;
        let last_sign = traffic.answered_at.map_or(self.probed_at, |at| at.max(self.probed_at));
        let may_rely = pace::relies_on_leader(proxies) && down_after >= MIN_DOWN_AFTER_TO_RELY;
        let lead = pace::lead(down_after);
        let (interval, lead) = match leader {
            LeaderView::Doubted if may_rely => (CLOSE_INTERVAL, lead + LEADER_DELAY),
            LeaderView::Answers if may_rely && traffic.waiting_since.is_none() => {
                (pace::shared_interval(down_after, proxies), lead + LEADER_DELAY)
            }
            _ => (pace::steady_interval(down_after), lead),
        };
        // Reviews are never quite on time, and the nearest is taken.
        let has_passed = |interval, since| now - since + REVIEW_INTERVAL / 2 >= interval;
        let stalled_since = traffic.waiting_since.map(|sent| sent.max(traffic.answered_at.unwrap_or(sent)));
        let silent_since = match stalled_since.filter(|&since| since > self.probed_at && now - since >= STALL)
        {
            // A longer wait that went unnoticed was a pause of the proxy's own.
            Some(since) => pace::silent_since(since, STALL + REVIEW_INTERVAL, now),
            None if has_passed(interval, last_sign)
                || has_passed(
                    if guard_needs_probes { CLOSE_INTERVAL } else { MAX_INTERVAL },
                    self.probed_at,
                ) =>
            {
                pace::silent_since(last_sign, lead, now)
            }
            None => return None,
        };
        self.probed_at = now;
        Some(silent_since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE_MS: u64 = 60_000;

    #[derive(Clone, Copy)]
    struct Scene {
        down_after_ms: u64,
        proxies: usize,
        is_busy: bool,
        has_leader: bool,
        guard_needs_probes: bool,
    }

    const IDLE: Scene = Scene {
        down_after_ms: 5000,
        proxies: 1,
        is_busy: false,
        has_leader: true,
        guard_needs_probes: false,
    };

    /// How many probes a primary answers before it hangs, and when the next is sent and its silence counts from.
    fn run(scene: Scene, hangs_at_ms: u64) -> (usize, u64, u64) {
        let (start, down_after) = (Instant::now(), Duration::from_millis(scene.down_after_ms));
        let at = |ms| start + Duration::from_millis(ms);
        // The leader's own probe has only just been answered, which is the worst case.
        let doubted_at = at(hangs_at_ms) + pace::steady_interval(down_after) + DOUBT_AFTER;
        let (mut schedule, mut answered) = (ProbeSchedule::new(start), 0);
        for ms in (0..).step_by(REVIEW_INTERVAL.as_millis() as usize) {
            let busy_at = scene.is_busy.then(|| at(ms.min(hangs_at_ms)));
            let evidence = Evidence {
                down_after,
                proxies: scene.proxies,
                traffic: Traffic { answered_at: busy_at, waiting_since: busy_at },
                leader: match at(ms) >= doubted_at {
                    _ if !scene.has_leader => LeaderView::Unknown,
                    true => LeaderView::Doubted,
                    false => LeaderView::Answers,
                },
                guard_needs_probes: scene.guard_needs_probes,
            };
            match schedule.next_probe(&evidence, at(ms)) {
                Some(since) if ms > hangs_at_ms => return (answered, ms, (since - start).as_millis() as u64),
                probe => answered += usize::from(probe.is_some()),
            }
        }
        unreachable!()
    }

    #[test]
    fn traffic_and_other_proxies_save_probes() {
        let probes_a_minute = |scene| run(scene, MINUTE_MS).0;
        assert_eq!(probes_a_minute(IDLE), 120);
        assert_eq!(probes_a_minute(Scene { is_busy: true, ..IDLE }), 12);
        assert_eq!(probes_a_minute(Scene { proxies: 32, ..IDLE }), 30);
        assert_eq!(probes_a_minute(Scene { proxies: 200, ..IDLE }), 12);
        assert_eq!(probes_a_minute(Scene { proxies: 200, has_leader: false, ..IDLE }), 120);
        assert_eq!(probes_a_minute(Scene { proxies: 200, down_after_ms: 1000, ..IDLE }), 600);
        assert_eq!(probes_a_minute(Scene { is_busy: true, guard_needs_probes: true, ..IDLE }), 600);
    }

    #[test]
    fn a_hang_counts_from_within_100_ms_and_a_script_is_never_taken_for_one() {
        for down_after_ms in [200, 1000, 2000, 2999, 3000, 5000, 60_000] {
            for variant in 0..16 {
                let [is_busy, has_leader, guard_needs_probes, is_large] =
                    [1, 2, 4, 8].map(|bit| variant & bit != 0);
                let proxies = if is_large { 200 } else { 1 };
                let scene = Scene { down_after_ms, proxies, is_busy, has_leader, guard_needs_probes };
                for hangs_at_ms in (10_000..15_000).step_by(37) {
                    let (_, sent_ms, since_ms) = run(scene, hangs_at_ms);
                    let case = format!("{down_after_ms} {variant} {hangs_at_ms}: {sent_ms} {since_ms}");
                    assert!(since_ms <= hangs_at_ms + 100, "{case}");
                    assert!(since_ms + down_after_ms >= hangs_at_ms + down_after_ms * 88 / 100, "{case}");
                }
            }
        }
    }
}
