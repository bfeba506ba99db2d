//! The task behind a connection: it dials, serves, settles what was in flight when the socket ends, and dials again.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use slotway_link::Backoff;
use tokio::time::{Instant, sleep, timeout};

use super::busy;
use super::connection::{Connection, Mode};
use super::handshake::{self, SocketName, Sockets, Unready};
use super::pump::Pump;
use super::queue::{Blame, Loss, Stranded};
use super::state::{End, Event, Interruption};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};

const REDIAL: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(500));
/// How long requests wait for a server that refuses connections and has no replica to take over.
const NO_SUCCESSOR_PATIENCE: Duration = Duration::from_millis(500);
/// And for one that has no connection left, which is enough for pools to give up their idle ones.
const FULL_PATIENCE: Duration = Duration::from_millis(1500);
/// A socket that lasted this long was healthy, and the next may be dialled without a pause.
const STABLE_AFTER: Duration = Duration::from_millis(500);
/// A server that had been silent for this long when its socket ended may have been stuck in one of the requests.
const SUSPICIOUS_SILENCE: Duration = Duration::from_millis(250);
/// How long a server that has closed a socket is given to say whether it limits replies.
const LIMIT_QUESTION_TIMEOUT: Duration = Duration::from_millis(250);

pub async fn drive(connection: Rc<Connection>) {
    let (mut backoff, mut unavailable_since) = (REDIAL, None);
    loop {
        let attempt = dial(&connection, &mut backoff, &mut unavailable_since);
        let (end, silence) = match unless_ended(&connection, attempt).await {
            Ok(sockets) => {
                let opened_at = Instant::now();
                let (end, silence) = serve(&connection, sockets).await;
                if opened_at.elapsed() >= STABLE_AFTER {
                    backoff.reset();
                }
                // Silence counts toward the wait, or each new request would sit out a second timeout.
                unavailable_since =
                    Instant::now().checked_sub(silence).filter(|_| matches!(end, End::TimedOut));
                (end, silence)
            }
            Err(end) => (end, Duration::ZERO),
        };
        let blame = if silence >= SUSPICIOUS_SILENCE { Blame::SlowReads } else { Blame::Nobody };
        match end {
            End::Abandoned => return connection.change_state(Event::Ended),
            End::Interrupted(Interruption::Aborted) => {
                settle(&connection, "the request was cancelled", blame, false)
            }
            End::Interrupted(Interruption::Bypassed) => {
                settle(&connection, "its replica was slow", Blame::Nobody, true)
            }
            End::Interrupted(Interruption::ServerChanged) => {
                settle(&connection, "its primary changed", blame, true);
                (backoff, unavailable_since) = (REDIAL, None);
            }
            End::TimedOut => {
                let timeout = connection.context.thread.config().backend_timeout;
                settle(&connection, &format!("no reply within {timeout}"), Blame::SlowReads, false);
            }
            End::Unfit(cause) => {
                settle(&connection, &cause, Blame::Server, true);
                backoff.wait().await;
            }
            End::Broken(cause) => {
                match Box::pin(reply_limit(&connection)).await {
                    Some(limit) => {
                        let cause = format!("{cause}, perhaps because a reply passed the server's {limit}");
                        settle(&connection, &cause, Blame::AllReads, true);
                    }
                    None => settle(&connection, &cause, blame, true),
                }
                backoff.wait().await;
            }
        }
    }
}

async fn unless_ended<T>(connection: &Connection, work: impl Future<Output = T>) -> Result<T, End> {
    let mut work = pin!(work);
    poll_fn(|context| {
        let outcome = connection.poll_end().map(Err);
        let outcome = if outcome.is_pending() { work.as_mut().poll(context).map(Ok) } else { outcome };
        connection.waker.set(Some(context.waker().clone()));
        outcome
    })
    .await
}

/// A connection that nobody needs has no socket. One that is down keeps dialling, since nothing else would end its
/// outage.
fn is_wanted(connection: &Connection) -> bool {
    let exists = || connection.context.gate.routes().group(connection.group).is_some();
    !connection.is_idle() || ((connection.is_observed() || connection.is_down()) && exists())
}

/// Dials until it succeeds. Requests wait meanwhile, until the connection's patience runs out.
async fn dial(
    connection: &Connection,
    backoff: &mut Backoff,
    unavailable_since: &mut Option<Instant>,
) -> Sockets {
    loop {
        poll_fn(|_| if is_wanted(connection) { Poll::Ready(()) } else { Poll::Pending }).await;
        let (since, waiting) =
            (*unavailable_since.get_or_insert_with(Instant::now), connection.queue.borrow().len());
        // Boxed, so that a connection does not carry a handshake's state for all its life.
        match Box::pin(handshake::connect(connection)).await {
            Ok(sockets) => return sockets,
            Err(Unready::Busy(error)) if connection.replica.is_none() => {
                *unavailable_since = None;
                connection.change_state(Event::Redial);
                connection.context.thread.tally.tick();
                connection.queue.borrow_mut().refuse(&vec![true; waiting], &Fault::new(error));
                connection.note_turn();
                if connection.is_observed() { backoff.wait().await } else { sleep(busy::ASK_INTERVAL).await }
            }
            Err(unready) => {
                if since.elapsed() >= patience(connection, &unready) {
                    give_up(connection, &unready.to_string());
                }
                backoff.wait().await;
            }
        }
    }
}

