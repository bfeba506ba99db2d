//! The few DEBUG subcommands that tests and benchmarks of other software rely on.

use std::time::Duration;

use super::ok;
use super::prelude::*;
use crate::context::Origin;
use crate::persistence::Source;
use crate::value::{Blob, Value};

const HELP: &str = "\
SLEEP <seconds>
    Stops the whole server for that long.
RELOAD
    Saves a snapshot, drops the data and loads the snapshot.
POPULATE <count> [<prefix> [<size>]]
    Creates string keys named <prefix>:<number>, without propagating them.
SET-ACTIVE-EXPIRE 0|1
    With 0, keys expire only when they are used.
CHANGE-REPL-ID
    Starts a new history, so that replicas need a snapshot.";

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    (id == CommandId::Debug).then_some(debug)
}

fn debug(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match (&*request.arg(1).to_ascii_lowercase(), request.len()) {
        (b"help", 2) => {
            reply.help("DEBUG", HELP);
            return Ok(());
        }
        (b"sleep", 3) => std::thread::sleep(
            Duration::try_from_secs_f64(parse::double(request.arg(2))?).unwrap_or_default(),
        ),
        (b"reload", 2) => reload(context)?,
        (b"populate", 3..=5) if context.server.loading.is_none() => populate(context, request)?,
        (b"set-active-expire", 3) => context.server.expires_actively = parse::integer(request.arg(2))? != 0,
        (b"change-repl-id", 2) => context.server.replication.forget_history(),
        _ => return Err(Error::subcommand_syntax("DEBUG", request.arg(1))),
    }
    ok(reply)
}

fn reload(context: &mut Context) -> Outcome {
    if context.origin != Origin::Direct || context.server.loading.is_some() {
        return Err(Error::fixed("ERR DEBUG RELOAD cannot run inside a transaction or a load"));
    }
    let server = &mut *context.server;
    server.kill_child();
    server.save_now().map_err(|reason| Error::new(format!("ERR {reason}")))?;
    server.discard_data();
    let path = server.snapshot_path();
    let loaded = server.while_loading(|server| server.load_snapshot_file(&path, Source::Exact));
    // Carrying on with part of the data would soon overwrite the file that holds all of it.
    loaded.unwrap_or_else(|reason| panic!("a snapshot that was just written {reason}"));
    Ok(())
}

fn populate(context: &mut Context, request: Request) -> Outcome {
    let (count, prefix) = (parse::count(request.arg(2))?, request.get(3).unwrap_or(b"key"));
    let size = request.get(4).map_or(Ok(0), parse::count)?.min(context.max_bulk_bytes());
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(if size == 0 { value.len() } else { size }, 0);
        if !context.exists(&key) {
            context.set(&key, Value::String(Blob::from(&value[..])), Deadline::Clear);
            context.touch(&key);
        }
    }
    context.propagate_nothing();
    Ok(())
}
