//! When each group's primary last answered one thread, so that its traffic can stand in for probes.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use slotway_coordination::proxy::Traffic;
use slotway_topology::GROUP_ID_LIMIT;

/// Written by one thread and read 20 times a second by another, so a write costs no more than a plain one.
pub struct Answers {
    started: Instant,
    groups: Box<[Times]>,
}

/// In microseconds since the start, or 0 for none.
#[derive(Default)]
struct Times {
    answered_at: AtomicU64,
    waiting_since: AtomicU64,
}

impl Answers {
    pub(super) fn new(started: Instant) -> Self {
        Self { started, groups: (0..GROUP_ID_LIMIT).map(|_| Times::default()).collect() }
    }

    #[inline]
    pub(super) fn note(&self, group: u16, answered_at_us: Option<u64>, waiting_since_us: Option<u64>) {
        let times = &self.groups[usize::from(group)];
        if let Some(answered_at_us) = answered_at_us {
            times.answered_at.store(answered_at_us, Ordering::Relaxed);
        }
        times.waiting_since.store(waiting_since_us.unwrap_or(0), Ordering::Relaxed);
    }

    /// What `others` show of a group's primary, together with this thread.
    pub fn add_to(&self, others: Traffic, group: u16) -> Traffic {
        let times = &self.groups[usize::from(group)];
        let read = |time: &AtomicU64| match time.load(Ordering::Relaxed) {
            0 => None,
            time_us => Some(self.started + Duration::from_micros(time_us)),
        };
        Traffic {
            answered_at: read(&times.answered_at).max(others.answered_at),
            waiting_since: read(&times.waiting_since).into_iter().chain(others.waiting_since).min(),
        }
    }
}
