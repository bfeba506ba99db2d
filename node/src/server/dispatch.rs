//! Runs one request, and does what follows from it.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Flags, Group, Rejection};
use tracing::warn;

use super::Server;
use super::admission::Verdict;
use crate::client::{ClientKey, ReplyMode, Role};
use crate::config::Renamed;
use crate::context::{Context, Origin};
use crate::error::{Error, Outcome};
use crate::log;
use crate::reply::Reply;

impl Server {
    /// Handles a request from a client. Returns false if it was postponed and must be presented again.
    #[inline]
    pub fn process(&mut self, key: ClientKey, request: Request<'_>, reply: &mut Reply) -> bool {
        // The primary and the append-only file have no user, and use the commands' own names.
        if !self.config.renames.is_empty() && self.clients[key].user.is_some() {
            return self.process_renamed(key, request, reply);
        }
        self.process_as_named(key, request, reply)
    }

    #[cold]
    fn process_renamed(&mut self, key: ClientKey, request: Request<'_>, reply: &mut Reply) -> bool {
        match self.config.renames.apply(&request) {
            None => self.process_as_named(key, request, reply),
            Some(Renamed::To(meant)) => self.process_as_named(key, meant.view(), reply),
            Some(Renamed::Nothing) => {
                let (start, role) = (reply.bytes.len(), self.clients[key].role);
                self.reject(key, None, &Error::new(Rejection::UnknownCommand.message(&request)), reply);
                if role != Role::Normal || self.clients[key].reply_mode != ReplyMode::On {
                    self.silence(key, role, reply, start);
                }
                true
            }
        }
    }

    #[inline]
    fn process_as_named(&mut self, key: ClientKey, request: Request<'_>, reply: &mut Reply) -> bool {
        // While a script runs long, other clients' commands happen inside it and must not end it.
        let is_outermost = self.running_script.is_none();
        if is_outermost {
            self.clock.freeze();
        }
        let (start, role) = (reply.bytes.len(), self.clients[key].role);
        let command = self.handlers.resolve(&request);
        self.clients[key].last_command = command.as_ref().ok().copied();
        match command.map(|command| (command, self.admit(key, command, &request))) {
            Ok((command, Ok(Verdict::Run))) => self.run_directly(key, command, request, reply),
            Ok((command, Ok(Verdict::Queue))) => self.queue_in_transaction(key, command, request, reply),
            Ok((_, Ok(Verdict::Postpone))) => {
                self.postpone(key);
                return false;
            }
            Ok((command, Err(error))) => self.reject(key, Some(command), &error, reply),
            Err(_) if request.arg_is(0, "post") || request.arg_is(0, "host:") => self.drop_http_client(key),
            Err((command, error)) => self.reject(key, command, &error, reply),
        }
        if role != Role::Normal || self.clients[key].reply_mode != ReplyMode::On {
            self.silence(key, role, reply, start);
        }
        if is_outermost {
            self.finish_command(key);
            self.serve_ready_keys();
            self.remove_closed_clients();
        }
        true
    }

    #[inline]
    fn run_directly(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        request: Request<'_>,
        reply: &mut Reply,
    ) {
        let mut context = Context::new(self, key, command, Origin::Direct);
        context.answer(request, reply);
        if let Some((keys, wait)) = context.blocked_on {
            self.block_on_keys(key, command, request, keys, wait);
        }
    }

    /// Sends on the effects of a whole command, transaction or script.
    #[inline]
    pub fn finish_command(&mut self, key: ClientKey) {
        if self.flush_effects() {
            self.clients[key].log_position = self.aof_position();
        }
        let client = &mut self.clients[key];
        client.write_offset = self.replication.offset;
        if let Some(tracking) = &mut client.tracking {
            tracking.command_ended(client.transaction.is_some(), client.last_command);
        }
    }

