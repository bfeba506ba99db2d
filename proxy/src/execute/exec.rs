//! Runs a queued transaction.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::CommandId;
use slotway_protocol::reply;

use super::parts::{Answer, Part, Segment};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, MULTI, Outcome, Reply, build, checked, flatten, request};
use crate::session::{Pass, Queued, QueuedCommand, Session, Watch};
use crate::{acl, commands};

/// The open transaction as one request, if one group's reply to it can go straight to the client.
pub fn as_one_part(session: &Session, routes: &Routes) -> Option<Part> {
    let transaction =
        session.transaction.as_ref().filter(|transaction| !transaction.failed && session.watch.is_none())?;
    let queued = &transaction.queued;
    // The user's rules may have changed since a command was queued.
    let passes = |queued: &Queued| match queued.command {
        QueuedCommand::Known(command) => acl::passes(session, command, &queued.request.view()),
        _ => false,
    };
    let is_allowed = !session.client.login.account().is_limited || queued.iter().all(passes);
    if !is_allowed || new_scripts(session, queued).next().is_some() {
        return None;
    }
    let mut segment = Segment::plan(session, routes, queued, session.database(), None).ok()?;
    segment.is_verbatim(queued.len()).then(|| segment.parts.remove(0))
}

fn new_scripts<'a>(session: &'a Session, queued: &'a [Queued]) -> impl Iterator<Item = &'a [u8]> {
    queued.iter().filter_map(|queued| match (&queued.command, queued.request.view()) {
        (QueuedCommand::Known(command), request) if session.caches.scripts.is_new(command, &request) => {
            Some(request.arg(1))
        }
        _ => None,
    })
}

pub async fn exec(session: &mut Session) -> Outcome {
    let mut transaction = session.close_transaction().ok_or_else(|| Fault::new("ERR EXEC without MULTI"))?;
    if transaction.failed {
        session.unwatch().await;
        return Err(Fault::new("EXECABORT Transaction discarded because of previous errors."));
    }
    session.in_exec = true;
    let reviewed = transaction.queued.iter_mut().try_for_each(|queued| review(session, queued));
    session.in_exec = false;
    if let Err(fault) = reviewed {
        session.unwatch().await;
        return Err(fault.aborting_transaction());
    }
    for body in new_scripts(session, &transaction.queued) {
        commands::scripts::share(session, body).await;
    }
    session.client.profile.borrow_mut().watched_keys = 0;
    let mut run =
        Run { queued: &transaction.queued, replies: Vec::new(), stopped: None, watch: session.watch.take() };
    session.in_exec = true;
    let outcome = run.all(session).await;
    session.in_exec = false;
    outcome
}

/// Puts its refusal in the place of a command that the user may not run now. A SELECT has no such place, as
/// the commands after it were routed for its database, so it is the error.
fn review(session: &Session, queued: &mut Queued) -> Result<(), Fault> {
    let request = queued.request.view();
    let checked = match &queued.command {
        QueuedCommand::Known(command) => acl::authorize(session, command, &request)
            .map_err(|refusal| acl::recheck(&refusal))
            .and_then(|()| acl::check_sort(session, command, &request)),
        QueuedCommand::Unknown(call) => {
            acl::authorize_unknown(session, call, &request).map_err(|refusal| acl::recheck(&refusal))
        }
        QueuedCommand::Forbidden(_) => Ok(()),
    };
    match (checked, &queued.command) {
        (Err(fault), QueuedCommand::Known(command)) if command.id == CommandId::Select => return Err(fault),
        (Err(fault), _) => queued.command = QueuedCommand::Forbidden(fault),
        (Ok(()), _) => {}
    }
    Ok(())
}

struct Run<'a> {
    queued: &'a [Queued],
    /// For the commands dealt with so far.
    replies: Vec<Reply>,
    /// Once a part has failed, the reply for everything that was to come after it.
    stopped: Option<Reply>,
    watch: Option<Box<Watch>>,
}