fn patience(connection: &Connection, unready: &Unready) -> Duration {
    let hold_timeout = connection.context.thread.config().hold_timeout.0;
    match connection.context.gate.routes().group(connection.group) {
        None => Duration::ZERO,
        Some(_) if connection.replica.is_some() => Duration::ZERO,
        Some(group) if group.replicas.is_empty() && unready.is_refused() => {
            hold_timeout.min(NO_SUCCESSOR_PATIENCE)
        }
        Some(_) if matches!(unready, Unready::Full(_)) => hold_timeout.min(FULL_PATIENCE),
        Some(_) => hold_timeout,
    }
}

fn give_up(connection: &Connection, cause: &str) {
    if !connection.is_down() && !connection.is_observed() {
        tracing::warn!(cause = connection.describe(cause), "a backend is unavailable");
    }
    connection.change_state(Event::GaveUp(Fault::unavailable(connection.describe(cause))));
    settle(connection, cause, Blame::Nobody, false);
}

/// Returns why the socket ended, and for how long the server had been silent by then.
async fn serve(connection: &Rc<Connection>, sockets: Sockets) -> (End, Duration) {
    let gauge = &connection.context.thread.process.metrics.backend_connections;
    let count = 1 + i64::from(sockets.side.is_some());
    gauge.add(count);
    if connection.is_down() && !connection.is_observed() {
        tracing::info!(cause = connection.describe("connected"), "a backend is available again");
    }
    let SocketName { id, filter: (filter, value) } = sockets.name.clone();
    connection.change_state(Event::Opened { server_id: id });
    if let Some(observer) = connection.observer.as_ref().filter(|_| connection.is_owned.get()) {
        observer.connected(connection);
    }
    let mut pump = Pump::new(connection, sockets);
    let end = poll_fn(|context| pump.poll(context, connection)).await;
    // A write that arrived later could land on a group that no longer owns its key. A blocked command is closed
    // in the usual way, which unlike a reset is repeated until the server hears of it and stops popping.
    if !connection.is_idle() && !connection.is_blocking() {
        pump.stream().discard_unsent_on_close();
    }
    if connection.queue.borrow().sent().any(Effect::writes) {
        let kill = request!("CLIENT", "KILL", "ID", id.to_string(), filter, value);
        connection.context.lost_sockets.add(connection.group, kill);
    }
    gauge.sub(count);
    connection.change_state(Event::Redial);
    connection.losses.update(|losses| losses + 1);
    if let Some(observer) = connection.observer.as_ref().filter(|_| connection.is_owned.get()) {
        observer.lost(connection);
    }
    (end, if connection.is_blocking() { Duration::ZERO } else { pump.silence(connection) })
}

/// Names the setting by which the server closes a socket for the size of a reply, if it is up, has one, and was sent
/// a read. Any of the reads could then be the cause, and would fail the writes behind it on the next socket too.
async fn reply_limit(connection: &Connection) -> Option<&'static str> {
    connection.queue.borrow().sent().find(|effect| !effect.writes() && !connection.carries_pushes)?;
    let ask = async {
        handshake::connect_aside(connection).await.ok()?.call(&["CONFIG", "GET", "*client*"]).await.ok()
    };
    let settings = timeout(LIMIT_QUESTION_TIMEOUT, ask).await.ok()??;
    let unlimited = [("client-output-buffer-limit", "normal 0 0 "), ("maxmemory-clients", "0")];
    let is_set = |(name, off): &(&str, &str)| {
        settings.field(name).and_then(|value| value.as_str()).is_some_and(|value| !value.starts_with(off))
    };
    unlimited.into_iter().find(is_set).map(|(name, _)| name)
}

/// Settles every request of a socket that is gone. Those that can safely be sent again go to the primary if this was
/// a replica, stay if they `may_stay`, and fail otherwise.
fn settle(connection: &Connection, cause: &str, blame: Blame, may_stay: bool) {
    let Stranded { resendable, lost } = connection.queue.borrow_mut().strand(blame);
    let cause = connection.describe(cause);
    let (not_run, in_doubt) = (Fault::unavailable(&cause), Fault::in_doubt(&cause));
    let suspected =
        Fault::unavailable(format_args!("{cause}. This request may be the cause, so it was not sent again"));
    for (target, loss) in lost {
        let fault = match loss {
            Loss::MayHaveRun => &in_doubt,
            Loss::MayBeTheCause => &suspected,
            Loss::Overtaken => &not_run,
        };
        connection.fail(target, fault);
    }
    match &connection.replica {
        Some(replica) => resendable.drain(|bytes, waiter| replica.fallback.enqueue(&[bytes], waiter)),
        None if may_stay && connection.mode.get() != Mode::Pinned => {
            *connection.queue.borrow_mut() = resendable
        }
        None => resendable.drain(|_, waiter| connection.fail(waiter.target, &not_run)),
    }
    connection.note_turn();
}
