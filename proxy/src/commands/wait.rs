//! WAIT and WAITAOF, over the groups that a client has written to.

use std::time::Duration;

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};
use tokio::time::Instant;

use super::blocked::{Blocked, interrupted_reply};
use crate::backend::replication_marker;
use crate::base::arguments::{self, rewrite};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, checked, flatten, integer};
use crate::session::Session;

/// Inside EXEC nothing may block. This is enough for replicas that are up to date to say so.
const EXEC_TIMEOUT: Duration = Duration::from_millis(10);

/// Gives the lowest count of any group, since that is how many copies all the writes have.
pub(super) async fn wait(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let all = session.routes().all_groups()?;
    let written: Vec<u16> =
        all.iter().copied().filter(|&group| session.client.writes.includes(group)).collect();
    // A bad timeout goes to the servers as it is, so that they report errors in their own order.
    let last = request.len() - 1;
    let limit = arguments::milliseconds(request.arg(last))
        .ok()
        .map(|limit| if session.in_exec { EXEC_TIMEOUT } else { limit });
    let limit_ms = limit.map(|limit| limit.as_millis().to_string());
    let waiting = rewrite(request, limit_ms.as_ref().map(|text| (last, text.as_bytes())));
    let deadline = limit.filter(|limit| !limit.is_zero()).map(|limit| Instant::now() + limit);

    let marker = replication_marker();
    let (groups, pieces): (_, &[&[u8]]) =
        if written.is_empty() { (all, &[&waiting]) } else { (written, &[&marker, &waiting]) };
    let waits: Vec<_> = groups
        .into_iter()
        .map(|group| Blocked::start(&session.groups, group, pieces, Effect::Read))
        .collect();
    let (mut outcomes, mut interrupted) = (Vec::new(), None);
    let finish_all = async {
        for wait in waits {
            let (outcome, how) = wait.finish(&session.groups, deadline, session.client.interrupted()).await;
            outcomes.push(outcome);
            interrupted = interrupted.or(how);
        }
    };
    session.client.while_blocked(finish_all).await;
    let counts = lowest_counts(session, command, outcomes);
    match interrupted {
        Some(how) => interrupted_reply(how, counts.or_else(|_| reply_with(command, [0; 2]))),
        None => counts,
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
