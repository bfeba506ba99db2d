//! Decides whether a request may run now. The checks come in Redis's order, so the same error wins.

use slotway_protocol::command::{Command, CommandId, Flags};
use slotway_protocol::{Protocol, Request};

use super::Server;
use crate::client::{ClientKey, Role};
use crate::context::Origin;
use crate::error::{Error, Outcome};

pub(super) const OUT_OF_MEMORY: Error =
    Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
pub(super) const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
pub(super) const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
pub(super) const PRIMARY_DOWN: Error =
    Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");

/// What a request, or a whole transaction, needs of the server.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The flags that any of its commands has.
    any: Flags,
    fresh_data: bool,
    loaded_data: bool,
    /// It may propagate something, so a write pause holds it.
    may_propagate: bool,
    bytes: usize,
}

impl Needs {
    #[inline]
    pub fn of(command: &Command, request: &Request<'_>) -> Self {
        use CommandId::{Eval, Evalsha, Fcall, Pfcount, Publish, Spublish};
        Self {
            any: command.flags,
            fresh_data: !command.flags.contains(Flags::STALE),
            loaded_data: !command.flags.contains(Flags::LOADING),
            may_propagate: command.flags.contains(Flags::WRITE)
                || matches!(command.id, Eval | Evalsha | Fcall | Pfcount | Publish | Spublish),
            bytes: request.bytes().len(),
        }
    }

    pub fn with(self, other: Self) -> Self {
        Self {
            any: self.any.with(other.any),
            fresh_data: self.fresh_data || other.fresh_data,
            loaded_data: self.loaded_data || other.loaded_data,
            may_propagate: self.may_propagate || other.may_propagate,
            bytes: self.bytes + other.bytes,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Run,
    Queue,
    /// Leave the request unread and try it again when the server's state changes.
    Postpone,
}

impl Server {
    #[inline]
    pub(super) fn admit(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        request: &Request<'_>,
    ) -> Outcome<Verdict> {
        use CommandId::{Discard, Exec, Multi, Quit, Reset, Watch};
        let (mut needs, mut verdict) = (Needs::of(command, request), Verdict::Run);
        let client = &self.clients[key];
        if let Some(transaction) = &client.transaction {
            match command.id {
                Exec => needs = needs.with(transaction.needs),
                Discard | Multi | Watch | Quit | Reset => {}
                _ => verdict = Verdict::Queue,
            }
        }
        if client.is_replaying() {
            return Ok(if self.must_hold_primary(key, needs) { Verdict::Postpone } else { verdict });
        }
        self.check_caller(key, command, request, verdict)?;
        if self.config.maxmemory_bytes > 0 && self.running_script.is_none() {
            self.check_memory(needs, verdict)?;
        }
        // During a failover it is not yet known whether we shall end up a replica; the pause holds the write.
        if needs.any.contains(Flags::WRITE) && self.replication.failover.is_none() {
            self.check_writable(needs.bytes)?;
        } else if command.id == CommandId::Ping {
            self.check_disk(0)?;
        }
        self.check_availability(key, command, needs)?;
        let is_paused = self.pause_holds(needs.may_propagate) && self.clients[key].role != Role::Replica;
        Ok(if is_paused { Verdict::Postpone } else { verdict })
    }

    /// A primary's command is never refused, since that would lose it; it waits instead.
    fn must_hold_primary(&mut self, key: ClientKey, needs: Needs) -> bool {
        let writes = needs.any.contains(Flags::WRITE);
        self.clients[key].role == Role::Primary
            && (self.running_script.is_some()
                || self.loading.is_some()
                || self.pause_holds(needs.may_propagate)
                || (writes
                    && !self.config.replica_ignores_disk_errors
                    && self.check_aof(needs.bytes).is_err()))
    }

    #[inline]
    fn check_caller(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        request: &Request<'_>,
        verdict: Verdict,
    ) -> Outcome {
        if command.flags.contains(Flags::ADMIN) {
            self.check_protected(key, command)?;
        }
        if self.needs_authentication(key) && !command.flags.contains(Flags::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if verdict == Verdict::Queue && command.flags.contains(Flags::NO_MULTI) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        let origin = if verdict == Verdict::Queue { Origin::Transaction } else { Origin::Direct };
        self.authorize(key, command, request, origin).map_err(|reason| Error::quoting("NOPERM ", &reason, ""))
    }

    fn check_protected(&self, key: ClientKey, command: &Command) -> Outcome {
        let (name, setting, permission) = match command.id {
            CommandId::Debug => ("DEBUG", "enable-debug-command", self.config.debug_command),
            CommandId::ModuleLoad | CommandId::ModuleLoadex | CommandId::ModuleUnload => {
                ("MODULE", "enable-module-command", self.config.module_command)
            }
            _ => return Ok(()),
        };
        if permission.allows(&self.clients[key]) {
            return Ok(());
        }
        Err(Error::new(format!(
            "ERR {name} command not allowed. Start the server with {setting} set to yes, or to local for \
             connections from this machine only."
        )))
    }

    fn check_memory(&mut self, needs: Needs, verdict: Verdict) -> Outcome {
        let is_full = !self.make_room();
        self.eviction.is_out_of_memory = is_full;
        // Queueing takes memory whatever the command is.
        if is_full && (needs.any.contains(Flags::DENYOOM) || verdict == Verdict::Queue) {
            Err(OUT_OF_MEMORY)
        } else {
            Ok(())
        }
    }

    /// Whether a write of about `bytes` could be kept as safely as the configuration promises.
    #[inline]
    pub(super) fn check_writable(&mut self, bytes: usize) -> Outcome {
        self.check_disk(bytes)?;
        if !self.has_enough_replicas() {
            return Err(NO_REPLICAS);
        }
        if self.is_replica() && self.config.replica_read_only { Err(READ_ONLY) } else { Ok(()) }
    }

    #[inline]
    fn check_disk(&mut self, bytes: usize) -> Outcome {
        self.check_snapshots()?;
        self.check_aof(bytes)
    }

    #[inline]
    fn check_availability(&self, key: ClientKey, command: &Command, needs: Needs) -> Outcome {
        use CommandId::{
            Ping, Psubscribe, Punsubscribe, Quit, Reset, Ssubscribe, Subscribe, Sunsubscribe, Unsubscribe,
        };
        let client = &self.clients[key];
        if client.is_subscribed()
            && client.reply.protocol == Protocol::Resp2
            && !matches!(command.id, Ping | Quit | Reset)
            && !matches!(
                command.id,
                Subscribe | Psubscribe | Ssubscribe | Unsubscribe | Punsubscribe | Sunsubscribe
            )
        {
            return Err(Error::new(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed \
                 in this context",
                command.name
            )));
        }
        if self.refuses_stale_reads() && needs.fresh_data {
            return Err(PRIMARY_DOWN);
        }
        if self.loading.is_some() && needs.loaded_data {
            return Err(LOADING);
        }
        if let Some(script) =
            self.running_script.as_ref().filter(|_| !command.flags.contains(Flags::ALLOW_BUSY))
        {
            return Err(script.busy_error());
        }
        if (client.role == Role::Replica || client.monitors)
            && (needs.may_propagate || needs.any.contains(Flags::READONLY))
        {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        Ok(())
    }
}
