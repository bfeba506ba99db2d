//! WAIT and WAITAOF, over the groups that a client has written to.

use std::future::pending;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{Request, reply};
use tokio::sync::watch;
use tokio::time::Instant;

use super::blocked::{Blocked, interrupted_reply};
use crate::backend::{NotLent, Purpose, replication_marker};
use crate::base::arguments::{self, rewrite};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, checked, flatten, integer};
use crate::client::Unblock;
use crate::session::Session;

/// Inside EXEC nothing may block. This is enough for replicas that are up to date to say so.
const EXEC_TIMEOUT: Duration = Duration::from_millis(10);
/// Of a WAIT that clients share. Each of them may wait for two of these past its own timeout.
const SHARED_TIMEOUT: Duration = Duration::from_millis(50);

/// Gives the lowest count of any group, since that is how many copies all the writes have.
pub(super) async fn wait(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let all = session.routes().all_groups()?;
    let written: Vec<u16> =
        all.iter().copied().filter(|&group| session.client.writes.includes(group)).collect();
    let (has_written, groups) = if written.is_empty() { (false, all) } else { (true, written) };
    let Ok(limit) = arguments::milliseconds(request.arg(request.len() - 1)) else {
        // A server refuses it at once, and so reports errors in its own order.
        return session.groups.call(groups[0], request.bytes(), Effect::Read).await;
    };
    let limit = if session.in_exec { EXEC_TIMEOUT } else { limit };
    let deadline = (!limit.is_zero()).then(|| Instant::now() + limit);
    let wait = Wait { session, request, has_written, deadline, interruption: watch::Sender::new(None) };
    // Only the client's own task is woken for an interruption, and not each group's part of it.
    let pass_on = async {
        wait.interruption.send_replace(Some(session.client.interrupted().await));
        pending().await
    };
    let on_all = async {
        tokio::select! {
            outcomes = join_all(groups.iter().map(|&group| wait.on(group))) => outcomes,
            never = pass_on => never,
        }
    };
    let counts = lowest_counts(session, command, session.client.while_blocked(on_all).await);
    let interruption = *wait.interruption.borrow();
    match interruption {
        Some(how) => interrupted_reply(how, counts.or_else(|_| reply_with(command, [0; 2]))),
        None => counts,
    }
}

struct Wait<'a> {
    session: &'a Session,
    request: Request<'a>,
    has_written: bool,
    deadline: Option<Instant>,
    interruption: watch::Sender<Option<Unblock>>,
}

impl Wait<'_> {
    /// Blocks on a connection of its own if there is one to spare, and shares short WAITs with others until then.
    async fn on(&self, group: u16) -> Outcome {
        let groups = &self.session.groups;
        let connection = loop {
            match groups.backends.borrow(groups.spec, group, Purpose::Wait).await {
                Ok(connection) => break connection,
                Err(NotLent::Outage(fault)) => return Err(fault),
                Err(NotLent::Shortage(_)) => {}
            }
            let counts = groups.backends.shared_wait(group).call(&self.with_timeout(SHARED_TIMEOUT)).await?;
            let is_over =
                self.deadline.is_some_and(|it| it <= Instant::now()) || self.interruption.borrow().is_some();
            if is_over || !self.falls_short(&counts) {
                return Ok(counts);
            }
        };
        let left =
            |deadline: Instant| deadline.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        let (marker, waiting) =
            (replication_marker(), self.with_timeout(self.deadline.map_or(Duration::ZERO, left)));
        let pieces: &[&[u8]] = if self.has_written { &[&marker, &waiting] } else { &[&waiting] };
        let stop = async { drop(self.interruption.subscribe().wait_for(Option::is_some).await) };
        Blocked::start(groups, connection, pieces, Effect::Read).finish(groups, self.deadline, stop).await.0
    }

    fn with_timeout(&self, timeout: Duration) -> Vec<u8> {
        rewrite(self.request, [(self.request.len() - 1, timeout.as_millis().to_string().as_bytes())])
    }

    /// Whether a reply has a count that is lower than the client asked for.
    fn falls_short(&self, counts: &[u8]) -> bool {
        let counts = reply::elements(counts).map_or_else(|| vec![counts], Iterator::collect);
        let wanted = self.request.args().skip(1).map(parse_i64);
        counts
            .into_iter()
            .map(reply::integer)
            .zip(wanted)
            .any(|(count, wanted)| count.is_some() && count < wanted)
    }
}

fn lowest_counts(session: &Session, command: &Command, outcomes: Vec<Outcome>) -> Outcome {
    let mut lowest = [i64::MAX; 2];
    for outcome in outcomes {
        let reply = checked(outcome?)?;
        let counts =
            if command.id == CommandId::Wait { vec![reply.as_slice()] } else { fault::elements(&reply)? };
        for (lowest, count) in lowest.iter_mut().zip(counts) {
            *lowest = reply::integer(count).ok_or_else(Fault::unexpected_reply)?.min(*lowest);
        }
    }
    // The new primary's replicas say nothing about a write that only the old one had.
    reply_with(command, if session.client.writes.take_doubt() { [0; 2] } else { lowest })
}

fn reply_with(command: &Command, counts: [i64; 2]) -> Outcome {
    if command.id == CommandId::Wait {
        integer(counts[0])
    } else {
        fault::array(&counts.map(|count| flatten(integer(count))))
    }
}
