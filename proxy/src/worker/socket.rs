//! A client's socket, and the bytes read from it that are not yet requests in flight.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use slotway_link::{DetachedStream, Stream};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::base::buffer::{Buffer, ByteQueue, TURN_BYTES, continue_later};
use crate::base::memory::{Charge, SMALL_CLIENT_BYTES};
use crate::client::{Client, FLUSH_BYTES};

/// Reads in one turn, before other tasks get theirs.
pub(super) const MAX_READS: usize = 8;
/// How long a closing connection waits for the client's next bytes, and for its last.
const LINGER_SILENCE: Duration = Duration::from_millis(100);
const LINGER_LIMIT: Duration = Duration::from_secs(1);

pub struct Socket {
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

impl Socket {
    pub fn new(stream: Stream, client: Rc<Client>) -> Self {
        client.socket.set(stream.as_fd().as_raw_fd());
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
            &self.client.thread.scratch,
            expected_bytes,
            parse,
        );
        self.classify(read)
    }

    fn classify(&mut self, read: Poll<io::Result<bool>>) -> Input {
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
        if self.ended || self.client.is_closed() || !(self.write_blocked || self.client.is_waiting()) {
            return;
        }
        for _ in 0..MAX_READS {
            let keep = |bytes: &[u8]| {
                self.backlog.push(bytes);
                bytes.len()
            };
            let read =
                Buffer::default().poll_read(context, &mut self.stream, &self.client.thread.scratch, 0, keep);
            if self.classify(read) != Input::Arrived {
                return;
            }
        }
        continue_later(context);
    }

    /// Drops the input and reads no more.
    pub fn stop_reading(&mut self) {
        (self.input, self.backlog, self.ended) = (Buffer::default(), ByteQueue::default(), true);
    }

    /// Writes the output if it is due. `complete` says that no more of its batch is on the way.
    #[inline]
    pub fn flush(&mut self, context: &mut Context<'_>, complete: bool) {
        let mut replies = self.client.replies.borrow_mut();
        if replies.output.is_empty() && !self.write_blocked {
            return;
        }
        let due = (complete && replies.pending() == 0)
            || replies.output.len() >= FLUSH_BYTES
            || self.write_blocked
            || self.client.delay.is_overdue();
        if !due {
            return self.client.clients.delayed_flush.watch(&self.client);
        }
        self.client.delay.clear();
        self.write_blocked = false;
        let mut allowed_bytes = TURN_BYTES;
        while !replies.output.is_empty() && !self.write_failed {
            if allowed_bytes == 0 {
                self.client.delay.expire();
                return continue_later(context);
            }
            let front = replies.output.front();
            match Pin::new(&mut self.stream).poll_write(context, &front[..front.len().min(allowed_bytes)]) {
                Poll::Ready(Ok(count)) => {
                    allowed_bytes -= count;
                    self.client.tenant().inspect(|tenant| tenant.count_sent(count));
                    replies.output.consume(count);
                }
                Poll::Ready(Err(_)) => self.write_failed = true,
                Poll::Pending => {
                    self.write_blocked = true;
                    return;
                }
            }
        }
        if self.stream.is_encrypted() && !self.write_failed {
            match Pin::new(&mut self.stream).poll_flush(context) {
                Poll::Ready(flushed) => self.write_failed = flushed.is_err(),
                Poll::Pending => self.write_blocked = true,
            }
        }
        // As in Redis, requests that were read still run although nobody will see their replies.
        if self.write_failed {
            replies.output = ByteQueue::default();
            self.client.mark_gone();
        }
    }

    /// Whether every request that was started has had its reply written.
    pub fn owes_nothing(&self) -> bool {
        let replies = self.client.replies.borrow();
        replies.pending() == 0 && replies.output.is_empty() && !self.write_blocked
    }

    pub fn is_between_requests(&self) -> bool {
        self.input.is_empty() && self.backlog.is_empty()
    }

    /// Whether another process could go on with the socket.
    pub fn is_portable(&self) -> bool {
        !self.stream.is_encrypted() && !self.ended && !self.write_failed
    }

    pub fn take_input(&mut self, count: usize) -> Vec<u8> {
        self.input.take_front(count).into_vec()
    }

    /// Puts `bytes` before the input.
    pub fn unread(&mut self, bytes: &[u8]) {
        self.input = Buffer::from_slice(&[bytes, self.input.as_slice()].concat());
    }

    /// The socket, and what was read from it and not started.
    pub fn into_parts(mut self) -> io::Result<(DetachedStream, Vec<u8>)> {
        let input = [self.input.as_slice(), &self.backlog.take_all()].concat();
        Ok((self.stream.detach()?, input))
    }

    /// Closing a socket with unread requests would reset it, and discard the replies still on their way.
    pub async fn close_gently(mut self) {
        let discard_input = async {
            let mut discarded = vec![0; 4096];
            let _ = self.stream.shutdown().await;
            while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, self.stream.read(&mut discarded)).await {}
        };
        let _ = timeout(LINGER_LIMIT, discard_input).await;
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
        } else {
            self.client.charge_tenant();
        }
    }

    pub fn shrink(&mut self) {
        self.input.shrink();
        self.backlog.shrink();
    }
}
