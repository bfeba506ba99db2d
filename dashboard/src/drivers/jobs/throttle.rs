//! A job's pause and its rate limit.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use slotway_coordination::state::State;
use slotway_topology::api::{JobState, RateLimit};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::util;

/// A limited job works in steps of this fraction of a second's allowance.
const STEPS_PER_SECOND: u64 = 20;
/// Limits what one step can owe, however large a key and however low the limit.
const MAX_DEBT_SECONDS: f64 = 3600.0;

/// Shared by all parts of a job.
pub(crate) struct Throttle {
    job: u64,
    states: watch::Receiver<Arc<State>>,
    /// When the work done so far is paid for, and under which limit.
    paid: Mutex<(Instant, RateLimit)>,
}

impl Throttle {
    pub(crate) fn new(job: u64, states: watch::Receiver<Arc<State>>) -> Self {
        Self { job, states, paid: Mutex::new((Instant::now(), RateLimit::default())) }
    }

    /// Waits for as long as the job is paused.
    pub(crate) async fn proceed(&self) {
        let is_paused =
            |state: &Arc<State>| state.job(self.job).is_ok_and(|job| job.state == JobState::Paused);
        if is_paused(&self.states.borrow()) {
            let _ = self.states.clone().wait_for(|state| !is_paused(state)).await;
        }
    }

    /// How many keys and bytes one step should take on, given what it could without a limit.
    pub(crate) fn step(&self, keys: usize, bytes: u64) -> (usize, u64) {
        let limit = self.limit(&self.states.borrow());
        let share =
            |rate: u64, most: u64| if rate == 0 { most } else { (rate / STEPS_PER_SECOND).clamp(1, most) };
        (share(limit.keys_per_second, keys as u64) as usize, share(limit.bytes_per_second, bytes))
    }

    /// Waits until the job may have done this much more. A new limit cancels the debt.
    pub(crate) async fn pay(&self, keys: usize, bytes: u64) {
        let limit = self.limit(&self.states.borrow());
        if limit != RateLimit::default() {
            let seconds = |amount: u64, rate: u64| if rate == 0 { 0.0 } else { amount as f64 / rate as f64 };
            let price =
                seconds(keys as u64, limit.keys_per_second).max(seconds(bytes, limit.bytes_per_second));
            let until = self.charge(limit, Duration::from_secs_f64(price.min(MAX_DEBT_SECONDS)));
            let mut states = self.states.clone();
            let _ = timeout_at(until, states.wait_for(|state| self.limit(state) != limit)).await;
        }
        self.proceed().await;
    }

    fn charge(&self, limit: RateLimit, price: Duration) -> Instant {
        let mut paid = util::lock(&self.paid);
        let from = if paid.1 == limit { paid.0.max(Instant::now()) } else { Instant::now() };
        *paid = (from + price, limit);
        paid.0
    }

    fn limit(&self, state: &State) -> RateLimit {
        state.job(self.job).map_or_else(|_| RateLimit::default(), |job| job.rate_limit)
    }
}
