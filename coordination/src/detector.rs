//! One observer's opinion of one server. It does no I/O: probes and the time go in, a verdict comes out.

use std::time::{Duration, Instant};

/// Below this, a gap between two looks at the clock is ordinary scheduling.
const MIN_PAUSE: Duration = Duration::from_millis(250);

/// Why a server may be down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    /// Nothing listens at its address, though not yet for long.
    Refused,
    /// It has given no sign of life for `down_after`.
    Down,
}

impl Suspicion {
    /// Reads the form in which an observer reports it.
    pub fn new(is_down: bool) -> Self {
        if is_down { Self::Down } else { Self::Refused }
    }
}

/// Judges a server by the fate of the probes that are sent to it.
///
/// Any reply is a sign of life. A server that says LOADING, BUSY or MASTERDOWN has its data and will be back,
/// and one that rejects a password may be serving everybody else.
#[derive(Clone, Debug)]
pub struct FailureDetector {
    down_after: Duration,
    looked_at: Instant,
    /// Silence is counted from a question, so that time in which nothing was asked is not held against it.
    unanswered_since: Option<Instant>,
    is_refused: bool,
}

impl FailureDetector {
    /// One that suspects nothing yet.
    pub fn new(down_after: Duration, now: Instant) -> Self {
        Self { down_after, looked_at: now, unanswered_since: None, is_refused: false }
    }

    /// Whether an observer that did not run for `gap` was itself paused.
    pub fn is_pause(gap: Duration, down_after: Duration) -> bool {
        gap > MIN_PAUSE.max(down_after / 2)
    }

    /// A probe is being sent.
    pub fn asked(&mut self, now: Instant) {
        self.unanswered_since.get_or_insert(now);
    }

    /// The server replied, with an error or not.
    pub fn answered(&mut self) {
        (self.unanswered_since, self.is_refused) = (None, false);
    }

    /// The probe ended without a reply.
    pub fn failed(&mut self, is_refused: bool) {
        self.is_refused = is_refused;
    }

    /// Must be called several times in each `down_after`. After a longer gap the observer cannot tell the
    /// server's silence from its own absence, so it abstains until it has gathered its evidence anew.
    pub fn verdict(&mut self, now: Instant) -> Option<Suspicion> {
        if Self::is_pause(now - std::mem::replace(&mut self.looked_at, now), self.down_after) {
            (self.unanswered_since, self.is_refused) = (self.unanswered_since.map(|_| now), false);
        }
        if self.unanswered_since.is_some_and(|since| now - since >= self.down_after) {
            return Some(Suspicion::Down);
        }
        self.is_refused.then_some(Suspicion::Refused)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts at these times, after a probe that was sent at 0 ms.
    fn verdicts(is_refused: bool, times_ms: &[u64]) -> Vec<Option<Suspicion>> {
        let start = Instant::now();
        let mut detector = FailureDetector::new(Duration::from_secs(1), start);
        detector.asked(start);
        detector.failed(is_refused);
        times_ms.iter().map(|&ms| detector.verdict(start + Duration::from_millis(ms))).collect()
    }

    #[test]
    fn silence_takes_down_after_and_a_refusal_no_time() {
        let (refused, down) = (Some(Suspicion::Refused), Some(Suspicion::Down));
        assert_eq!(verdicts(false, &[500, 999, 1000]), [None, None, down]);
        assert_eq!(verdicts(true, &[0, 500, 1000]), [refused, refused, down]);
    }

    #[test]
    fn an_observer_that_was_paused_starts_over() {
        let after_pause = verdicts(true, &[9000, 9500, 9999, 10_000]);
        assert_eq!(after_pause, [None, None, None, Some(Suspicion::Down)]);
    }
}
