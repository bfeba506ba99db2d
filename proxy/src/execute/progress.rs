//! The replies that a running transaction has so far.

use super::parts::{Answer, Segment};
use super::script;
use crate::base::fault::{self, Outcome, Reply, build, flatten};
use crate::listeners::add_receivers;
use crate::session::{Queued, QueuedCommand, Session};

pub struct Progress<'a> {
    queued: &'a [Queued],
    replies: Vec<Reply>,
    /// Once the transaction cannot go on, the reply for everything that was still to come.
    pub stopped: Option<Reply>,
}

impl<'a> Progress<'a> {
    pub fn new(queued: &'a [Queued]) -> Self {
        Self { queued, replies: Vec::with_capacity(queued.len()), stopped: None }
    }

    /// The commands that have no reply yet.
    pub fn rest(&self) -> &'a [Queued] {
        &self.queued[self.replies.len()..]
    }

    pub fn has_begun(&self) -> bool {
        !self.replies.is_empty()
    }

    pub fn push(&mut self, reply: Reply) {
        self.replies.push(reply);
    }

    /// Takes each command's reply from those of the segment's calls, and runs the commands that were left for afterwards.
    pub async fn collect(&mut self, session: &mut Session, segment: &Segment, outcomes: Vec<Outcome>) {
        let mut replies = Vec::from_iter(outcomes.into_iter().map(flatten));
        for answer in &segment.answers {
            let reply = match *answer {
                Answer::Call(position) => std::mem::take(&mut replies[position]),
                Answer::Guarded(position, ref guard) => guard
                    .explain(&replies[position])
                    .unwrap_or_else(|| std::mem::take(&mut replies[position])),
                Answer::Receivers(position, extra) => add_receivers(&replies[position], extra),
                Answer::Merged(ref merge, first) => {
                    build(|out| merge.apply(replies[first..][..merge.parts()].iter().map(Vec::as_slice), out))
                }
                Answer::Afterwards => flatten(self.run_next(session).await),
            };
            self.replies.push(reply);
        }
    }

    /// Runs the next command as if it were outside a transaction.
    pub async fn run_next(&self, session: &mut Session) -> Outcome {
        let next = &self.rest()[0];
        match (&next.command, &self.stopped) {
            (QueuedCommand::Forbidden(fault), _) => Err(fault.clone()),
            (_, Some(stopped)) => Ok(stopped.clone()),
            (QueuedCommand::Known(command), None) => {
                Box::pin(script::run_any(session, command, next.request.view())).await
            }
            (QueuedCommand::Unknown(_), None) => unreachable!("an unknown command always has a group"),
        }
    }

    /// The reply to EXEC.
    pub fn finish(mut self) -> Outcome {
        self.replies.resize(self.queued.len(), self.stopped.unwrap_or_default());
        fault::array(&self.replies)
    }
}
