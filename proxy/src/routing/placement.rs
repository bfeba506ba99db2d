//! Decides where a command with keys runs, or that it cannot.
//!
//! Whether it is refused depends on slots alone, so the answer is the same after any rebalance.

use slotway_protocol::Request;
use slotway_protocol::command::{Begin, Command, CommandId, Flags, Route, sort_options, stream_options_end};
use slotway_protocol::slot::{hash_tag, key_slot};
use slotway_topology::Scope;

use super::stamp;
use crate::base::arguments;
use crate::base::config::CrossSlotMode;
use crate::base::fault::Fault;
use slotway_coordination::proxy::Routes;

/// Where a command's keys are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// One group has them all, and gets the command unchanged.
    Group(u16),
    /// Several groups have them.
    CrossGroup,
    /// A script that declares none.
    Keyless,
}

/// A key with its slot.
#[derive(Clone, Copy)]
pub struct Located<'a> {
    pub key: &'a [u8],
    pub slot: u16,
}

/// Whether commands of this class have keys to go by.
#[inline]
pub fn has_keys(route: Route) -> bool {
    use Route::{Combine, Key, OneSlot, Pop, Script, Split, Streams, Transfer};
    matches!(route, Key | OneSlot | Script | Split | Combine | Transfer | Pop | Streams)
}

/// Whether this request may wait for its keys.
#[inline]
pub fn may_block(command: &Command, request: &Request<'_>) -> bool {
    timeout_position(command, request).is_some()
}

/// Where the request has its timeout, if it may wait.
#[inline]
pub fn timeout_position(command: &Command, request: &Request<'_>) -> Option<usize> {
    if command.flags.contains(Flags::BLOCKING) { find_timeout(command, request) } else { None }
}

fn find_timeout(command: &Command, request: &Request<'_>) -> Option<usize> {
    match command.route {
        Route::Streams => {
            // Without a well-formed STREAMS the server refuses it before it could block.
            let (end, mut at, mut found) = (stream_options_end(request)?, 1, None);
            while at < end {
                found = if request.arg_is(at, "block") { Some(at + 1) } else { found };
                at += if request.arg_is(at, "group") { 3 } else { 1 };
            }
            found
        }
        Route::Pop if matches!(command.id, CommandId::Blmpop | CommandId::Bzmpop) => Some(1),
        Route::Pop | Route::Transfer => Some(request.len() - 1),
        _ => None,
    }
}

#[inline(always)]
pub fn place(
    routes: &Routes,
    cross_slot: impl FnOnce() -> CrossSlotMode,
    database: u8,
    command: &Command,
    request: &Request<'_>,
) -> Result<Placement, Fault> {
    // MOVE names one key but puts it in another database, where a rule may give it another slot.
    if command.route == Route::Key && command.id != CommandId::Move {
        let position = if command.key_specs[0].begin == Begin::Index(1) { 1 } else { 2 };
        let key = request.arg(position);
        stamp::check_records(key)?;
        return Ok(Placement::Group(routes.owner_of_key(database, key)?));
    }
    place_several(routes, cross_slot(), database, command, request)
}

fn place_several(
    routes: &Routes,
    cross_slot: CrossSlotMode,
    database: u8,
    command: &Command,
    request: &Request<'_>,
) -> Result<Placement, Fault> {
    command.keys(request).try_for_each(|position| stamp::check_records(request.arg(position)))?;
    let mut keys = locate(routes, database, command, request);
    let Some(first) = keys.next() else {
        return match routes.topology.colocation.database_slot(database) {
            None if command.route == Route::Script => Ok(Placement::Keyless),
            // Any other command without keys is malformed, and any server can say how.
            slot => Ok(Placement::Group(routes.owner(slot.unwrap_or(0))?)),
        };
    };
    match command.id {
        CommandId::Sort | CommandId::SortRo => match check_sort_patterns(routes, database, request, first) {
            Err(_) if cross_slot == CrossSlotMode::Atomic => return Ok(Placement::CrossGroup),
            checked => checked?,
        },
        CommandId::Move | CommandId::Copy => {
            let key = request.arg(if command.id == CommandId::Move { 1 } else { 2 });
            destination_database(command, request)
                .map_or(Ok(()), |database| stamp::check(database, [key]))?;
        }
        _ => {}
    }
    let group = routes.owner(first.slot)?;
    let malformed =
        matches!(command.id, CommandId::Mset | CommandId::Msetnx) && request.len().is_multiple_of(2);
    if malformed {
        return Ok(Placement::Group(group));
    }
    let one_slot = (matches!(command.route, Route::OneSlot | Route::Script)
        && cross_slot != CrossSlotMode::Atomic)
        || (cross_slot == CrossSlotMode::Refuse && command.flags.contains(Flags::WRITE));
    for other in keys.filter(|other| other.slot != first.slot) {
        if one_slot {
            return Err(cross_slot_fault(first.key, other.key));
        }
        if routes.owner(other.slot)? != group {
            return Ok(Placement::CrossGroup);
        }
    }
    Ok(Placement::Group(group))
}

