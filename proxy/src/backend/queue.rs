//! The requests on a lane that have yet to be answered, and what becomes of them when it breaks.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashSet;
use slotway_protocol::command::{Command, Flags, Route};
use slotway_protocol::reply;
use tokio::sync::oneshot;

use super::durability::{Confirmation, Verdict};
use crate::buffer::Buffer;
use crate::client::{Client, Ticket};
use crate::fault::{Fault, Outcome};

/// A read that has outlived this many connections may be what breaks them.
const MAX_RESENDS: u8 = 2;

/// What running a request twice would do, and whether its reply can be trusted to be well-formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing, so it may be sent again.
    Read,
    /// Nothing, but it runs a script or quotes text with line breaks, so it needs a guard.
    ReadScript,
    /// Harm. A server that refuses it has not run it.
    Write,
    /// Harm, and an error may come after part of it ran. It needs a guard.
    Script,
}

impl Effect {
    #[inline]
    pub fn of(command: &Command) -> Self {
        Self::new(!command.flags.contains(Flags::READONLY), command.route == Route::Script)
    }

    #[inline]
    fn new(writes: bool, needs_guard: bool) -> Self {
        match (writes, needs_guard) {
            (false, false) => Self::Read,
            (false, true) => Self::ReadScript,
            (true, false) => Self::Write,
            (true, true) => Self::Script,
        }
    }

    /// The effect of two requests sent as one.
    pub fn and(self, other: Self) -> Self {
        Self::new(self.writes() || other.writes(), self.needs_guard() || other.needs_guard())
    }

    #[inline]
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Script)
    }

    #[inline]
    pub(super) fn needs_guard(self) -> bool {
        matches!(self, Self::ReadScript | Self::Script)
    }
}

/// Who gets a reply.
pub enum Sink {
    Client(Rc<Client>, Ticket),
    Call(oneshot::Sender<Outcome>),
    Nobody,
}

impl Sink {
    #[inline]
    pub(super) fn deliver(self, reply: &[u8]) {
        match self {
            Self::Client(client, ticket) => client.deliver(ticket, reply),
            Self::Call(sender) => drop(sender.send(Ok(reply.to_vec()))),
            Self::Nobody => {}
        }
    }

    pub(super) fn fail(self, fault: &Fault) {
        match self {
            Self::Call(sender) => drop(sender.send(Err(fault.clone()))),
            sink => sink.deliver(&fault.reply()),
        }
    }
}

/// One request, or several that are sent as one and of which only the last can change anything.
pub struct Waiter {
    pub sink: Sink,
    pub effect: Effect,
    length: usize,
    /// How many of the bytes, at the end, are the guard's ECHO.
    guard_bytes: u8,
    /// How many replies come before the one that is wanted.
    skipped: u32,
    resends: u8,
    /// Whether the skipped replies are to AUTHs, after which a script runs.
    logs_in: bool,
}

impl Waiter {
    #[inline]
    pub fn new(sink: Sink, effect: Effect, skipped: u32) -> Self {
        Self { sink, effect, length: 0, guard_bytes: 0, skipped, resends: 0, logs_in: false }
    }

    /// For a script that follows `skipped` requests which confine it to its user's rules.
    pub fn confined(sink: Sink, effect: Effect, skipped: u32) -> Self {
        Self { logs_in: true, ..Self::new(sink, effect, skipped) }
    }

    /// Whether `reply`, after `skipped` others, is the one that is wanted.
    ///
    /// From 7.2 Redis does not answer a failed AUTH at all if earlier replies are still unsent. The script is then
    /// refused, which none of the requests before it can be.
    #[inline]
    fn wants(&self, reply: &[u8], skipped: u32) -> bool {
        skipped == self.skipped || (self.logs_in && reply.starts_with(b"-NOPERM "))
    }
}

#[derive(Default)]
pub struct Queue {
    /// The bytes of every waiter's request. They stay until it is answered, so that it can be sent again.
    requests: Buffer,
    /// How many of them the current connection has taken.
    written: usize,
    waiters: VecDeque<Waiter>,
    /// How many of the first waiter's replies have been skipped, and the first error among them.
    skipped: u32,
    skipped_error: Option<Fault>,
    /// Whether writes have been queued since the last [`Self::seal`].
    new_writes: bool,
    confirmation: Option<Box<Confirmation>>,
    /// Since the last [`Self::take_answered`].
    answered: usize,
}

/// What came of a reply.
pub enum Answered {
    Done,
    /// No request was sent that it could answer.
    Unasked,
    /// These writes ran, but too few replicas are known to have them.
    Unconfirmed {
        writes: Vec<Sink>,
        timed_out: bool,
    },
}

/// The waiters of a connection that is gone.
#[derive(Default)]
pub struct Stranded {
    /// Safe to send on another connection, in this order.
    pub resendable: Queue,
    /// The others, each with whether it may have changed something.
    pub lost: Vec<(Sink, bool)>,
}

impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty() && self.confirmation.is_none()
    }

    /// How many requests await their replies.
    #[inline]
    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    /// How many requests were answered since this was last called.
    #[inline]
    pub fn take_answered(&mut self) -> usize {
        std::mem::take(&mut self.answered)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.requests.len()
    }

    /// Puts a guard's `request` behind the newest waiter's, unless it has one already.
    pub fn guard_last(&mut self, request: &[u8]) {
        if let Some(waiter) = self.waiters.back_mut().filter(|waiter| waiter.guard_bytes == 0) {
            self.requests.extend(request);
            waiter.length += request.len();
            waiter.guard_bytes = request.len() as u8;
        }
    }

    /// Whether an echo follows `reply`, which is the next.
    #[inline]
    pub fn next_is_guarded(&self, reply: &[u8]) -> bool {
        let is_due = |first: &Waiter| first.guard_bytes > 0 && first.wants(reply, self.skipped);
        self.waiters.front().is_some_and(is_due) && self.next_effect().is_some()
    }

    #[inline]
    pub fn push(&mut self, pieces: &[&[u8]], mut waiter: Waiter) {
        waiter.length = 0;
        self.new_writes |= waiter.effect.writes();
        for piece in pieces {
            self.requests.extend(piece);
            waiter.length += piece.len();
        }
        self.waiters.push_back(waiter);
    }

    /// [`Self::push`], without a copy if the queue is empty.
    pub fn push_large(&mut self, request: Buffer, waiter: Waiter) {
        if !self.requests.is_empty() {
            return self.push(&[request.as_slice()], waiter);
        }
        self.new_writes |= waiter.effect.writes();
        self.waiters.push_back(Waiter { length: request.len(), ..waiter });
        self.requests = request;
    }

    /// Puts a WAIT behind the requests that are about to be written, if they include writes that need one.
    #[inline]
    pub fn seal(&mut self, copies: u8, backend_timeout: Duration) {
        if self.confirmation.is_none() && std::mem::take(&mut self.new_writes) && copies > 0 {
            self.confirmation = Some(Box::new(Confirmation::new(
                copies,
                backend_timeout,
                self.waiters.len(),
                self.requests.len(),
            )));
        }
    }

    /// What may be written now: requests, and then perhaps their WAIT.
    #[inline]
    pub fn unwritten(&self) -> [&[u8]; 2] {
        match &self.confirmation {
            None => [&self.requests.as_slice()[self.written..], &[]],
            Some(confirmation) => [
                &self.requests.as_slice()[self.written..confirmation.covered_bytes],
                confirmation.unwritten(),
            ],
        }
    }

    /// Returns whether the bytes belonged to the oldest request. Only that shows that a server is making
    /// progress: the socket of a frozen one goes on taking small requests for a long time.
    #[inline]
    pub fn mark_written(&mut self, count: usize) -> bool {
        let oldest = self.waiters.front().is_some_and(|waiter| self.written < waiter.length);
        let of_requests = count.min(self.unwritten()[0].len());
        self.written += of_requests;
        if let Some(confirmation) = &mut self.confirmation {
            confirmation.mark_written(count - of_requests);
        }
        oldest
    }

    /// The effect of the request that the next reply answers, unless that is a WAIT.
    pub fn next_effect(&self) -> Option<Effect> {
        let confirming = self.confirmation.as_ref().is_some_and(|confirmation| confirmation.covered == 0);
        self.waiters.front().filter(|_| !confirming).map(|waiter| waiter.effect)
    }

    /// Gives `reply` to the oldest waiter.
    #[inline]
    pub fn answer(&mut self, reply: &[u8]) -> Answered {
        if self.confirmation.is_some() && self.next_effect().is_none() {
            return self.answer_confirmation(reply);
        }
        let Some(first) = self.waiters.front() else { return Answered::Unasked };
        if first.skipped > 0 { self.answer_several(reply) } else { self.complete(reply) }
    }

    /// Takes the oldest request if the next reply goes to its client just as it is.
    pub fn take_direct(&mut self) -> Option<(Rc<Client>, Ticket)> {
        let first = self.waiters.front().filter(|first| first.skipped == 0 && first.guard_bytes == 0)?;
        let Sink::Client(client, ticket) = &first.sink else { return None };
        let direct = self.confirmation.is_none().then(|| (client.clone(), *ticket))?;
        self.pop_sent().and(Some(direct))
    }

    #[inline]
    fn pop_sent(&mut self) -> Option<Waiter> {
        let waiter = self.waiters.pop_front_if(|waiter| waiter.length <= self.written)?;
        self.answered += 1;
        self.written -= waiter.length;
        self.requests.consume(waiter.length);
        Some(waiter)
    }

    #[inline]
    fn complete(&mut self, reply: &[u8]) -> Answered {
        let Some(waiter) = self.pop_sent() else { return Answered::Unasked };
        match &mut self.confirmation {
            None => waiter.sink.deliver(reply),
            Some(confirmation) => {
                confirmation.covered -= 1;
                confirmation.covered_bytes -= waiter.length;
                confirmation.withhold(waiter.sink, waiter.effect, reply);
            }
        }
        Answered::Done
    }

    fn answer_several(&mut self, reply: &[u8]) -> Answered {
        if !self.waiters[0].wants(reply, self.skipped) {
            self.skipped += 1;
            if self.skipped_error.is_none() && reply::is_error(reply) {
                self.skipped_error = Some(Fault::from_skipped_reply(reply));
            }
            return Answered::Done;
        }
        self.skipped = 0;
        match self.skipped_error.take() {
            // The client was told QUEUED by the proxy, so EXEC is its only chance to learn the cause.
            Some(cause) if reply.starts_with(b"-EXECABORT") => {
                self.complete(&cause.aborting_transaction().reply())
            }
            Some(cause) if !self.waiters[0].effect.writes() => self.complete(&cause.reply()),
            _ => self.complete(reply),
        }
    }

    fn answer_confirmation(&mut self, reply: &[u8]) -> Answered {
        let verdict =
            self.confirmation.as_mut().map_or(Verdict::Pending, |confirmation| confirmation.answer(reply));
        let Some(confirmation) = self.confirmation.take_if(|_| verdict != Verdict::Pending) else {
            return Answered::Done;
        };
        let writes = confirmation.release(verdict == Verdict::Confirmed);
        if verdict == Verdict::Confirmed {
            Answered::Done
        } else {
            Answered::Unconfirmed { writes, timed_out: verdict == Verdict::TooFewCopies }
        }
    }

    /// Empties the queue after its connection ended. `first_refused` says that the server turned the oldest
    /// request away without running it.
    pub fn strand(&mut self, first_refused: bool) -> Stranded {
        let Self { requests, written, waiters, confirmation, .. } = std::mem::take(self);
        // Newest first: a read sent again could see a later write of its own client, so it fails instead.
        let (mut writers, mut end, mut resend) = (HashSet::new(), requests.len(), Vec::new());
        let mut stranded = Stranded::default();
        for (index, mut waiter) in waiters.into_iter().enumerate().rev() {
            let (sent, bytes) = (
                end - usize::from(waiter.guard_bytes) <= written,
                &requests.as_slice()[end - waiter.length..end],
            );
            end -= waiter.length;
            let client = if let Sink::Client(client, _) = &waiter.sink { Some(client.id) } else { None };
            waiter.resends += u8::from(sent);
            if sent && waiter.effect.writes() && !(first_refused && index == 0) {
                writers.extend(client);
                stranded.lost.push((waiter.sink, true));
            } else if waiter.resends > MAX_RESENDS || client.is_some_and(|id| writers.contains(&id)) {
                stranded.lost.push((waiter.sink, false));
            } else {
                resend.push((bytes, waiter));
            }
        }
        stranded.lost.reverse();
        stranded.lost.extend(
            confirmation
                .into_iter()
                .flat_map(|confirmation| confirmation.release(false))
                .map(|sink| (sink, true)),
        );
        for (bytes, waiter) in resend.into_iter().rev() {
            stranded.resendable.push(&[bytes], waiter);
        }
        stranded
    }

    /// Hands each request over, oldest first.
    pub fn drain(self, mut take: impl FnMut(&[u8], Waiter)) {
        let mut rest = self.requests.as_slice();
        for waiter in self.waiters {
            let (bytes, after) = rest.split_at(waiter.length);
            rest = after;
            take(bytes, waiter);
        }
    }

    pub fn shrink(&mut self) {
        self.requests.shrink();
        self.waiters.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue_of(requests: &[(&str, Effect)], written: usize) -> Queue {
        let mut queue = Queue::default();
        for (bytes, effect) in requests {
            queue.push(&[bytes.as_bytes()], Waiter::new(Sink::Nobody, *effect, 0));
        }
        queue.mark_written(written);
        queue
    }

    #[test]
    fn only_writes_that_were_sent_whole_are_in_doubt() {
        let requests =
            [("w1", Effect::Write), ("r1", Effect::Read), ("w2", Effect::Write), ("w3", Effect::Script)];
        let stranded = queue_of(&requests, 5).strand(false);
        assert_eq!(stranded.resendable.unwritten()[0], b"r1w2w3");
        assert!(matches!(stranded.lost[..], [(_, true)]));
        assert_eq!(queue_of(&requests, 6).strand(true).resendable.unwritten()[0], b"w1r1w3");
    }

    #[test]
    fn a_read_is_not_sent_again_for_ever() {
        let mut queue = queue_of(&[("r", Effect::Read)], 1);
        for _ in 0..MAX_RESENDS {
            queue = queue.strand(false).resendable;
            queue.mark_written(1);
        }
        assert!(matches!(queue.strand(false).lost[..], [(_, false)]));
    }

    #[test]
    fn a_reply_to_nothing_is_not_delivered() {
        assert!(matches!(queue_of(&[], 0).answer(b"+OK\r\n"), Answered::Unasked));
        assert!(matches!(queue_of(&[("unsent", Effect::Read)], 3).answer(b"+OK\r\n"), Answered::Unasked));
    }
}
