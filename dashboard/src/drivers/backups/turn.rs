//! One piece of work at a time, which lives between its caller's requests.

use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::error::{ApiError, ApiResult};
use crate::util::lock;

/// Work that is left alone for this long gives way to other work.
const YIELD_AFTER: Duration = Duration::from_secs(3);
/// And after this long it is dropped in any case.
const FORGET_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Turn<T> {
    /// The kind of work, for messages.
    noun: &'static str,
    current: Mutex<Option<Arc<Entry<T>>>>,
}

struct Entry<T> {
    id: String,
    work: T,
    used_at: Mutex<Instant>,
}

/// Work that a request is busy with.
pub(super) struct InUse<T>(Arc<Entry<T>>);

impl<T> Turn<T> {
    pub(super) fn new(noun: &'static str) -> Self {
        Self { noun, current: Mutex::default() }
    }

    /// Fails if other work is going on.
    pub(super) fn vacate(&self) -> ApiResult<()> {
        self.replace(None)
    }

    pub(super) fn take(&self, id: &str, work: T) -> ApiResult<()> {
        self.replace(Some(Arc::new(Entry { id: id.into(), work, used_at: Instant::now().into() })))
    }

    fn replace(&self, next: Option<Arc<Entry<T>>>) -> ApiResult<()> {
        let mut current = lock(&self.current);
        if current.as_ref().is_some_and(|entry| !is_idle(entry, YIELD_AFTER)) {
            return Err(ApiError::Unavailable(format!("another {} is running", self.noun)));
        }
        *current = next;
        Ok(())
    }

    pub(super) fn get(&self, id: &str) -> ApiResult<InUse<T>> {
        lock(&self.current).clone().filter(|entry| entry.id == id).map(InUse).ok_or_else(|| {
            let noun = self.noun;
            ApiError::Unavailable(format!("the {noun} was left alone too long, or the dashboard has changed"))
        })
    }

    /// Looks at work that is going on, without counting as a use of it.
    pub(super) fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> Option<R> {
        lock(&self.current)
            .as_ref()
            .filter(|entry| !is_idle(entry, YIELD_AFTER))
            .map(|entry| look(&entry.work))
    }

    pub(super) fn end(&self, id: &str) {
        lock(&self.current).take_if(|entry| entry.id == id);
    }

    pub(super) fn forget_if_idle(&self) {
        lock(&self.current).take_if(|entry| is_idle(entry, FORGET_AFTER));
    }
}

fn is_idle<T>(entry: &Arc<Entry<T>>, time: Duration) -> bool {
    Arc::strong_count(entry) == 1 && lock(&entry.used_at).elapsed() >= time
}

impl<T> Deref for InUse<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.work
    }
}

impl<T> Drop for InUse<T> {
    fn drop(&mut self) {
        *lock(&self.0.used_at) = Instant::now();
    }
}

/// A page that was lost or repeated would make a file that is wrong.
pub(super) fn require_offset(given: u64, expected: u64) -> ApiResult<()> {
    if given == expected {
        return Ok(());
    }
    Err(ApiError::Conflict(format!("the next page starts at byte {expected}, and not at {given}")))
}
