//! The fast path: from a client's bytes to the lanes, with no await and no allocation for a plain request.

use std::rc::Rc;
use std::time::Instant;

use arc_swap::Guard;
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{OwnedRequest, Request, RequestLimits, RequestScanner};
use slotway_topology::stamp::DATABASE as STAMP_DATABASE;

use super::Session;
use crate::backend::{Effect, Lane, Sink};
use crate::buffer::LARGE_BYTES;
use crate::control::FreshReplicas;
use crate::fault::{Fault, flatten};
use crate::placement::{self, Placement};
use crate::routes::Routes;
use crate::{acl, commands, pacer, stamp, transaction};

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
    /// This request has to run alone. It has been consumed.
    Alone(OwnedRequest),
    /// So has the next request, which is of this length and [large](LARGE_BYTES). It has not been consumed.
    Large(usize),
    /// The input is not RESP.
    Invalid(Fault),
}

/// Where a client's unanswered requests went, as far as ordering needs to know.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum InFlight {
    #[default]
    Reads,
    ReplicaReads,
    WritesOn(u16),
    WritesOnSeveral,
}

/// What holds for all the requests in one stretch of input.
struct Batch<'a> {
    routes: &'a Routes,
    /// Set if this client's reads may go to replicas.
    replicas: Option<(Guard<std::sync::Arc<FreshReplicas>>, Instant)>,
}

/// Starts as many of the requests in `input` as it can, and returns how many bytes they took.
pub fn dispatch(session: &mut Session, scanner: &mut RequestScanner, input: &[u8]) -> (usize, Stop) {
    let (worker, client) = (session.worker.clone(), session.client.clone());
    let routes = worker.routes();
    let may_use_replicas =
        (session.readonly || routes.replica_reads) && session.tracking.is_none() && session.watch.is_none();
    let replicas = may_use_replicas.then(|| (worker.shared.replicas.fresh.load(), Instant::now()));
    let batch = Batch { routes: &routes, replicas };
    let limits = RequestLimits { unauthenticated: !session.authenticated, ..RequestLimits::REDIS };
    let pause_bytes = OUTPUT_PAUSE_BYTES.min(client.limit_bytes.get() / 4);
    let restricted = session.is_restricted();
    // SELECT runs alone, so the database is the same for the whole batch.
    let is_near_stamp = session.spec.database == STAMP_DATABASE;
    // The one test that a client pays for if its user may do everything.
    let is_checked = restricted || is_near_stamp || client.login.account().is_limited;
    client.active_at.set(worker.now_seconds());
    worker.tally.tick();
    pacer::note_batch(&client.seen);
    if client.replies.borrow().pending() == 0 {
        session.in_flight = InFlight::Reads;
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
        client.replies.borrow_mut().stamp = worker.tally.begin(resolved.ok().map(|command| command.id));
        if let Ok(command) = resolved {
            client.last_command.set(Some(command));
            if worker.hot_keys.is_due() && !restricted {
                sample_keys(session, command, &request);
            }
        }
        if request.consumed() >= LARGE_BYTES {
            used -= request.consumed();
            break Stop::Large(request.consumed());
        }
        let may_start = || {
            let runs_alone = restricted || (is_near_stamp && stamp::key::may_name(&request));
            !runs_alone && resolved.map_or(true, |command| acl::passes(session, command, &request))
        };
        let started = (!is_checked || may_start())
            && match resolved {
                Ok(command) => start(session, &batch, command, &request),
                Err(Rejection::UnknownCommand) => start_foreign(session, &batch, &request),
                Err(_) => false,
            };
        if !started {
            break Stop::Alone(request.to_owned());
        }
    };
    (used, stop)
}

/// Starts a request behind the client's earlier ones, or returns false if it has to run alone. That path
/// can do everything, so errors and waits are all left to it.
#[inline]
fn start(session: &mut Session, batch: &Batch<'_>, command: &'static Command, request: &Request<'_>) -> bool {
    let effect = Effect::of(command);
    if batch.routes.has_barriers() && is_barred(session, batch.routes, command, request) {
        return false;
    }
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
    session.worker.hot_keys.record(session.spec.database, command.keys(request).count(), keys);
}

#[cold]
fn is_barred(session: &Session, routes: &Routes, command: &Command, request: &Request<'_>) -> bool {
    let slots = placement::slots(routes, session.spec.database, command, request);
    routes.barrier(slots, Effect::of(command).writes()).is_some()
}

