//! Keeps a thread that has more work than it can do prompt for its oldest clients.
//!
//! A thread serves its ready clients in turn, so a round takes longer the more of them are busy. When rounds keep taking
//! longer than `overload_delay`, it draws a line through its busy clients by age, and holds back those that are newer.

use std::cell::Cell;
use std::time::Duration;

/// So many slow or quick rounds in a row say something of the load, and are not chance.
const STREAK: i8 = 3;
/// With no more busy clients than this, their windows keep a round short enough.
const MIN_ADMITTED: usize = 64;

pub struct Overload {
    /// The serial number of the newest client that is served.
    line: Cell<u64>,
    /// The slow rounds in a row or, below zero, the quick ones.
    streak: Cell<i8>,
}

impl Default for Overload {
    fn default() -> Self {
        Self { line: Cell::new(u64::MAX), streak: Cell::new(0) }
    }
}

impl Overload {
    pub fn is_on(&self) -> bool {
        self.line.get() != u64::MAX
    }

    #[inline]
    pub fn holds_back(&self, serial: u64) -> bool {
        serial > self.line.get()
    }

    /// Moves the line after a round that took `round`, given the serial numbers of the `busy` clients. Returns whether it
    /// has let anybody in.
    pub(super) fn review(&self, round: Duration, limit: Duration, busy: impl FnOnce() -> Vec<u64>) -> bool {
        let (line, streak) = (self.line.get(), self.streak.take());
        let has_room = self.is_on() && (round < limit / 2 || limit.is_zero());
        let is_slow = round > limit && !limit.is_zero();
        let streak = if has_room { streak.min(0) - 1 } else { (streak.max(0) + 1) * i8::from(is_slow) };
        if streak.abs() < STREAK {
            self.streak.set(streak);
            return false;
        }
        let mut busy = busy();
        busy.sort_unstable();
        let admitted = busy.partition_point(|serial| *serial <= line);
        let wanted = match has_room {
            true if round < limit / 10 => admitted + busy.len() / 4 + MIN_ADMITTED,
            true => admitted + admitted / 4 + MIN_ADMITTED,
            false => MIN_ADMITTED.max((admitted as f64 * 0.75 * limit.div_duration_f64(round)) as usize),
        };
        self.line.set(if wanted < busy.len() { busy[wanted - 1] } else { u64::MAX });
        self.line.get() > line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_millis(100);

    /// Reviews so many rounds, in which each of `clients` that is served takes 0.1 ms. Returns the last one's length.
    fn run(overload: &Overload, clients: u64, rounds: usize) -> Duration {
        let round = || {
            Duration::from_micros(100) * (1..=clients).filter(|it| !overload.holds_back(*it)).count() as u32
        };
        (0..rounds).for_each(|_| _ = overload.review(round(), LIMIT, || (1..=clients).rev().collect()));
        round()
    }

    #[test]
    fn the_oldest_are_served_in_time_and_the_others_come_back() {
        let overload = Overload::default();
        run(&overload, 3000, 2);
        assert!(!overload.is_on(), "two slow rounds are not yet load");
        assert!((LIMIT / 2..=LIMIT).contains(&run(&overload, 3000, 50)));
        assert!(!overload.holds_back(1) && overload.holds_back(3000));
        run(&overload, 400, 3);
        assert!(!overload.is_on());
    }

    #[test]
    fn a_few_clients_are_never_held_back() {
        let overload = Overload::default();
        (0..10).for_each(|_| _ = overload.review(LIMIT * 50, LIMIT, || (0..MIN_ADMITTED as u64).collect()));
        assert!(!overload.is_on());
    }
}
