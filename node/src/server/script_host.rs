//! What a script needs of the server: to call commands as its caller, and to run long without going deaf.
//!
//! A handler brackets the script with [`Context::begin_script`] and [`Context::end_script`]. In between,
//! `redis.call` is [`Context::call_from_script`], and an instruction hook calls [`Context::keep_script_going`].
//! The effects of the calls are propagated together, in MULTI and EXEC, once the handler returns.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Flags, Rejection};
use slotway_script::Rules as ScriptRules;
use tracing::warn;

use super::admission::{OUT_OF_MEMORY, PRIMARY_DOWN};
use super::{Server, Targets};
use crate::context::{Context, Origin};
use crate::error::{Error, Outcome};
use crate::reply::Reply;

pub(crate) struct RunningScript {
    pub rules: ScriptRules,
    /// What `redis.set_repl` chose.
    pub targets: Targets,
    pub started_ms: u64,
    db: usize,
    replayed: bool,
    has_written: bool,
    is_killed: bool,
    is_slow: bool,
}

impl RunningScript {
    /// Ends the script at its next check, unless that would leave half its work.
    pub(super) fn kill_if_harmless(&mut self) {
        self.is_killed |= !self.has_written && !self.replayed;
    }

    pub fn busy_error(&self) -> Error {
        let container = if self.rules.is_function { "FUNCTION" } else { "SCRIPT" };
        Error::new(format!(
            "BUSY Redis is busy running a script. You can only call {container} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

impl Context<'_> {
    /// Checks that a script with these `rules` may start, and marks it as running.
    pub fn begin_script(&mut self, mut rules: ScriptRules) -> Outcome {
        let called_read_only = self.command().flags.contains(Flags::READONLY);
        if !self.is_replayed() {
            self.server.check_script_rules(rules, called_read_only)?;
        }
        rules.no_writes |= called_read_only;
        self.server.running_script = Some(RunningScript {
            rules,
            targets: self.targets,
            started_ms: self.server.clock.uptime_ms(),
            db: self.db,
            replayed: self.is_replayed(),
            has_written: false,
            is_killed: false,
            is_slow: false,
        });
        Ok(())
    }

    /// Must follow every successful [`Self::begin_script`], however the script ended.
    pub fn end_script(&mut self) {
        if self.server.running_script.take().is_some_and(|script| script.is_slow) {
            self.server.retry_postponed();
        }
    }

    pub fn running_script(&mut self) -> &mut RunningScript {
        self.server.running_script.as_mut().expect("called between begin_script and end_script")
    }

    /// Runs a command for the script, as its caller. The reply is appended to `reply`, in that buffer's
    /// protocol. An error is returned instead, and has been counted.
    pub fn call_from_script(&mut self, request: Request<'_>, reply: &mut Reply) -> Outcome {
        let outcome = self.admit_from_script(request).and_then(|command| {
            let script = self.running_script();
            script.has_written |= command.flags.contains(Flags::WRITE);
            let (db, targets) = (script.db, script.targets);
            let mut inner = Context::new(self.server, self.client_key, command, Origin::Script);
            (inner.db, inner.targets) = (db, targets);
            let outcome = inner.run(request, reply);
            inner.running_script().db = inner.db;
            outcome
        });
        outcome.inspect_err(|error| self.server.stats.count_error(error))
    }

    fn admit_from_script(&mut self, request: Request<'_>) -> Outcome<&'static Command> {
        let renames = &self.server.config.renames;
        let is_renamed = !renames.is_empty() && renames.apply(&request).is_some();
        let found =
            if is_renamed { Err(Rejection::UnknownCommand) } else { self.server.handlers.find(&request) };
        let command = found.map_err(|rejection| match rejection {
            Rejection::WrongArity(_) => {
                Error::fixed("ERR Wrong number of args calling Redis command from script")
            }
            _ => Error::fixed("ERR Unknown Redis command called from script"),
        })?;
        self.check_script_call(command, request)
            .inspect_err(|_| self.server.stats.commands[command.id as usize].rejected += 1)
            .map(|()| command)
    }

    fn check_script_call(&mut self, command: &'static Command, request: Request<'_>) -> Outcome {
        let &mut RunningScript { rules, has_written, replayed, .. } = self.running_script();
        let server = &mut *self.server;
        if command.flags.contains(Flags::NOSCRIPT) {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        if server.refuses_stale_reads() && !command.flags.contains(Flags::STALE) {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        let authorized = server.authorize(self.client_key, command, &request, Origin::Script);
        authorized.map_err(|reason| Error::quoting("ERR ACL failure in script: ", &reason, ""))?;
        let writes = command.flags.contains(Flags::WRITE);
        if rules.no_writes
            && (writes || matches!(command.id, CommandId::Publish | CommandId::Spublish | CommandId::Pfcount))
        {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        // A script that has begun to write is let finish, since stopping it would leave half its work.
        if !writes || has_written || replayed {
            return Ok(());
        }
        server.check_writable(request.bytes().len())?;
        let needs_memory =
            command.flags.contains(Flags::DENYOOM) && !rules.allow_oom && !rules.declares_flags;
        if needs_memory && server.is_out_of_memory() { Err(OUT_OF_MEMORY) } else { Ok(()) }
    }

    /// To be called every so many instructions. Past `busy-reply-threshold` it answers other clients, with
    /// BUSY. Returns false once the script has been killed.
    pub fn keep_script_going(&mut self) -> bool {
        let now_ms = self.server.clock.read() / 1000;
        let threshold_ms = self.server.config.busy_threshold_ms;
        let script = self.running_script();
        if threshold_ms > 0 && now_ms - script.started_ms >= threshold_ms {
            if !std::mem::replace(&mut script.is_slow, true) {
                warn!(
                    "a script has run for {threshold_ms} ms; other clients are answered with BUSY until it ends"
                );
            }
            self.server.serve_while_busy();
        }
        !self.running_script().is_killed
    }

    /// SCRIPT KILL, or FUNCTION KILL if `is_function`.
    pub fn kill_script(&mut self, is_function: bool) -> Outcome {
        let script = self.server.running_script.as_mut();
        let script = script.ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
        if script.replayed {
            return Err(Error::fixed(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot \
                 be killed.",
            ));
        }
        if script.has_written {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
                 wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        if script.rules.is_function != is_function {
            return Err(script.busy_error());
        }
        script.is_killed = true;
        Ok(())
    }
}

impl Server {
    fn is_out_of_memory(&self) -> bool {
        self.config.maxmemory_bytes > 0 && self.eviction.is_out_of_memory
    }

    fn check_script_rules(&mut self, rules: ScriptRules, called_read_only: bool) -> Outcome {
        if !rules.declares_flags {
            return if self.refuses_stale_reads() { Err(PRIMARY_DOWN) } else { Ok(()) };
        }
        if self.refuses_stale_reads() && !rules.allow_stale {
            return Err(PRIMARY_DOWN);
        }
        if rules.no_writes {
            return Ok(());
        }
        if !called_read_only && !rules.allow_oom && self.is_out_of_memory() {
            return Err(OUT_OF_MEMORY);
        }
        self.check_writable(0)?;
        if called_read_only {
            return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        Ok(())
    }
}
