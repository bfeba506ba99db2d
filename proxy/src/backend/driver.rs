//! The task behind a lane: dials, moves bytes, notices silence, and dials again.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use slotway_link::{Backoff, units};
use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep};

use super::durability;
use super::handshake::{self, Link, Unready};
use super::lane::{Interruption, Lane};
use super::queue::{Answered, Effect, Sink};
use super::reader::Reader;
use super::stopwatch::Stopwatch;
use crate::buffer::{TURN_BYTES, continue_later};
use crate::fault::Fault;

const REDIAL: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(500));
/// How long requests wait for a server that refuses connections and has no replica to take over.
const NO_SUCCESSOR_PATIENCE: Duration = Duration::from_millis(500);
/// A connection that lasted this long was healthy, and the next may be dialled without a pause.
const STABLE_AFTER: Duration = Duration::from_millis(500);
/// The timeout is counted in this many ticks, so that no request needs a timer of its own.
const TICKS_PER_TIMEOUT: u32 = 8;

/// Why a connection, or the attempt to make one, ended.
#[derive(Debug)]
pub(super) enum End {
    Broken(String),
    TimedOut,
    /// The server turned the oldest request away, as it is not fit for its role.
    Unfit(String),
    Interrupted(Interruption),
    Abandoned,
}

pub(super) async fn drive(lane: Rc<Lane>) {
    let mut backoff = REDIAL;
    let mut unavailable_since = None;
    loop {
        let attempt = async {
            poll_fn(|_| if is_wanted(&lane) { Poll::Ready(()) } else { Poll::Pending }).await;
            connect(&lane, &mut backoff, &mut unavailable_since).await
        };
        let end = match unless_interrupted(&lane, attempt).await {
            Ok(link) => {
                let connected_at = Instant::now();
                let end = serve(&lane, link).await;
                if connected_at.elapsed() >= STABLE_AFTER {
                    backoff.reset();
                }
                // Silence counts toward the wait, or each new request would sit out a second timeout.
                let silence = matches!(end, End::TimedOut).then(|| lane.worker.config().backend_timeout.0);
                unavailable_since = silence.and_then(|silence| Instant::now().checked_sub(silence));
                end
            }
            Err(end) => end,
        };
        let may_move = !lane.pinned.get();
        match end {
            End::Abandoned => {
                // Someone may still hold the lane, and must not wait on it.
                lane.outage.replace(Some(Fault::unavailable(lane.describe("the connection was closed"))));
                return lane.changed.notify_waiters();
            }
            End::Interrupted(Interruption::Aborted) => lane.strand("the request was cancelled", false, false),
            End::TimedOut => {
                let timeout = lane.worker.config().backend_timeout;
                lane.strand(&format!("no reply within {timeout}"), false, false);
            }
            End::Interrupted(Interruption::PrimaryChanged) => {
                lane.strand("its primary changed", false, may_move);
                lane.outage.take();
                (backoff, unavailable_since) = (REDIAL, None);
            }
            End::Broken(ref cause) | End::Unfit(ref cause) => {
                lane.strand(cause, matches!(end, End::Unfit(_)), may_move);
                backoff.wait().await;
            }
        }
    }
}

/// A lane that nobody needs stays unconnected. One that is down keeps dialling, since nothing else would
/// end its outage.
fn is_wanted(lane: &Lane) -> bool {
    let exists = || lane.worker.routes().group(lane.group).is_some();
    !lane.is_idle() || ((lane.observer.is_some() || lane.is_down()) && exists())
}

async fn unless_interrupted<T>(lane: &Lane, work: impl Future<Output = T>) -> Result<T, End> {
    let mut work = pin!(work);
    poll_fn(|context| {
        let outcome = poll_interruption(lane).map(Err);
        let outcome = if outcome.is_pending() { work.as_mut().poll(context).map(Ok) } else { outcome };
        lane.waker.set(Some(context.waker().clone()));
        outcome
    })
    .await
}

#[inline]
fn poll_interruption(lane: &Lane) -> Poll<End> {
    let abandoned = || (lane.abandoned.get() && lane.is_idle()).then_some(End::Abandoned);
    lane.interruption.take().map(End::Interrupted).or_else(abandoned).map_or(Poll::Pending, Poll::Ready)
}

