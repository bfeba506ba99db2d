//! A client's socket, and the bytes read from it that are not yet requests in flight.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use slotway_link::Stream;
use tokio::io::AsyncWrite;

use super::Client;
use super::handle::FLUSH_BYTES;
use crate::buffer::{Buffer, ByteQueue};
use crate::memory::{Charge, SMALL_CLIENT_BYTES};

/// Reads in one turn, before other tasks get theirs.
pub(super) const MAX_READS: usize = 8;

pub struct Wire {
    stream: Stream,
    client: Rc<Client>,
    /// Starts at the next request.
    input: Buffer,
    /// What was read while no request could be started. It follows `input`.
    backlog: ByteQueue,
    /// Memory that the client's requests hold elsewhere: parsed, running or queued in a transaction.
    elsewhere: Charge,
    elsewhere_bytes: usize,
    /// Nothing more will be read.
    ended: bool,
    /// The socket's buffer is full: the client is not reading.
    write_blocked: bool,
    write_failed: bool,
}

/// What an attempt to get more input came to.
#[derive(PartialEq, Eq)]
pub enum Input {
    Arrived,
    NotYet,
    Ended,
}

impl Wire {
    pub fn new(stream: Stream, client: Rc<Client>) -> Self {
        let (input, backlog, elsewhere) = Default::default();
        let (ended, write_blocked, write_failed) = Default::default();
        Self {
            stream,
            client,
            input,
            backlog,
            elsewhere,
            elsewhere_bytes: 0,
            ended,
            write_blocked,
            write_failed,
        }
    }

    /// Shows `parse` the input that is already here. It returns how much it used.
    #[inline]
    pub fn parse_buffered(&mut self, parse: impl FnOnce(&[u8]) -> usize) {
        if !self.input.is_empty() {
            let used = parse(self.input.as_slice());
            self.input.consume(used);
        }
    }

    /// Shows `parse` more input, from the backlog or else from the socket.
    #[inline]
    pub fn parse_more(
        &mut self,
        context: &mut Context<'_>,
        expected_bytes: usize,
        parse: impl FnOnce(&[u8]) -> usize,
    ) -> Input {
        if !self.backlog.is_empty() {
            self.input.extend(self.backlog.front());
            self.backlog.consume(self.backlog.front().len());
            self.parse_buffered(parse);
            return Input::Arrived;
        }
        if self.ended || self.client.retiring.get() {
            return Input::Ended;
        }
        let read = self.input.poll_read(
            context,
            &mut self.stream,
            &self.client.worker.scratch,
            expected_bytes,
            parse,
        );
        self.classify(read)
    }

    fn classify(&mut self, read: Poll<std::io::Result<bool>>) -> Input {
        match read {
            Poll::Pending => Input::NotYet,
            Poll::Ready(Ok(true)) => Input::Arrived,
            Poll::Ready(Ok(false) | Err(_)) => {
                self.ended = true;
                self.client.mark_gone();
                Input::Ended
            }
        }
    }

    /// Reads on while no request can be started, in the two cases where not reading would do harm.
    ///
    /// A client that is not taking replies may be waiting to finish its own write first, and a blocked one
    /// may have hung up. In every other case the wait ends without the client, and leaving its bytes in
    /// the socket is what slows it down.
    pub fn read_ahead(&mut self, context: &mut Context<'_>) {
        if self.ended || self.client.is_closed() || !(self.write_blocked || self.client.is_blocked()) {
            return;
        }
        for _ in 0..MAX_READS {
            let keep = |bytes: &[u8]| {
                self.backlog.push(bytes);
                bytes.len()
            };
            let read =
                Buffer::default().poll_read(context, &mut self.stream, &self.client.worker.scratch, 0, keep);
            if self.classify(read) != Input::Arrived {
                return;
            }
        }
        context.waker().wake_by_ref();
    }

    /// Drops the input and reads no more.
    pub fn stop_reading(&mut self) {
        (self.input, self.backlog, self.ended) = (Buffer::default(), ByteQueue::default(), true);
    }

    /// Writes the output if it is due. `complete` says that no more of its batch is on the way.
    #[inline]
    pub fn flush(&mut self, context: &mut Context<'_>, complete: bool) {
        let mut replies = self.client.replies.borrow_mut();
        if replies.output.is_empty() {
            return;
        }
        let due = (complete && replies.pending() == 0)
            || replies.output.len() >= FLUSH_BYTES
            || self.write_blocked
            || self.client.lag.is_overdue();
        if !due {
            return self.client.worker.laggards.watch(&self.client);
        }
        self.client.lag.clear();
        self.write_blocked = false;
        while !replies.output.is_empty() && !self.write_failed {
            match Pin::new(&mut self.stream).poll_write(context, replies.output.front()) {
                Poll::Ready(Ok(count)) => replies.output.consume(count),
                Poll::Ready(Err(_)) => self.write_failed = true,
                Poll::Pending => {
                    self.write_blocked = true;
                    return;
                }
            }
        }
        // As in Redis, requests that were read still run although nobody will see their replies.
        if self.write_failed {
            replies.output = ByteQueue::default();
            self.client.mark_gone();
        }
    }

    pub fn set_held_elsewhere(&mut self, bytes: usize) {
        self.elsewhere_bytes = bytes;
    }

    /// Brings the client's account up to date and enforces its limits.
    #[inline]
    pub fn account(&mut self) {
        if self.client.is_closed() {
            self.stop_reading();
        }
        let queued_bytes = self.client.queued.get().map_or(0, |(_, bytes)| bytes);
        self.elsewhere.set((self.elsewhere_bytes + queued_bytes) / SMALL_CLIENT_BYTES * SMALL_CLIENT_BYTES);
        let bytes = self.input.len() + self.backlog.len() + self.elsewhere_bytes;
        self.client.input_bytes.set(bytes);
        if bytes + queued_bytes >= SMALL_CLIENT_BYTES {
            self.client.enforce_limits();
        }
    }

    pub fn shrink(&mut self) {
        self.input.shrink();
        self.backlog.shrink();
    }
}
