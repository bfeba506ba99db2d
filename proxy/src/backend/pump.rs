//! Moves bytes between a connection's queue and its open socket.

use std::io::IoSlice;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use slotway_link::Stream;
use slotway_protocol::{ReplyScanner, reply};
use tokio::io::AsyncWrite;

use super::busy;
use super::connection::Connection;
use super::handshake::Sockets;
use super::keepalive::Keepalive;
use super::queue::Answered;
use super::reader::Reader;
use super::state::End;
use super::stopwatch::Stopwatch;
use super::target::ReplyTarget;
use super::watchdog::Watchdog;
use crate::base::buffer::{TURN_BYTES, continue_later};
use crate::base::effect::Effect;
use crate::base::fault::Fault;
use crate::process::now_unix_ms;

/// After this much silence, nothing more is written behind a request that may be slow. What stays in the queue can
/// still be told BUSY or be given to a new primary, whereas a write that was sent can only be left in doubt.
const STALL: Duration = Duration::from_millis(10);

pub struct Pump {
    main: Reader,
    side: Option<Reader>,
    watchdog: Watchdog,
    keepalive: Keepalive,
    stopwatch: Stopwatch,
    /// Runs while the socket is stalled behind a script.
    refusing: Option<Pin<Box<dyn Future<Output = ()>>>>,
}

impl Pump {
    pub fn new(connection: &Connection, sockets: Sockets) -> Self {
        let thread = &connection.context.thread;
        connection.find_zone(&connection.context.gate.routes());
        Self {
            main: Reader::new(sockets.main),
            side: sockets.side.map(Reader::new),
            watchdog: Watchdog::new(thread.config().backend_timeout.0, thread.tally.tick()),
            keepalive: Keepalive::new(thread.tally.now_us()),
            stopwatch: Stopwatch::default(),
            refusing: None,
        }
    }

    pub fn stream(&self) -> &Stream {
        &self.main.stream
    }

    /// For how long the server had said nothing at the latest turn.
    pub fn silence(&self, connection: &Connection) -> Duration {
        self.watchdog.silence(connection.context.thread.tally.now_us())
    }

    pub fn poll(&mut self, context: &mut Context<'_>, connection: &Rc<Connection>) -> Poll<End> {
        if let Err(end) = self.turn(context, connection) {
            return Poll::Ready(end);
        }
        connection.note_turn();
        let waker = connection.waker.take().unwrap_or_else(|| context.waker().clone());
        connection.waker.set(Some(waker));
        Poll::Pending
    }

    #[inline]
    fn turn(&mut self, context: &mut Context<'_>, connection: &Rc<Connection>) -> Result<(), End> {
        let now_us = connection.context.thread.tally.tick();
        if connection.context.thread.slow_watch.is_due(self.watchdog.silence(now_us)) {
            note_senders(connection);
        }
        // Reading comes first: if the server has closed an idle socket, nothing is sent into it and nothing is left
        // in doubt.
        if let Some(side) = &mut self.side {
            side.read(context, connection, |it| notice(connection, it).then_some(()).ok_or_else(unasked))?;
        }
        let has_read = self.main.read(context, connection, |reply| answer(connection, reply))?;
        if let Poll::Ready(end) = connection.poll_end() {
            return Err(end);
        }
        if has_read {
            self.watchdog.note_progress(now_us);
        }
        self.watchdog.poll(context, connection)?;
        let may_be_stalled =
            connection.queue.borrow().has_slow_requests() && self.watchdog.silence(now_us) >= STALL;
        if !(self.keepalive.holds_back(connection, now_us)
            || may_be_stalled && self.hold_back(context, connection))
        {
            self.refusing = None;
            self.stopwatch.update(connection);
            let backend_timeout = || connection.context.thread.config().backend_timeout.0;
            connection.queue.borrow_mut().seal(connection.copies.get(), backend_timeout);
        }
        self.write(context, connection, now_us)?;
        let sockets = (&mut self.main.stream, self.side.as_mut().map(|side| &mut side.stream));
        self.keepalive.poll(context, connection, now_us, sockets)
    }

    /// Returns whether new requests have to stay in the queue.
    #[cold]
    fn hold_back(&mut self, context: &mut Context<'_>, connection: &Rc<Connection>) -> bool {
        let has_sent = |kind: fn(Effect) -> bool| connection.queue.borrow().sent().any(kind);
        if self.refusing.is_none() && !connection.carries_pushes && has_sent(Effect::needs_echo) {
            self.refusing =
                Some(Box::pin(busy::refuse_behind_script(connection.clone(), self.silence(connection))));
        }
        match &mut self.refusing {
            Some(refusing) => refusing.as_mut().poll(context).is_pending(),
            None => has_sent(Effect::may_be_slow),
        }
    }

