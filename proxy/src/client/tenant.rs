//! A user as one thread sees it: its limits, and the count of what it takes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slotway_link::units::Size;
use slotway_topology::api::Usage;
use slotway_topology::policy::{Limits, Policy};

use crate::base::fault::Fault;
use crate::metrics::Series;
use crate::process::Process;
use crate::process::budgets::Budget;

pub struct Tenant {
    pub name: String,
    pub series: Rc<RefCell<Series>>,
    limits: Cell<Limits>,
    budget: Arc<Budget>,
    /// What the budget's times are counted from.
    origin: Instant,
    connections: Cell<u64>,
    memory_bytes: Cell<u64>,
    slowed_requests: Cell<u64>,
    received_bytes: Cell<u64>,
    sent_bytes: Cell<u64>,
}

/// One connection of a tenant.
pub struct Seat {
    pub tenant: Rc<Tenant>,
    memory_bytes: Cell<u64>,
}

impl Tenant {
    pub(super) fn new(process: &Process, user: &[u8], policy: &Policy) -> Rc<Self> {
        let (name, budget) = (String::from_utf8_lossy(user).into_owned(), process.budgets.of(user));
        let limits = policy.limits.get(&name).copied().unwrap_or_default().into();
        let (series, connections, memory_bytes, slowed_requests, received_bytes, sent_bytes) =
            Default::default();
        let origin = process.started;
        Rc::new(Self {
            name,
            series,
            limits,
            budget,
            origin,
            connections,
            memory_bytes,
            slowed_requests,
            received_bytes,
            sent_bytes,
        })
    }

    /// Returns whether its limits have changed. What it owed under the old ones is then forgiven.
    pub(super) fn follow(&self, policy: &Policy) -> bool {
        let limits = policy.limits.get(&self.name).copied().unwrap_or_default();
        let has_changed = self.limits.replace(limits) != limits;
        if has_changed {
            self.budget.requests.forgive();
            self.budget.bytes.forgive();
        }
        has_changed
    }

    /// Unless `is_exempt`, this fails at the limit on connections.
    pub(super) fn seat(self: &Rc<Self>, is_exempt: bool) -> Result<Seat, Fault> {
        let limit = self.limits.get().connections;
        let one_more = |count| (is_exempt || limit == 0 || count < limit).then_some(count + 1);
        self.budget.connections.try_update(Relaxed, Relaxed, one_more).map_err(|_| {
            Fault::new(format!(
                "ERR user '{}' has reached its limit of {limit} connections on this proxy",
                self.name
            ))
        })?;
        self.connections.update(|count| count + 1);
        Ok(Seat { tenant: self.clone(), memory_bytes: Cell::new(0) })
    }

    /// Whether any of its requests may have to wait or be refused.
    #[inline]
    pub fn limits_requests(&self) -> bool {
        let limits = self.limits.get();
        limits.requests_per_second | limits.bytes_per_second | limits.memory_bytes != 0
    }

    /// Pays for a request, and returns when it may start if that is not `now`.
    #[inline]
    pub fn reserve(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let (limits, now_ns) = (self.limits.get(), (now - self.origin).as_nanos() as u64);
        let by_count = self.budget.requests.reserve(1, limits.requests_per_second, now_ns);
        let turn_ns = by_count.max(self.budget.bytes.reserve(bytes as u64, limits.bytes_per_second, now_ns));
        (turn_ns > now_ns).then(|| {
            self.slowed_requests.update(|count| count + 1);
            self.origin + Duration::from_nanos(turn_ns)
        })
    }

    #[inline]
    pub fn count_received(&self, bytes: usize) {
        self.received_bytes.update(|count| count + bytes as u64);
    }

    #[inline]
    pub fn count_sent(&self, bytes: usize) {
        self.sent_bytes.update(|count| count + bytes as u64);
        if let per_second @ 1.. = self.limits.get().bytes_per_second {
            self.budget.bytes.owe(bytes as u64, per_second, self.origin.elapsed().as_nanos() as u64);
        }
    }

    /// Whether its buffers hold more than so many `times` its limit.
    #[inline]
    pub fn exceeds_memory(&self, times: u64) -> bool {
        let limit = self.limits.get().memory_bytes;
        limit > 0 && self.budget.memory_bytes.load(Relaxed) > limit.saturating_mul(times)
    }

    /// The error for a request, if its buffers are full.
    #[inline]
    pub fn refuse_memory(&self) -> Option<Fault> {
        self.exceeds_memory(1).then(|| self.out_of_memory("has reached"))
    }

    /// The error for a request that will take so many `bytes`, if it can never fit.
    pub fn refuse_size(&self, bytes: usize) -> Option<Fault> {
        (1..bytes as u64)
            .contains(&self.limits.get().memory_bytes)
            .then(|| self.out_of_memory("sends more than"))
    }

    #[cold]
    fn out_of_memory(&self, how: &str) -> Fault {
        let (name, limit) = (&self.name, Size(self.limits.get().memory_bytes as usize));
        Fault::new(format!(
            "ERR user '{name}' {how} its limit of {limit} of memory on this proxy; the command had no effect"
        ))
    }

    pub(super) fn usage(&self) -> Usage {
        let series = self.series.borrow();
        Usage {
            connections: self.connections.get(),
            memory_bytes: self.memory_bytes.get(),
            requests: series.requests,
            errors: series.errors,
            slowed_requests: self.slowed_requests.get(),
            received_bytes: self.received_bytes.get(),
            sent_bytes: self.sent_bytes.get(),
            latency_us: series.total_us,
            latency_counts: series.buckets.into(),
        }
    }
}

impl Seat {
    /// Notes how much of its tenant's memory the connection holds.
    #[inline]
    pub fn hold(&self, bytes: usize) {
        let more = (bytes as u64).wrapping_sub(self.memory_bytes.replace(bytes as u64));
        if more != 0 {
            self.tenant.memory_bytes.update(|held| held.wrapping_add(more));
            self.tenant.budget.memory_bytes.fetch_add(more, Relaxed);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.hold(0);
        self.tenant.connections.update(|count| count - 1);
        self.tenant.budget.connections.fetch_sub(1, Relaxed);
    }
}
