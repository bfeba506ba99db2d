//! What each user has taken of its limits, on all threads together.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};

const SECOND_NS: u64 = 1_000_000_000;
/// A user that has rested may take this much time's allowance at once.
const BURST_NS: u64 = SECOND_NS / 10;
/// Replies are paid for afterwards. However large, they put the next request off by no more than this.
const MAX_DEBT_NS: u64 = 60 * SECOND_NS;

/// By the user's name.
#[derive(Default)]
pub struct Budgets(Mutex<HashMap<Vec<u8>, Weak<Budget>>>);

#[derive(Default)]
pub struct Budget {
    pub connections: AtomicU64,
    pub memory_bytes: AtomicU64,
    pub requests: Rate,
    pub bytes: Rate,
}

/// The time until which the allowance has been spent, in nanoseconds since the process began.
#[derive(Default)]
pub struct Rate(AtomicU64);

impl Budgets {
    pub fn of(&self, user: &[u8]) -> Arc<Budget> {
        let mut all = self.0.lock().expect("a panic ends the process");
        all.retain(|_, budget| budget.strong_count() > 0);
        let budget = all.get(user).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(user.to_vec(), Arc::downgrade(&budget));
        budget
    }
}

impl Rate {
    /// Takes `amount` of so much `per_second`, and returns when its turn comes. Turns come in the order of the calls.
    #[inline]
    pub fn reserve(&self, amount: u64, per_second: u64, now_ns: u64) -> u64 {
        self.spend(amount, per_second, now_ns, u64::MAX).saturating_sub(BURST_NS)
    }

    /// Takes an `amount` that has been used already.
    pub fn owe(&self, amount: u64, per_second: u64, now_ns: u64) {
        self.spend(amount, per_second, now_ns, now_ns + MAX_DEBT_NS);
    }

    pub fn forgive(&self) {
        self.0.store(0, Relaxed);
    }

    /// Returns the time until which it had been spent before.
    #[inline]
    fn spend(&self, amount: u64, per_second: u64, now_ns: u64, latest_ns: u64) -> u64 {
        let Some(price_ns) = amount.saturating_mul(SECOND_NS).checked_div(per_second) else { return 0 };
        self.0.update(Relaxed, Relaxed, |until| {
            until.max(now_ns).saturating_add(price_ns).min(latest_ns).max(until)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_the_rest_take_turns() {
        let (rate, now) = (Rate::default(), 5 * SECOND_NS);
        let waits_ms = [(); 5].map(|()| rate.reserve(1, 20, now).saturating_sub(now) / 1_000_000);
        assert_eq!(waits_ms, [0, 0, 0, 50, 100]);
        assert!(rate.reserve(1, 20, now + SECOND_NS) <= now + SECOND_NS);
    }

    #[test]
    fn debt_is_bounded() {
        let rate = Rate::default();
        rate.owe(u64::MAX, 1, 0);
        assert_eq!(rate.reserve(1, 1, 0), MAX_DEBT_NS - BURST_NS);
    }
}
