//! XGROUP: creating, moving and removing groups and consumers.

use super::{no_group, parse_id, parse_limit};
use crate::commands::prelude::*;
use crate::value::stream::{Group, Stream, StreamId};

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

const HELP: &str = "\
CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]
    Adds a group that reads what follows the ID. MKSTREAM adds the stream too.
CREATECONSUMER <key> <group> <consumer>
    Adds a consumer.
DELCONSUMER <key> <group> <consumer>
    Removes a consumer and forgets its pending entries.
DESTROY <key> <group>
    Removes a group.
SETID <key> <group> <id|$> [ENTRIESREAD <count>]
    Moves a group's position.";

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::XgroupCreate => create,
        CommandId::XgroupCreateconsumer => create_consumer,
        CommandId::XgroupDelconsumer => delete_consumer,
        CommandId::XgroupDestroy => destroy,
        CommandId::XgroupHelp => help,
        CommandId::XgroupSetid => set_id,
        _ => return None,
    })
}

fn help(_: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    reply.help("XGROUP", HELP);
    Ok(())
}

fn bad_syntax(request: Request) -> Error {
    Error::subcommand_syntax("XGROUP", request.arg(1))
}

/// Reads MKSTREAM, where it is allowed, and ENTRIESREAD.
fn parse_options(request: Request, may_make_stream: bool) -> Outcome<(bool, Option<u64>)> {
    let (mut options, mut makes_stream, mut entries_read) = (Options::new(request, 5), false, None);
    while options.remaining() > 0 {
        if may_make_stream && options.accept("mkstream") {
            makes_stream = true;
        } else if options.remaining() >= 2 && options.accept("entriesread") {
            entries_read = match parse::integer(options.value()?)? {
                ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                count => count.try_into().ok(),
            };
        } else {
            return Err(bad_syntax(request));
        }
    }
    Ok((makes_stream, entries_read))
}

/// The group that a request names, and its stream's last identifier.
fn find<'c>(context: &'c mut Context, request: Request) -> Outcome<(&'c mut Group, StreamId)> {
    let (key, name) = (request.arg(2), request.arg(3));
    let stream = context.write::<Stream>(key)?.ok_or(NO_KEY)?;
    Ok((stream.groups.get_mut(name).ok_or_else(|| no_group(key, name))?, stream.log.last_id))
}

/// Groups are no part of what WATCH and client caches follow.
fn record(context: &mut Context, request: Request, event: &str) {
    context.add_dirty(1);
    context.notify(Events::STREAM, event, request.arg(2));
}

fn create(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, name, (makes_stream, entries_read)) =
        (request.arg(2), request.arg(3), parse_options(request, true)?);
    let last_id = context.write::<Stream>(key)?.map(|stream| stream.log.last_id);
    if last_id.is_none() && !makes_stream {
        return Err(NO_KEY);
    }
    let id = match request.arg(4) {
        _ if request.len() > 8 => return Err(bad_syntax(request)),
        b"$" => last_id.unwrap_or(StreamId::MIN),
        arg => parse_id(arg)?,
    };
    let groups = &mut context.write_or_default::<Stream>(key)?.groups;
    if groups.contains_key(name) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), Group::new(id, entries_read));
    if last_id.is_none() {
        context.touch(key);
    }
    record(context, request, "xgroup-create");
    reply.ok();
    Ok(())
}

fn set_id(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (_, entries_read) = parse_options(request, false)?;
    let (group, last_id) = find(context, request)?;
    group.last_id = match request.arg(4) {
        _ if request.len() > 7 => return Err(bad_syntax(request)),
        b"$" => last_id,
        arg => parse_limit(arg, 0)?,
    };
    group.entries_read = entries_read;
    record(context, request, "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(2);
    let existed = context.write::<Stream>(key)?.ok_or(NO_KEY)?.groups.remove(request.arg(3)).is_some();
    if existed {
        record(context, request, "xgroup-destroy");
        // Its blocked readers run again and get their error.
        context.server.blocking.signal(context.db, key);
    }
    reply.flag(existed);
    Ok(())
}

fn create_consumer(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let now_ms = context.now_ms();
    let is_new = find(context, request)?.0.add_consumer(request.arg(4), now_ms);
    if is_new {
        record(context, request, "xgroup-createconsumer");
    }
    reply.flag(is_new);
    Ok(())
}

fn delete_consumer(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let pending_count = find(context, request)?.0.remove_consumer(request.arg(4));
    if pending_count.is_some() {
        record(context, request, "xgroup-delconsumer");
    }
    reply.integer(pending_count.unwrap_or(0));
    Ok(())
}
