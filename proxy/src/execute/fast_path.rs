//! The fast path: from a client's bytes to the connections, with no await and no allocation for a plain request.

use std::rc::Rc;
use std::time::Instant;

use arc_swap::Guard;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{OwnedRequest, Request, RequestLimits, RequestScanner};
use slotway_topology::stamp::DATABASE as STAMP_DATABASE;

use super::admission::{self, Verdict};
use super::cached::{self, Start};
use super::{exec, script};
use crate::backend::{Connection, ReplyTarget};
use crate::base::buffer::LARGE_BYTES;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, flatten};
use crate::commands::{pubsub, transaction};
use crate::listeners::counting;
use crate::listeners::hot_cache::is_cacheable;
use crate::process::{FreshReplicas, batching};
use crate::routing::placement::{self, Located, Placement, one_slot};
use crate::routing::stamp;
use crate::routing::venues::Venue;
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
    /// The next request may not start before then. It has not been consumed.
    Held(Instant),
    /// The input is not RESP.
    Invalid(Fault),
}

/// What holds for all the requests in one stretch of input.
struct Batch<'a> {
    routes: &'a Routes,
    /// Set if this client's reads may go to replicas.
    replicas: Option<(Guard<std::sync::Arc<FreshReplicas>>, Instant)>,
    uses_cache: bool,
}

/// Starts as many of the requests in `input` as it can, and returns how many bytes they took.
pub fn dispatch(session: &mut Session, scanner: &mut RequestScanner, input: &[u8]) -> (usize, Stop) {
    let (gate, client) = (session.groups.gate.clone(), session.client.clone());
    let (routes, thread) = (gate.routes(), &*client.thread);
    let may_use_replicas =
        (session.readonly || routes.replica_reads) && session.tracking.is_none() && session.watch.is_none();
    let replicas = may_use_replicas.then(|| (thread.process.health.fresh_replicas.load(), Instant::now()));
    let batch = Batch { routes: &routes, replicas, uses_cache: cached::applies(session, &routes) };
    let limits = RequestLimits { unauthenticated: !session.authenticated, ..RequestLimits::REDIS };
    let pause_bytes = OUTPUT_PAUSE_BYTES.min(client.limit_bytes.get() / 4);
    let is_open = gate.is_open();
    let restricted = session.is_restricted();
    // SELECT takes the slow path, so the database is the same for the whole batch.
    let is_near_stamp = session.database() == STAMP_DATABASE;
    // The one test that a client pays for if its user may do everything.
    let is_checked = restricted || is_near_stamp || client.login.account().is_limited;
    let tenant = client.tenant();
    let is_judged = tenant.as_ref().is_some_and(|it| it.limits_requests()) || client.clients.overload.is_on();
    let judged_at = is_judged.then(Instant::now);
    client.active_at.set(thread.now_seconds());
    thread.tally.tick();
    if client.replies.borrow().pending() == 0 {
        session.unanswered = Unanswered::Reads;
    }

    let (mut used, mut requests) = (0, 0);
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
        if let Some(now) = judged_at {
            match admission::judge(&client, tenant.as_deref(), (resolved.ok(), request.consumed()), now) {
                Verdict::Start => {}
                Verdict::Shed if session.transaction.is_none() && !restricted => {
                    requests += 1;
                    client.replies.borrow_mut().start = thread.tally.begin(resolved.ok().map(|it| it.id));
                    client.answer(admission::OVERLOADED);
                    session.finish_command(resolved.ok());
                    continue;
                }
                Verdict::Shed => session.refusal = Some(Box::new(Fault::from_reply(admission::OVERLOADED))),
                Verdict::Refuse(fault) => session.refusal = Some(Box::new(fault)),
                Verdict::WaitUntil(until) => {
                    used -= request.consumed();
                    break Stop::Held(until);
                }
            }
        }
        requests += 1;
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
            let is_unusual =
                restricted || session.refusal.is_some() || (is_near_stamp && stamp::may_name(&request));
            !is_unusual && resolved.map_or(true, |command| acl::passes(session, command, &request))
        };
        let started = (!(is_checked || is_judged) || may_start())
            && (is_open || passes_gate(session, &routes, resolved.ok(), &request))
            && match resolved {
                Ok(command) => start(session, &batch, command, &request),
                Err(Rejection::UnknownCommand) => start_unknown(session, &batch, &request).is_some(),
                Err(_) => false,
            };
        if !started {
            break Stop::SlowPath(request.to_owned());
        }
    };
    batching::note_read(&client.seen, requests);
    let large_bytes = if let Stop::Large(bytes) = stop { bytes } else { 0 };
    tenant.inspect(|tenant| tenant.count_received(used + large_bytes));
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
        start_publish(session, batch, command, request)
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
    let (thread, database, routes) = (&session.client.thread, session.database(), session.routes());
    thread.hot_keys.record(database, command.keys(request).count(), keys, |key, weight| {
        let slot = routes.slot(database, key);
        if !(is_cacheable(command) && session.listeners.hot_cache.holds(database, key)) {
            thread.slot_load.add(slot, weight);
        }
        slot
    });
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
        Ok(Placement::Group(group)) if batch.uses_cache && is_cacheable(command) => {
            start_cached(session, batch, command, request, group)
        }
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

