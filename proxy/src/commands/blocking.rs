//! BLPOP and its kin.
//!
//! A command that has nobody ahead of it is first tried without blocking. Then it waits in the proxy's
//! [queues](crate::listeners::key_waits), and is given what is taken for it.

use rustix::time::{ClockId, clock_gettime};
use slotway_protocol::command::{Command, CommandId, Route};
use slotway_protocol::{OwnedRequest, Protocol, Request, Value, encode, reply};
use tokio::time::Instant;

use super::blocked::{interrupted_reply, until};
use super::{blocking_streams, keyed};
use crate::acl;
use crate::base::arguments::{self, rewrite};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, build, checked};
use crate::client::Unblock;
use crate::cross_group;
use crate::listeners::key_waits::{Event, Name, Outlook, Place};
use crate::routing::placement::timeout_position;
use crate::routing::without_blocking;
use crate::session::Session;

/// Each awaited key takes a queue and a task, and so far more memory than its name.
const MAX_AWAITED_KEYS: usize = 16 * 1024;

pub(super) async fn run(session: &Session, command: &'static Command, request: Request<'_>) -> Outcome {
    let (client, groups) = (&session.client, &session.groups);
    let since_ns = client.blocked_since_ns.take().unwrap_or_else(monotonic_ns);
    let position = timeout_position(command, &request).expect("the request may block");
    let text = request.arg(position);
    let limit = if command.route == Route::Streams {
        arguments::milliseconds(text).ok()
    } else {
        arguments::seconds(text)
    };
    let Some(limit) = limit else {
        return Err(cross_group::explain_malformed(groups, command, request).await);
    };
    if client.is_gone() {
        return Ok(groups.null_array());
    }
    let deadline = (!limit.is_zero()).then(|| Instant::now() + limit);
    let is_read = command.id == CommandId::Xread;
    let pinned =
        if is_read { Box::pin(blocking_streams::pin_ids(session, command, request)).await? } else { None };
    let request = pinned.as_ref().map_or(request, OwnedRequest::view);
    let wait = Wait { session, command, request, position, deadline, since_ns };

    let (waits, names) = (&session.caches.key_waits, Name::all(session.database(), command, request));
    let outlooks = waits.outlooks(&names);
    let is_behind = outlooks.contains(&Outlook::Awaited);
    let is_promising = names.is_empty() || (!is_behind && outlooks.contains(&Outlook::Unknown));
    let (first_reply, has_tried) = match command.id {
        CommandId::Xread if !is_promising => (None, true),
        CommandId::Xreadgroup if is_behind => {
            (Box::pin(blocking_streams::read_behind(session, command, request, &outlooks)).await?, false)
        }
        _ if is_promising || !without_blocking::is_well_formed(command, request) => {
            (wait.try_once().await?, true)
        }
        _ => groups.place(&session.routes(), command, &request).map(|_| (None, false))?,
    };
    if let Some(reply) = first_reply {
        return Ok(reply);
    }
    if names.len() > MAX_AWAITED_KEYS {
        return Err(Fault::new(format!("ERR a command cannot wait for more than {MAX_AWAITED_KEYS} keys")));
    }
    let place = waits.join(client, (since_ns, client.id), names, (command, request), has_tried);
    // A reader is told only of the changes that follow its joining.
    if is_read && let Some(reply) = wait.try_once().await? {
        return Ok(reply);
    }
    let reply = client.while_blocked(wait.until_served(place)).await?;
    if client.is_gone() && command.route == Route::Pop {
        Box::pin(give_back(session, command, request, &reply)).await;
        return Ok(groups.null_array());
    }
    Ok(reply)
}

/// A clock that the proxy which takes over from this one has too.
fn monotonic_ns() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

struct Wait<'a> {
    session: &'a Session,
    command: &'a Command,
    request: Request<'a>,
    /// Of the timeout.
    position: usize,
    deadline: Option<Instant>,
    since_ns: u64,
}

/// Why a wait ends with nothing.
enum Stop {
    Unblocked(Unblock),
    ProxyLeaves,
    Forbidden,
}

