//! Time, read from the system once per command.

use std::time::{Instant, SystemTime};

pub(crate) struct Clock {
    origin: Instant,
    /// The Unix time of `origin`, corrected whenever the system's clock is set.
    origin_unix_us: i64,
    /// Monotonic time at the last [`Self::read`].
    pub uptime_us: u64,
    /// Unix time at the last [`Self::freeze`]. Deadlines are compared with this.
    pub now_ms: i64,
}

impl Clock {
    pub fn new() -> Self {
        let mut clock = Self { origin: Instant::now(), origin_unix_us: 0, uptime_us: 0, now_ms: 0 };
        clock.synchronize();
        clock
    }

    #[inline]
    pub fn read(&mut self) -> u64 {
        let elapsed = self.origin.elapsed();
        self.uptime_us = elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros());
        self.uptime_us
    }

    #[inline]
    pub fn freeze(&mut self) {
        self.now_ms = self.unix_us() / 1000;
    }

    /// Follows the system's clock, should it have been set.
    pub fn synchronize(&mut self) {
        // If we lose the processor between two readings, they say nothing about the offset.
        const LONGEST_READING_US: u64 = 100;
        let before_us = self.read();
        let unix_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
        if self.read() - before_us <= LONGEST_READING_US || self.origin_unix_us == 0 {
            self.origin_unix_us = unix_us - before_us as i64;
        }
        self.freeze();
    }

    #[inline]
    pub fn unix_us(&self) -> i64 {
        self.origin_unix_us + self.uptime_us as i64
    }

    pub fn unix_seconds(&self) -> i64 {
        self.unix_us() / 1_000_000
    }

    #[inline]
    pub fn uptime_ms(&self) -> u64 {
        self.uptime_us / 1000
    }

    /// Whole seconds since the uptime `then_ms`.
    pub fn seconds_since(&self, then_ms: u64) -> u64 {
        self.uptime_ms().saturating_sub(then_ms) / 1000
    }
}
