//! Lua scripts and functions.
//!
//! `eval` and `function` are the commands. The sandbox is [`slotway_script`], and `host` connects it to the server. What a
//! script may do there is decided in `server::script_host`.

mod eval;
mod function;
mod host;

use slotway_protocol::OwnedRequest;
use slotway_script::{Cache, Libraries};

use crate::commands::prelude::*;

#[derive(Default)]
pub(crate) struct Scripts {
    cache: Cache,
    libraries: Libraries,
    /// The request that started the running script, once that has run for a while.
    long_request: Option<OwnedRequest>,
}

impl Scripts {
    /// The source of each library, for a snapshot.
    pub fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.libraries.iter().map(|library| &library.source[..])
    }

    /// Adds a library read from a snapshot.
    pub fn restore_library(&mut self, source: Vec<u8>) -> Result<(), String> {
        self.libraries.load(&source, true, None).map(drop).map_err(|error| {
            let cause = error.0.strip_prefix(b"ERR ").unwrap_or(&error.0);
            format!("a function library does not load: {}", String::from_utf8_lossy(cause))
        })
    }

    /// Forgets every library, as before a snapshot replaces the data.
    pub fn clear_libraries(&mut self) {
        self.libraries = Libraries::default();
    }

    /// Fields for INFO's memory section.
    pub fn info_fields(&self) -> Vec<(&'static str, usize)> {
        let (eval_bytes, functions_bytes) =
            (self.cache.interpreter_bytes(), self.libraries.interpreter_bytes());
        vec![
            ("used_memory_lua", eval_bytes),
            ("used_memory_vm_eval", eval_bytes),
            ("used_memory_scripts_eval", self.cache.used_bytes()),
            ("number_of_cached_scripts", self.cache.count()),
            ("number_of_functions", self.libraries.function_count()),
            ("number_of_libraries", self.libraries.iter().len()),
            ("used_memory_vm_functions", functions_bytes),
            ("used_memory_vm_total", eval_bytes + functions_bytes),
            ("used_memory_functions", self.libraries.used_bytes()),
            ("used_memory_scripts", self.cache.used_bytes() + self.libraries.used_bytes()),
        ]
    }
}

pub(crate) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Eval | CommandId::EvalRo => eval::eval,
        CommandId::Evalsha | CommandId::EvalshaRo => eval::evalsha,
        CommandId::ScriptDebug => eval::debug,
        CommandId::ScriptExists => eval::exists,
        CommandId::ScriptFlush => eval::flush,
        CommandId::ScriptLoad => eval::load,
        CommandId::Fcall | CommandId::FcallRo => function::fcall,
        CommandId::FunctionDelete => function::delete,
        CommandId::FunctionDump => function::dump,
        CommandId::FunctionFlush => function::flush,
        CommandId::FunctionList => function::list,
        CommandId::FunctionLoad => function::load,
        CommandId::FunctionRestore => function::restore,
        CommandId::FunctionStats => function::stats,
        CommandId::ScriptKill | CommandId::FunctionKill => kill,
        CommandId::ScriptHelp | CommandId::FunctionHelp => help,
        _ => return None,
    })
}

fn kill(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    context.kill_script(context.command().id == CommandId::FunctionKill)?;
    reply.ok();
    Ok(())
}

fn help(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    match context.command().id {
        CommandId::ScriptHelp => reply.help("SCRIPT", eval::HELP),
        _ => reply.help("FUNCTION", function::HELP),
    }
    Ok(())
}
