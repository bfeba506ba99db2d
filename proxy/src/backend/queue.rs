//! The requests on a connection that have yet to be answered, and what becomes of them when it breaks.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashSet;
use slotway_protocol::reply;

use super::durability::{Confirmation, Verdict};
use super::target::{Recipient, ReplyTarget, Ticket};
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::{EXEC, Fault};
use crate::metrics::senders::Origin;

/// A request that has outlived this many sockets may be what breaks them.
const MAX_RESENDS: u8 = 2;

/// One request, or several that are sent as one and of which only the last can change anything.
pub struct Waiter {
    pub target: ReplyTarget,
    pub effect: Effect,
    length: usize,
    /// How many of the bytes, at the end, are the ECHO that marks the end of its reply.
    echo_bytes: u8,
    /// How many replies come before the one that is wanted.
    skipped: u32,
    resends: u8,
    /// Whether the skipped replies are to AUTHs, after which a script runs.
    logs_in: bool,
    /// Whether [`Queue::note_overdue`] has had it.
    is_overdue: bool,
}

impl Waiter {
    #[inline]
    pub fn new(target: ReplyTarget, effect: Effect, skipped: u32) -> Self {
        Self {
            target,
            effect,
            length: 0,
            echo_bytes: 0,
            skipped,
            resends: 0,
            logs_in: false,
            is_overdue: false,
        }
    }

    /// For a script that follows `skipped` requests which confine it to its user's rules.
    pub fn confined(target: ReplyTarget, effect: Effect, skipped: u32) -> Self {
        Self { logs_in: true, ..Self::new(target, effect, skipped) }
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
    /// How many of them may be written, and how many the current socket has taken.
    sealed: usize,
    written: usize,
    /// How many waiters [may be slow](Effect::may_be_slow).
    slow_waiters: usize,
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
        writes: Vec<ReplyTarget>,
        timed_out: bool,
    },
}

/// Which of the reads that were sent on a socket may be why it ended. Those are not sent on to do it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Nobody,
    /// The server turned the oldest request away without running it, so even a write may be sent again.
    Server,
    SlowReads,
    AllReads,
}

/// Why a request whose socket is gone cannot be sent on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    MayHaveRun,
    MayBeTheCause,
    /// A read that could now see a later write of its own client.
    Overtaken,
}

/// The waiters of a socket that is gone.
#[derive(Default)]
pub struct Stranded {
    /// Safe to send on another socket, in this order.
    pub resendable: Queue,
    pub lost: Vec<(ReplyTarget, Loss)>,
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

    /// Puts an ECHO `request` behind the newest waiter's, unless it has one already.
    pub fn echo_after_last(&mut self, request: &[u8]) {
        if let Some(waiter) = self.waiters.back_mut().filter(|waiter| waiter.echo_bytes == 0) {
            self.requests.extend(request);
            waiter.length += request.len();
            waiter.echo_bytes = request.len() as u8;
        }
    }

    /// Whether an echo follows `reply`, which is the next.
    #[inline]
    pub fn echo_follows(&self, reply: &[u8]) -> bool {
        let is_due = |first: &Waiter| first.echo_bytes > 0 && first.wants(reply, self.skipped);
        self.waiters.front().is_some_and(is_due) && self.next_effect().is_some()
    }

    #[inline(always)]
    pub fn push(&mut self, pieces: &[&[u8]], mut waiter: Waiter) {
        waiter.length = 0;
        self.count_in(waiter.effect);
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
        self.count_in(waiter.effect);
        self.waiters.push_back(Waiter { length: request.len(), ..waiter });
        self.requests = request;
    }

    /// Puts a read before all that is queued, none of which may be sealed, and lets only that be written.
    pub fn send_first(&mut self, request: &[u8], waiter: Waiter) {
        assert_eq!(self.sealed, 0);
        self.requests = Buffer::from_slice(&[request, self.requests.as_slice()].concat());
        self.waiters.push_front(Waiter { length: request.len(), ..waiter });
        self.sealed = request.len();
    }

    #[inline]
    fn count_in(&mut self, effect: Effect) {
        self.new_writes |= effect.writes();
        self.slow_waiters += usize::from(effect.may_be_slow());
    }

    /// Lets what has been queued be written, with a WAIT behind it if it includes writes that need one. While a WAIT
    /// is unanswered, later requests stay where they are.
    #[inline]
    pub fn seal(&mut self, copies: u8, backend_timeout: impl FnOnce() -> Duration) {
        if self.confirmation.is_some() {
            return;
        }
        self.sealed = self.requests.len();
        if std::mem::take(&mut self.new_writes) && copies > 0 {
            self.confirmation =
                Some(Box::new(Confirmation::new(copies, backend_timeout(), self.waiters.len())));
        }
    }

    /// What may be written now: requests, and then perhaps their WAIT.
    #[inline]
    pub fn unwritten(&self) -> [&[u8]; 2] {
        let wait = self.confirmation.as_ref().map_or(&[][..], |confirmation| confirmation.unwritten());
        [&self.requests.as_slice()[self.written..self.sealed], wait]
    }

    /// Whether any request that is queued [may be slow](Effect::may_be_slow).
    #[inline]
    pub fn has_slow_requests(&self) -> bool {
        self.slow_waiters > 0
    }

    /// The effects of the requests that have been written whole and not answered.
    pub fn sent(&self) -> impl Iterator<Item = Effect> {
        self.with_ranges().take_while(|(range, _)| range.end <= self.written).map(|(_, waiter)| waiter.effect)
    }

