//! Whether a request may start now, for a client whose user has limits or whose thread is overloaded.
//!
//! Only commands with keys are ever refused. The others set a connection's state, on which later requests rely, or are
//! health checks.

use std::time::{Duration, Instant};

use slotway_protocol::command::Command;

use crate::base::fault::Fault;
use crate::client::{Client, Tenant, Wait};
use crate::routing::placement::has_keys;

/// How long a request waits for an overloaded thread to have room.
const FIRST_HOLD: Duration = Duration::from_millis(500);
/// The same for a client that comes straight back, since refusing it takes time from the others.
const LATER_HOLD: Duration = Duration::from_secs(5);

pub(super) const OVERLOADED: &[u8] =
    b"-TRYAGAIN the proxy is overloaded; the command had no effect, and can be sent again\r\n";

pub(super) enum Verdict {
    Start,
    /// It is to be judged again then, or when its client is woken.
    WaitUntil(Instant),
    /// It gets [`OVERLOADED`], which has to cost less than serving it.
    Shed,
    Refuse(Fault),
}

#[inline]
pub(super) fn judge(
    client: &Client,
    tenant: Option<&Tenant>,
    (command, bytes): (Option<&Command>, usize),
    now: Instant,
) -> Verdict {
    let (wait, may_refuse) = (client.wait.take(), command.is_some_and(|it| has_keys(it.route)));
    if may_refuse && client.clients.overload.holds_back(client.serial) {
        let hold = if client.was_shed.get() { LATER_HOLD } else { FIRST_HOLD };
        let until = if let Some(Wait::ForRoom(until)) = wait { until } else { now + hold };
        client.wait.set(Some(Wait::ForRoom(until)));
        if now < until {
            return Verdict::WaitUntil(until);
        }
        client.was_shed.set(true);
        client.thread.process.metrics.shed_requests.inc();
        return Verdict::Shed;
    }
    client.was_shed.update(|was_shed| was_shed && !may_refuse);
    let Some(tenant) = tenant else { return Verdict::Start };
    let turn = if let Some(Wait::ForTurn(turn)) = wait { Some(turn) } else { tenant.reserve(bytes, now) };
    if let Some(turn) = turn.filter(|turn| now < *turn) {
        client.wait.set(Some(Wait::ForTurn(turn)));
        return Verdict::WaitUntil(turn);
    }
    tenant.refuse_memory().filter(|_| may_refuse).map_or(Verdict::Start, Verdict::Refuse)
}
