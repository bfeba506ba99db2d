//! How recently or how often a key was used, in 32 bits.

use crate::server::Server;

/// Recency is kept in ticks of this length, which wrap after eight years.
const TICK_MS: u64 = 64;
const TICKS_PER_MINUTE: u32 = (60_000 / TICK_MS) as u32;
/// A new key starts above zero, so that it is not the first to be evicted.
const INITIAL_FREQUENCY: u8 = 5;

/// The tick of the last use. Under an LFU policy its low byte is a logarithmic count of uses instead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage(u32);

/// Reads and updates [`Usage`] under the current policy and time.
#[derive(Clone, Copy)]
pub(crate) struct UsageMeter {
    tick: u32,
    counts: bool,
    log_factor: u32,
    decay_minutes: u32,
}

impl Server {
    #[inline]
    pub fn usage_meter(&self) -> UsageMeter {
        UsageMeter {
            tick: (self.clock.uptime_us / (TICK_MS * 1000)) as u32,
            counts: self.config.maxmemory_policy.uses_frequency(),
            log_factor: self.config.lfu_log_factor,
            decay_minutes: self.config.lfu_decay_minutes,
        }
    }
}

impl UsageMeter {
    #[inline]
    pub fn initial(self) -> Usage {
        self.restored(None, None)
    }

    #[inline]
    pub fn restored(self, idle_seconds: Option<u64>, frequency: Option<u8>) -> Usage {
        if self.counts {
            return self.with_frequency(frequency.unwrap_or(INITIAL_FREQUENCY));
        }
        let idle_ticks = idle_seconds.unwrap_or(0).saturating_mul(1000).div_ceil(TICK_MS);
        Usage(self.tick.wrapping_sub(idle_ticks.min(u64::from(u32::MAX / 2)) as u32))
    }

    #[inline]
    pub fn touch(self, usage: &mut Usage) {
        *usage = if self.counts { self.counted(*usage) } else { Usage(self.tick) };
    }

    /// Each step up is less likely than the one before, so that a byte spans millions of uses.
    fn counted(self, usage: Usage) -> Usage {
        let frequency = self.frequency(usage);
        let odds = u64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * u64::from(self.log_factor);
        self.with_frequency(frequency.saturating_add(u8::from(fastrand::u64(..=odds) == 0)))
    }

    fn with_frequency(self, frequency: u8) -> Usage {
        Usage(self.tick & !0xff | u32::from(frequency))
    }

    pub fn idle_seconds(self, usage: Usage) -> u64 {
        u64::from(self.tick.wrapping_sub(usage.0)) * TICK_MS / 1000
    }

    /// The count, less one for each decay period without a use.
    pub fn frequency(self, usage: Usage) -> u8 {
        let idle_minutes = self.tick.wrapping_sub(usage.0 & !0xff) / TICKS_PER_MINUTE;
        let periods = idle_minutes.checked_div(self.decay_minutes).unwrap_or(0);
        (usage.0 as u8).saturating_sub(periods.min(255) as u8)
    }

    /// Higher for keys that should be evicted sooner.
    pub fn staleness(self, usage: Usage) -> u64 {
        if self.counts {
            u64::from(u8::MAX - self.frequency(usage))
        } else {
            self.tick.wrapping_sub(usage.0).into()
        }
    }
}
