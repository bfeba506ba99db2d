//! BLPOP and its kin.
//!
//! Each is first tried without blocking. If its keys are in one group it then blocks there, on a borrowed
//! lane, and that server keeps its waiters in order. If they are in several, it waits to be told that one
//! changed and tries again.

use std::time::Duration;

use slotway_protocol::command::{Command, CommandId, Flags, Route, stream_options_end};
use slotway_protocol::{OwnedRequest, Request, Value, encode, reply};
use tokio::time::{Instant, sleep};

use super::blocked::{Blocked, interrupted_reply, until};
use super::{arguments, keyed};
use crate::acl;
use crate::backend::Effect;
use crate::client::{Session, Unblock};
use crate::fault::{Fault, Outcome, build, checked, request};
use crate::leases::Lease;
use crate::placement::{self, Placement};
use crate::routes::Routes;
use crate::spread::{self, Attempt, KeyWaiter};

/// SWAPDB changes keys without a report, so a waiter also looks this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// Whether this request may wait for its keys.
#[inline]
pub fn may_block(command: &Command, request: &Request<'_>) -> bool {
    command.flags.contains(Flags::BLOCKING) && timeout_position(command, request).is_some()
}

fn timeout_position(command: &Command, request: &Request<'_>) -> Option<usize> {
    match command.route {
        Route::Streams => {
            // Without a well-formed STREAMS the server refuses it before it could block.
            let (end, mut at, mut found) = (stream_options_end(request)?, 1, None);
            while at < end {
                found = if request.arg_is(at, "block") { Some(at + 1) } else { found };
                at += if request.arg_is(at, "group") { 3 } else { 1 };
            }
            found
        }
        Route::Pop if matches!(command.id, CommandId::Blmpop | CommandId::Bzmpop) => Some(1),
        Route::Pop | Route::Transfer => Some(request.len() - 1),
        _ => None,
    }
}

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let position = timeout_position(command, &request).expect("the request may block");
    let text = request.arg(position);
    let limit = if command.route == Route::Streams {
        arguments::milliseconds(text).ok()
    } else {
        arguments::seconds(text)
    };
    let Some(limit) = limit else {
        return Err(spread::explain_malformed(session, &session.worker.snapshot(), command, request).await);
    };
    if session.client.is_gone() {
        return Ok(session.null_array());
    }
    let deadline = (!limit.is_zero()).then(|| Instant::now() + limit);
    let pinned = pin_stream_ids(session, command, request).await?;
    let request = pinned.as_ref().map_or(request, OwnedRequest::view);
    let reply = keyed(session, command, request).await?;
    if !reply::is_null(&reply) {
        return Ok(reply);
    }
    let wait = Wait { session, command, request, position, deadline };
    let reply = session.client.while_blocked(wait.until_served()).await?;
    if session.client.is_gone() && command.route == Route::Pop {
        give_back(session, command, request, &reply).await;
        return Ok(session.null_array());
    }
    Ok(reply)
}

/// Replaces XREAD's `$` with the id it stands for now, so that no entry falls between two tries.
async fn pin_stream_ids(
    session: &Session,
    command: &Command,
    request: Request<'_>,
) -> Result<Option<OwnedRequest>, Fault> {
    if command.id != CommandId::Xread {
        return Ok(None);
    }
    let routes = session.lease_keys(command, request).await?;
    let (positions, mut calls): (Vec<usize>, _) = (command.keys(&request).collect(), Vec::new());
    for (key, id) in positions
        .iter()
        .map(|&at| (request.arg(at), at + positions.len()))
        .filter(|&(_, id)| request.arg(id) == b"$")
    {
        let group = routes.owner_of_key(session.spec.database, key)?;
        calls.push((
            id,
            session.call(group, &request!("XREVRANGE", key, "+", "-", "COUNT", "1"), Effect::Read),
        ));
    }
    let mut args: Vec<Vec<u8>> = request.args().map(Vec::from).collect();
    for (position, call) in calls {
        // After an error `$` stays, and XREAD reports the error in its own turn.
        if let Some(mut entries) = reply::elements(&call.await?) {
            let last = entries.next().and_then(|entry| reply::string(reply::elements(entry)?.next()?));
            args[position] = last.unwrap_or(b"0-0").to_vec();
        }
    }
    Ok(Some(OwnedRequest::from_args(&args)))
}

