//! Brings the buffers back under their limit.

use crate::base::memory::held_bytes;
use crate::process::{Mailboxes, Process};
use crate::worker::Worker;

/// Frees spare capacity first, and drops the largest clients of the whole process only if that is not enough.
pub(super) async fn keep_within_limit(process: &Process, workers: &Mailboxes<Worker>) {
    let is_short = || held_bytes() > process.config().shedding_threshold_bytes();
    loop {
        process.memory_is_short.notified().await;
        while is_short() {
            let candidates = workers.ask_all(|worker| {
                worker.release_spare_memory();
                worker.clients.largest()
            });
            let Some((_, _, id)) = candidates.await.into_iter().flatten().max().filter(|_| is_short()) else {
                break;
            };
            workers.ask_all(move |worker| worker.clients.evict(id)).await;
        }
    }
}