/// Dials until it succeeds. Requests wait meanwhile, until the lane's patience runs out.
async fn connect(lane: &Lane, backoff: &mut Backoff, unavailable_since: &mut Option<Instant>) -> Link {
    loop {
        let since = *unavailable_since.get_or_insert_with(Instant::now);
        // Boxed, so that a lane does not carry a handshake's state for all its life.
        let unready = match Box::pin(handshake::connect(lane)).await {
            Ok(link) => return link,
            Err(unready) => unready,
        };
        if since.elapsed() >= patience(lane, &unready) {
            let cause = unready.to_string();
            let began = lane.outage.replace(Some(Fault::unavailable(lane.describe(&cause)))).is_none();
            if began && lane.observer.is_none() {
                tracing::warn!(cause = lane.describe(&cause), "a backend is unavailable");
            }
            lane.strand(&cause, false, false);
        }
        backoff.wait().await;
        poll_fn(|_| if is_wanted(lane) { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}

fn patience(lane: &Lane, unready: &Unready) -> Duration {
    let hold_timeout = lane.worker.config().hold_timeout.0;
    match lane.worker.routes().group(lane.group) {
        None => Duration::ZERO,
        Some(_) if lane.replica.is_some() => Duration::ZERO,
        Some(group) if group.replicas.is_empty() && unready.is_refused() => {
            hold_timeout.min(NO_SUCCESSOR_PATIENCE)
        }
        Some(_) => hold_timeout,
    }
}

async fn serve(lane: &Rc<Lane>, link: Link) -> End {
    let connections = &lane.worker.shared.metrics.backend_connections;
    let count = 1 + i64::from(link.side.is_some());
    connections.add(count);
    lane.server_id.set(Some(link.server_id));
    if lane.outage.take().is_some() && lane.observer.is_none() {
        tracing::info!(cause = lane.describe("connected"), "a backend is available again");
    }
    lane.changed.notify_waiters();
    if let Some(observer) = &lane.observer {
        observer.connected(lane);
    }
    let mut pump = Pump {
        main: Reader::new(link.main),
        side: link.side.map(Reader::new),
        watchdog: Watchdog::new(lane.worker.config().backend_timeout),
        stopwatch: Stopwatch::default(),
    };
    let end = poll_fn(|context| pump.poll(context, lane)).await;
    // A write that arrived later could land on a group that no longer owns its key. A blocked command is closed
    // in the usual way, which unlike a reset is repeated until the server hears of it and stops popping.
    if !lane.is_idle() && !lane.blocking.get() {
        pump.main.stream.discard_unsent_on_close();
    }
    connections.sub(count);
    lane.server_id.set(None);
    lane.losses.update(|losses| losses + 1);
    if let Some(observer) = lane.observer.as_ref().filter(|_| !lane.abandoned.get()) {
        observer.missed();
    }
    end
}

struct Pump {
    main: Reader,
    side: Option<Reader>,
    watchdog: Watchdog,
    stopwatch: Stopwatch,
}

impl Pump {
    fn poll(&mut self, context: &mut Context<'_>, lane: &Rc<Lane>) -> Poll<End> {
        lane.worker.tally.tick();
        // Reading comes first: if the server has closed an idle connection, nothing is sent into it and
        // nothing is left in doubt.
        let mut progressed = self.main.read(context, lane, |reply| answer(lane, reply));
        if let (Ok(_), Some(side)) = (&progressed, &mut self.side) {
            let heard =
                side.read(context, lane, |message| notice(lane, message).then_some(()).ok_or_else(unasked));
            progressed = heard.and(progressed);
        }
        let outcome = progressed.and_then(|progressed| {
            if let Poll::Ready(end) = poll_interruption(lane) {
                return Err(end);
            }
            self.watchdog.progressed |= progressed;
            self.watchdog.poll(context, lane)?;
            self.stopwatch.update(lane);
            self.write(context, lane)
        });
        if let Err(end) = outcome {
            return Poll::Ready(end);
        }
        lane.used.set(true);
        if lane.crowded.get() && lane.has_room() {
            lane.crowded.set(false);
            lane.changed.notify_waiters();
        }
        let waker = lane.waker.take().unwrap_or_else(|| context.waker().clone());
        lane.waker.set(Some(waker));
        Poll::Pending
    }

    fn write(&mut self, context: &mut Context<'_>, lane: &Lane) -> Result<(), End> {
        let mut queue = lane.queue.borrow_mut();
        queue.seal(lane.copies.get(), lane.worker.config().backend_timeout.0);
        let mut allowed_bytes = TURN_BYTES;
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
            let Poll::Ready(written) = written.map_err(broken)? else { break };
            allowed_bytes = allowed_bytes.saturating_sub(written);
            self.watchdog.progressed |= queue.mark_written(written);
        }
        match Pin::new(&mut self.main.stream).poll_flush(context) {
            Poll::Ready(Err(error)) => Err(broken(error)),
            _ => Ok(()),
        }
    }
}

#[inline]
fn notice(lane: &Lane, message: &[u8]) -> bool {
    lane.observer.as_ref().is_some_and(|observer| observer.notice(lane, message))
}

#[inline]
fn answer(lane: &Rc<Lane>, reply: &[u8]) -> Result<(), End> {
    if notice(lane, reply) {
        return Ok(());
    }
    if reply[0] == b'-' {
        if is_unfit(lane, reply) {
            return Err(End::Unfit(Fault::from_reply(reply).cause()));
        }
        lane.worker.tally.group_refused(lane.group);
    }
    let answered = lane.queue.borrow_mut().answer(reply);
    match answered {
        Answered::Done => {}
        Answered::Unasked => return Err(unasked()),
        Answered::Unconfirmed { writes, timed_out } => fail_unconfirmed(lane, writes, timed_out),
    }
    Ok(())
}

#[cold]
fn fail_unconfirmed(lane: &Rc<Lane>, writes: Vec<Sink>, timed_out: bool) {
    let fault =
        Fault::in_doubt(lane.describe("the primary ran the write, but too few replicas confirmed it"));
    writes.into_iter().for_each(|sink| lane.fail(sink, &fault));
    if timed_out && !lane.lacks_copies.replace(true) {
        tracing::warn!(cause = lane.describe("too few replicas are in sync"), "refusing writes");
        tokio::task::spawn_local(durability::refuse_writes_until_copied(lane.clone()));
    }
}

/// Whether an error says that this server should not have been asked. A script may say anything.
#[cold]
fn is_unfit(lane: &Lane, error: &[u8]) -> bool {
    match lane.queue.borrow().next_effect() {
        Some(Effect::Read) => {
            lane.replica.is_some() && (error.starts_with(b"-LOADING ") || error.starts_with(b"-MASTERDOWN "))
        }
        Some(Effect::Write) => error.starts_with(b"-READONLY "),
        Some(Effect::ReadScript | Effect::Script) | None => false,
    }
}

fn unasked() -> End {
    End::Broken("the server sent a reply to no request".into())
}

pub(super) fn broken(cause: impl std::fmt::Display) -> End {
    End::Broken(format!("the connection broke ({cause})"))
}

/// Ends a connection that owes a reply and says nothing. It counts ticks rather than reading the clock,
/// so a pause of the proxy itself is not blamed on the server.
struct Watchdog {
    timer: Pin<Box<Sleep>>,
    tick: Duration,
    running: bool,
    progressed: bool,
    silent_ticks: u32,
    idle_ticks: u32,
}

impl Watchdog {
    fn new(timeout: units::Duration) -> Self {
        let tick = timeout.0 / TICKS_PER_TIMEOUT;
        let timer = Box::pin(tokio::time::sleep(tick));
        Self { timer, tick, running: false, progressed: false, silent_ticks: 0, idle_ticks: 0 }
    }

    #[inline]
    fn poll(&mut self, context: &mut Context<'_>, lane: &Lane) -> Result<(), End> {
        if self.running && !self.timer.is_elapsed() {
            return Ok(());
        }
        if self.running {
            self.count_tick(lane)?;
        }
        self.running = !lane.is_idle() || lane.observer.is_some();
        if self.running {
            self.timer.as_mut().reset(Instant::now() + self.tick);
            if self.timer.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    fn count_tick(&mut self, lane: &Lane) -> Result<(), End> {
        let (silent, idle) = (!std::mem::take(&mut self.progressed), lane.is_idle());
        self.silent_ticks = if silent && !idle && !lane.blocking.get() { self.silent_ticks + 1 } else { 0 };
        self.idle_ticks = if silent && idle { self.idle_ticks + 1 } else { 0 };
        // A lane that only listens would never learn that its server is gone.
        if self.idle_ticks >= TICKS_PER_TIMEOUT && lane.observer.is_some() {
            lane.send(&[b"*1\r\n$4\r\nPING\r\n"], 0, Effect::Read, Sink::Nobody);
        }
        if self.silent_ticks >= TICKS_PER_TIMEOUT { Err(End::TimedOut) } else { Ok(()) }
    }
}
