//! Keeps a server's `timeout` from closing a socket that matters, or one that a write is being sent into.
//!
//! The setting may be as low as a second and may change at any time, so nothing here depends on its value.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use slotway_link::Stream;
use tokio::io::AsyncWrite;
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::{Instant, Sleep, sleep};

use super::connection::{Connection, Mode};
use super::queue::Waiter;
use super::state::End;
use super::target::ReplyTarget;
use crate::base::effect::Effect;
use crate::base::fault::request;

const INTERVAL_US: u64 = 400_000;
/// After this much silence a server may be closing the socket.
const RISKY_SILENCE_US: u64 = 900_000;
/// A socket with no state is kept alive for this long after its last request, so that a large cluster which is idle
/// costs nothing.
const WARM_US: u64 = 10_000_000;

pub struct Keepalive {
    timer: Pin<Box<Sleep>>,
    is_running: bool,
    was_idle: bool,
    used_at_us: u64,
    /// When the server was last given a reason to keep the socket.
    touched_at_us: u64,
    /// Is closed when the server has shown that it still reads the socket.
    question: Option<oneshot::Receiver<()>>,
}

impl Keepalive {
    pub fn new(now_us: u64) -> Self {
        let timer = Box::pin(sleep(Duration::ZERO));
        Self {
            timer,
            is_running: false,
            was_idle: false,
            used_at_us: now_us,
            touched_at_us: now_us,
            question: None,
        }
    }

    /// Whether new requests have to stay in the queue. After a long silence a PING goes first, so that they can still be
    /// sent on another socket if this one turns out to be closed.
    #[inline]
    pub fn holds_back(&mut self, connection: &Connection, now_us: u64) -> bool {
        if now_us.saturating_sub(self.touched_at_us) > RISKY_SILENCE_US && self.was_idle {
            self.ask(connection);
        }
        self.question.take_if(|it| it.try_recv() != Err(TryRecvError::Empty));
        self.question.is_some()
    }

    #[cold]
    fn ask(&mut self, connection: &Connection) {
        if !connection.is_idle() {
            let (sender, receiver) = oneshot::channel();
            let waiter = Waiter::new(ReplyTarget::Drain(sender), Effect::Read, 0);
            connection.queue.borrow_mut().send_first(&request!("PING"), waiter);
            self.question = Some(receiver);
        }
    }

    /// For the end of each of the connection's turns.
    #[inline]
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        connection: &Connection,
        now_us: u64,
        (main, side): (&mut Stream, Option<&mut Stream>),
    ) -> Result<(), End> {
        let is_idle = connection.is_idle();
        let is_quiet = std::mem::replace(&mut self.was_idle, is_idle) && is_idle;
        if !is_quiet {
            (self.used_at_us, self.touched_at_us) = (now_us, now_us);
        }
        if self.is_running && !self.timer.is_elapsed() {
            return Ok(());
        }
        if self.is_running {
            side.map_or(Ok(()), |side| touch(context, side))?;
            if is_quiet {
                touch(context, main)?;
                // After a pause of this process it may be too late, which only an answer can show.
                if now_us - self.touched_at_us <= RISKY_SILENCE_US {
                    self.touched_at_us = now_us;
                }
            }
        }
        let has_state = connection.is_observed() || connection.mode.get() == Mode::Pinned;
        self.is_running = has_state || now_us - self.used_at_us < WARM_US;
        if self.is_running {
            // All of a thread's connections keep the same beat, so that it wakes once for them.
            let delay = Duration::from_micros(INTERVAL_US - now_us % INTERVAL_US);
            self.timer.as_mut().reset(Instant::now() + delay);
            if self.timer.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
        }
        Ok(())
    }
}

/// A blank line counts as activity, gets no reply, and shows in no statistics. A socket that has no room for it is not idle.
fn touch(context: &mut Context<'_>, stream: &mut Stream) -> Result<(), End> {
    let written = Pin::new(&mut *stream).poll_write(context, b"\n");
    match written.map_err(End::broken)?.is_ready().then(|| Pin::new(stream).poll_flush(context)) {
        Some(Poll::Ready(Err(error))) => Err(End::broken(error)),
        _ => Ok(()),
    }
}
