//! The fast path: from a client's bytes to the connections, with no await and no allocation for a plain request.

use std::rc::Rc;
use std::time::Instant;

use arc_swap::Guard;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{OwnedRequest, Request, RequestLimits, RequestScanner};
use slotway_topology::stamp::DATABASE as STAMP_DATABASE;

use super::exec;
use crate::backend::{Connection, ReplyTarget};
use crate::base::buffer::LARGE_BYTES;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, flatten};
use crate::commands::transaction;
use crate::process::{FreshReplicas, batching};
use crate::routing::placement::{self, Located, Placement, one_slot};
use crate::routing::stamp;
use crate::session::{Session, Unanswered};
use crate::{acl, commands};

/// No further request starts while this much output waits for a client, or a quarter of its limit.
const OUTPUT_PAUSE_BYTES: usize = 8 << 20;

/// Why dispatching stopped.
pub enum Stop {
    /// The input holds no further whole request.
    Starved,
    /// Too many replies are pending.
    Window,
    /// Too much output is waiting for the client.
    Output,
    /// This request has to take the slow path. It has been consumed.
    SlowPath(OwnedRequest),
    /// The next request is of this length and [large](LARGE_BYTES), so it has to take the slow path. It has not been
    /// consumed.
    Large(usize),
    /// The input is not RESP.
    Invalid(Fault),
}

/// What holds for all the requests in one stretch of input.
struct Batch<'a> {
    routes: &'a Routes,
    /// Set if this client's reads may go to replicas.
    replicas: Option<(Guard<std::sync::Arc<FreshReplicas>>, Instant)>,
}

/// Starts as many of the requests in `input` as it can, and returns how many bytes they took.
pub fn dispatch(session: &mut Session, scanner: &mut RequestScanner, input: &[u8]) -> (usize, Stop) {
    let (gate, client) = (session.groups.gate.clone(), session.client.clone());
    let (routes, thread) = (gate.routes(), &*client.thread);
    let may_use_replicas =
        (session.readonly || routes.replica_reads) && session.tracking.is_none() && session.watch.is_none();
    let replicas = may_use_replicas.then(|| (thread.process.health.fresh_replicas.load(), Instant::now()));
    let batch = Batch { routes: &routes, replicas };
    let limits = RequestLimits { unauthenticated: !session.authenticated, ..RequestLimits::REDIS };
    let pause_bytes = OUTPUT_PAUSE_BYTES.min(client.limit_bytes.get() / 4);
    let restricted = session.is_restricted();
    // SELECT takes the slow path, so the database is the same for the whole batch.
    let is_near_stamp = session.database() == STAMP_DATABASE;
    // The one test that a client pays for if its user may do everything.
    let is_checked = restricted || is_near_stamp || client.login.account().is_limited;
    client.active_at.set(thread.now_seconds());
    thread.tally.tick();
    batching::note_batch(&client.seen);
    if client.replies.borrow().pending() == 0 {
        session.unanswered = Unanswered::Reads;
    }

    let mut used = 0;
    let stop = loop {
        if used == input.len() || client.is_closed() {
            break Stop::Starved;
        }
        let replies = client.replies.borrow();
        if replies.output.len() >= pause_bytes {
            break Stop::Output;
        }
        if replies.pending() >= client.window.get()
            || (replies.held_bytes() >= pause_bytes && replies.pending() > 0)
        {
            break Stop::Window;
        }
        drop(replies);
        let request = match scanner.scan(&input[used..], &limits) {
            Ok(Some(request)) => request,
            Ok(None) => break Stop::Starved,
            Err(error) => break Stop::Invalid(Fault::new(format!("ERR {error}"))),
        };
        used += request.consumed();
        if request.is_empty() {
            continue;
        }
        let resolved = command::resolve(&request);
        client.replies.borrow_mut().start = thread.tally.begin(resolved.ok().map(|command| command.id));
        if let Ok(command) = resolved {
            client.last_command.set(Some(command));
            if thread.hot_keys.is_due() && !restricted {
                sample_keys(session, command, &request);
            }
        }
        if request.consumed() >= LARGE_BYTES {
            used -= request.consumed();
            break Stop::Large(request.consumed());
        }
        let may_start = || {
            let is_unusual = restricted || (is_near_stamp && stamp::may_name(&request));
            !is_unusual && resolved.map_or(true, |command| acl::passes(session, command, &request))
        };
        let started = (!is_checked || may_start())
            && (routes.is_open() || passes_gate(session, &routes, resolved.ok(), &request))
            && match resolved {
                Ok(command) => start(session, &batch, command, &request),
                Err(Rejection::UnknownCommand) => start_unknown(session, &batch, &request).is_some(),
                Err(_) => false,
            };
        if !started {
            break Stop::SlowPath(request.to_owned());
        }
    };
    (used, stop)
}

