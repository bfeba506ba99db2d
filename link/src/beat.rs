//! A common clock for the tasks that each watch one server.
//!
//! Waking a thread costs about as much as a probe, so tasks wake together, on a tick every 100 ms. Those that wait for
//! several ticks are spread over them, so that no tick has to serve every server.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;
use std::time::Duration;

use slotway_coordination::pace::CLOSE_INTERVAL;
use tokio::time::Instant;

static FIRST_TICK: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Which of the ticks are one server's.
#[derive(Clone, Copy, Debug)]
pub struct Beat(u64);

impl Beat {
    /// For the server at `address`.
    pub fn new(address: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        address.hash(&mut hasher);
        Self(hasher.finish() >> 32)
    }

    /// The server's first tick after `moment`, if it has one in each `interval`.
    pub fn after(self, moment: Instant, interval: Duration) -> Instant {
        let ticks = |span: Duration| (span.as_millis() / CLOSE_INTERVAL.as_millis()) as u64;
        let (last, period) = (ticks(moment - *FIRST_TICK), ticks(interval).max(1));
        let next = last + period - (last + self.0) % period;
        *FIRST_TICK + Duration::from_millis(next * CLOSE_INTERVAL.as_millis() as u64)
    }

    /// Sleeps until the server's next tick.
    pub async fn wait(self, interval: Duration) {
        tokio::time::sleep_until(self.after(Instant::now(), interval)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn servers_share_the_ticks_and_none_waits_longer_than_its_interval() {
        let (now, interval) = (*FIRST_TICK + Duration::from_millis(1234), 5 * CLOSE_INTERVAL);
        let ticks = (0..100).map(|port| {
            let beat = Beat::new(&format!("host:{port}"));
            let next = beat.after(now, interval);
            assert!(now < next && next <= now + interval);
            assert_eq!(beat.after(next, interval), next + interval);
            next
        });
        assert_eq!(BTreeSet::from_iter(ticks).len(), 5);
    }
}
