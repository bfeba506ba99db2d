//! Counts and times every request, in memory that only one thread touches.
//!
//! The clock is read once for each batch of requests or replies, so timing a request costs a subtraction.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_protocol::command::CommandId;
use slotway_topology::api::{FINE_LATENCY_BOUNDS_US, LATENCY_BOUNDS_US};

use super::answers::Answers;
use crate::base::fault::Fault;

pub const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;
const FINE_BUCKETS: usize = FINE_LATENCY_BOUNDS_US.len() + 1;
/// The commands of the table, and then one row for all others.
const ROWS: usize = CommandId::COUNT + 1;
const ROW_BITS: u32 = 16;
/// A script can make up any code for its errors. Further ones, and longer ones, count as `ERR`.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;
const MAX_FAILURE_BYTES: usize = 300;

/// Which command a request was and when it was read, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestStart(u64);

impl RequestStart {
    /// For what answers no request, or only a part of one.
    pub const NONE: Self = Self(u64::MAX);

    /// Leaves the time for which the request was blocked out of its latency.
    pub fn later_by(self, blocked_us: u64) -> Self {
        if self == Self::NONE { self } else { Self(self.0 + (blocked_us << ROW_BITS)) }
    }

    #[inline]
    fn row(self) -> usize {
        usize::from(self.0 as u16)
    }
}

impl Default for RequestStart {
    fn default() -> Self {
        Self::NONE
    }
}

/// The answered requests of one command, group or user.
#[derive(Clone, Debug, Default)]
pub struct Series {
    pub requests: u64,
    pub errors: u64,
    pub total_us: u64,
    /// Not cumulative.
    pub buckets: [u64; BUCKETS],
}

impl Series {
    #[inline]
    fn observe(&mut self, bucket: usize, elapsed_us: u64, count: u64) {
        self.requests += count;
        self.buckets[bucket] += count;
        self.total_us += elapsed_us * count;
    }

    pub fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.errors += other.errors;
        self.total_us += other.total_us;
        self.buckets.iter_mut().zip(other.buckets).for_each(|(own, more)| *own += more);
    }
}

/// The series that are not empty, since the proxy started.
#[derive(Default)]
pub struct Traffic {
    /// By [`CommandId`]. Commands that are not in the table come after the last.
    pub commands: BTreeMap<usize, Series>,
    /// By group id.
    pub groups: BTreeMap<usize, Series>,
    /// The errors that clients got, by code, since [`Tally::reset_errors`].
    pub errors: BTreeMap<String, u64>,
    /// The latencies of all commands, in the buckets of [`FINE_LATENCY_BOUNDS_US`].
    pub latencies: Vec<u64>,
    pub failures: Failures,
}

/// The errors that were the cluster's fault, and not a client's.
#[derive(Clone, Default)]
pub struct Failures {
    pub count: u64,
    /// When the latest was, and its text.
    pub last: Option<(Instant, Vec<u8>)>,
}

impl Traffic {
    pub fn add(mut self, other: Self) -> Self {
        for (own, more) in [(&mut self.commands, other.commands), (&mut self.groups, other.groups)] {
            more.into_iter().for_each(|(row, series)| own.entry(row).or_default().add(&series));
        }
        other.errors.into_iter().for_each(|(code, count)| *self.errors.entry(code).or_default() += count);
        self.latencies.resize(FINE_BUCKETS, 0);
        self.latencies.iter_mut().zip(other.latencies).for_each(|(own, more)| *own += more);
        self.failures.count += other.failures.count;
        self.failures.last = self.failures.last.max(other.failures.last);
        self
    }

    /// All commands as one.
    pub fn total(&self) -> Series {
        let mut total = Series::default();
        self.commands.values().for_each(|series| total.add(series));
        total
    }
}

pub struct Tally {
    pub answers: Arc<Answers>,
    started: Instant,
    now_us: Cell<u64>,
    /// The last duration that was looked up, with its bucket and its fine one. A pipeline's requests all take the same time.
    last_buckets: Cell<(u64, u8, u8)>,
    latencies: [Cell<u64>; FINE_BUCKETS],
    failures: RefCell<Failures>,
    commands: RefCell<Box<[Series; ROWS]>>,
    groups: RefCell<Vec<Series>>,
    errors: RefCell<BTreeMap<String, u64>>,
}

impl Default for Tally {
    fn default() -> Self {
        let started = Instant::now();
        Self {
            answers: Arc::new(Answers::new(started)),
            started,
            now_us: Cell::new(0),
            last_buckets: Cell::default(),
            latencies: std::array::from_fn(|_| Cell::new(0)),
            failures: RefCell::default(),
            commands: RefCell::new(vec![Series::default(); ROWS].try_into().expect("it has ROWS rows")),
            groups: RefCell::default(),
            errors: RefCell::default(),
        }
    }
}

