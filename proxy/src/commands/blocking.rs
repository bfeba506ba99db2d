//! BLPOP and its kin.
//!
//! Each is first tried without blocking. If its keys are in one group it then blocks there, on a borrowed
//! connection, and that server keeps its waiters in order. If they are in several, it waits to be told that one
//! changed and tries again.

use std::time::Duration;

use futures_util::future::try_join_all;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, CommandId, Route};
use slotway_protocol::{OwnedRequest, Request, Value, encode, reply};
use tokio::time::{Instant, sleep};

use super::blocked::{Blocked, interrupted_reply, until};
use super::keyed;
use crate::acl;
use crate::base::arguments::{self, rewrite};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply, build, checked, request};
use crate::client::Unblock;
use crate::cross_group::{self, Attempt};
use crate::listeners::KeyWaiter;
use crate::routing::placement::{Placement, timeout_position};
use crate::session::{Pass, Session};

/// SWAPDB changes keys without a report, so a waiter also looks this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let position = timeout_position(command, &request).expect("the request may block");
    let text = request.arg(position);
    let limit = if command.route == Route::Streams {
        arguments::milliseconds(text).ok()
    } else {
        arguments::seconds(text)
    };
    let Some(limit) = limit else {
        return Err(cross_group::explain_malformed(&session.groups, command, request).await);
    };
    if session.client.is_gone() {
        return Ok(session.groups.null_array());
    }
    let deadline = (!limit.is_zero()).then(|| Instant::now() + limit);
    let pinned = pin_stream_ids(session, command, request).await?;
    let request = pinned.as_ref().map_or(request, OwnedRequest::view);
    let reply = keyed::run(session, command, request).await?;
    if !reply::is_null(&reply) {
        return Ok(reply);
    }
    let wait = Wait { session, command, request, position, deadline };
    let reply = session.client.while_blocked(wait.until_served()).await?;
    if session.client.is_gone() && command.route == Route::Pop {
        give_back(session, command, request, &reply).await;
        return Ok(session.groups.null_array());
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
    let positions: Vec<usize> = command.keys(&request).collect();
    let streams = positions.iter().map(|&at| (request.arg(at), at + positions.len()));
    let unpinned: Vec<_> = streams.filter(|&(_, id)| request.arg(id) == b"$").collect();
    let last_entries = session.groups.run_on_keys(command, request, async |pass| {
        let read = async |(key, _): &(&[u8], usize)| {
            pass.call(pass.owner_of(key)?, &request!("XREVRANGE", key, "+", "-", "COUNT", "1"), Effect::Read)
                .await
        };
        try_join_all(unpinned.iter().map(read)).await
    });
    let mut args: Vec<Vec<u8>> = request.args().map(Vec::from).collect();
    for (entries, &(_, position)) in last_entries.await?.iter().zip(&unpinned) {
        // After an error `$` stays, and XREAD reports the error in its own turn.
        if let Some(mut entries) = reply::elements(entries) {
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
            let turn =
                session.groups.run_on_keys(command, request, async |pass| self.turn(pass, &mut waiter).await);
            if let Some(reply) = turn.await? {
                return Ok(reply);
            }
        }
    }

    /// Waits once, and gives the client's reply unless the wait has to go on.
    async fn turn(&self, pass: &Pass<'_>, waiter: &mut Option<KeyWaiter>) -> Result<Option<Reply>, Fault> {
        let &Self { session, command, request, .. } = self;
        let (client, groups) = (&session.client, &session.groups);
        let timed_out = self.deadline.is_some_and(|deadline| deadline <= Instant::now());
        if let Some(how) = client.interruption().or(timed_out.then_some(Unblock::Timeout)) {
            return interrupted_reply(how, Ok(groups.null_array())).map(Some);
        }
        if client.clients.are_leaving() {
            client.unfinished.set(Some(self.with_time_left().into()));
            return Ok(Some(groups.null_array()));
        }
        acl::authorize(session, command, &request)?;
        let reply = if let Placement::Group(group) = groups.place(&pass.routes, command, &request)? {
            *waiter = None;
            self.block_on(pass, group).await?
        } else {
            let new = || {
                KeyWaiter::new(
                    &session.caches.key_waits,
                    &groups.backends,
                    session.database(),
                    command,
                    request,
                )
            };
            self.look_and_wait(pass, waiter.get_or_insert_with(new)).await?
        };
        Ok(Some(reply).filter(|reply| !reply::is_null(reply)))
    }

    /// Gives null if the wait ended with nothing, for whatever reason.
    async fn block_on(&self, pass: &Pass<'_>, group: u16) -> Outcome {
        let &Self { session, command, request, .. } = self;
        pass.in_flight.block();
        let blocked = Blocked::start(pass.groups, group, &[&self.with_time_left()], Effect::of(command));
        let stop = async {
            tokio::select! {
                _ = session.client.interrupted() => {}
                () = session.client.proxy_leaves() => {}
                () = pass.in_flight.withdrawn(|| !acl::passes(session, command, &request)) => {}
            }
        };
        let finished = blocked.finish(pass.groups, self.deadline, stop).await;
        pass.in_flight.leave();
        match finished {
            (Err(fault), Some(())) if !fault.may_have_run() => Ok(pass.groups.null_array()),
            (Err(fault), _) if fault.may_have_run() => {
                self.survive_failover(&pass.routes, group, fault).await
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
        rewrite(self.request, [(self.position, left.as_bytes())])
    }

    /// A client whose primary was replaced goes on waiting on the new one.
    async fn survive_failover(&self, before: &Routes, group: u16, fault: Fault) -> Outcome {
        // The answer comes when the group has a working primary, old or new.
        let answered = self.session.groups.call(group, &request!("PING"), Effect::Read).await.is_ok();
        if answered && before.primary(group) != self.session.routes().primary(group) {
            Ok(self.session.groups.null_array())
        } else {
            Err(fault)
        }
    }

    /// Gives null, once there is a reason to look again, if nothing was found.
    async fn look_and_wait(&self, pass: &Pass<'_>, waiter: &KeyWaiter) -> Outcome {
        let session = self.session;
        waiter.arm(&pass.routes).await?;
        let reply = cross_group::run(pass, self.command, self.request, Attempt::Later).await?;
        if reply::is_null(&reply) {
            pass.in_flight.leave();
            tokio::select! {
                () = waiter.changed() => {}
                _ = session.client.interrupted() => {}
                () = session.client.proxy_leaves() => {}
                () = session.groups.gate.routes_changed(&pass.routes) => {}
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
