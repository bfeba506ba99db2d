//! Helper threads, for work that would stall the event loop: freeing large values and waiting for the disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};

use crate::keyspace::{Database, Deadlines};
use crate::memory::{self, Thread};
use crate::value::Value;

/// Smaller collections are freed on the spot, which is cheaper than handing them over.
const LARGE_ELEMENTS: usize = 1024;
/// With this many jobs waiting, the event loop does the next one itself.
const QUEUED_JOBS_MAX: usize = 1024;
/// Free memory goes back to the system once use has fallen by this much, and by an eighth.
const RELEASE_MIN_BYTES: usize = 16 << 20;

type Job = Box<dyn FnOnce() + Send>;

/// Starts a thread whose allocations count as the node's. It must not log: the log belongs to the event loop.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
        memory::meter_this_thread(Thread::Helper);
        work();
    });
    thread.map(drop)
}

/// A thread that runs jobs in order.
pub(crate) struct Worker(SyncSender<Job>);

impl Worker {
    fn start(name: &str) -> io::Result<Self> {
        let (sender, jobs) = mpsc::sync_channel::<Job>(QUEUED_JOBS_MAX);
        spawn(name, move || jobs.into_iter().for_each(|job| job()))?;
        Ok(Self(sender))
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if let Err(mpsc::TrySendError::Full(job) | mpsc::TrySendError::Disconnected(job)) =
            self.0.try_send(Box::new(job))
        {
            job();
        }
    }
}

#[derive(Default)]
struct Progress {
    pending_bytes: AtomicUsize,
    pending_objects: AtomicUsize,
    freed_objects: AtomicUsize,
}

pub(crate) struct Background {
    /// Frees memory and deletes files.
    pub cleaner: Worker,
    /// Only syncs, so that durability never waits behind a large deletion.
    pub syncer: Worker,
    progress: Arc<Progress>,
    /// The most memory in use since free pages were last released.
    high_water_bytes: usize,
}

impl Background {
    pub fn start() -> io::Result<Self> {
        let (cleaner, syncer) = (Worker::start("node-cleaner")?, Worker::start("node-syncer")?);
        Ok(Self { cleaner, syncer, progress: Arc::default(), high_water_bytes: 0 })
    }

    /// Frees `value`, on another thread if it is large.
    #[inline]
    pub fn dispose(&self, value: Value) {
        if value.element_count() > LARGE_ELEMENTS {
            self.free(value.heap_bytes(5), 1, value);
        }
    }

    pub fn dispose_database(&self, database: Database) {
        if !database.entries.is_empty() {
            self.free(database.estimated_bytes(), database.entries.len(), database);
        }
    }

    pub fn dispose_deadlines(&self, deadlines: Deadlines) {
        if deadlines.table_bytes() > LARGE_ELEMENTS * 1024 {
            self.free(deadlines.table_bytes(), 0, deadlines);
        }
    }

    /// Frees `garbage` of about `bytes` on another thread.
    #[cold]
    pub fn free(&self, bytes: usize, objects: usize, garbage: impl Send + 'static) {
        let progress = Arc::clone(&self.progress);
        progress.pending_bytes.fetch_add(bytes, Relaxed);
        progress.pending_objects.fetch_add(objects, Relaxed);
        self.cleaner.run(move || {
            drop(garbage);
            progress.pending_bytes.fetch_sub(bytes, Relaxed);
            progress.pending_objects.fetch_sub(objects, Relaxed);
            progress.freed_objects.fetch_add(objects, Relaxed);
        });
    }

    pub fn release_memory_if_use_has_fallen(&mut self) {
        let used_bytes = memory::used_bytes();
        self.high_water_bytes = self.high_water_bytes.max(used_bytes);
        let fall_bytes = self.high_water_bytes - used_bytes;
        if fall_bytes >= RELEASE_MIN_BYTES.max(self.high_water_bytes / 8) {
            self.release_memory();
        }
    }

    pub fn release_memory(&mut self) {
        self.high_water_bytes = memory::used_bytes();
        self.cleaner.run(memory::release_free_pages);
    }

    /// An estimate of the memory that is waiting to be freed.
    pub fn pending_bytes(&self) -> usize {
        self.progress.pending_bytes.load(Relaxed)
    }

    pub fn pending_objects(&self) -> usize {
        self.progress.pending_objects.load(Relaxed)
    }

    pub fn freed_objects(&self) -> usize {
        self.progress.freed_objects.load(Relaxed)
    }
}