    /// Shows `note` each client's request that was sent and that it has not had before, until it returns false.
    pub fn note_overdue(&mut self, mut note: impl FnMut(&[u8], &Origin) -> bool) {
        let mut sent = &self.requests.as_slice()[..self.written];
        for waiter in &mut self.waiters {
            let Some(request) = sent.split_off(..waiter.length) else { return };
            if !std::mem::replace(&mut waiter.is_overdue, true)
                && let Some(origin) = waiter.target.origin()
                && !note(&request[..request.len() - usize::from(waiter.echo_bytes)], &origin)
            {
                return;
            }
        }
    }

    /// Each waiter, with where its request is.
    fn with_ranges(&self) -> impl Iterator<Item = (Range<usize>, &Waiter)> {
        self.waiters.iter().scan(0, |end, waiter| {
            *end += waiter.length;
            Some((*end - waiter.length..*end, waiter))
        })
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
    pub fn take_direct(&mut self) -> Option<(Rc<dyn Recipient>, Ticket)> {
        let first = self.waiters.front().filter(|first| first.skipped == 0 && first.echo_bytes == 0)?;
        let ReplyTarget::Recipient(recipient, ticket) = &first.target else { return None };
        let direct = self.confirmation.is_none().then(|| (recipient.clone(), *ticket))?;
        self.pop_sent().and(Some(direct))
    }

    #[inline(always)]
    fn pop_sent(&mut self) -> Option<Waiter> {
        let waiter = self.waiters.pop_front_if(|waiter| waiter.length <= self.written)?;
        self.answered += 1;
        self.slow_waiters -= usize::from(waiter.effect.may_be_slow());
        (self.sealed, self.written) = (self.sealed - waiter.length, self.written - waiter.length);
        self.requests.consume(waiter.length);
        Some(waiter)
    }

    #[inline]
    fn complete(&mut self, reply: &[u8]) -> Answered {
        let Some(waiter) = self.pop_sent() else { return Answered::Unasked };
        match &mut self.confirmation {
            None => waiter.target.deliver(reply),
            Some(confirmation) => {
                confirmation.covered -= 1;
                confirmation.withhold(waiter.target, waiter.effect, reply);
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

    /// For each waiter, whether it can be told that the server is busy with a script.
    ///
    /// A write that has been sent will still run when the script ends. And a script's own client gets no reply
    /// before the script's, as in Redis.
    pub fn refusable(&self) -> Vec<bool> {
        let scripts =
            self.with_ranges().filter(|(range, it)| range.start < self.sealed && it.effect.needs_echo());
        let scripting: HashSet<_> = scripts.filter_map(|(_, waiter)| waiter.target.recipient_id()).collect();
        let is_refusable = |(range, waiter): (Range<usize>, &Waiter)| {
            (range.start >= self.sealed || waiter.effect <= Effect::SlowRead)
                && waiter.target.is_awaited()
                && waiter.target.recipient_id().is_none_or(|id| !scripting.contains(&id))
        };
        self.with_ranges().map(is_refusable).collect()
    }

    /// Answers the `chosen` waiters with the server's `error`. Those that were not sealed are never sent.
    pub fn refuse(&mut self, chosen: &[bool], error: &Fault) {
        let (requests, waiters) = (std::mem::take(&mut self.requests), std::mem::take(&mut self.waiters));
        let (mut start, mut chosen) = (0, chosen.iter());
        self.slow_waiters = 0;
        for mut waiter in waiters {
            let (bytes, is_sealed) =
                (&requests.as_slice()[start..start + waiter.length], start < self.sealed);
            start += waiter.length;
            let is_chosen = chosen.next() == Some(&true);
            if is_chosen {
                let request = &bytes[..bytes.len() - usize::from(waiter.echo_bytes)];
                let is_transaction = waiter.skipped > 0 && request.ends_with(EXEC);
                let reply = if is_transaction { error.aborting_transaction().reply() } else { error.reply() };
                std::mem::replace(&mut waiter.target, ReplyTarget::Nobody).deliver(&reply);
            }
            if is_sealed || !is_chosen {
                self.push(&[bytes], waiter);
            }
        }
    }

    /// Empties the queue after its socket ended.
    pub fn strand(&mut self, blame: Blame) -> Stranded {
        let Self { requests, written, waiters, confirmation, .. } = std::mem::take(self);
        // Newest first, so that a client's later writes are known when its reads are looked at.
        let (mut writers, mut end, mut resend) = (HashSet::new(), requests.len(), Vec::new());
        let mut stranded = Stranded::default();
        for (index, mut waiter) in waiters.into_iter().enumerate().rev() {
            let (start, client) = (end - waiter.length, waiter.target.recipient_id());
            let is_sent = end - usize::from(waiter.echo_bytes) <= written;
            let is_blamed =
                blame == Blame::AllReads || (blame == Blame::SlowReads && waiter.effect.may_be_slow());
            // A server may close the socket at the first bytes of a request that is too long for it.
            waiter.resends += u8::from(start < written);
            if is_sent && waiter.effect.writes() && !(blame == Blame::Server && index == 0) {
                writers.extend(client);
                stranded.lost.push((waiter.target, Loss::MayHaveRun));
            } else if (is_sent && is_blamed && !matches!(waiter.target, ReplyTarget::Drain(_)))
                || waiter.resends > MAX_RESENDS
            {
                stranded.lost.push((waiter.target, Loss::MayBeTheCause));
            } else if client.is_some_and(|id| writers.contains(&id)) {
                stranded.lost.push((waiter.target, Loss::Overtaken));
            } else {
                resend.push((&requests.as_slice()[start..end], waiter));
            }
            end = start;
        }
        stranded.lost.reverse();
        let unconfirmed = confirmation.into_iter().flat_map(|confirmation| confirmation.release(false));
        stranded.lost.extend(unconfirmed.map(|target| (target, Loss::MayHaveRun)));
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
mod tests;
