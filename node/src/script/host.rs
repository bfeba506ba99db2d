//! Runs a script or function against the server.

use slotway_protocol::command::Rejection;
use slotway_script::{Call, Host, Program, padded};

use crate::commands::prelude::*;
use crate::server::Targets;

struct Running<'a, 'server> {
    context: &'a mut Context<'server>,
    /// The request that started the script.
    request: Request<'a>,
}

impl From<slotway_script::Error> for Error {
    fn from(error: slotway_script::Error) -> Self {
        Self::new(error.0)
    }
}

pub(super) fn run(
    context: &mut Context,
    program: Program,
    request: Request,
    key_count: usize,
    reply: &mut Reply,
) -> Outcome {
    context.begin_script(program.rules)?;
    // A script that a primary or the append-only file has already run must have the same effects here.
    let memory_limit_bytes =
        if context.is_replayed() { 0 } else { context.server.config.script_memory_limit_bytes };
    let outcome = program.run(
        &mut Running { context, request },
        Call { request, key_count, memory_limit_bytes },
        reply,
    );
    context.server.scripts.long_request = None;
    context.end_script();
    let Err(error) = outcome else { return Ok(()) };
    if !error.is_counted {
        return Err(Error::new(error.message()));
    }
    let command = context.command().id as usize;
    context.server.stats.commands[command].failed += 1;
    reply.error(error.message());
    Ok(())
}

impl Host for Running<'_, '_> {
    fn call(&mut self, request: Request<'_>, reply: &mut Reply) -> Result<(), slotway_script::Error> {
        self.context
            .call_from_script(request, reply)
            .map_err(|error| slotway_script::Error(error.message().into()))
    }

    fn may_call(&mut self, request: Request<'_>) -> Option<bool> {
        let (Ok(command) | Err(Rejection::WrongArity(command))) = self.context.server.handlers.find(&request)
        else {
            return None;
        };
        let Some(user) = &self.context.client().user else { return Some(true) };
        Some(padded(request, command.arity, |request| user.borrow().check(command, &request).is_ok()))
    }

    fn replicate_to(&mut self, aof: bool, replicas: bool) {
        self.context.running_script().targets = Targets { aof, replicas };
    }

    fn reason_to_stop(&mut self) -> Option<&'static str> {
        // FUNCTION STATS can be answered only from here, so short calls need not be recorded.
        self.context.server.scripts.long_request.get_or_insert_with(|| self.request.to_owned());
        (!self.context.keep_script_going()).then_some("Script killed by user with SCRIPT KILL...")
    }
}