struct Wait<'a> {
    session: &'a Session,
    command: &'a Command,
    request: Request<'a>,
    /// Of the timeout.
    position: usize,
    deadline: Option<Instant>,
}

impl Wait<'_> {
    async fn until_served(&self) -> Outcome {
        let (&Self { session, command, request, .. }, mut waiter) = (self, None);
        loop {
            let routes = session.lease_keys(command, request).await?;
            let timed_out = self.deadline.is_some_and(|deadline| deadline <= Instant::now());
            if let Some(how) = session.client.interruption().or(timed_out.then_some(Unblock::Timeout)) {
                return interrupted_reply(how, Ok(session.null_array()));
            }
            if session.worker.is_leaving() {
                session.client.unfinished.set(Some(self.with_time_left().into()));
                return Ok(session.null_array());
            }
            acl::authorize(session, command, &request)?;
            let reply = match session.place(&routes, command, &request)? {
                Placement::Group(group) => {
                    waiter = None;
                    self.block_on(routes, group).await?
                }
                _ => {
                    self.look_and_wait(
                        routes,
                        waiter.get_or_insert_with(|| KeyWaiter::new(session, command, request)),
                    )
                    .await?
                }
            };
            if !reply::is_null(&reply) {
                return Ok(reply);
            }
        }
    }

    /// Gives null if the wait ended with nothing, for whatever reason.
    async fn block_on(&self, lease: Lease, group: u16) -> Outcome {
        let &Self { session, command, request, .. } = self;
        let blocked = Blocked::start(session, group, &[&self.with_time_left()], Effect::of(command));
        let disturbed = |routes: &Routes| {
            placement::slots(&lease, session.spec.database, command, &request)
                .any(|slot| routes.disturbs(&lease, slot))
                || !acl::passes(session, command, &request)
        };
        let stop = async {
            tokio::select! {
                _ = session.client.interrupted() => {}
                () = session.client.proxy_leaves() => {}
                () = session.worker.routes_until(disturbed) => {}
            }
        };
        match blocked.finish(session, self.deadline, stop).await {
            (Err(fault), Some(())) if !fault.may_have_run() => Ok(session.null_array()),
            (Err(fault), _) if fault.may_have_run() => {
                self.survive_failover(&lease.end(), group, fault).await
            }
            (outcome, _) => outcome,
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
        spread::rewrite(self.request, [(self.position, left.as_bytes())])
    }

    /// A client whose primary was replaced goes on waiting on the new one.
    async fn survive_failover(&self, before: &Routes, group: u16, fault: Fault) -> Outcome {
        let primary = |routes: &Routes| routes.group(group).map(|group| group.primary.clone());
        // The answer comes when the group has a working primary, old or new.
        let answered = self.session.call(group, &request!("PING"), Effect::Read).await.is_ok();
        if answered && primary(before) != primary(&self.session.worker.routes()) {
            Ok(self.session.null_array())
        } else {
            Err(fault)
        }
    }

    /// Gives null, once there is a reason to look again, if nothing was found.
    async fn look_and_wait(&self, lease: Lease, waiter: &KeyWaiter) -> Outcome {
        let session = self.session;
        waiter.arm(&lease).await?;
        let reply = spread::run(session, &lease, self.command, self.request, Attempt::Later).await?;
        let routes = lease.end();
        if reply::is_null(&reply) {
            tokio::select! {
                () = waiter.changed() => {}
                _ = session.client.interrupted() => {}
                () = session.client.proxy_leaves() => {}
                () = session.worker.routes_changed(&routes) => {}
                () = until(self.deadline) => {}
                () = sleep(LOOK_INTERVAL) => {}
            }
        }
        Ok(reply)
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
    let returned = async {
        let routes = session.lease_keys(command, request).await?;
        checked(session.call(routes.owner_of_key(session.spec.database, key)?, &undo, Effect::Write).await?)
    };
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
