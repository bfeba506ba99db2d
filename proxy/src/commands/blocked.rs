//! A request that is blocking on a server, and how to take it back.

use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use crate::backend::{Backends, Borrowed, Effect};
use crate::client::{Session, Unblock};
use crate::fault::{Fault, Outcome, request};

/// CLIENT UNBLOCK can overtake the command that it is meant for, so it is repeated.
const UNBLOCK_INTERVAL: Duration = Duration::from_millis(5);

pub struct Blocked {
    lane: Borrowed,
    reply: Pin<Box<dyn Future<Output = Outcome>>>,
}

impl Blocked {
    /// Sends the `pieces`, of which the last blocks.
    pub fn start(session: &Session, group: u16, pieces: &[&[u8]], effect: Effect) -> Self {
        let lane = session.borrow_lane(group);
        lane.blocking.set(true);
        let reply = Box::pin(session.call_on(&lane, &pieces.concat(), pieces.len() as u32 - 1, effect));
        Self { lane, reply }
    }

    /// Waits for the reply, or until `stop` and then for whatever the server had already decided to answer.
    /// Closing the connection instead could lose an element that was on its way.
    pub async fn finish<T>(
        mut self,
        session: &Session,
        deadline: Option<Instant>,
        stop: impl Future<Output = T>,
    ) -> (Outcome, Option<T>) {
        let overdue = deadline.map(|deadline| deadline + session.worker.config().backend_timeout.0);
        let reason = tokio::select! {
            biased;
            outcome = &mut self.reply => return (outcome, None),
            reason = stop => Some(reason),
            () = until(overdue) => None,
        };
        let others = Backends::shared(&session.worker, session.spec).lane(self.lane.group);
        loop {
            let reachable = match self.lane.server_id().filter(|_| reason.is_some()) {
                Some(id) => {
                    others.call(&request!("CLIENT", "UNBLOCK", id.to_string()), Effect::Read).await.is_ok()
                }
                None => false,
            };
            if !reachable && !self.lane.is_idle() {
                self.lane.abort();
            }
            if let Ok(outcome) = timeout(UNBLOCK_INTERVAL, &mut self.reply).await {
                return (outcome, reason);
            }
        }
    }
}

/// Waits for a deadline, or for ever.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => pending().await,
    }
}

/// The reply to a blocked command that was stopped before it got anything.
pub fn interrupted_reply(how: Unblock, timed_out: Outcome) -> Outcome {
    if how == Unblock::Error {
        Err(Fault::new("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
    } else {
        timed_out
    }
}
