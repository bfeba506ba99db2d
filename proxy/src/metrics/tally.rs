//! Counts and times every request, in memory that only one thread touches.
//!
//! The clock is read once for each batch of requests or replies, so timing a request costs a subtraction.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use slotway_protocol::command::CommandId;
use slotway_topology::api::LATENCY_BOUNDS_US;

use super::answers::Answers;

pub const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;
/// The commands of the table, and then one row for all others.
const ROWS: usize = CommandId::COUNT + 1;
const ROW_BITS: u32 = 16;
/// A script can make up any code for its errors. Further ones, and longer ones, count as `ERR`.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;

/// Which command a request was and when it was read, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestStart(u64);

impl RequestStart {
    /// For what answers no request, or only a part of one.
    pub const NONE: Self = Self(u64::MAX);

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

/// The requests of one command or one group.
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
}

impl Traffic {
    pub fn add(mut self, other: Self) -> Self {
        for (own, more) in [(&mut self.commands, other.commands), (&mut self.groups, other.groups)] {
            more.into_iter().for_each(|(row, series)| own.entry(row).or_default().add(&series));
        }
        other.errors.into_iter().for_each(|(code, count)| *self.errors.entry(code).or_default() += count);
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
    /// The last duration that was looked up, and its bucket. A pipeline's requests all take the same time.
    last_bucket: Cell<(u64, usize)>,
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
            last_bucket: Cell::new((0, 0)),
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

    /// Counts a request that has been read.
    #[inline]
    pub fn begin(&self, command: Option<CommandId>) -> RequestStart {
        let row = command.map_or(CommandId::COUNT, |id| id as usize);
        self.commands.borrow_mut()[row].requests += 1;
        RequestStart(self.now_us.get() << ROW_BITS | row as u64)
    }

    /// Counts a reply that is ready, for its command and in the series of its `user`.
    #[inline]
    pub fn finish(&self, stamp: RequestStart, error: Option<&[u8]>, user: Option<&RefCell<Series>>) {
        if let Some(series) = self.commands.borrow_mut().get_mut(stamp.row()) {
            let elapsed_us = self.now_us.get().saturating_sub(stamp.0 >> ROW_BITS);
            let bucket = self.bucket(elapsed_us);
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
    }

    pub fn reset_errors(&self) {
        self.errors.take();
    }

    /// Counts the replies to requests that were sent to `group` together.
    pub fn group_answered(&self, group: u16, sent_at_us: u64, count: u64) {
        let elapsed_us = self.now_us.get().saturating_sub(sent_at_us);
        self.with_group(group, |series| {
            series.requests += count;
            series.observe(self.bucket(elapsed_us), elapsed_us, count);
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
    fn bucket(&self, elapsed_us: u64) -> usize {
        if self.last_bucket.get().0 != elapsed_us {
            self.last_bucket
                .set((elapsed_us, LATENCY_BOUNDS_US.partition_point(|&bound| bound < elapsed_us)));
        }
        self.last_bucket.get().1
    }

    pub fn traffic(&self) -> Traffic {
        let used = |all: &[Series]| {
            all.iter().cloned().enumerate().filter(|(_, series)| series.requests > 0).collect()
        };
        Traffic {
            commands: used(&**self.commands.borrow()),
            groups: used(&self.groups.borrow()),
            errors: self.errors.borrow().clone(),
        }
    }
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
