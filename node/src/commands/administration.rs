//! Saving, stopping, and small facts about the server.

use super::prelude::*;
use super::{infallible, ok};
use crate::blocking::Reason;
use crate::context::Origin;
use crate::persistence::Purpose;
use crate::server::ShutdownOptions;

const SAVE_IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Save => save,
        CommandId::Bgsave => background_save,
        CommandId::Bgrewriteaof => background_rewrite,
        CommandId::Lastsave => {
            infallible!(|context, _, reply| reply.integer(context.server.snapshots.saved_at_seconds))
        }
        CommandId::Shutdown => shutdown,
        CommandId::Time => infallible!(|context, _, reply| {
            let now_us = context.server.clock.unix_us();
            reply.bulks([now_us / 1_000_000, now_us % 1_000_000].map(|part| part.to_string()))
        }),
        CommandId::Lolwut => infallible!(|_, _, reply| {
            reply.verbatim(format!(
                "Slotway node {}, Redis ver. {}\n",
                env!("CARGO_PKG_VERSION"),
                crate::REDIS_VERSION
            ))
        }),
        CommandId::ModuleList => infallible!(|_, _, reply| reply.array(0)),
        CommandId::ModuleHelp => infallible!(
            |_, _, reply| reply.help("MODULE", "LIST\n    Is always empty: a node loads no modules.")
        ),
        CommandId::ModuleLoad | CommandId::ModuleLoadex | CommandId::ModuleUnload => |_, _, _| {
            Err(Error::fixed("ERR slotway node cannot load modules; use redis-server for this group"))
        },
        _ => return None,
    })
}

fn is_saving(context: &Context) -> bool {
    context.server.child_has(|purpose| purpose != Purpose::Rewrite).is_some()
}

fn failed(reason: String) -> Error {
    Error::new(format!("ERR {reason}"))
}

fn save(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    if is_saving(context) {
        return Err(SAVE_IN_PROGRESS);
    }
    context.server.save_now().map_err(failed)?;
    ok(reply)
}

fn background_save(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let may_wait = request.len() == 2 && request.arg_is(1, "schedule");
    if request.len() > 1 && !may_wait {
        return Err(Error::SYNTAX);
    }
    if is_saving(context) {
        return Err(SAVE_IN_PROGRESS);
    }
    if context.origin != Origin::Direct || (context.server.child.is_some() && may_wait) {
        context.server.snapshots.history.is_scheduled = true;
        reply.simple("Background saving scheduled");
    } else if context.server.child.is_some() {
        return Err(Error::fixed(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    } else {
        context.server.start_snapshot().map_err(failed)?;
        reply.simple("Background saving started");
    }
    Ok(())
}

fn background_rewrite(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    if context.server.child_has(|purpose| purpose == Purpose::Rewrite).is_some() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    if context.origin != Origin::Direct || context.server.child.is_some() {
        context.server.rewrites.history.is_scheduled = true;
        reply.simple("Background append only file rewriting scheduled");
    } else {
        context.server.start_rewrite().map_err(failed)?;
        reply.simple("Background append only file rewriting started");
    }
    Ok(())
}

/// On success the connection closes without a reply.
fn shutdown(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let server = &mut *context.server;
    if request.len() == 2 && request.arg_is(1, "abort") {
        return if server.abort_shutdown() {
            ok(reply)
        } else {
            Err(Error::fixed("ERR No shutdown in progress."))
        };
    }
    let mut options = ShutdownOptions::default();
    request.args().skip(1).try_for_each(|word| options.add(word)).ok_or(Error::SYNTAX)?;
    if let Some(script) = server.running_script.as_ref().filter(|_| options.save != Some(false)) {
        return Err(script.busy_error());
    }
    server.begin_shutdown(options)?;
    server.block(context.client_key, Reason::Shutdown, None);
    Ok(())
}
