//! Lets a busy thread look at its sockets less often, so that each look finds more.
//!
//! Most of an unpipelined request's cost is waking this thread and the server's. A short pause lets several
//! clients' requests share those wake-ups and a write. A thread that is often idle, that has few clients, or that
//! has no time to spare never pauses.

use std::cell::Cell;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The load is judged anew this often.
const WINDOW: Duration = Duration::from_millis(5);
/// Turns grow by a step after a window in which the thread ran for more than this share, and shrink otherwise.
const BUSY_SHARE: f32 = 0.6;
const STEP: Duration = Duration::from_micros(50);
const MAX_TURN: Duration = Duration::from_micros(400);
/// A turn lasts no more than this part of the time between a typical client's requests.
const TURNS_PER_CYCLE: u32 = 8;
/// The kernel may let a sleep run over by this much.
const TIMER_SLACK: Duration = Duration::from_micros(50);

thread_local!(static PACER: Pacer = Pacer::new(Instant::now(), cpu_time()));

/// The last window in which a client's requests were read.
#[derive(Default)]
pub struct Seen(Cell<u32>);

struct Pacer {
    woken_at: Cell<Instant>,
    window: Cell<u32>,
    /// The time, and the thread's CPU time, when this window began.
    window_began: Cell<(Instant, Duration)>,
    /// How many times requests were read in this window, and from how many clients.
    batches: Cell<u32>,
    clients: Cell<u32>,
    /// How long a turn should last, from one look at the sockets to the next.
    turn: Cell<Duration>,
}

impl Pacer {
    fn new(now: Instant, cpu_time: Duration) -> Self {
        let (batches, clients, turn) = Default::default();
        let (woken_at, window_began) = (Cell::new(now), Cell::new((now, cpu_time)));
        Self { woken_at, window: Cell::new(1), window_began, batches, clients, turn }
    }

    #[inline]
    fn note_batch(&self, client: &Seen) {
        let is_first = client.0.replace(self.window.get()) != self.window.get();
        self.clients.update(|clients| clients + u32::from(is_first));
        self.batches.update(|batches| batches.saturating_add(1));
    }

    /// How long to pause before the next look at the sockets.
    fn pause(&self, now: Instant, cpu_time: impl FnOnce() -> Duration) -> Duration {
        let (began, cpu_before) = self.window_began.get();
        let window = now - began;
        if window >= WINDOW {
            let cpu_now = cpu_time();
            let is_busy = cpu_now.saturating_sub(cpu_before).div_duration_f32(window) > BUSY_SHARE;
            let cycle = window * self.clients.take() / self.batches.take().max(1);
            // After a long sleep, every window that it covered counts as an idle one.
            let idle_windows = window.div_duration_f32(WINDOW) as u32;
            let turn = self.turn.get();
            let wanted = if is_busy { turn + STEP } else { turn.saturating_sub(STEP * idle_windows) };
            self.turn.set(wanted.min(cycle / TURNS_PER_CYCLE).min(MAX_TURN));
            self.window.update(|window| window.wrapping_add(1));
            self.window_began.set((now, cpu_now));
        }
        self.turn.get().saturating_sub(now - self.woken_at.get() + TIMER_SLACK)
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Notes that a client's requests were read.
#[inline]
pub fn note_batch(client: &Seen) {
    PACER.with(|pacer| pacer.note_batch(client));
}

/// For the runtime to call when it has nothing left to do.
pub fn before_waiting() {
    let pause = PACER.with(|pacer| pacer.pause(Instant::now(), cpu_time));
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

    /// What happens in one window.
    #[derive(Clone, Copy)]
    struct Load {
        length: Duration,
        clients: usize,
        batches_each: usize,
        busy_share: f32,
    }

    const BUSY: Load = Load { length: WINDOW, clients: 100, batches_each: 1, busy_share: 0.75 };
    const QUIET: Load = Load { busy_share: 0.25, ..BUSY };

    /// The pause after these windows, in a turn that has already taken `taken_us`.
    fn pause_us(windows: &[Load], taken_us: u64) -> u128 {
        let (mut now, mut cpu_time, mut pause) = (Instant::now(), Duration::ZERO, Duration::ZERO);
        let (pacer, clients) = (Pacer::new(now, cpu_time), [(); 100].map(|()| Seen::default()));
        for load in windows {
            let readers = clients[..load.clients].iter().cycle().take(load.clients * load.batches_each);
            readers.for_each(|client| pacer.note_batch(client));
            (now, cpu_time) = (now + load.length, cpu_time + load.length.mul_f32(load.busy_share));
            pacer.woken_at.set(now - Duration::from_micros(taken_us));
            pause = pacer.pause(now, || cpu_time);
        }
        pause.as_micros()
    }

    #[test]
    fn a_busy_threads_turns_grow_to_a_bound() {
        assert_eq!(pause_us(&[BUSY; 4], 100), 4 * 50 - 100 - 50);
        assert_eq!(pause_us(&[BUSY; 20], 0), 400 - 50);
        assert_eq!(pause_us(&[Load { batches_each: 5, ..BUSY }; 20], 0), 1000 / 8 - 50);
    }

    #[test]
    fn turns_shrink_with_the_load() {
        assert_eq!(pause_us(&[BUSY, BUSY, BUSY, BUSY, QUIET], 0), 3 * 50 - 50);
        let long_sleep = Load { length: Duration::from_secs(1), busy_share: 0.0, ..BUSY };
        assert_eq!(pause_us(&[BUSY, BUSY, BUSY, BUSY, long_sleep], 0), 0);
    }

    #[test]
    fn nobody_else_is_made_to_wait() {
        assert_eq!(pause_us(&[QUIET; 20], 0), 0, "a thread that is often idle");
        assert_eq!(pause_us(&[Load { clients: 4, batches_each: 25, ..BUSY }; 20], 0), 0, "few clients");
        assert_eq!(pause_us(&[BUSY; 20], 400), 0, "a thread with no time to spare");
    }
}
