//! MULTI and WATCH, and queueing the commands that follow.
//!
//! The proxy queues a transaction itself, and sends it whole once EXEC arrives. Nothing can come between
//! its commands, so it may use a shared connection; only WATCH needs one to itself.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Flags, Route};

use super::unknown;
use crate::acl;
use crate::base::arguments;
use crate::base::config::CrossSlotMode;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, ok};
use crate::routing::placement::{self, Located, Placement, cross_slot_fault, one_slot};
use crate::routing::stamp;
use crate::session::{Queued, QueuedCommand, Session, Transaction, Watch};

pub fn multi(session: &mut Session) -> Outcome {
    if session.transaction.is_some() {
        return Err(Fault::new("ERR MULTI calls can not be nested"));
    }
    let (anchor, database) = (session.watch.as_ref().map(|watch| watch.anchor.clone()), session.database());
    session.transaction = Some(Transaction { database, anchor, ..Transaction::default() });
    session.client.queued.set(Some((0, 0)));
    ok()
}

pub async fn discard(session: &mut Session) -> Outcome {
    session.close_transaction().ok_or_else(|| Fault::new("ERR DISCARD without MULTI"))?;
    session.unwatch().await;
    ok()
}

pub async fn watch(session: &mut Session, request: Request<'_>) -> Outcome {
    if session.transaction.is_some() {
        return Err(Fault::new("ERR WATCH inside MULTI is not allowed"));
    }
    let (groups, database) = (&session.groups, session.database());
    stamp::check(database, request.args().skip(1))?;
    let routes = groups.gate.snapshot();
    let earlier = session.watch.as_ref().map(|watch| Located { key: &watch.anchor.0, slot: watch.anchor.1 });
    let keys = request.args().skip(1).map(|key| Located { key, slot: routes.slot(database, key) });
    let mut keys = earlier.into_iter().chain(keys);
    let first =
        if groups.is_atomic(&routes) { keys.next() } else { one_slot(keys)? }.expect("WATCH has a key");
    let anchor = (first.key.to_vec(), first.slot);
    if let Some(watch) = &mut session.watch {
        watch.add(groups, request).await?;
    } else {
        let mut watch = Watch::new(groups, anchor, session.tracking.is_some());
        watch.add(groups, request).await?;
        session.watch = Some(watch);
    }
    session.client.profile.borrow_mut().watched_keys += request.len() - 1;
    ok()
}

/// Whether a command involves every group in a way that the commands around it can notice.
pub fn runs_on_every_group(command: &Command) -> bool {
    use CommandId::{Info, Monitor, Wait, Waitaof};
    command.route == Route::AllGroups && !matches!(command.id, Info | Monitor | Wait | Waitaof)
}

/// Whether a command is queued inside MULTI rather than run at once.
pub fn is_queued(command: &Command) -> bool {
    use CommandId::{Discard, Exec, Multi, Quit, Reset, Watch};
    !matches!(command.id, Exec | Discard | Multi | Watch | Quit | Reset)
}

/// Queues a command and gives the reply, if that takes no question to a server and ends in no refusal.
pub fn try_queue(session: &mut Session, command: &'static Command, request: &Request<'_>) -> Option<Outcome> {
    let ready = is_queued(command)
        && command.route != Route::Refused
        && session.caches.catalog.name_in_doubt(command).is_none();
    ready.then(|| queue(session, command, request)).filter(Result::is_ok)
}

pub fn queue(session: &mut Session, command: &'static Command, request: &Request<'_>) -> Outcome {
    // CLIENT REPLY would leave a hole in EXEC's reply.
    if command.flags.contains(Flags::NO_MULTI) || command.id == CommandId::ClientReply {
        return Err(Fault::new("ERR Command not allowed inside a transaction"));
    }
    let gate = session.groups.gate.clone();
    let (routes, database) = (gate.routes(), open(session).database);
    let cross_slot = session.groups.cross_slot(&routes);
    stamp::check_request(database, command, request)?;
    let placement = placement::has_keys(command.route)
        .then(|| placement::place(&routes, || cross_slot, database, command, request))
        .transpose()?;
    let is_confined = session.watch.is_some() && cross_slot != CrossSlotMode::Atomic;
    if is_confined && (placement == Some(Placement::Keyless) || runs_on_every_group(command)) {
        return Err(Fault::new(format!(
            "CROSSSLOT '{}' is not confined to the slot of the watched keys. Send it outside the transaction",
            command.name
        )));
    }
    if placement.is_some() {
        let keys = placement::locate(&routes, database, command, request);
        note_keys(session, cross_slot, keys, Effect::of(command))?;
    }
    if command.id == CommandId::Select {
        open(session).database = arguments::database(request.arg(1)).unwrap_or(database);
    }
    push(session, QueuedCommand::Known(command), request)
}

/// Queues a command that is not in our table.
pub async fn queue_unknown(session: &mut Session, request: Request<'_>) -> Outcome {
    let call = unknown::describe(session, request).await?;
    acl::authorize_unknown(session, &call, &request)?;
    let (routes, database) = (session.snapshot(), open(session).database);
    let located = call.locate(&routes, database, &request)?;
    let cross_slot = session.groups.cross_slot(&routes);
    note_keys(session, cross_slot, std::iter::once(located), call.description.effect)?;
    push(session, QueuedCommand::Unknown(call), &request)
}

fn open(session: &mut Session) -> &mut Transaction {
    session.transaction.as_mut().expect("commands are queued only inside MULTI")
}

/// Refuses keys that would take the transaction out of its slot, where it has to stay in one.
fn note_keys<'a>(
    session: &mut Session,
    cross_slot: CrossSlotMode,
    keys: impl Iterator<Item = Located<'a>>,
    effect: Effect,
) -> Result<(), Fault> {
    let watching = session.watch.is_some();
    if cross_slot == CrossSlotMode::Atomic || (!watching && cross_slot == CrossSlotMode::Spread) {
        return Ok(());
    }
    let transaction = open(session);
    transaction.writes |= effect.writes();
    for Located { key, slot } in keys {
        let (_, anchor_slot) = transaction.anchor.get_or_insert_with(|| (key.to_vec(), slot));
        if slot != *anchor_slot && transaction.stray.is_none() {
            transaction.stray = Some(key.to_vec());
        }
    }
    match (&transaction.anchor, &transaction.stray) {
        (Some((anchor, _)), Some(stray)) if !transaction.failed && (watching || transaction.writes) => {
            Err(cross_slot_fault(anchor, stray))
        }
        _ => Ok(()),
    }
}

fn push(session: &mut Session, command: QueuedCommand, request: &Request<'_>) -> Outcome {
    let transaction = open(session);
    if !transaction.failed {
        let queued = Queued { request: Request::to_owned(*request), database: transaction.database, command };
        transaction.bytes += queued.request.allocated_bytes() + size_of::<Queued>();
        transaction.queued.push(queued);
        let account = (transaction.queued.len(), transaction.bytes);
        session.client.queued.set(Some(account));
    }
    Ok(b"+QUEUED\r\n".to_vec())
}
