//! Notices that a server owes a reply and says nothing.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use super::connection::Connection;
use super::state::End;

/// The timeout is counted in this many ticks, so that no request needs a timer of its own.
const TICKS_PER_TIMEOUT: u32 = 8;

/// It counts ticks toward the timeout rather than reading the clock, so a pause of the proxy itself is not blamed on
/// the server.
pub struct Watchdog {
    timer: Pin<Box<Sleep>>,
    tick: Duration,
    is_running: bool,
    has_progressed: bool,
    progressed_at_us: u64,
    silent_ticks: u32,
    idle_ticks: u32,
}

impl Watchdog {
    pub fn new(timeout: Duration, now_us: u64) -> Self {
        let tick = timeout / TICKS_PER_TIMEOUT;
        let timer = Box::pin(tokio::time::sleep(tick));
        let (is_running, has_progressed, silent_ticks, idle_ticks) = Default::default();
        Self { timer, tick, is_running, has_progressed, progressed_at_us: now_us, silent_ticks, idle_ticks }
    }

    /// The server has sent something, or has taken some of the oldest request.
    #[inline]
    pub fn note_progress(&mut self, now_us: u64) {
        (self.has_progressed, self.progressed_at_us) = (true, now_us);
    }

    #[inline]
    pub fn silence(&self, now_us: u64) -> Duration {
        Duration::from_micros(now_us.saturating_sub(self.progressed_at_us))
    }

    #[inline]
    pub fn poll(&mut self, context: &mut Context<'_>, connection: &Connection) -> Result<(), End> {
        if self.is_running && !self.timer.is_elapsed() {
            return Ok(());
        }
        if self.is_running {
            self.count_tick(connection)?;
        }
        self.is_running = !connection.is_idle() || connection.is_observed();
        if self.is_running {
            self.timer.as_mut().reset(Instant::now() + self.tick);
            if self.timer.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    fn count_tick(&mut self, connection: &Connection) -> Result<(), End> {
        let (silent, idle) = (!std::mem::take(&mut self.has_progressed), connection.is_idle());
        self.silent_ticks =
            if silent && !idle && !connection.is_blocking() { self.silent_ticks + 1 } else { 0 };
        self.idle_ticks = if silent && idle { self.idle_ticks + 1 } else { 0 };
        // A connection that only listens would never learn that its server is gone.
        if self.idle_ticks >= TICKS_PER_TIMEOUT && connection.is_observed() {
            drop(connection.drained());
        }
        if self.silent_ticks >= TICKS_PER_TIMEOUT { Err(End::TimedOut) } else { Ok(()) }
    }
}