impl Run<'_> {
    async fn all(&mut self, session: &mut Session) -> Outcome {
        loop {
            match self.run_segment(session).await {
                Ok(Some((segment, part_replies))) => self.collect(session, &segment, &part_replies).await,
                Ok(None) => return Ok(session.groups.null_array()),
                Err(fault) if self.replies.is_empty() => return Err(fault),
                Err(fault) => self.replies.resize(self.queued.len(), fault.reply()),
            }
            if self.replies.len() < self.queued.len() {
                self.run_next_by_itself(session).await;
            }
            if self.replies.len() == self.queued.len() {
                return fault::array(&self.replies);
            }
        }
    }

    /// Runs the next segment's parts and gives their replies, or `None` if WATCH forbids it.
    async fn run_segment(&mut self, session: &Session) -> Result<Option<(Segment, Vec<Reply>)>, Fault> {
        let (rest, watch) = (&self.queued[self.replies.len()..], self.watch.take());
        let effect = rest.iter().map(Queued::effect).fold(Effect::Read, Effect::and);
        let watched_slot = watch.as_ref().map(|watch| watch.anchor.1);
        let slots =
            |routes: &Routes| rest.iter().flat_map(|it| it.slots(routes)).chain(watched_slot).collect();
        let Some(watch) = watch else {
            let run = async |pass: &Pass<'_>| {
                let segment = Segment::plan(session, &pass.routes, rest, session.database(), None)?;
                if self.replies.is_empty() && (segment.parts.len() > 1 || segment.answers.len() < rest.len())
                {
                    check(pass, rest).await.map_err(|fault| fault.aborting_transaction())?;
                }
                Ok((self.run_parts(pass, &segment.parts).await?, segment))
            };
            let ((replies, stopped), segment) = session.groups.run(effect, slots, run).await?;
            self.stopped = stopped;
            return Ok(Some((segment, replies)));
        };
        let pass = session.groups.enter(effect, slots).await?;
        let segment = Segment::plan(session, &pass.routes, rest, watch.database, Some(watch.group()))?;
        // Wherever the server's guard may have been lost, the answer is the same as for a changed key, which
        // applications already handle by trying again.
        let is_guarded = watch.still_guards(&pass.routes, session.protocol(), session.tracking.is_some());
        if segment.answers.len() < rest.len() || segment.parts.len() > 1 || !is_guarded {
            watch.release().await;
            return Ok(None);
        }
        let Part { bytes, skipped, effect, .. } = &segment.parts[0];
        let reply = checked(watch.exec(pass.in_one_step(), bytes, *skipped, *effect).await?)?;
        Ok((!reply::is_null(&reply)).then(|| (segment, vec![reply])))
    }

    /// Runs the parts one after another, by the position of their last command, so that a command which
    /// announces the others (a push to a queue, say) takes effect after them. Also returns the new [`Self::stopped`].
    async fn run_parts(&self, pass: &Pass<'_>, parts: &[Part]) -> Result<(Vec<Reply>, Option<Reply>), Fault> {
        let mut order: Vec<usize> = (0..parts.len()).collect();
        order.sort_by_key(|&index| parts[index].last);
        let (mut replies, mut stopped) = (vec![Vec::new(); parts.len()], self.stopped.clone());
        for (turn, index) in order.into_iter().enumerate() {
            if let Some(stopped) = &stopped {
                replies[index] = stopped.clone();
                continue;
            }
            let Part { group, bytes, skipped, effect, .. } = &parts[index];
            let outcome = pass.call_on(&pass.groups.connections.to(*group), bytes, *skipped, *effect).await;
            replies[index] = match outcome.and_then(checked) {
                Ok(reply) => reply,
                Err(fault) if self.replies.is_empty() && turn == 0 => return Err(fault),
                // Other parts have run, so the client needs to know command by command.
                Err(fault) => {
                    let cause = format!(
                        "ERR not run, because another part of the transaction failed: {}",
                        fault.cause()
                    );
                    stopped = Some(Fault::new(cause).reply());
                    fault.reply()
                }
            };
        }
        Ok((replies, stopped))
    }

    /// Takes each command's reply from its part's, and runs the commands that were left for afterwards.
    async fn collect(&mut self, session: &mut Session, segment: &Segment, part_replies: &[Reply]) {
        let elements: Vec<_> =
            part_replies.iter().map(|reply| fault::elements(reply).unwrap_or_default()).collect();
        let unexpected = Fault::unexpected_reply().reply();
        let at = |&(part, position): &(usize, usize)| match elements[part].get(position) {
            Some(element) => *element,
            None if reply::is_error(&part_replies[part]) => &part_replies[part],
            None => &unexpected,
        };
        for answer in &segment.answers {
            match answer {
                Answer::Part(place) => self.replies.push(at(place).to_vec()),
                Answer::Merged(merge, places) => {
                    self.replies.push(build(|out| merge.apply(places.iter().map(at), out)))
                }
                Answer::Afterwards => self.run_next_by_itself(session).await,
            }
        }
    }

    async fn run_next_by_itself(&mut self, session: &mut Session) {
        let next = &self.queued[self.replies.len()];
        let command = match &next.command {
            QueuedCommand::Known(command) => *command,
            QueuedCommand::Forbidden(fault) => return self.replies.push(fault.reply()),
            QueuedCommand::Unknown(_) => unreachable!("an unknown command always belongs to a part"),
        };
        self.replies.push(match &self.stopped {
            Some(stopped) => stopped.clone(),
            None => flatten(Box::pin(commands::execute(session, command, next.request.view())).await),
        });
    }
}

/// Has every group queue, and then discard, one of each command that it will get. That finds what would
/// abort a part (a group that is down or out of memory, a command it lacks) before any part has run.
async fn check(pass: &Pass<'_>, queued: &[Queued]) -> Result<(), Fault> {
    let routes = &pass.routes;
    pass.groups.client.thread.process.metrics.cross_group_commands.with_label_values(&["exec"]).inc();
    let mut samples: BTreeMap<u16, BTreeMap<&[u8], &[u8]>> = BTreeMap::new();
    for queued in queued {
        let request = queued.request.view();
        for slot in queued.slots(routes) {
            let sample = samples
                .entry(routes.owner(slot)?)
                .or_default()
                .entry(request.arg(0))
                .or_insert(request.bytes());
            *sample = std::cmp::min_by_key(*sample, request.bytes(), |bytes| bytes.len());
        }
    }
    let discard = request!("DISCARD");
    let send = async |(group, samples): (u16, BTreeMap<&[u8], &[u8]>)| {
        let pieces: Vec<&[u8]> =
            [MULTI].into_iter().chain(samples.into_values()).chain([discard.as_slice()]).collect();
        pass.in_flight.step(group, false).await?;
        let connection = pass.groups.connections.to(group);
        checked(connection.call_several(&pieces, pieces.len() as u32 - 1, Effect::Read).await?)
    };
    try_join_all(samples.into_iter().map(send)).await.map(drop)
}
