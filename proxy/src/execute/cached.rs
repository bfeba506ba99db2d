//! Reads that the [hot-key cache](crate::listeners::hot_cache) may answer, on either path.

use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::Request;
use slotway_protocol::command::Command;

use crate::base::fault::Reply;
use crate::listeners::hot_cache::{Lookup, Read, Watch, is_cacheable};
use crate::session::Session;

/// A pipeline stands still during a sync. It does so only if it has had this many hits for each time.
const HITS_PER_WAIT: u8 = 8;

pub(super) enum Start {
    Answered,
    SlowPath,
    Forward(Option<Watch>),
}

/// Whether the cache is on, and this client's reads are plain ones of the primaries.
#[inline]
pub(super) fn applies(session: &Session, routes: &Routes) -> bool {
    session.listeners.hot_cache.is_on()
        && session.groups.is_atomic(routes)
        && session.tracking.is_none()
        && session.watch.is_none()
        && session.subscriptions.is_none()
        && session.monitor.is_none()
}

pub(super) fn read_of<'a>(
    session: &Session,
    command: &'a Command,
    request: &'a Request<'a>,
    group: u16,
) -> Read<'a> {
    Read { command, request, database: session.database(), protocol: session.protocol(), group }
}

pub(super) fn start(session: &mut Session, read: &Read<'_>) -> Start {
    let (cache, client) = (&session.listeners.hot_cache, &session.client);
    match cache.look_up(read, session.synced_groups.contains(&read.group), |reply| client.answer(reply)) {
        Lookup::Hit => {
            session.unspent_hits = session.unspent_hits.saturating_add(1);
            Start::Answered
        }
        Lookup::Miss(watch) => Start::Forward(watch),
        Lookup::NeedsSync if client.replies.borrow().pending() == 0 => Start::SlowPath,
        Lookup::NeedsSync if session.unspent_hits >= HITS_PER_WAIT => {
            session.unspent_hits -= HITS_PER_WAIT;
            Start::SlowPath
        }
        Lookup::NeedsSync => {
            cache.count_miss();
            Start::Forward(None)
        }
    }
}

/// The reply, if the cache has it once it has synced. The client has nothing in flight, and may make the request.
pub(super) async fn after_sync(
    session: &mut Session,
    command: &Command,
    request: Request<'_>,
) -> Option<Reply> {
    if !is_cacheable(command) || !applies(session, &session.routes()) {
        return None;
    }
    let (listeners, database, key) = (session.listeners.clone(), session.database(), request.arg(1));
    let cache = &listeners.hot_cache;
    let group = session.routes().owner_of_key(database, key).ok().filter(|_| cache.holds(database, key))?;
    if !cache.sync(database, group).await {
        return None;
    }
    let routes = session.snapshot();
    let is_admitted = session.groups.gate.admits(&Slots::Only(vec![routes.slot(database, key)]), false);
    if !is_admitted || routes.owner_of_key(database, key) != Ok(group) || !applies(session, &routes) {
        return None;
    }
    if !session.synced_groups.contains(&group) {
        session.synced_groups.push(group);
    }
    let mut found = None;
    session.client.thread.tally.tick();
    cache.look_up(&read_of(session, command, &request, group), true, |reply| found = Some(reply.to_vec()));
    found
}
