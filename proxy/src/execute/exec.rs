//! Runs a queued transaction.

use std::time::Instant;

use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{CommandId, Route};
use slotway_protocol::{Request, reply};

use super::parts::{Segment, Way, crosses_groups, way};
use super::progress::Progress;
use super::{atomic, reports, script, spread};
use crate::acl;
use crate::base::effect::Effect;
use crate::base::fault::{EXEC, Fault, MULTI, Outcome, Reply, checked};
use crate::commands::pubsub::extra_receivers;
use crate::session::{Groups, Part, Queued, QueuedCommand, Session, Watch};

/// A transaction as one request.
pub struct Whole {
    pub group: u16,
    pub bytes: Vec<u8>,
    /// How many replies come before EXEC's.
    pub skipped: u32,
    pub effect: Effect,
}

/// The open transaction as one request, if one group's reply to it can go straight to the client.
pub fn as_one_part(session: &Session, routes: &Routes) -> Option<Whole> {
    let transaction =
        session.transaction.as_ref().filter(|transaction| !transaction.failed && session.watch.is_none())?;
    let queued = &transaction.queued;
    // The user's rules may have changed since a command was queued.
    let passes = |queued: &Queued| match queued.command {
        QueuedCommand::Known(command) => acl::passes(session, command, &queued.request.view()),
        _ => false,
    };
    let is_new_script = |queued: &Queued| matches!(queued.command, QueuedCommand::Known(it) if session.caches.scripts.is_new(it, &queued.request.view()));
    let is_allowed = !session.client.login.account().is_limited || queued.iter().all(passes);
    if !is_allowed || queued.iter().any(is_new_script) {
        return None;
    }
    let (mut only, mut effect, mut length) = (None, Effect::Read, MULTI.len() + EXEC.len());
    for queued in queued {
        let request = queued.request.view();
        let group = match way(session, routes, queued, None).ok()? {
            Way::Group(group) => group,
            Way::Publish(group, command) => {
                let is_known = session.listeners.peers.extra_subscribers.are_current();
                (is_known && extra_receivers(session, command, &request) == 0).then_some(group)?
            }
            _ => return None,
        };
        (*only.get_or_insert(group) == group).then_some(())?;
        (effect, length) = (effect.and(queued.effect()), length + request.bytes().len());
    }
    // A restricted user's script needs requests around it.
    if effect.needs_echo() && session.client.login.account().is_limited {
        return None;
    }
    let (group, mut bytes) = (only?, Vec::with_capacity(length));
    let requests = queued.iter().map(|queued| queued.request.view().bytes());
    [MULTI].into_iter().chain(requests).chain([EXEC]).for_each(|request| bytes.extend_from_slice(request));
    Some(Whole { group, bytes, skipped: queued.len() as u32 + 1, effect })
}

pub async fn exec(session: &mut Session, request: Request<'_>) -> Outcome {
    let began = Instant::now();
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
    script::prepare_all(session, &transaction.queued).await;
    if transaction
        .queued
        .iter()
        .any(|it| matches!(it.command, QueuedCommand::Known(it) if it.route == Route::Publish))
    {
        session.listeners.peers.extra_subscribers.until_current().await;
    }
    session.client.profile.borrow_mut().watched_keys = 0;
    session.in_exec = true;
    let outcome = run(session, &transaction.queued).await;
    session.in_exec = false;
    reports::note_locks(session, request, began, transaction.queued.iter().flat_map(Queued::keys));
    outcome
}

async fn run(session: &mut Session, queued: &[Queued]) -> Outcome {
    let mut watch = session.watch.take();
    let needs_lock = {
        let (routes, watched) = (session.routes(), watch.as_ref().map(|watch| watch.only_group()));
        session.groups.is_atomic(&routes)
            && (watched == Some(None) || crosses_groups(session, &routes, queued, watched.flatten())?)
    };
    // The keys may still come to lie on several groups while it waits at the gate.
    match watch.take_if(|_| !needs_lock) {
        _ if needs_lock => {}
        Some(taken) => match run_watched(session, queued, taken).await? {
            Ok(reply) => return Ok(reply),
            Err(returned) => watch = Some(returned),
        },
        None => {
            if let Some(reply) = spread::run(session, queued).await? {
                return Ok(reply);
            }
        }
    }
    Box::pin(atomic::run(session, queued, watch)).await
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

/// Runs a transaction on the one group that has its watched keys. Gives the watch back if it turns out to need a lock.
async fn run_watched(
    session: &mut Session,
    queued: &[Queued],
    watch: Box<Watch>,
) -> Result<Result<Reply, Box<Watch>>, Fault> {
    track_reads(&session.groups, queued, watch.anchor.1)
        .await
        .map_err(|fault| fault.aborting_transaction())?;
    let effect = queued.iter().map(Queued::effect).fold(Effect::Read, Effect::and);
    let slots =
        |routes: &Routes| queued.iter().flat_map(|it| it.slots(routes)).chain(watch.slots()).collect();
    let pass = session.groups.enter(effect, slots).await?;
    let group = watch.only_group();
    let is_across_groups = group.is_none() || crosses_groups(session, &pass.routes, queued, group)?;
    // Unless `cross_slot` is atomic, only a script can have taken it beyond one slot.
    if is_across_groups && pass.routes.is_atomic() {
        return Ok(Err(watch));
    }
    // Wherever the server's guard may have been lost, the answer is the same as for a changed key, which
    // applications already handle by trying again.
    let is_guarded =
        watch.still_guards(&pass.routes) && watch.suits(session.protocol(), session.tracking.is_some());
    if is_across_groups || !is_guarded {
        drop(pass);
        watch.release().await;
        return Ok(Ok(session.groups.null_array()));
    }
    let segment = Segment::plan(session, &pass.routes, queued, group)?;
    let part =
        Part::new(&pass.groups.client, watch.spec.database, segment.calls.iter().map(|(_, call)| call));
    let reply = watch.exec(pass.in_one_step(), &part).await?;
    drop(pass);
    if reply::is_null(&reply) {
        return Ok(Ok(session.groups.null_array()));
    }
    let mut progress = Progress::new(queued);
    progress.collect(session, &segment, part.replies(&reply)?.into_iter().map(Ok).collect()).await;
    progress.finish().map(Ok)
}

/// A watched transaction runs on a connection that tracks nothing, so a tracking client first names its keys on its own.
async fn track_reads(groups: &Groups, queued: &[Queued], slot: u16) -> Result<(), Fault> {
    let Some(member) = &groups.tracking else { return Ok(()) };
    let requests = Vec::from_iter(queued.iter().map(|queued| queued.request.view().bytes())).concat();
    let Some(request) = member.request_to_track(&requests, groups.caching.is_some()) else { return Ok(()) };
    let pass = groups.enter(Effect::Read, |_| [slot].into_iter().collect()).await?;
    checked(pass.in_one_step().call(pass.routes.owner(slot)?, &request, Effect::Read).await?).map(drop)
}
