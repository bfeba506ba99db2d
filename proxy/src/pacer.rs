//! Lets a busy thread look at its sockets less often, so that each look finds more.
//!
//! Most of an unpipelined request's cost is waking this thread and the server's. When requests queue at the
//! servers anyway, a pause of a part of that wait lets them share those wake-ups and a write. A thread with few
//! requests, with servers that keep up, however far away, or with no time to spare never pauses.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The load is judged anew this often.
const WINDOW: Duration = Duration::from_millis(5);
/// A turn lasts no more than this part of the time that requests typically queue at a server.
const TURNS_PER_DELAY: u64 = 2;
const MAX_TURN_US: u64 = 400;
/// The kernel may let a sleep run over by this much.
const TIMER_SLACK: Duration = Duration::from_micros(50);
/// Pausing pays only if a turn then has this many clients' requests.
const MIN_BATCHES_PER_TURN: u64 = 2;

thread_local!(static PACER: Pacer = Pacer::new(Instant::now()));

struct Pacer {
    woken_at: Cell<Instant>,
    window_began: Cell<Instant>,
    /// How many times clients' requests were read in this window.
    batches: Cell<u64>,
    /// The delays of this window, as their number and the sum of their logarithms: one slow group should not
    /// make the others' clients wait.
    delays: Cell<(u64, f32)>,
    /// How long a turn should last, from one look at the sockets to the next.
    turn: Cell<Duration>,
}

impl Pacer {
    fn new(now: Instant) -> Self {
        let (batches, delays, turn) = Default::default();
        Self { woken_at: Cell::new(now), window_began: Cell::new(now), batches, delays, turn }
    }

    #[inline]
    fn note_delay(&self, delay_us: u64) {
        let logarithm = (delay_us.max(1) as f32).log2();
        self.delays.update(|(count, sum)| (count + 1, sum + logarithm));
    }

    /// How long to pause before the next look at the sockets.
    fn pause(&self, now: Instant) -> Duration {
        let window = now - self.window_began.get();
        if window >= WINDOW {
            let (batches, (count, logarithms)) = (self.batches.take(), self.delays.take());
            let typical_us = if count == 0 { 0 } else { (logarithms / count as f32).exp2() as u64 };
            let turn_us = (typical_us / TURNS_PER_DELAY).min(MAX_TURN_US);
            let pays = batches * turn_us >= MIN_BATCHES_PER_TURN * window.as_micros() as u64;
            self.turn.set(Duration::from_micros(if pays { turn_us } else { 0 }));
            self.window_began.set(now);
        }
        self.turn.get().saturating_sub(now - self.woken_at.get() + TIMER_SLACK)
    }
}

/// Notes that a client's requests were read.
#[inline]
pub fn note_batch() {
    PACER.with(|pacer| pacer.batches.update(|batches| batches + 1));
}

/// Notes how much longer a server took to answer than it does at best.
#[inline]
pub fn note_delay(delay_us: u64) {
    PACER.with(|pacer| pacer.note_delay(delay_us));
}

/// For the runtime to call when it has nothing left to do.
pub fn before_waiting() {
    let pause = PACER.with(|pacer| pacer.pause(Instant::now()));
    if !pause.is_zero() {
        std::thread::sleep(pause);
    }
}

/// For the runtime to call when it has looked at the sockets.
pub fn after_waiting() {
    PACER.with(|pacer| pacer.woken_at.set(Instant::now()));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause after one window, in a turn that has already taken `busy_us`.
    fn pause_us(batches: u64, delays_us: &[u64], busy_us: u64) -> u128 {
        let began = Instant::now();
        let pacer = Pacer::new(began);
        pacer.batches.set(batches);
        delays_us.iter().for_each(|&delay_us| pacer.note_delay(delay_us));
        pacer.woken_at.set(began + WINDOW - Duration::from_micros(busy_us));
        pacer.pause(began + WINDOW).as_micros()
    }

    #[test]
    fn many_clients_of_slow_servers_share_a_bounded_turn() {
        assert_eq!(pause_us(200, &[512], 100), 256 - 100 - 50);
        assert_eq!(pause_us(200, &[1_000_000], 0), 400 - 50);
    }

    #[test]
    fn nobody_else_is_made_to_wait() {
        assert_eq!(pause_us(5, &[1000], 0), 0, "few clients");
        assert_eq!(pause_us(500, &[0, 10, 20], 0), 0, "servers that keep up");
        assert_eq!(pause_us(500, &[10, 10, 10, 100_000], 0), 0, "one slow group among quick ones");
        assert_eq!(pause_us(500, &[1000], 400), 0, "a thread with no time to spare");
    }
}