#[inline]
fn start_keyed(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &'static Command,
    request: &Request<'_>,
    effect: Effect,
) -> bool {
    if commands::may_block(command, request) || commands::is_collection_scan(command) {
        return false;
    }
    if command.route == Route::Script {
        return start_script(session, batch, command, request, effect);
    }
    match session.place(batch.routes, command, request) {
        Ok(Placement::Group(group)) => {
            let lane = choose_lane(session, batch, command, group);
            forward(session, &lane, request.bytes(), 0, effect)
        }
        Ok(Placement::Spread) if command.route == Route::Split => {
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
    if session.worker.scripts.is_new(command, request) {
        return false;
    }
    let Ok(Placement::Group(group)) = session.place(batch.routes, command, request) else { return false };
    let lane = session.lanes.lane(group);
    // A client's own lane has no guard, so nothing may follow a confined script until all of it is answered.
    if lane.is_observed() && session.client.login.account().is_limited {
        return false;
    }
    reserve(session, &lane, effect)
        .map(|sink| session.send_script(&lane, request.bytes(), effect, sink, Sink::Nobody))
        .is_some()
}

/// Sends a request whose reply goes straight to the client, unless it has to wait.
#[inline]
fn forward(session: &mut Session, lane: &Lane, bytes: &[u8], skipped: u32, effect: Effect) -> bool {
    let Some(sink) = reserve(session, lane, effect) else { return false };
    session.send(lane, bytes, skipped, effect, sink);
    true
}

/// Takes the next place in the client's order of replies, unless the request has to wait.
#[inline]
fn reserve(session: &mut Session, lane: &Lane, effect: Effect) -> Option<Sink> {
    if !lane.has_room() || (effect.writes() && !note_write(session, lane.group)) {
        return None;
    }
    let ticket = session.client.replies.borrow_mut().reserve();
    Some(Sink::Client(session.client.clone(), ticket))
}

/// Returns false if the write could overtake the client's reads on a replica.
#[inline]
fn note_write(session: &mut Session, group: u16) -> bool {
    session.in_flight = match session.in_flight {
        InFlight::ReplicaReads => return false,
        InFlight::Reads => InFlight::WritesOn(group),
        InFlight::WritesOn(earlier) if earlier == group => InFlight::WritesOn(group),
        InFlight::WritesOn(_) | InFlight::WritesOnSeveral => InFlight::WritesOnSeveral,
    };
    true
}

#[inline]
fn choose_lane(session: &mut Session, batch: &Batch<'_>, command: &Command, group: u16) -> Rc<Lane> {
    batch
        .replicas
        .as_ref()
        .and_then(|_| replica_lane(session, batch, command, group))
        .unwrap_or_else(|| session.lanes.lane(group))
}

fn replica_lane(session: &mut Session, batch: &Batch<'_>, command: &Command, group: u16) -> Option<Rc<Lane>> {
    use CommandId::{ObjectFreq, ObjectIdletime, Touch};
    // Scripts and access times belong to one server.
    let any_copy_answers = command.flags.contains(Flags::READONLY)
        && command.route != Route::Script
        && !matches!(command.id, Touch | ObjectFreq | ObjectIdletime);
    let settings = batch.routes.group(group)?;
    let only_reads = matches!(session.in_flight, InFlight::Reads | InFlight::ReplicaReads);
    if !any_copy_answers || !only_reads || !(session.readonly || settings.replica_reads) {
        return None;
    }
    let (fresh, now) = batch.replicas.as_ref()?;
    let candidates = fresh.get(&group)?;
    // A client stays with one replica while it can, so that its reads do not go back in time.
    let preferred = (session.client.id / session.worker.shared.mailboxes.len() as u64) as usize;
    let lane = (0..candidates.len())
        .map(|offset| &candidates[(preferred + offset) % candidates.len()])
        .filter(|(address, until)| {
            now < until && settings.replicas.iter().any(|listed| **listed == **address)
        })
        .map(|(address, _)| session.lanes.replica_lane(group, address))
        .find(|lane| !lane.is_down())?;
    session.in_flight = InFlight::ReplicaReads;
    Some(lane)
}

fn start_split(
    session: &mut Session,
    batch: &Batch<'_>,
    command: &Command,
    request: &Request<'_>,
    effect: Effect,
) -> bool {
    let worker = session.worker.clone();
    let mut splitter = worker.splitter.borrow_mut();
    let Ok(merge) = splitter.split(batch.routes, session.spec.database, command, request) else {
        return false;
    };
    if !splitter.parts().all(|(group, _)| session.lanes.lane(group).has_room()) {
        return false;
    }
    if effect.writes() && !splitter.parts().all(|(group, _)| note_write(session, group)) {
        return false;
    }
    // Every place is reserved before any part is sent, since a lane that is down answers at once.
    let first = session.client.replies.borrow_mut().reserve_merged(merge);
    for (index, (group, bytes)) in splitter.parts().enumerate() {
        let lane = choose_lane(session, batch, command, group);
        session.send(&lane, bytes, 0, effect, Sink::Client(session.client.clone(), first.plus(index)));
    }
    splitter.clear();
    true
}

/// A message often announces a write, so it must not overtake the client's writes on other groups.
fn start_publish(session: &mut Session, batch: &Batch<'_>, request: &Request<'_>) -> bool {
    let Ok(group) = batch.routes.owner(key_slot(request.arg(1))) else { return false };
    let in_flight = session.in_flight;
    if in_flight != InFlight::Reads && in_flight != InFlight::WritesOn(group) {
        return false;
    }
    let lane = session.lanes.lane(group);
    let started = forward(session, &lane, request.bytes(), 0, Effect::Write);
    // Order is kept for each channel, so messages need not wait for each other.
    session.in_flight = in_flight;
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
    let Some(whole) = transaction::as_one_part(session, batch.routes) else { return false };
    let lane = session.lanes.lane(whole.group);
    let started = forward(session, &lane, &whole.bytes, whole.skipped, whole.effect);
    if started {
        transaction::close(session);
    }
    started
}

fn start_foreign(session: &mut Session, batch: &Batch<'_>, request: &Request<'_>) -> bool {
    if session.transaction.is_some() || session.caching.is_some() {
        return false;
    }
    let Some((group, effect)) = commands::route_known_foreign(session, batch.routes, request) else {
        return false;
    };
    let lane = session.lanes.lane(group);
    forward(session, &lane, request.bytes(), 0, effect)
}