/// Starts a request behind the client's earlier ones, or returns false if it has to take the slow path. That
/// can do everything, so errors and waits are all left to it.
#[inline]
fn start(session: &mut Session, batch: &Batch<'_>, command: &'static Command, request: &Request<'_>) -> bool {
    let effect = Effect::of(command);
    let started = if session.transaction.is_some() {
        start_in_transaction(session, batch, command, request)
    } else if placement::has_keys(command.route) {
        start_keyed(session, batch, command, request, effect)
    } else if command.route == Route::Publish {
        start_publish(session, batch, request)
    } else {
        commands::answer_at_once(session, command, request)
            .map(|outcome| session.client.answer(&flatten(outcome)))
            .is_some()
    };
    if started {
        session.finish_command(Some(command));
    }
    started
}

#[cold]
fn sample_keys(session: &Session, command: &Command, request: &Request<'_>) {
    let keys = command.keys(request).map(|position| request.arg(position));
    session.client.thread.hot_keys.record(session.database(), command.keys(request).count(), keys);
}

/// Asks the gate, while some slots are barred. The slow path waits there for a request that it does not admit.
#[cold]
fn passes_gate(session: &Session, routes: &Routes, command: Option<&Command>, request: &Request<'_>) -> bool {
    // Only the slow path knows the slots of every unknown command.
    let Some(command) = command else { return false };
    let slots = match &session.transaction {
        Some(open) if command.id == CommandId::Exec => {
            open.queued.iter().flat_map(|it| it.slots(routes)).collect()
        }
        _ => placement::slots(routes, session.database(), command, request).collect(),
    };
    session.groups.gate.admits(&slots, Effect::of(command).writes())
}

#[inline]
fn start_keyed(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &'static Command,
    request: &Request<'_>,
    effect: Effect,
) -> bool {
    if placement::may_block(command, request) || commands::is_collection_scan(command) {
        return false;
    }
    if command.route == Route::Script {
        return start_script(session, batch, command, request, effect);
    }
    match session.groups.place(batch.routes, command, request) {
        Ok(Placement::Group(group)) => {
            let connection = choose_connection(session, batch, command, group);
            forward(session, &connection, request.bytes(), 0, effect)
        }
        Ok(Placement::CrossGroup) if command.route == Route::Split => {
            start_split(session, batch, command, request, effect)
        }
        _ => false,
    }
}

fn start_script(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    request: &Request<'_>,
    effect: Effect,
) -> bool {
    if session.caches.scripts.is_new(command, request) {
        return false;
    }
    let Ok(Placement::Group(group)) = session.groups.place(batch.routes, command, request) else {
        return false;
    };
    let connection = session.groups.connections.to(group);
    // A client's own connection has no echo after a script, so nothing may follow a confined one until it is answered.
    if connection.is_observed() && session.client.login.account().is_limited {
        return false;
    }
    reserve(session, &connection, effect)
        .map(|target| {
            session.groups.send_script(&connection, request.bytes(), effect, target, ReplyTarget::Nobody)
        })
        .is_some()
}

/// Sends a request whose reply goes straight to the client, unless it has to wait.
#[inline]
fn forward(
    session: &mut Session,
    connection: &Connection,
    bytes: &[u8],
    skipped: u32,
    effect: Effect,
) -> bool {
    let Some(target) = reserve(session, connection, effect) else { return false };
    session.groups.send(connection, bytes, skipped, effect, target);
    true
}

/// Takes the next place in the client's order of replies, unless the request has to wait.
#[inline(always)]
fn reserve(session: &mut Session, connection: &Connection, effect: Effect) -> Option<ReplyTarget> {
    if !connection.has_room() || (effect.writes() && !note_write(session, connection.group)) {
        return None;
    }
    let ticket = session.client.replies.borrow_mut().reserve();
    Some(ReplyTarget::Recipient(session.client.clone(), ticket))
}

/// Returns false if the write could overtake the client's reads on a replica.
#[inline]
fn note_write(session: &mut Session, group: u16) -> bool {
    session.unanswered = match session.unanswered {
        Unanswered::ReplicaReads => return false,
        Unanswered::Reads => Unanswered::WritesOn(group),
        Unanswered::WritesOn(earlier) if earlier == group => Unanswered::WritesOn(group),
        Unanswered::WritesOn(_) | Unanswered::WritesOnSeveral => Unanswered::WritesOnSeveral,
    };
    true
}

