//! What is known of running jobs only in memory: it changes too often to be stored.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slotway_topology::api::Progress;

use super::feed::SharedBacklog;
use crate::util::lock;

/// The meters of the unfinished jobs' parts.
#[derive(Default)]
pub(crate) struct Meters(Mutex<HashMap<(u64, usize), Arc<Meter>>>);

impl Meters {
    pub(crate) fn start(&self, job: u64, part: usize, progress: Progress) -> Arc<Meter> {
        let meter = Arc::new(Meter(Mutex::new(Figures { progress, ..Figures::default() })));
        lock(&self.0).insert((job, part), meter.clone());
        meter
    }

    pub(crate) fn get(&self, job: u64, part: usize) -> Option<Arc<Meter>> {
        lock(&self.0).get(&(job, part)).cloned()
    }

    pub(crate) fn drop_all(&self, job: u64) {
        lock(&self.0).retain(|(id, _), _| *id != job);
    }
}

/// Counts over all jobs, for `/metrics`.
#[derive(Default)]
pub(crate) struct Totals {
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    pub retries: AtomicU64,
    pub cut_overs: AtomicU64,
    pub frozen_microseconds: AtomicU64,
}

impl Totals {
    pub(crate) fn add_copied(&self, keys: u64, bytes: u64) {
        self.keys.fetch_add(keys, Ordering::Relaxed);
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(crate) fn add_cut_over(&self, frozen: Duration) {
        self.cut_overs.fetch_add(1, Ordering::Relaxed);
        self.frozen_microseconds.fetch_add(frozen.as_micros() as u64, Ordering::Relaxed);
    }
}

/// How one part is getting on.
pub(crate) struct Meter(Mutex<Figures>);

#[derive(Default)]
struct Figures {
    progress: Progress,
    backlogs: Vec<SharedBacklog>,
    /// Why the latest attempt failed, until another gets as far as copying.
    trouble: Option<String>,
}

impl Meter {
    pub(crate) fn add_copied(&self, keys: u64, bytes: u64) {
        let progress = &mut lock(&self.0).progress;
        progress.keys_copied += keys;
        progress.bytes_copied += bytes;
    }

    /// Goes back to the share of the work that is safe for good.
    pub(crate) fn rewind(&self, moved_slots: usize, total_slots: usize) {
        let progress = &mut lock(&self.0).progress;
        let share =
            |total: u64| (u128::from(total) * moved_slots as u128 / total_slots.max(1) as u128) as u64;
        (progress.keys_copied, progress.bytes_copied) =
            (share(progress.keys_total), share(progress.bytes_total));
    }

    /// Names the backlogs that make up the lag, in place of any earlier ones.
    pub(crate) fn watch(&self, backlogs: Vec<SharedBacklog>) {
        lock(&self.0).backlogs = backlogs;
    }

    pub(crate) fn set_trouble(&self, trouble: Option<String>) {
        lock(&self.0).trouble = trouble;
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.0).trouble.clone()
    }

    /// The counts, without the lag.
    pub(crate) fn counts(&self) -> Progress {
        lock(&self.0).progress
    }

    pub(crate) fn progress(&self) -> Progress {
        let figures = lock(&self.0);
        let mut progress = figures.progress;
        for (keys, age) in figures.backlogs.iter().map(|backlog| backlog.lock().lag()) {
            progress.lag_keys += keys;
            progress.lag_ms = progress.lag_ms.max(age.as_millis() as u64);
        }
        progress
    }
}
