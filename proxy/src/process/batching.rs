//! Lets a busy thread look at its sockets less often, so that each look finds more.
//!
//! Most of an unpipelined request's cost is waking this thread and the server's. A short pause lets several clients'
//! requests share those wake-ups and a write. Clients that go as fast as they can are then answered sooner, while clients
//! that keep their own pace only wait. Both look the same from here, so the thread tries: it has spells with and
//! without pauses, and lengthens those that serve more requests.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// A spell is a number of these.
const WINDOW: Duration = Duration::from_millis(15);
/// Work that comes after so long a sleep is judged afresh.
const FORGET_AFTER: Duration = Duration::from_millis(60);
/// Pauses are tried after a window in which the thread ran for more than this share.
const BUSY_SHARE: f32 = 0.55;
/// They pay if they multiply the rate of requests by this.
const GAIN: f32 = 1.06;
/// A pipeline is sent for throughput, so its pauses need only do no harm.
const PIPELINE_GAIN: f32 = 0.9;
/// The bounds on [`Pacer::merit`].
const MERITS: (i32, i32) = (-7, 5);
const MERIT_STEP: i32 = 2;
/// A turn lasts no more than this part of the time between a typical client's requests.
const TURNS_PER_CYCLE: u32 = 7;
const PIPELINE_TURNS_PER_CYCLE: u32 = 4;
const MAX_TURN: Duration = Duration::from_micros(800);
/// The kernel may let a sleep run over by this much.
const TIMER_SLACK: Duration = Duration::from_micros(50);

thread_local!(static PACER: RefCell<Pacer> = RefCell::new(Pacer::new(Instant::now(), cpu_time())));

/// The last window in which a client's requests were read.
#[derive(Default)]
pub struct Seen(Cell<u32>);

struct Pacer {
    woken_at: Instant,
    window: Window,
    spell: Spell,
    /// Above 0, pauses have paid and their spells last two to this power of windows. Below, the spells between them do.
    merit: i32,
}

struct Window {
    number: u32,
    began: Instant,
    cpu_time: Duration,
    /// How many times requests were read, and from how many clients.
    reads: u32,
    clients: u32,
}

struct Spell {
    began: Instant,
    windows_left: u32,
    requests: u64,
    pauses: Option<Pauses>,
}

#[derive(Clone, Copy)]
struct Pauses {
    /// The time from one look at the sockets to the next.
    turn: Duration,
    /// The requests a second above which they pay.
    rate_to_beat: f32,
}

impl Spell {
    fn new(began: Instant, doublings: i32, pauses: Option<Pauses>) -> Self {
        Self { began, windows_left: 1 << doublings.max(0), requests: 0, pauses }
    }
}

impl Pacer {
    fn new(now: Instant, cpu_time: Duration) -> Self {
        let window = Window { number: 1, began: now, cpu_time, reads: 0, clients: 0 };
        Self { woken_at: now, window, spell: Spell::new(now, 0, None), merit: 0 }
    }

    #[inline]
    fn note_read(&mut self, client: &Seen, requests: usize) {
        self.window.clients += u32::from(client.0.replace(self.window.number) != self.window.number);
        self.window.reads = self.window.reads.saturating_add(1);
        self.spell.requests += requests as u64;
    }

    /// How long to pause before the next look at the sockets.
    fn pause(&mut self, now: Instant, cpu_time: impl FnOnce() -> Duration) -> Duration {
        if now - self.window.began >= WINDOW {
            self.end_window(now, cpu_time());
        }
        let turn = self.spell.pauses.map_or(Duration::ZERO, |pauses| pauses.turn);
        turn.saturating_sub(now - self.woken_at + TIMER_SLACK)
    }