/// Each key of a request with its slot. The destination of COPY or MOVE is located in its own database.
pub fn locate<'a>(
    routes: &'a Routes,
    database: u8,
    command: &Command,
    request: &Request<'a>,
) -> impl Iterator<Item = Located<'a>> + use<'a> {
    let request = *request;
    let destination = destination_database(command, &request).unwrap_or(database);
    let moved = (command.id == CommandId::Move).then_some((1, destination));
    let positions = command.keys(&request).map(move |at| (at, if at == 2 { destination } else { database }));
    positions.chain(moved).map(move |(at, database)| {
        let key = request.arg(at);
        Located { key, slot: routes.slot(database, key) }
    })
}

/// The slots that a request needs: its keys' or its channel's, or the one where it runs for want of keys.
pub fn slots<'a>(
    routes: &'a Routes,
    database: u8,
    command: &Command,
    request: &Request<'a>,
) -> impl Iterator<Item = u16> + use<'a> {
    let mut keys = locate(routes, database, command, request).map(|key| key.slot).peekable();
    let other = match command.route {
        Route::Publish => Some(key_slot(request.arg(1))),
        route if has_keys(route) && keys.peek().is_none() => {
            Some(routes.topology.colocation.database_slot(database).unwrap_or(0))
        }
        _ => None,
    };
    keys.chain(other)
}

/// The database that COPY or MOVE names, if it names a valid one.
pub fn destination_database(command: &Command, request: &Request<'_>) -> Option<u8> {
    let position = match command.id {
        CommandId::Move => 2,
        CommandId::Copy => (3..request.len() - 1).rfind(|&at| request.arg_is(at, "db"))? + 1,
        _ => return None,
    };
    arguments::database(request.arg(position)).ok()
}

/// Refuses keys that do not all share a slot, and returns the first if there is one.
pub fn one_slot<'a>(mut keys: impl Iterator<Item = Located<'a>>) -> Result<Option<Located<'a>>, Fault> {
    let Some(first) = keys.next() else { return Ok(None) };
    match keys.find(|other| other.slot != first.slot) {
        Some(other) => Err(cross_slot_fault(first.key, other.key)),
        None => Ok(Some(first)),
    }
}

#[cold]
pub fn cross_slot_fault(first: &[u8], second: &[u8]) -> Fault {
    let excerpt = |key: &[u8]| key[..key.len().min(128)].escape_ascii().to_string();
    Fault::new(format!(
        "CROSSSLOT Keys in request don't hash to the same slot: '{}' and '{}'. Give them the same {{hash tag}}, \
         or keep them together with `slotway colocate add --prefix P` or `--db N`",
        excerpt(first),
        excerpt(second),
    ))
}

/// Whether a request is a SORT whose patterns may name keys of any slot.
pub fn sorts_by_any_keys(routes: &Routes, database: u8, command: &Command, request: &Request<'_>) -> bool {
    let source = || Located { key: request.arg(1), slot: routes.slot(database, request.arg(1)) };
    matches!(command.id, CommandId::Sort | CommandId::SortRo)
        && check_sort_patterns(routes, database, request, source()).is_err()
}

/// SORT reads a key for each element, so the fixed start of a pattern must settle that key's slot.
fn check_sort_patterns(
    routes: &Routes,
    database: u8,
    request: &Request<'_>,
    source: Located<'_>,
) -> Result<(), Fault> {
    let colocation = &routes.topology.colocation;
    if colocation.database_slot(database).is_some() {
        return Ok(());
    }
    for pattern in
        sort_options(request).filter(|&at| !request.arg_is(at, "store")).map(|at| request.arg(at + 1))
    {
        let Some(start) = memchr::memchr(b'*', pattern).map(|star| &pattern[..star]) else { continue };
        let settled = colocation.rule_for(database, start).is_some() || hash_tag(start).len() < start.len();
        let longer_rule = colocation.rules().iter().any(|rule| {
            rule.slot != source.slot
                && matches!(&rule.scope, Scope::Prefix(prefix) if prefix.0.len() > start.len() && prefix.0.starts_with(start))
        });
        if !settled || longer_rule || routes.slot(database, start) != source.slot {
            return Err(cross_slot_fault(source.key, pattern));
        }
    }
    Ok(())
}