    fn silence(&mut self, key: ClientKey, role: Role, reply: &mut Reply, start: usize) {
        let mode = &mut self.clients[key].reply_mode;
        *mode = match *mode {
            ReplyMode::SkipNext => ReplyMode::Skip,
            ReplyMode::Skip => ReplyMode::On,
            unchanged => unchanged,
        };
        // Confirmations of subscriptions are messages, which CLIENT REPLY does not silence.
        let subscribes =
            self.clients[key].last_command.is_some_and(|command| command.name.ends_with("subscribe"));
        if role != Role::Normal || !subscribes {
            reply.bytes.truncate(start);
        }
    }

    #[cold]
    fn reject(
        &mut self,
        key: ClientKey,
        command: Option<&'static Command>,
        error: &Error,
        reply: &mut Reply,
    ) {
        if let Some(command) = command {
            self.stats.commands[command.id as usize].rejected += 1;
        }
        if command.is_some_and(|command| command.id == CommandId::Exec) {
            self.discard_transaction(key);
            let cause = error.message().strip_prefix(b"ERR ").unwrap_or(error.message());
            let error = Error::quoting("EXECABORT Transaction discarded because of: ", cause, "");
            return self.report_error(key, &error, reply);
        }
        if let Some(transaction) = &mut self.clients[key].transaction {
            transaction.abort();
        }
        self.report_error(key, error, reply);
    }

    /// A web page can make a browser post to any port, with commands in the body.
    #[cold]
    fn drop_http_client(&mut self, key: ClientKey) {
        if self.stats.http_requests == 0 {
            warn!("closing {}: it sent an HTTP request", self.clients[key].addresses.peer);
        }
        self.stats.http_requests += 1;
        self.close_client(key);
    }

    #[cold]
    pub fn report_error(&mut self, key: ClientKey, error: &Error, reply: &mut Reply) {
        self.stats.count_error(error);
        reply.error(error.message());
        match self.clients[key].role {
            Role::Primary => {
                self.stats.unexpected_errors += 1;
                let command = self.clients[key].last_command.map_or("unknown", |command| command.name);
                warn!(
                    "the primary's {command} command failed here, so the data may differ: {}",
                    log::error_reply(error.message(), self.config.hides_user_data)
                );
            }
            Role::Loader => self.note_replay_error(error),
            Role::Normal | Role::Replica => {}
        }
    }
}

impl Context<'_> {
    /// Runs the command, and writes its reply or its error.
    #[inline]
    pub fn answer(&mut self, request: Request<'_>, reply: &mut Reply) {
        if let Err(error) = self.run(request, reply) {
            self.server.report_error(self.client_key, &error, reply);
        }
    }

    /// Runs the command. On an error, nothing is left written.
    #[inline]
    pub fn run(&mut self, request: Request<'_>, reply: &mut Reply) -> Outcome {
        let (command, key, db) = (self.command(), self.client_key, self.db);
        let is_monitored = !self.server.diagnostics.monitors.is_empty() && !self.is_retry();
        // A script is shown before the commands it calls; anything else once it has run.
        if is_monitored && command.group == Group::Scripting {
            self.server.feed_monitors(key, db, self.origin, command, request);
        }
        let (start, started_us) = (reply.bytes.len(), self.server.clock.uptime_us);
        let outcome = self.server.handlers.of(command)(self, request, reply);
        let elapsed_us = self.server.clock.read() - started_us;
        if outcome.is_err() {
            reply.bytes.truncate(start);
        }
        if self.propagates_itself() {
            self.server.propagate_request(db, self.targets, request);
        }
        let server = &mut *self.server;
        if is_monitored && command.group != Group::Scripting {
            server.feed_monitors(key, self.db, self.origin, command, request);
        }
        if server.clients[key].tracking.is_some() && command.flags.contains(Flags::READONLY) {
            server.track_keys_read(key, command, request);
        }
        if server.clients[key].role != Role::Loader {
            server.stats.count_call(command, elapsed_us, self.origin, outcome.is_err());
            if elapsed_us >= server.diagnostics.notable_us && self.origin != Origin::Script {
                server.record_slow_command(key, command, request, elapsed_us);
            }
        }
        outcome
    }
}