#[inline]
fn choose_connection(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    group: u16,
) -> Rc<Connection> {
    batch
        .replicas
        .as_ref()
        .and_then(|_| replica_connection(session, batch, command, group))
        .unwrap_or_else(|| session.groups.connections.to(group))
}

fn replica_connection(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    group: u16,
) -> Option<Rc<Connection>> {
    use CommandId::{ObjectFreq, ObjectIdletime, Touch};
    // Scripts and access times belong to one server.
    let any_copy_answers = command.flags.contains(Flags::READONLY)
        && command.route != Route::Script
        && !matches!(command.id, Touch | ObjectFreq | ObjectIdletime);
    let settings = batch.routes.group(group)?;
    let only_reads = matches!(session.unanswered, Unanswered::Reads | Unanswered::ReplicaReads);
    if !any_copy_answers || !only_reads || !(session.readonly || settings.replica_reads) {
        return None;
    }
    let (fresh, now) = batch.replicas.as_ref()?;
    let candidates = fresh.get(&group)?;
    // A client stays with one replica while it can, so that its reads do not go back in time.
    let preferred = (session.client.id / session.clients().all().len() as u64) as usize;
    let connection = (0..candidates.len())
        .map(|offset| &candidates[(preferred + offset) % candidates.len()])
        .filter(|(address, until)| {
            now < until && settings.replicas.iter().any(|listed| **listed == **address)
        })
        .map(|(address, _)| session.groups.connections.to_replica(group, address))
        .find(|connection| !connection.is_down())?;
    session.unanswered = Unanswered::ReplicaReads;
    Some(connection)
}

fn start_split(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    request: &Request<'_>,
    effect: Effect,
) -> bool {
    let caches = session.caches.clone();
    let mut splitter = caches.splitter.borrow_mut();
    let Ok(merge) = splitter.split(batch.routes, session.database(), command, request) else {
        return false;
    };
    if !splitter.parts().all(|(group, _)| session.groups.connections.to(group).has_room()) {
        return false;
    }
    if effect.writes() && !splitter.parts().all(|(group, _)| note_write(session, group)) {
        return false;
    }
    // Every place is reserved before any part is sent, since a connection that is down answers at once.
    let first = session.client.replies.borrow_mut().reserve_merged(merge);
    for (index, (group, bytes)) in splitter.parts().enumerate() {
        let connection = choose_connection(session, batch, command, group);
        session.groups.send(
            &connection,
            bytes,
            0,
            effect,
            ReplyTarget::Recipient(session.client.clone(), first.plus(index)),
        );
    }
    splitter.clear();
    true
}

/// A message often announces a write, so it must not overtake the client's writes on other groups.
fn start_publish(session: &mut Session, batch: &Batch<'_>, request: &Request<'_>) -> bool {
    let Ok(group) = batch.routes.owner(key_slot(request.arg(1))) else { return false };
    let unanswered = session.unanswered;
    if unanswered != Unanswered::Reads && unanswered != Unanswered::WritesOn(group) {
        return false;
    }
    let connection = session.groups.connections.to(group);
    let started = forward(session, &connection, request.bytes(), 0, Effect::Write);
    // Order is kept for each channel, so messages need not wait for each other.
    session.unanswered = unanswered;
    started
}

fn start_in_transaction(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &'static Command,
    request: &Request<'_>,
) -> bool {
    if command.id != CommandId::Exec {
        return transaction::try_queue(session, command, request)
            .map(|outcome| session.client.answer(&flatten(outcome)))
            .is_some();
    }
    let Some(whole) = exec::as_one_part(session, batch.routes) else { return false };
    let connection = session.groups.connections.to(whole.group);
    let started = forward(session, &connection, &whole.bytes, whole.skipped, whole.effect);
    if started {
        session.close_transaction();
    }
    started
}

/// Starts a command that is not in our table, if that needs no question to a server and it will not block.
fn start_unknown(session: &mut Session, batch: &Batch<'_>, request: &Request<'_>) -> Option<()> {
    let is_plain = session.transaction.is_none() && session.groups.caching.is_none();
    let known =
        session.caches.catalog.get(request.arg(0)).filter(|it| is_plain && !it.blocking && !it.admin)?;
    let (keys, account) = (known.fixed_keys(request)?, session.client.login.account());
    if account.is_limited {
        account.user.check_foreign(known.for_acl(request.arg(0)), keys.clone()).ok()?;
    }
    drop(account);
    let keys = keys.map(|key| Located { key, slot: batch.routes.slot(session.database(), key) });
    let connection = session.groups.connections.to(batch.routes.owner(one_slot(keys).ok()??.slot).ok()?);
    forward(session, &connection, request.bytes(), 0, known.effect).then_some(())
}
