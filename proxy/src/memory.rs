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

/// If the total is past its limit, starts freeing memory, unless some thread is already doing so.
pub fn enforce_limit(worker: &Rc<Worker>) {
    if held_bytes() > worker.config().total_buffer_limit.0 && !SHEDDING.swap(true, Relaxed) {
        let worker = worker.clone();
        tokio::task::spawn_local(async move {
            shed(&worker).await;
            SHEDDING.store(false, Relaxed);
        });
    }
}

/// Frees spare capacity first, then drops clients, the largest first and NO-EVICT ones last.
async fn shed(worker: &Worker) {
    let shared = &worker.shared;
    loop {
        let candidates = shared.ask_all(|worker| {
            worker.release_spare_memory();
            let large =
                worker.clients().into_iter().filter(|client| client.held_bytes() >= SMALL_CLIENT_BYTES);
            large.map(|client| (!client.profile.borrow().no_evict, client.held_bytes(), client.id)).max()
        });
        let largest = candidates.await.into_iter().flatten().max();
        let Some((_, _, id)) = largest.filter(|_| held_bytes() > worker.config().total_buffer_limit.0) else {
            return;
        };
        shared.ask_all(move |worker| worker.client(id).map(|client| client.evict(Limit::Total))).await;
    }
}
