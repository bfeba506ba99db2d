//! Withholds the replies to a batch of writes until replicas have them.
//!
//! One WAIT follows the batch. Later requests stay in the queue until it is answered, and so form the next
//! batch: the slower the replicas, the larger the batches.

use std::time::{Duration, Instant};

use slotway_protocol::reply;
use slotway_topology::INTERNAL_PREFIX;

use super::target::ReplyTarget;
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::request;

/// WAIT is repeated rather than made long, so that a live server is never silent for long.
pub const MAX_WAIT: Duration = Duration::from_secs(1);

/// The channel of the [`replication_marker`].
pub fn marker_channel() -> Vec<u8> {
    [INTERNAL_PREFIX, b"wait"].concat()
}

/// A request that changes no data but is replicated. A server waits only for what the asking connection
/// has itself passed on, so this goes before WAIT to make it cover everything earlier.
pub fn replication_marker() -> Vec<u8> {
    request!("PUBLISH", marker_channel(), "")
}

/// The WAIT behind a batch, and the batch's replies.
pub struct Confirmation {
    /// How many waiters at the front of the queue belong to the batch.
    pub covered: usize,
    copies: u8,
    request: Vec<u8>,
    written: usize,
    marker_answered: bool,
    /// How long WAIT is repeated, from the first time that it finds too few copies.
    patience: Duration,
    short_since: Option<Instant>,
    withheld: Vec<(ReplyTarget, bool, usize)>,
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

/// The timeout of one WAIT.
pub fn wait_ms(backend_timeout: Duration) -> String {
    (backend_timeout / 4).min(MAX_WAIT).as_millis().max(1).to_string()
}

impl Confirmation {
    pub fn new(copies: u8, backend_timeout: Duration, covered: usize) -> Self {
        Self {
            covered,
            copies,
            request: [replication_marker(), request!("WAIT", copies.to_string(), wait_ms(backend_timeout))]
                .concat(),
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

    pub fn withhold(&mut self, target: ReplyTarget, effect: Effect, reply: &[u8]) {
        // A plain command that was refused has nothing to confirm.
        let changed = effect == Effect::Script || (effect == Effect::Write && !reply::is_error(reply));
        self.withheld.push((target, changed, reply.len()));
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

    /// Delivers the replies. Unless `confirmed`, the targets of those that may have changed something are
    /// returned instead.
    pub fn release(self, confirmed: bool) -> Vec<ReplyTarget> {
        let (mut rest, mut unconfirmed) = (self.replies.as_slice(), Vec::new());
        for (target, changed, length) in self.withheld {
            let reply;
            (reply, rest) = rest.split_at(length);
            if changed && !confirmed { unconfirmed.push(target) } else { target.deliver(reply) }
        }
        unconfirmed
    }
}