fn start_cached(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    request: &Request<'_>,
    group: u16,
) -> bool {
    let (read, effect) = (cached::read_of(session, command, request, group), Effect::of(command));
    match cached::start(session, &read) {
        Start::Answered => true,
        Start::SlowPath => false,
        Start::Forward(None) => {
            let connection = choose_connection(session, batch, command, group);
            forward(session, &connection, request.bytes(), 0, effect)
        }
        // A replica's reply could be older than the watch.
        Start::Forward(Some(watch)) => {
            let connection = session.groups.connections.to(group);
            let Some(target) = reserve(session, &connection, effect) else { return false };
            let target = session.listeners.hot_cache.keeping(target, watch, &read);
            session.groups.send(&connection, request.bytes(), 0, effect, target);
            true
        }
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
    let Ok(placement @ Placement::Group(group)) = session.groups.place(batch.routes, command, request) else {
        return false;
    };
    let guarded = match session.venue((batch.routes, session.database()), command, request, placement) {
        Venue::Server => None,
        Venue::Guarded(_, bytes, guard) => Some((bytes, guard)),
        Venue::Proxy => return false,
    };
    let connection = session.groups.connections.to(group);
    let Some(target) = reserve(session, &connection, effect) else { return false };
    let (bytes, target) = match &guarded {
        None => (request.bytes(), target),
        Some((bytes, guard)) => {
            (&bytes[..], script::guarded_target(target, &session.client, guard.clone(), request))
        }
    };
    session.groups.send_script(&connection, bytes, effect, target, ReplyTarget::Nobody);
    true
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
    if !connection.has_room()
        || (effect.writes() && (session.groups.sends_aside(effect) || !note_write(session, connection.group)))
    {
        return None;
    }
    session.note_use(connection.group);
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
    let in_turn = (0..candidates.len()).map(|offset| &candidates[(preferred + offset) % candidates.len()]);
    let connection = (in_turn.clone().filter(|it| it.is_near).chain(in_turn.filter(|it| !it.is_near)))
        .filter(|it| *now < it.until && settings.replicas.iter().any(|listed| **listed == *it.address))
        .map(|it| session.groups.connections.to_replica(group, &it.address))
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
    let is_atomic = session.groups.is_atomic(batch.routes);
    if is_atomic && effect.writes() {
        return false;
    }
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
        session.note_use(group);
        // Each group's replicas lag by their own amount, so together they can show half of a transaction.
        let connection = match is_atomic {
            true => session.groups.connections.to(group),
            false => choose_connection(session, batch, command, group),
        };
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
fn start_publish(session: &mut Session, batch: &Batch<'_>, command: &Command, request: &Request<'_>) -> bool {
    let Ok(group) = batch.routes.owner(key_slot(request.arg(1))) else { return false };
    let unanswered = session.unanswered;
    if unanswered != Unanswered::Reads && unanswered != Unanswered::WritesOn(group) {
        return false;
    }
    if !session.listeners.peers.extra_subscribers.are_current() {
        return false;
    }
    let connection = session.groups.connections.to(group);
    let Some(target) = reserve(session, &connection, Effect::Write) else { return false };
    let target = counting(target, pubsub::extra_receivers(session, command, request));
    session.groups.send(&connection, request.bytes(), 0, Effect::Write, target);
    // Order is kept for each channel, so messages need not wait for each other.
    session.unanswered = unanswered;
    true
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
