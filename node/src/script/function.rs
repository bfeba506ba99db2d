//! FCALL and FUNCTION.

use std::time::Duration;

use slotway_protocol::glob;
use slotway_script::{Allowance, Libraries, Library};

use super::eval::{check_key_count, has_flush_mode};
use super::host;
use crate::commands::prelude::*;
use crate::rdb::{self, PayloadError};

const ENGINE_NAME: &str = "LUA";
/// How long a client's library may take to register its functions.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) const HELP: &str = "\
DELETE <library>
    Removes a library and its functions.
DUMP
    Gives every library as one payload for RESTORE.
FLUSH [ASYNC|SYNC]
    Removes every library.
KILL
    Stops the running function, unless it has written.
LIST [LIBRARYNAME <pattern>] [WITHCODE]
    Describes the libraries and their functions.
LOAD [REPLACE] <source>
    Adds a library, whose first line is `#!lua name=<library>`.
RESTORE <payload> [APPEND|REPLACE|FLUSH]
    Adds the libraries from DUMP: beside those here, over those of the same name, or in place of all.
STATS
    Shows the running function, and counts libraries and functions.";

pub(super) fn fcall(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let libraries = &context.server.scripts.libraries;
    let function = libraries.callable(request.arg(1)).ok_or(Error::fixed("ERR Function not found"))?;
    let key_count =
        parse::integer(request.arg(2)).map_err(|_| Error::fixed("ERR Bad number of keys provided"))?;
    host::run(context, function.program(), request, check_key_count(key_count, request)?, reply)
}

/// There is none for a library that a primary or the append-only file has already accepted.
fn allowance(context: &Context) -> Option<Allowance> {
    let memory_bytes = context.server.config.script_memory_limit_bytes;
    (!context.is_replayed()).then_some(Allowance { time: LOAD_TIMEOUT, memory_bytes })
}

pub(super) fn load(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let last = request.len() - 1;
    if let Some(index) = (2..last).find(|&index| !request.arg_is(index, "replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", request.arg(index), ""));
    }
    let allowance = allowance(context);
    reply.bulk(context.server.scripts.libraries.load(request.arg(last), last > 2, allowance)?);
    context.add_dirty(1);
    Ok(())
}

/// Ends a command that changed the libraries, and so is saved and propagated.
fn changed(context: &mut Context, reply: &mut Reply) -> Outcome {
    context.add_dirty(1);
    reply.ok();
    Ok(())
}

pub(super) fn delete(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if !context.server.scripts.libraries.remove(request.arg(2)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    changed(context, reply)
}

pub(super) fn flush(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 3 {
        return Err(Error::subcommand_syntax("FUNCTION", request.arg(1)));
    }
    if !has_flush_mode(request) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    context.server.scripts.clear_libraries();
    changed(context, reply)
}

pub(super) fn dump(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    reply.bulk(rdb::dump_functions(context.server.scripts.library_sources()));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

pub(super) fn restore(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 4 {
        return Err(Error::subcommand_syntax("FUNCTION", request.arg(1)));
    }
    let policies = [("append", Policy::Append), ("replace", Policy::Replace), ("flush", Policy::Flush)];
    let policy = parse::choice(request.get(3).unwrap_or(b"append"), &policies).ok_or(Error::fixed(
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
    ))?;
    let sources = rdb::restore_functions(request.arg(2)).map_err(|error| match error {
        PayloadError::Footer => Error::fixed("ERR DUMP payload version or checksum are wrong"),
        _ => Error::fixed("ERR given type is not a function"),
    })?;
    let allowance = allowance(context);
    let libraries = &mut context.server.scripts.libraries;
    let mut restored = libraries.sibling();
    for source in sources {
        restored.load(&source, false, allowance)?;
    }
    *libraries =
        if policy == Policy::Flush { restored } else { merge(libraries.clone(), &restored, policy)? };
    changed(context, reply)
}

fn merge(mut libraries: Libraries, restored: &Libraries, policy: Policy) -> Outcome<Libraries> {
    // All go before any comes, since a function may have moved from one of them to another.
    for library in restored.iter() {
        if libraries.remove(&library.name) && policy == Policy::Append {
            return Err(Error::quoting("ERR Library ", &library.name, " already exists"));
        }
    }
    restored.iter().try_for_each(|library| libraries.add(library.clone()))?;
    Ok(libraries)
}

pub(super) fn list(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (mut options, mut with_code, mut pattern) = (Options::new(request, 2), false, None);
    while options.remaining() > 0 {
        if !with_code && options.accept("withcode") {
            with_code = true;
        } else if pattern.is_none() && options.accept("libraryname") {
            pattern =
                Some(options.value().map_err(|_| Error::fixed("ERR library name argument was not given"))?);
        } else {
            return Err(Error::quoting("ERR Unknown argument ", options.value()?, ""));
        }
    }
    let pattern = pattern.unwrap_or(b"*");
    let libraries = context.server.scripts.libraries.iter();
    let listed: Vec<_> =
        libraries.filter(|library| glob::matches_ignore_case(pattern, &library.name)).collect();
    reply.array(listed.len());
    listed.into_iter().for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    reply.named("library_name").bulk(&library.name);
    reply.named("engine").bulk(ENGINE_NAME);
    reply.named("functions").array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.named("name").bulk(&function.name);
        reply.named("description").bulk_or_null(function.description.as_ref());
        reply.named("flags").set(function.flags.names().count());
        function.flags.names().for_each(|name| reply.simple(name));
    }
    if with_code {
        reply.named("library_code").bulk(&library.source);
    }
}

pub(super) fn stats(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let server = &*context.server;
    let libraries = &server.scripts.libraries;
    reply.map(2);
    reply.bulk("running_script");
    match server.running_script.as_ref().zip(server.scripts.long_request.as_ref()) {
        Some((script, _)) if !script.rules.is_function => return Err(script.busy_error()),
        Some((script, request)) => {
            let request = request.view();
            reply.map(3);
            reply
                .named("name")
                .bulk(libraries.function(request.arg(1)).map_or(request.arg(1), |it| &it.name));
            reply.named("command").bulks(request.args());
            reply.named("duration_ms").integer(server.clock.uptime_ms() - script.started_ms);
        }
        None => reply.null(),
    }
    reply.named("engines").map(1);
    reply.named(ENGINE_NAME).map(2);
    reply.named("libraries_count").integer(libraries.iter().len());
    reply.named("functions_count").integer(libraries.function_count());
    Ok(())
}
