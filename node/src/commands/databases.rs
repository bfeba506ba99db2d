//! Commands on whole databases.

use super::prelude::*;
use super::{infallible, ok};
use crate::persistence::Purpose;

const OUT_OF_RANGE: Error = Error::fixed("ERR DB index is out of range");

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Select => select,
        CommandId::Dbsize => infallible!(|context, _, reply| reply.integer(context.database().entries.len())),
        CommandId::Swapdb => swap,
        CommandId::Flushdb | CommandId::Flushall => flush,
        _ => return None,
    })
}

const INT: std::ops::RangeInclusive<i64> = i32::MIN as i64..=i32::MAX as i64;

pub(super) fn database_argument(context: &Context, arg: &[u8]) -> Outcome<usize> {
    context.server.database_index(parse::ranged(arg, INT)?).ok_or(OUT_OF_RANGE)
}

fn select(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    context.db = database_argument(context, request.arg(1))?;
    if !context.is_script() {
        context.client().db = context.db;
    }
    ok(reply)
}

fn swap(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let first = parse::ranged_or(request.arg(1), INT, "ERR invalid first DB index")?;
    let second = parse::ranged_or(request.arg(2), INT, "ERR invalid second DB index")?;
    let (first, second) = context
        .server
        .database_index(first)
        .zip(context.server.database_index(second))
        .ok_or(OUT_OF_RANGE)?;
    if first != second {
        context.server.swap_databases(first, second);
    }
    context.add_dirty(1);
    ok(reply)
}

fn flush(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let is_synchronous = match request.len() {
        1 => false,
        2 => parse::choice(request.arg(1), &[("sync", true), ("async", false)]).ok_or(Error::SYNTAX)?,
        _ => return Err(Error::SYNTAX),
    };
    let only = (context.command().id == CommandId::Flushdb).then_some(context.db);
    let removed = context.server.flush(only, is_synchronous);
    context.add_dirty(removed);
    // Even if nothing was removed, since a writable replica may hold keys of its own.
    context.propagate(&Vec::from_iter(request.args()));
    let server = &mut *context.server;
    if only.is_none() && server.loading.is_none() && !server.config.save_points.is_empty() {
        // Otherwise a restart would bring the keys back.
        if server.child_has(|purpose| matches!(purpose, Purpose::Snapshot { .. })).is_some() {
            server.kill_child();
        }
        if let Err(error) = server.save_now() {
            tracing::warn!("cannot save after FLUSHALL: {error}");
        }
    }
    ok(reply)
}
