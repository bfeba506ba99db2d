//! The text of each script that clients use, and what is known of the keys that it reaches.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use hashbrown::HashMap;
use slotway_script::reach::{self, Analysis};
use slotway_script::{Digest, digest};

/// Past either limit the oldest scripts are forgotten, and are asked for again if they are still in use.
const MAX_SCRIPTS: usize = 16 * 1024;
const MAX_BYTES: usize = 64 << 20;
/// A script that builds key names is left to a server once it has kept to its slot so often.
const TRIAL_RUNS: u32 = 16;

/// A script, or a library of functions.
pub struct KnownScript {
    pub source: Arc<[u8]>,
    pub digest: Digest,
    pub analysis: Analysis,
    runs_in_one_slot: AtomicU32,
    has_strayed: AtomicBool,
}

#[derive(Default)]
pub struct KnownScripts {
    /// Rises when the functions may have changed.
    pub functions_version: AtomicU64,
    all: Mutex<All>,
}

#[derive(Default)]
struct All {
    by_digest: HashMap<Digest, Arc<KnownScript>>,
    /// Oldest first.
    order: VecDeque<Digest>,
    bytes: usize,
}

impl KnownScript {
    pub fn new(source: &[u8]) -> Arc<Self> {
        let (runs_in_one_slot, has_strayed) = Default::default();
        let (digest, analysis) = (digest(source), reach::analyse(source));
        Arc::new(Self { source: source.into(), digest, analysis, runs_in_one_slot, has_strayed })
    }

    /// Notes a run whose declared keys share a slot by a hash tag or a rule.
    pub fn note_run(&self, has_strayed: bool) {
        self.has_strayed.fetch_or(has_strayed, Ordering::Relaxed);
        let _ = self
            .runs_in_one_slot
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |runs| runs.checked_add(1));
    }

    /// Whether it can be expected to keep to such a slot.
    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.runs_in_one_slot.load(Ordering::Relaxed) >= TRIAL_RUNS
            && !self.has_strayed.load(Ordering::Relaxed)
    }
}

impl KnownScripts {
    pub fn get(&self, digest: &Digest) -> Option<Arc<KnownScript>> {
        self.all().by_digest.get(digest).cloned()
    }

    /// Gives the one that is kept, which is another if the script is known already.
    pub fn add(&self, script: Arc<KnownScript>) -> Arc<KnownScript> {
        let mut all = self.all();
        if let Some(known) = all.by_digest.get(&script.digest) {
            return known.clone();
        }
        all.bytes += script.source.len();
        while (all.bytes > MAX_BYTES || all.order.len() >= MAX_SCRIPTS)
            && let Some(oldest) = all.order.pop_front()
        {
            all.bytes -= all.by_digest.remove(&oldest).map_or(0, |it| it.source.len());
        }
        all.order.push_back(script.digest);
        all.by_digest.insert(script.digest, script.clone());
        script
    }

    pub fn clear(&self) {
        *self.all() = All::default();
    }

    fn all(&self) -> MutexGuard<'_, All> {
        self.all.lock().expect("no thread panics while it holds the lock")
    }
}
