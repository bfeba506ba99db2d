//! The process-wide count of buffered bytes, and what happens when it passes its limit.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::client::Limit;
use crate::worker::Worker;

/// A client that holds less is never dropped for the others' sake: it would free next to nothing.
pub const SMALL_CLIENT_BYTES: usize = 64 * 1024;

/// Changes only when a buffer is allocated or freed, never for a request that fits its buffers.
static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);
static SHEDDING: AtomicBool = AtomicBool::new(false);

/// The bytes that all buffers hold.
pub fn held_bytes() -> usize {
    HELD_BYTES.load(Relaxed)
}

/// Counts some bytes as held for as long as it lives.
#[derive(Debug, Default)]
pub struct Charge(usize);

impl Charge {
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            HELD_BYTES.fetch_add(bytes.wrapping_sub(self.0), Relaxed);
            self.0 = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Keeps the total within its limit.
///
/// Near the limit, one thread asks all the others and drops the largest client of the whole process. Replies
/// keep arriving while it asks, so at the limit itself a thread drops its own largest at once.
pub fn enforce_limit(worker: &Rc<Worker>) {
    if held_bytes() <= shedding_threshold(worker) {
        return;
    }
    if held_bytes() > worker.config().total_buffer_limit.0
        && let Some((_, _, id)) = largest_client(worker)
    {
        evict(worker, id);
    }
    if !SHEDDING.swap(true, Relaxed) {
        let worker = worker.clone();
        tokio::task::spawn_local(async move {
            shed(&worker).await;
            SHEDDING.store(false, Relaxed);
        });
    }
}

fn shedding_threshold(worker: &Worker) -> usize {
    worker.config().total_buffer_limit.0 / 8 * 7
}

/// The client to drop first, in a form that orders it against other threads': NO-EVICT ones come last.
fn largest_client(worker: &Worker) -> Option<(bool, usize, u64)> {
    let large = worker.clients().into_iter().filter(|client| client.held_bytes() >= SMALL_CLIENT_BYTES);
    large.map(|client| (!client.profile.borrow().no_evict, client.held_bytes(), client.id)).max()
}

fn evict(worker: &Worker, id: u64) {
    if let Some(client) = worker.client(id).filter(|client| !client.is_closed()) {
        client.evict(Limit::Total);
    }
}

/// Frees spare capacity first, and drops clients only if that is not enough.
async fn shed(worker: &Worker) {
    loop {
        let candidates = worker.shared.ask_all(|worker| {
            worker.release_spare_memory();
            largest_client(worker)
        });
        let largest = candidates.await.into_iter().flatten().max();
        let Some((_, _, id)) = largest.filter(|_| held_bytes() > shedding_threshold(worker)) else { return };
        worker.shared.ask_all(move |worker| evict(worker, id)).await;
    }
}