    fn end_window(&mut self, now: Instant, cpu_time: Duration) {
        let next =
            Window { number: self.window.number.wrapping_add(1), began: now, cpu_time, reads: 0, clients: 0 };
        let ended = std::mem::replace(&mut self.window, next);
        let length = now - ended.began;
        self.spell.windows_left -= 1;
        if length >= FORGET_AFTER || ended.reads == 0 {
            (self.spell, self.merit) = (Spell::new(now, 0, None), 0);
        }
        let is_busy = cpu_time.saturating_sub(ended.cpu_time).div_duration_f32(length) > BUSY_SHARE;
        if self.spell.windows_left > 0 {
            return;
        }
        let rate = self.spell.requests as f32 / (now - self.spell.began).as_secs_f32();
        self.spell = match self.spell.pauses {
            Some(pauses) => {
                let merit = self.merit + if rate > pauses.rate_to_beat { MERIT_STEP } else { -MERIT_STEP };
                self.merit = merit.clamp(MERITS.0, MERITS.1);
                Spell::new(now, -self.merit, None)
            }
            None if is_busy => {
                let reads_a_second = ended.reads as f32 / length.as_secs_f32();
                let (gain, turns) = match rate >= 2.0 * reads_a_second {
                    true => (PIPELINE_GAIN, PIPELINE_TURNS_PER_CYCLE),
                    false => (GAIN, TURNS_PER_CYCLE),
                };
                let cycle = length * ended.clients / ended.reads;
                let turn = (cycle / turns).min(MAX_TURN);
                Spell::new(now, self.merit, Some(Pauses { turn, rate_to_beat: rate * gain }))
            }
            None => Spell::new(now, 0, None),
        };
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Notes that so many of a client's requests were read at once.
#[inline]
pub fn note_read(client: &Seen, requests: usize) {
    PACER.with_borrow_mut(|pacer| pacer.note_read(client, requests));
}

/// For the runtime to call when it has nothing left to do.
pub fn before_waiting() {
    let pause = PACER.with_borrow_mut(|pacer| pacer.pause(Instant::now(), cpu_time));
    if !pause.is_zero() {
        std::thread::sleep(pause);
    }
}

/// For the runtime to call when it has looked at the sockets.
pub fn after_waiting() {
    PACER.with_borrow_mut(|pacer| pacer.woken_at = Instant::now());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy)]
    struct Load {
        clients: usize,
        /// The reads in a window without pauses, and in one with.
        reads: [usize; 2],
        depth: usize,
        busy_share: f32,
    }

    const EAGER: Load = Load { clients: 50, reads: [600, 750], depth: 1, busy_share: 0.75 };
    const STEADY: Load = Load { reads: [600, 600], ..EAGER };

    /// The pause in each of 1,000 windows of each load, in turns that take no time otherwise.
    fn pauses(loads: &[Load]) -> Vec<Duration> {
        let (mut now, mut cpu_time) = (Instant::now(), Duration::ZERO);
        let (mut pacer, clients) = (Pacer::new(now, cpu_time), [(); 500].map(|()| Seen::default()));
        let window = |load: &Load| {
            let reads = load.reads[usize::from(pacer.spell.pauses.is_some())];
            clients[..load.clients].iter().cycle().take(reads).for_each(|it| pacer.note_read(it, load.depth));
            (now, cpu_time) = (now + WINDOW, cpu_time + WINDOW.mul_f32(load.busy_share));
            pacer.woken_at = now;
            pacer.pause(now, || cpu_time)
        };
        loads.iter().flat_map(|load| [load; 1000]).map(window).collect()
    }

    /// Of the last load's windows.
    fn percent_paused(loads: &[Load]) -> usize {
        pauses(loads).iter().rev().take(1000).filter(|pause| !pause.is_zero()).count() / 10
    }

    #[test]
    fn it_pauses_for_those_who_gain_by_it() {
        assert!(percent_paused(&[EAGER]) >= 95);
        assert!(percent_paused(&[Load { depth: 16, ..STEADY }]) >= 95);
        assert!(percent_paused(&[STEADY, EAGER]) >= 75);
    }

    #[test]
    fn others_meet_only_its_trials() {
        assert!(percent_paused(&[STEADY]) <= 1);
        assert!(percent_paused(&[EAGER, STEADY]) <= 7);
        assert!(percent_paused(&[Load { depth: 16, reads: [600, 500], ..EAGER }]) <= 1);
    }

    #[test]
    fn pauses_are_bounded() {
        let longest = |load| pauses(&[load]).into_iter().max().unwrap();
        assert_eq!(longest(EAGER), WINDOW * 50 / 600 / TURNS_PER_CYCLE - TIMER_SLACK);
        assert_eq!(longest(Load { clients: 500, ..EAGER }), MAX_TURN - TIMER_SLACK);
        assert_eq!(longest(Load { clients: 4, ..EAGER }), Duration::ZERO);
        assert_eq!(longest(Load { busy_share: 0.4, ..EAGER }), Duration::ZERO);
    }
}
