//! A request that has to block on a server, such as WAIT or a module's, and how to take it back.

use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use crate::backend::{Borrowed, Mode};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, request};
use crate::client::Unblock;
use crate::session::Groups;

/// CLIENT UNBLOCK can overtake the command that it is meant for, so it is repeated.
const UNBLOCK_INTERVAL: Duration = Duration::from_millis(5);

pub struct Blocked {
    connection: Borrowed,
    reply: Pin<Box<dyn Future<Output = Outcome>>>,
}

impl Blocked {
    /// Sends the `pieces`, of which the last blocks.
    pub fn start(groups: &Groups, connection: Borrowed, pieces: &[&[u8]], effect: Effect) -> Self {
        connection.mode.set(Mode::Blocking);
        let reply = Box::pin(groups.call_on(&connection, &pieces.concat(), pieces.len() as u32 - 1, effect));
        Self { connection, reply }
    }

    /// Waits for the reply, or until `stop` and then for whatever the server had already decided to answer.
    /// Closing the connection instead could lose an element that was on its way.
    pub async fn finish<T>(
        mut self,
        groups: &Groups,
        deadline: Option<Instant>,
        stop: impl Future<Output = T>,
    ) -> (Outcome, Option<T>) {
        let overdue = deadline.map(|deadline| deadline + groups.client.thread.config().backend_timeout.0);
        let reason = tokio::select! {
            biased;
            outcome = &mut self.reply => return (outcome, None),
            reason = stop => Some(reason),
            () = until(overdue) => None,
        };
        let others = groups.backends.shared(groups.spec).to(self.connection.group);
        loop {
            let reachable = match self.connection.server_id().filter(|_| reason.is_some()) {
                Some(id) => {
                    others.call(&request!("CLIENT", "UNBLOCK", id.to_string()), Effect::Read).await.is_ok()
                }
                None => false,
            };
            if !reachable && !self.connection.is_idle() {
                self.connection.abort();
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
