//! Withholds the replies to a batch of writes until replicas have them.
//!
//! One WAIT follows the batch. Later requests stay in the queue until it is answered, and so form the next
//! batch: the slower the replicas, the larger the batches.

use std::rc::Rc;
use std::time::{Duration, Instant};

use slotway_protocol::reply;
use slotway_topology::INTERNAL_PREFIX;

use super::lane::Lane;
use super::pool::Borrowed;
use super::queue::{Effect, Sink};
use crate::buffer::Buffer;
use crate::fault::{Fault, request};

/// WAIT is repeated rather than made long, so that a live server is never silent for long.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// A request that changes no data but is replicated. A server waits only for what the asking connection
/// has itself passed on, so this goes before WAIT to make it cover everything earlier.
pub fn replication_marker() -> Vec<u8> {
    request!("PUBLISH", [INTERNAL_PREFIX, b"wait"].concat(), "")
}

/// The WAIT behind a batch, and the batch's replies.
pub struct Confirmation {
    /// How many waiters at the front of the queue belong to the batch, and their bytes.
    pub covered: usize,
    pub covered_bytes: usize,
    copies: u8,
    request: Vec<u8>,
    written: usize,
    marker_answered: bool,
    /// How long WAIT is repeated, from the first time that it finds too few copies.
    patience: Duration,
    short_since: Option<Instant>,
    withheld: Vec<(Sink, bool, usize)>,
    replies: Buffer,
}

/// What a reply to the marker or to WAIT meant.
#[derive(PartialEq, Eq)]
pub enum Verdict {
    Pending,
    Confirmed,
    TooFewCopies,
    Refused,
}

fn wait_request(copies: u8, backend_timeout: Duration) -> Vec<u8> {
    let wait_ms = (backend_timeout / 4).min(MAX_WAIT).as_millis().max(1);
    [replication_marker(), request!("WAIT", copies.to_string(), wait_ms.to_string())].concat()
}

impl Confirmation {
    pub fn new(copies: u8, backend_timeout: Duration, covered: usize, covered_bytes: usize) -> Self {
        Self {
            covered,
            covered_bytes,
            copies,
            request: wait_request(copies, backend_timeout),
            written: 0,
            marker_answered: false,
            patience: backend_timeout / 2,
            short_since: None,
            withheld: Vec::with_capacity(covered),
            replies: Buffer::default(),
        }
    }

    pub fn unwritten(&self) -> &[u8] {
        &self.request[self.written..]
    }

    pub fn mark_written(&mut self, count: usize) {
        self.written += count;
    }

    pub fn withhold(&mut self, sink: Sink, effect: Effect, reply: &[u8]) {
        // A plain command that was refused has nothing to confirm.
        let changed = effect == Effect::Script || (effect == Effect::Write && !reply::is_error(reply));
        self.withheld.push((sink, changed, reply.len()));
        self.replies.extend(reply);
    }

    pub fn answer(&mut self, reply: &[u8]) -> Verdict {
        if !std::mem::replace(&mut self.marker_answered, true) {
            // Without the marker, the WAIT may not cover the batch.
            self.copies = if reply::is_error(reply) { u8::MAX } else { self.copies };
            return Verdict::Pending;
        }
        match reply::integer(reply) {
            Some(count) if count >= self.copies.into() => Verdict::Confirmed,
            Some(_) if self.copies == u8::MAX => Verdict::Refused,
            Some(_) if self.short_since.get_or_insert_with(Instant::now).elapsed() >= self.patience => {
                Verdict::TooFewCopies
            }
            Some(_) => {
                (self.written, self.marker_answered) = (0, false);
                Verdict::Pending
            }
            None => Verdict::Refused,
        }
    }

    /// Delivers the replies. Unless `confirmed`, the sinks of those that may have changed something are
    /// returned instead.
    pub fn release(self, confirmed: bool) -> Vec<Sink> {
        let (mut rest, mut unconfirmed) = (self.replies.as_slice(), Vec::new());
        for (sink, changed, length) in self.withheld {
            let reply;
            (reply, rest) = rest.split_at(length);
            if changed && !confirmed { unconfirmed.push(sink) } else { sink.deliver(reply) }
        }
        unconfirmed
    }
}

/// The refusal that a write gets while its group has too few replicas. Durability is never lowered instead.
pub fn too_few_copies(lane: &Lane) -> Fault {
    Fault::new(format!(
        "NOREPLICAS {}; the command had no effect",
        lane.describe("too few replicas are in sync")
    ))
}

/// Refuses writes on `lane` until replicas answer again, which it asks on another connection. Otherwise
/// every batch would stall the lane's reads for as long as the first did.
pub async fn refuse_writes_until_copied(lane: Rc<Lane>) {
    let probe = Borrowed::from_pool(&lane.worker, lane.spec, lane.group);
    while lane.copies.get() > 0 && !lane.abandoned.get() {
        let request = wait_request(lane.copies.get(), lane.worker.config().backend_timeout.0);
        match probe.call_several(&[&request], 1, Effect::Read).await.ok().as_deref().and_then(reply::integer)
        {
            Some(count) if count >= lane.copies.get().into() => break,
            Some(_) => {}
            None => tokio::time::sleep(MAX_WAIT).await,
        }
    }
    lane.lacks_copies.set(false);
}
