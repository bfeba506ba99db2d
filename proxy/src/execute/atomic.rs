//! Runs a transaction across groups with its slots locked, so that it is all or nothing and nobody sees half of it.

use slotway_coordination::commit::Call;
use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::command::{Flags, Route};

use super::parts::{Segment, Way, way};
use super::progress::Progress;
use super::script;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, flatten};
use crate::commands::transaction::runs_on_every_group;
use crate::locks::Work;
use crate::routing::placement;
use crate::session::{
    MAX_RECORDED_BYTES, Needs, Pass, Queued, QueuedCommand, Session, Watch, interrupted, too_large,
};

/// The last segment and its calls' outcomes. The commands that it leaves for afterwards need no lock.
type LastSegment = Option<(Segment, Vec<Outcome>)>;

pub async fn run(session: &mut Session, queued: &[Queued], mut watch: Option<Box<Watch>>) -> Outcome {
    let (groups, is_watched) = (session.groups.clone(), watch.is_some());
    groups.client.thread.process.metrics.cross_group_commands.with_label_values(&["exec"]).inc();
    check_size(session, queued).map_err(|fault| fault.aborting_transaction())?;
    let watched = Vec::from_iter(watch.iter().flat_map(|watch| watch.slots()));
    let slots = |routes: &Routes| slots_of(routes, queued, &watched);
    let effect = queued.iter().map(Queued::effect).fold(Effect::Read, Effect::and);
    let needs_memory = |queued: &Queued| match queued.command {
        QueuedCommand::Known(command) => {
            command.flags.contains(Flags::DENYOOM) || command.route == Route::Script
        }
        _ => queued.effect().writes(),
    };
    let may_grow = |queued: &Queued| {
        let (QueuedCommand::Known(command), request) = (&queued.command, queued.request.view()) else {
            return false;
        };
        script::may_grow(session, queued.database, command, &request)
            || placement::sorts_by_any_keys(&session.routes(), queued.database, command, &request)
    };
    let needs =
        Needs { effect, memory: queued.iter().any(needs_memory), growth: queued.iter().any(may_grow) };
    let mut progress = Progress::new(queued);
    let run = async |pass: &Pass<'_>| {
        // Wherever a server's guard may have been lost, the answer is the same as for a changed key.
        let holds = match watch.take() {
            Some(watch) => watch.still_guards(&pass.routes) && watch.holds().await,
            None => !is_watched,
        };
        if !holds {
            return Ok(None);
        }
        let within = Within::new(session, pass);
        run_steps(within.0, &mut progress).await.map(Some)
    };
    match groups.run_locked(needs, slots, run).await {
        Ok(None) => return Ok(groups.null_array()),
        Ok(Some(Some((segment, outcomes)))) => progress.collect(session, &segment, outcomes).await,
        Ok(Some(None)) => {}
        Err(fault) if !fault.may_have_run() => return Err(fault.aborting_transaction()),
        Err(fault) if !progress.has_begun() => return Err(fault),
        Err(fault) => progress.stopped = Some(fault.reply()),
    }
    progress.finish()
}

/// Makes a session's commands steps of a transaction, for as long as it lives.
struct Within<'a>(&'a mut Session);

impl<'a> Within<'a> {
    fn new(session: &'a mut Session, pass: &Pass<'_>) -> Self {
        session.groups.work = pass.work.clone();
        Self(session)
    }
}

impl Drop for Within<'_> {
    fn drop(&mut self) {
        self.0.groups.work = None;
    }
}

/// Runs the commands as steps of the session's [`Work`]. After an error, what is committed has to be recovered.
pub async fn run_steps(session: &mut Session, progress: &mut Progress<'_>) -> Result<LastSegment, Fault> {
    let work = session.groups.work.clone().expect("the slots are locked");
    let stop = |fault: Fault| match work.commit.may_be_committed() && !fault.may_have_run() {
        true => interrupted(&fault),
        false => fault,
    };
    while !progress.rest().is_empty() {
        let rest = progress.rest();
        let pass = session.groups.enter(Effect::Read, |_| Slots::Only(Vec::new())).await.map_err(stop)?;
        let mut segment = Segment::plan(session, &pass.routes, rest, None).map_err(stop)?;
        let Some((next, later)) = rest[segment.answers.len()..].split_first() else {
            work.rest.take();
            let outcomes = pass.write(std::mem::take(&mut segment.calls)).await?;
            return Ok(Some((segment, outcomes)));
        };
        note_rest(session, &work, &rest[segment.answers.len()..]);
        let outcomes = pass.write(std::mem::take(&mut segment.calls)).await?;
        drop(pass);
        let failure = outcomes.iter().find_map(|outcome| outcome.as_ref().err()).cloned();
        work.may_restart.set(false);
        progress.collect(session, &segment, outcomes).await;
        if work.commit.needs_recovery() {
            return Err(failure.unwrap_or_else(|| interrupted(&Fault::new("a group has failed"))));
        }

        note_rest(session, &work, later);
        match progress.run_next(session).await {
            Err(fault) if work.commit.needs_recovery() || (writes_keys(next) && fault.may_pass()) => {
                return Err(stop(fault));
            }
            outcome => progress.push(flatten(outcome)),
        }
        if work.commit.needs_recovery() {
            return Err(interrupted(&Fault::new("a group has failed")));
        }
    }
    Ok(None)
}

/// Has the next step store those of the `later` commands that a recovery would have to run.
fn note_rest(session: &Session, work: &Work, later: &[Queued]) {
    let call = |queued: &Queued| {
        let request = match (&queued.command, queued.request.view()) {
            (QueuedCommand::Known(command), request) => script::with_source(session, command, request),
            (_, request) => request.bytes().to_vec(),
        };
        Call { database: queued.database, request }
    };
    work.rest.replace(later.iter().filter(|it| writes_keys(it)).map(call).collect());
}

fn writes_keys(queued: &Queued) -> bool {
    match queued.command {
        QueuedCommand::Known(command) if placement::has_keys(command.route) => queued.effect().writes(),
        QueuedCommand::Known(command) => command.flags.contains(Flags::WRITE) && !command.name.contains('|'),
        _ => queued.effect().writes(),
    }
}

fn slots_of(routes: &Routes, queued: &[Queued], watched: &[u16]) -> Slots {
    let mut slots = watched.to_vec();
    for queued in queued {
        match queued.command {
            QueuedCommand::Known(command) if runs_on_every_group(command) => return Slots::All,
            QueuedCommand::Known(command) if command.route == Route::Publish => {}
            _ => slots.extend(queued.slots(routes)),
        }
    }
    Slots::Only(slots)
}

/// Each step stores the commands that remain, so the limit is on their size times the number of steps.
fn check_size(session: &Session, queued: &[Queued]) -> Result<(), Fault> {
    let routes = session.routes();
    let (mut later_bytes, mut stored_bytes) = (0, 0);
    for queued in queued.iter().rev() {
        later_bytes += queued.request.view().bytes().len();
        if matches!(way(session, &routes, queued, None)?, Way::ByItself) {
            stored_bytes += later_bytes;
        }
    }
    if stored_bytes + later_bytes > MAX_RECORDED_BYTES { Err(too_large()) } else { Ok(()) }
}
