//! Commands on keys of any type.

use slotway_protocol::glob;

use super::databases::database_argument;
use super::prelude::*;
use super::{infallible, ok};
use crate::keyspace::Database;
use crate::parse::ScanOptions;
use crate::value::Value;

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");
/// Where expired keys cannot be deleted, RANDOMKEY gives up looking for a live one after this many.
const RANDOM_KEY_ATTEMPTS: usize = 100;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Del | CommandId::Unlink => delete,
        CommandId::Exists => infallible!(|context, request, reply| {
            reply.integer(request.args().skip(1).filter(|key| context.inspect(key).is_some()).count())
        }),
        CommandId::Touch => infallible!(|context, request, reply| {
            reply.integer(request.args().skip(1).filter(|key| context.refresh(key)).count())
        }),
        CommandId::Type => infallible!(|context, request, reply| {
            reply.simple(context.inspect(request.arg(1)).map_or("none", |entry| entry.value.type_name()))
        }),
        CommandId::Rename | CommandId::Renamenx => rename,
        CommandId::Copy => copy,
        CommandId::Move => move_key,
        CommandId::Keys => keys,
        CommandId::Scan => scan,
        CommandId::Randomkey => random_key,
        _ => return None,
    })
}

fn delete(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let mut deleted = 0;
    for key in request.args().skip(1) {
        if context.remove(key) {
            context.changed(key, Events::GENERIC, "del");
            deleted += 1;
        }
    }
    reply.integer(deleted);
    Ok(())
}

fn deadline_of(context: &Context, key: &[u8]) -> Deadline {
    context.deadline_ms(key).map_or(Deadline::Clear, Deadline::At)
}

/// Takes `key` out of the selected database and stores it as `target` in `target_db`, with its deadline and
/// its record of use.
fn relocate(context: &mut Context, key: &[u8], target_db: usize, target: &[u8], events: [&str; 2]) {
    let (source_db, deadline) = (context.db, deadline_of(context, key));
    let usage = context.database().entries.get(key).expect("the caller found the key").usage;
    let value = context.take(key).expect("the caller found the key");
    store_in(context, target_db, target, value, deadline);
    context.server.databases[target_db].entries.get_mut(target).expect("it was just stored").usage = usage;
    context.changed(key, Events::GENERIC, events[0]);
    context.db = target_db;
    context.changed(target, Events::GENERIC, events[1]);
    context.db = source_db;
}

fn store_in(context: &mut Context, db: usize, key: &[u8], value: Value, deadline: Deadline) {
    in_database(context, db, |context| {
        context.remove(key);
        context.set(key, value, deadline);
    });
}

fn in_database<T>(context: &mut Context, db: usize, work: impl FnOnce(&mut Context) -> T) -> T {
    let selected = std::mem::replace(&mut context.db, db);
    let result = work(context);
    context.db = selected;
    result
}

fn rename(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (source, target, overwrites) =
        (request.arg(1), request.arg(2), context.command().id == CommandId::Rename);
    if !context.exists(source) {
        return Err(Error::NO_SUCH_KEY);
    }
    let renames = source != target && (!context.exists(target) || overwrites);
    if renames {
        relocate(context, source, context.db, target, ["rename_from", "rename_to"]);
    }
    if overwrites {
        return ok(reply);
    }
    reply.flag(renames);
    Ok(())
}

fn move_key(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, target_db) = (request.arg(1), database_argument(context, request.arg(2))?);
    if target_db == context.db {
        return Err(SAME_OBJECT);
    }
    let moves = context.exists(key) && !in_database(context, target_db, |context| context.exists(key));
    if moves {
        relocate(context, key, target_db, key, ["move_from", "move_to"]);
    }
    reply.flag(moves);
    Ok(())
}

fn copy(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (source, target) = (request.arg(1), request.arg(2));
    let (mut options, mut target_db, mut replaces) = (Options::new(request, 3), context.db, false);
    while options.remaining() > 0 {
        if options.accept("replace") {
            replaces = true;
        } else if options.accept("db") {
            target_db = database_argument(context, options.value()?)?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if target_db == context.db && source == target {
        return Err(SAME_OBJECT);
    }
    let copies = context.read_value(source).is_some()
        && (!in_database(context, target_db, |context| context.exists(target)) || replaces);
    if copies {
        let value = context.peek_value(source).expect("it was just found").clone();
        store_in(context, target_db, target, value, deadline_of(context, source));
        in_database(context, target_db, |context| context.changed(target, Events::GENERIC, "copy_to"));
    }
    reply.flag(copies);
    Ok(())
}

fn keys(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (database, pattern): (&Database, _) = (context.database(), request.arg(1));
    let matching = database.entries.iter().filter(|(key, _)| pattern == b"*" || glob::matches(pattern, key));
    reply.bulks(
        matching.filter(|(_, entry)| !database.has_expired(entry, context.now_ms())).map(|(key, _)| key),
    );
    Ok(())
}

fn scan(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (cursor, options) = (parse::cursor(request.arg(1))?, ScanOptions::parse(request, 2, true)?);
    let (database, mut found) = (context.database(), Vec::new());
    let cursor = database.entries.scan_some(cursor, options.count, |key, entry| {
        let has_type = options.type_name.is_none_or(|name| parse::is(name, entry.value.type_name()));
        if has_type && options.matches(key) && !database.has_expired(entry, context.now_ms()) {
            found.push(key);
        }
    });
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.array(found.len());
    found.into_iter().for_each(|key| reply.bulk(key));
    Ok(())
}

fn random_key(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let mut undeletable = 0;
    let key = loop {
        let Some(key) = context.database().entries.random().map(|(key, _)| key.clone()) else { break None };
        if !context.is_expired(&key) || undeletable == RANDOM_KEY_ATTEMPTS {
            break Some(key);
        }
        context.exists(&key);
        undeletable += usize::from(context.is_expired(&key));
    };
    reply.bulk_or_null(key);
    Ok(())
}