impl Tally {
    /// Reads the clock. What is counted until the next call happened at this time.
    #[inline]
    pub fn tick(&self) -> u64 {
        let elapsed = self.started.elapsed();
        self.now_us.set(elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros()));
        self.now_us.get()
    }

    /// The time of the last [`Self::tick`].
    #[inline]
    pub fn now_us(&self) -> u64 {
        self.now_us.get()
    }

    /// Starts timing a request that has been read. It is counted with its reply, so errors never outnumber requests.
    #[inline]
    pub fn begin(&self, command: Option<CommandId>) -> RequestStart {
        let row = command.map_or(CommandId::COUNT, |id| id as usize);
        RequestStart(self.now_us.get() << ROW_BITS | row as u64)
    }

    /// Counts a reply that is ready, for its command and in the series of its `user`.
    #[inline]
    pub fn finish(&self, stamp: RequestStart, error: Option<&[u8]>, user: Option<&RefCell<Series>>) {
        if let Some(series) = self.commands.borrow_mut().get_mut(stamp.row()) {
            let elapsed_us = self.now_us.get().saturating_sub(stamp.0 >> ROW_BITS);
            let (bucket, fine_bucket) = self.buckets(elapsed_us);
            self.latencies[fine_bucket].update(|count| count + 1);
            series.observe(bucket, elapsed_us, 1);
            user.inspect(|user| user.borrow_mut().observe(bucket, elapsed_us, 1));
            if let Some(error) = error {
                series.errors += 1;
                user.inspect(|user| user.borrow_mut().errors += 1);
                self.count_error(error);
            }
        }
    }

    #[cold]
    fn count_error(&self, reply: &[u8]) {
        let mut errors = self.errors.borrow_mut();
        let word =
            reply[1..].split(u8::is_ascii_whitespace).next().and_then(|word| str::from_utf8(word).ok());
        let is_code = |word: &&str| {
            (1..=MAX_ERROR_CODE_BYTES).contains(&word.len())
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
                && (errors.len() < MAX_ERROR_CODES || errors.contains_key(*word))
        };
        let code = word.filter(is_code).unwrap_or("ERR");
        *errors.entry(code.to_owned()).or_default() += 1;
        if Fault::is_failure(reply) {
            let mut failures = self.failures.borrow_mut();
            failures.count += 1;
            let (at, text) = failures.last.get_or_insert_with(|| (self.started, Vec::new()));
            *at = self.started + Duration::from_micros(self.now_us.get());
            reply[1..reply.len().min(MAX_FAILURE_BYTES)].trim_ascii_end().clone_into(text);
        }
    }

    pub fn reset_errors(&self) {
        self.errors.take();
    }

    /// Counts the replies to requests that were sent to `group` together.
    pub fn group_answered(&self, group: u16, sent_at_us: u64, count: u64) {
        let elapsed_us = self.now_us.get().saturating_sub(sent_at_us);
        self.with_group(group, |series| {
            series.observe(bucket(&LATENCY_BOUNDS_US, elapsed_us), elapsed_us, count)
        });
    }

    /// Notes whether a group's primary has just answered, and when the oldest request that it owes was sent.
    #[inline]
    pub fn note_primary(&self, group: u16, has_answered: bool, waiting_since_us: Option<u64>) {
        self.answers.note(group, has_answered.then(|| self.now_us.get()), waiting_since_us);
    }

    #[cold]
    pub fn group_refused(&self, group: u16) {
        self.with_group(group, |series| series.errors += 1);
    }

    fn with_group(&self, group: u16, change: impl FnOnce(&mut Series)) {
        let (mut groups, index) = (self.groups.borrow_mut(), usize::from(group));
        if groups.len() <= index {
            groups.resize_with(index + 1, Series::default);
        }
        change(&mut groups[index]);
    }

    #[inline]
    fn buckets(&self, elapsed_us: u64) -> (usize, usize) {
        if self.last_buckets.get().0 != elapsed_us {
            let position = |bounds_us| bucket(bounds_us, elapsed_us) as u8;
            self.last_buckets.set((
                elapsed_us,
                position(&LATENCY_BOUNDS_US),
                position(&FINE_LATENCY_BOUNDS_US),
            ));
        }
        let (_, coarse, fine) = self.last_buckets.get();
        (coarse.into(), fine.into())
    }

    pub fn traffic(&self) -> Traffic {
        let used = |all: &[Series]| {
            all.iter().cloned().enumerate().filter(|(_, series)| series.requests > 0).collect()
        };
        Traffic {
            commands: used(&**self.commands.borrow()),
            groups: used(&self.groups.borrow()),
            errors: self.errors.borrow().clone(),
            latencies: self.latencies.iter().map(Cell::get).collect(),
            failures: self.failures.borrow().clone(),
        }
    }
}

#[inline]
fn bucket(bounds_us: &[u64], elapsed_us: u64) -> usize {
    bounds_us.partition_point(|&bound| bound < elapsed_us)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_falls_into_the_first_bucket_that_holds_it() {
        let tally = Tally::default();
        for (elapsed_us, failed) in [(0, false), (100, false), (101, true), (1 << 40, false)] {
            tally.now_us.set(5);
            let stamp = tally.begin(Some(CommandId::Get));
            tally.now_us.set(5 + elapsed_us);
            tally.finish(stamp, failed.then_some(b"-ERR no\r\n"), None);
            tally.finish(RequestStart::NONE, Some(b"-ERR no\r\n"), None);
        }
        let total = tally.traffic().total();
        assert_eq!((total.requests, total.errors, total.total_us), (4, 1, 201 + (1 << 40)));
        assert_eq!((total.buckets[0], total.buckets[1], total.buckets[BUCKETS - 1]), (2, 1, 1));
    }
}