impl Wait<'_> {
    /// Runs the command without blocking, and gives its reply unless that is null.
    async fn try_once(&self) -> Result<Option<Vec<u8>>, Fault> {
        let reply = Box::pin(keyed::run(self.session, self.command, self.request)).await?;
        Ok(Some(reply).filter(|reply| !reply::is_null(reply)))
    }

    async fn until_served(&self, place: Place) -> Outcome {
        let stop = loop {
            // A reason to stop comes first, so that a stream which keeps changing cannot put it off.
            let event = tokio::select! {
                biased;
                stop = self.stop(&place) => break stop,
                event = place.event() => event,
            };
            let found = match event {
                Event::Changed => self.try_once().await?,
                Event::Turn(has_taken) => {
                    let found = self.try_once().await?;
                    if found.is_none() {
                        place.go_on();
                    }
                    let _ = has_taken.send(found.is_some());
                    found
                }
                last => return self.reply_to(last),
            };
            if let Some(reply) = found {
                return Ok(reply);
            }
        };
        let &Self { session, command, request, .. } = self;
        if let Some(last @ (Event::Served(..) | Event::Failed(_) | Event::Gone)) = place.leave().await {
            return self.reply_to(last);
        }
        match stop {
            Stop::Unblocked(how) => return interrupted_reply(how, Ok(session.groups.null_array())),
            Stop::Forbidden => acl::authorize(session, command, &request)?,
            Stop::ProxyLeaves => {
                session.client.unfinished.set(Some(self.with_time_left().into()));
                session.client.blocked_since_ns.set(Some(self.since_ns));
            }
        }
        Ok(session.groups.null_array())
    }

    async fn stop(&self, place: &Place) -> Stop {
        let &Self { session, command, request, .. } = self;
        let timed_out = async {
            until(self.deadline).await;
            place.checked().await;
        };
        tokio::select! {
            biased;
            how = session.client.interrupted() => Stop::Unblocked(how),
            // A change to the users comes with new routes.
            () = session.groups.gate.routes_until(|_| !acl::passes(session, command, &request)) => Stop::Forbidden,
            () = timed_out => Stop::Unblocked(Unblock::Timeout),
            () = session.client.proxy_leaves() => Stop::ProxyLeaves,
        }
    }

    fn reply_to(&self, last: Event) -> Outcome {
        let session = self.session;
        match last {
            Event::Served(reply, group) => {
                session.client.writes.note(group);
                let is_resp3 = session.protocol() == Protocol::Resp3;
                Ok(if is_resp3 { reply } else { build(|out| without_blocking::to_resp2(&reply, out)) })
            }
            Event::Failed(fault) => Err(fault),
            _ => {
                session.client.mark_gone();
                Ok(session.groups.null_array())
            }
        }
    }

    fn with_time_left(&self) -> Vec<u8> {
        let left = match self
            .deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()).as_millis() + 1)
        {
            None => "0".to_owned(),
            Some(left_ms) if self.command.route == Route::Streams => left_ms.to_string(),
            // Half a millisecond more, so that no rounding makes it zero, which would mean for ever.
            Some(left_ms) => format!("{}.{:03}5", left_ms / 1000, left_ms % 1000),
        };
        rewrite(self.request, [(self.position, left.as_bytes())])
    }
}

/// Returns what was popped for a client that left before it could be told.
async fn give_back(session: &Session, command: &Command, request: Request<'_>, popped: &[u8]) {
    let Ok(Value::Array(popped)) = Value::decode(popped) else { return };
    let Some((key, rest)) = popped.split_first().and_then(|(key, rest)| Some((key.as_bytes()?, rest))) else {
        return;
    };
    let mut items = Vec::new();
    flatten_into(rest, &mut items);
    // The last taken goes back first. For a sorted set that also puts each score before its member.
    items.reverse();
    let from_left = command.id == CommandId::Blpop
        || command.keys(&request).last().is_some_and(|at| request.arg_is(at + 1, "left"));
    let start: &[&[u8]] = match command.id {
        CommandId::Bzpopmin | CommandId::Bzpopmax | CommandId::Bzmpop => &[b"ZADD", key, b"NX"],
        _ if from_left => &[b"LPUSH", key],
        _ => &[b"RPUSH", key],
    };
    let undo = build(|out| encode::command(out, &[start, &items].concat()));
    let returned = session.groups.run_on_keys(command, request, async |pass| {
        checked(pass.call(pass.owner_of(key)?, &undo, Effect::Write).await?)
    });
    if let Err(fault) = returned.await {
        tracing::warn!(key = %key.escape_ascii(), cause = fault.cause(), "could not return what was popped for a client that left");
    }
}

fn flatten_into<'a>(values: &'a [Value], items: &mut Vec<&'a [u8]>) {
    for value in values {
        match value.as_array() {
            Some(nested) => flatten_into(nested, items),
            None => items.extend(value.as_bytes()),
        }
    }
}
