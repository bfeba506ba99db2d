//! EVAL and SCRIPT, and the cache of scripts behind them.

use slotway_script::{Cache, parse_digest};

use super::host;
use crate::commands::prelude::*;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub(super) const HELP: &str = "\
EXISTS <sha1> [<sha1> ...]
    Tells which of these scripts are cached.
FLUSH [ASYNC|SYNC]
    Forgets every cached script.
KILL
    Stops the running script, unless it has written.
LOAD <script>
    Caches a script without running it, and gives its digest.";

/// Checks the number of keys that EVAL or FCALL was given.
pub(super) fn check_key_count(count: i64, request: Request) -> Outcome<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= request.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

pub(super) fn eval(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key_count = check_key_count(parse::integer(request.arg(2))?, request)?;
    let script = context.server.scripts.cache.load(request.arg(1))?;
    host::run(context, script.program(), request, key_count, reply)
}

pub(super) fn evalsha(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let digest = parse_digest(request.arg(1)).ok_or(NO_SCRIPT)?;
    let key_count = check_key_count(parse::integer(request.arg(2))?, request)?;
    let script = context.server.scripts.cache.get(&digest).ok_or(NO_SCRIPT)?.clone();
    host::run(context, script.program(), request, key_count, reply)
}

pub(super) fn load(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk(context.server.scripts.cache.load(request.arg(2))?.digest());
    Ok(())
}

pub(super) fn exists(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let scripts = &context.server.scripts.cache;
    reply.array(request.len() - 2);
    for arg in request.args().skip(2) {
        reply.flag(parse_digest(arg).is_some_and(|digest| scripts.get(&digest).is_some()));
    }
    Ok(())
}

/// Whether SCRIPT FLUSH or FUNCTION FLUSH has a valid mode or none. Both modes free the memory at once.
pub(super) fn has_flush_mode(request: Request) -> bool {
    request.len() == 2 || (request.len() == 3 && (request.arg_is(2, "sync") || request.arg_is(2, "async")))
}

pub(super) fn flush(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if !has_flush_mode(request) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    context.server.scripts.cache = Cache::default();
    reply.ok();
    Ok(())
}

pub(super) fn debug(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match parse::choice(request.arg(2), &[("no", false), ("yes", true), ("sync", true)]) {
        Some(false) => reply.ok(),
        Some(true) => {
            return Err(Error::fixed("ERR This server has no Lua debugger. Debug the script on Redis."));
        }
        None => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