    fn write(&mut self, context: &mut Context<'_>, connection: &Connection, now_us: u64) -> Result<(), End> {
        let (mut queue, mut allowed_bytes) = (connection.queue.borrow_mut(), TURN_BYTES);
        loop {
            let stream = Pin::new(&mut self.main.stream);
            let written = match queue.unwritten() {
                [[], []] => break,
                _ if allowed_bytes == 0 => {
                    continue_later(context);
                    break;
                }
                [requests, _] if requests.len() > allowed_bytes => {
                    stream.poll_write(context, &requests[..allowed_bytes])
                }
                [requests, []] => stream.poll_write(context, requests),
                both => stream.poll_write_vectored(context, &both.map(IoSlice::new)),
            };
            let Poll::Ready(written) = written.map_err(End::broken)? else { break };
            connection.count_bytes(written);
            allowed_bytes = allowed_bytes.saturating_sub(written);
            if queue.mark_written(written) {
                self.watchdog.note_progress(now_us);
            }
        }
        match Pin::new(&mut self.main.stream).poll_flush(context) {
            Poll::Ready(Err(error)) => Err(End::broken(error)),
            _ => Ok(()),
        }
    }
}

/// The server has been silent for long enough to have put one of these requests in its slow log.
#[cold]
fn note_senders(connection: &Connection) {
    let thread = &connection.context.thread;
    connection.queue.borrow_mut().note_overdue(|mut requests, origin| {
        // A transaction is several commands, each with an entry of its own.
        while let Ok(Some(length)) = ReplyScanner::default().scan(requests) {
            let arguments =
                reply::elements(&requests[..length]).unwrap_or_default().filter_map(reply::string);
            thread.process.metrics.senders.note(arguments, origin, now_unix_ms() / 1000);
            if !thread.slow_watch.count_note() {
                return false;
            }
            requests = &requests[length..];
        }
        true
    });
}

#[inline]
fn notice(connection: &Connection, message: &[u8]) -> bool {
    connection.observer.as_ref().is_some_and(|observer| observer.notice(connection, message))
}

#[inline]
fn answer(connection: &Rc<Connection>, reply: &[u8]) -> Result<(), End> {
    if connection.is_observed() {
        if connection.carries_pushes && notice(connection, reply) {
            return Ok(());
        }
        if !connection.carries_pushes && reply[0] == b'>' {
            return Err(End::broken("the server has lost the socket for its pushes"));
        }
    }
    if reply[0] == b'-' {
        if is_unfit(connection, reply) {
            return Err(End::Unfit(Fault::from_reply(reply).cause()));
        }
        connection.context.thread.tally.group_refused(connection.group);
    }
    let answered = connection.queue.borrow_mut().answer(reply);
    match answered {
        Answered::Done => {}
        Answered::Unasked => return Err(unasked()),
        Answered::Unconfirmed { writes, timed_out } => fail_unconfirmed(connection, writes, timed_out),
    }
    Ok(())
}

#[cold]
fn fail_unconfirmed(connection: &Rc<Connection>, writes: Vec<ReplyTarget>, timed_out: bool) {
    let cause = connection.describe("the primary ran the write, but too few replicas confirmed it");
    writes.into_iter().for_each(|target| connection.fail(target, &Fault::in_doubt(&cause)));
    if timed_out && !connection.lacks_copies.replace(true) {
        tracing::warn!(cause = connection.describe("too few replicas are in sync"), "refusing writes");
        tokio::task::spawn_local(busy::refuse_writes_until_copied(connection.clone()));
    }
}

/// Whether an error says that this server should not have been asked. A script may say anything.
#[cold]
fn is_unfit(connection: &Connection, error: &[u8]) -> bool {
    match connection.queue.borrow().next_effect() {
        Some(Effect::Read | Effect::SlowRead) => {
            connection.replica.is_some()
                && (error.starts_with(b"-LOADING ") || error.starts_with(b"-MASTERDOWN "))
        }
        Some(Effect::Write) => error.starts_with(b"-READONLY "),
        Some(Effect::ReadScript | Effect::Script) | None => false,
    }
}

fn unasked() -> End {
    End::Broken("the server sent a reply to no request".into())
}
