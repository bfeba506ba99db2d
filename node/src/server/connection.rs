//! Moves bytes between a client's socket and its buffers, and ends connections.

use std::io::{self, Write};
use std::mem::take;

use slotway_protocol::RequestLimits;
use tracing::{debug, warn};

use super::Server;
use crate::client::{Class, Client, ClientKey, Input, Life, Role};
use crate::error::Error;
use crate::reply::Reply;

/// The least room offered to a read. One read is a client's turn, so this also bounds its share of a round.
const READ_BYTES: usize = 32 * 1024;
/// An idle client keeps no buffer larger than this.
const KEPT_BUFFER_BYTES: usize = 4 * READ_BYTES;
/// A client that has yet to give its password cannot make us hold more than this.
const UNAUTHENTICATED_BUFFER_BYTES: usize = 1 << 20;

impl Server {
    /// One turn: a read, and every request that is then complete.
    pub(super) fn run_client(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(key) else { return };
        client.scheduling.queued_to_run = false;
        // A primary that must wait is left unread, so that it holds the backlog rather than we.
        let is_held = client.scheduling.postponed && client.role == Role::Primary;
        if client.scheduling.running || client.life != Life::Open || is_held {
            return;
        }
        let mut input = take(&mut client.input);
        let is_connected = !client.scheduling.readable || self.read(key, &mut input);
        self.clients[key].active_ms = self.clock.read() / 1000;
        if is_connected {
            self.run_requests(key, &mut input);
        }
        self.put_back(key, input);
        let client = &self.clients[key];
        if !is_connected {
            self.close_client(key);
        } else if client.scheduling.readable {
            self.schedule_run(key);
        }
    }

    /// Returns false when the connection has ended.
    fn read(&mut self, key: ClientKey, input: &mut Input) -> bool {
        if input.bytes.capacity() == 0 {
            input.bytes = take(&mut self.reactor.spare_input);
        }
        input.make_room(READ_BYTES);
        let room_bytes = input.bytes.capacity() - input.bytes.len();
        let client = &mut self.clients[key];
        let Some(socket) = &mut client.socket else { return false };
        match socket.read_into(&mut input.bytes) {
            Ok(0) => return false,
            Ok(read_bytes) => {
                client.scheduling.readable = read_bytes == room_bytes || client.scheduling.hung_up;
                self.stats.reads += 1;
                self.stats.input_bytes += read_bytes as u64;
                self.stats.replication_input_bytes +=
                    if client.is_replaying() { read_bytes as u64 } else { 0 };
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => client.scheduling.readable = false,
            Err(error) => return error.kind() == io::ErrorKind::Interrupted,
        }
        true
    }

    fn run_requests(&mut self, key: ClientKey, input: &mut Input) {
        let client = &mut self.clients[key];
        client.scheduling.running = true;
        let mut reply = Reply { bytes: take(&mut client.reply.bytes), protocol: client.reply.protocol };
        let mut limits = RequestLimits::REDIS;
        limits.max_bulk_bytes =
            if client.is_replaying() { usize::MAX >> 2 } else { self.config.proto_max_bulk_bytes };
        while self.clients[key].is_ready() && !self.shutdown.is_complete {
            limits.unauthenticated = self.needs_authentication(key);
            let unread = &input.bytes[input.consumed..];
            let request = match input.scanner.scan(unread, &limits) {
                Ok(Some(request)) => request,
                Ok(None) => break,
                Err(error) => {
                    self.report_error(key, &Error::new(format!("ERR {error}")), &mut reply);
                    self.close_after_reply(key);
                    break;
                }
            };
            if !request.is_empty() && !self.process(key, request, &mut reply) {
                break;
            }
            input.consumed += request.consumed();
            if self.clients[key].role == Role::Primary {
                self.note_applied(key, &unread[..request.consumed()]);
            }
            self.collect_pushes(key, &mut reply);
        }
        self.collect_pushes(key, &mut reply);
        let client = &mut self.clients[key];
        (client.reply, client.scheduling.running) = (reply, false);
        if client.output_bytes() > 0 || client.life == Life::Draining {
            self.check_output_limit(key);
            self.schedule_flush(key);
        }
    }

    /// Appends what was pushed to the running client during its command.
    #[inline]
    fn collect_pushes(&mut self, key: ClientKey, reply: &mut Reply) {
        let client = &mut self.clients[key];
        if !client.reply.bytes.is_empty() {
            reply.bytes.append(&mut client.reply.bytes);
        }
        if Client::is_due_for_sealing(reply) {
            client.queued.push(take(&mut reply.bytes));
            self.check_output_limit(key);
        }
    }

    fn put_back(&mut self, key: ClientKey, mut input: Input) {
        if input.pending_bytes() == 0 {
            let mut bytes = take(&mut input.bytes);
            input.consumed = 0;
            if (READ_BYTES..=KEPT_BUFFER_BYTES).contains(&bytes.capacity()) {
                bytes.clear();
                self.reactor.spare_input = bytes;
            }
            if input.scanner.allocated_bytes() > KEPT_BUFFER_BYTES {
                input.scanner.shrink();
            }
        }
        let limit_bytes = match self.needs_authentication(key) {
            true => UNAUTHENTICATED_BUFFER_BYTES,
            false => self.config.query_buffer_limit_bytes,
        };
        let client = &mut self.clients[key];
        let held_bytes = input.pending_bytes() + client.transaction.as_ref().map_or(0, |it| it.bytes);
        client.input = input;
        if held_bytes > limit_bytes && !client.is_replaying() {
            warn!(
                "closing {}: its unprocessed input passed client-query-buffer-limit",
                client.addresses.peer
            );
            self.stats.query_limit_disconnections += 1;
            self.close_client(key);
        }
    }

    /// Sends a client something that answers no request of its own, or answers a blocked one.
    pub fn push_to(&mut self, key: ClientKey, write: impl FnOnce(&mut Reply)) {
        let client = &mut self.clients[key];
        if client.life != Life::Open {
            return;
        }
        write(&mut client.reply);
        if !client.scheduling.running {
            if Client::is_due_for_sealing(&client.reply) {
                client.queued.push(take(&mut client.reply.bytes));
            }
            self.check_output_limit(key);
            self.schedule_flush(key);
        }
    }

    #[inline]
    pub(super) fn check_output_limit(&mut self, key: ClientKey) {
        let mut limit = match self.clients[key].class() {
            Class::Primary => return,
            class => self.config.output_limits[class as usize],
        };
        if self.needs_authentication(key) {
            limit.hard_bytes = UNAUTHENTICATED_BUFFER_BYTES;
        }
        let client = &mut self.clients[key];
        if client.role == Role::Replica && limit.hard_bytes > 0 {
            // A replica that resumes is sent up to the whole backlog at once.
            limit.hard_bytes = limit.hard_bytes.max(self.config.backlog_bytes.saturating_add(READ_BYTES));
        }
        let (held_bytes, now_ms) = (client.output_bytes(), self.clock.uptime_ms());
        let is_over_soft = limit.soft_bytes > 0 && held_bytes >= limit.soft_bytes;
        client.over_soft_limit_since_ms =
            is_over_soft.then(|| client.over_soft_limit_since_ms.unwrap_or(now_ms));
        let stayed_over =
            client.over_soft_limit_since_ms.is_some_and(|ms| (now_ms - ms) / 1000 > limit.soft_seconds);
        if (stayed_over || (limit.hard_bytes > 0 && held_bytes >= limit.hard_bytes))
            && client.life != Life::Closed
        {
            warn!(
                "closing {}: {held_bytes} unread bytes passed client-output-buffer-limit",
                client.addresses.peer
            );
            self.stats.output_limit_disconnections += 1;
            self.close_client(key);
        }
    }

    pub(super) fn flush_client(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(key) else { return };
        client.scheduling.queued_to_flush = false;
        if client.life == Life::Closed || client.scheduling.running {
            return;
        }
        if client.role == Role::Replica && !self.flush_snapshot_to(key) {
            return;
        }
        if self.withhold_unlogged_replies(key) {
            return;
        }
        let client = &mut self.clients[key];
        let unsent_bytes = client.output_bytes();
        let result = write_output(client);
        let sent_bytes = (unsent_bytes - client.output_bytes()) as u64;
        self.stats.writes += u64::from(unsent_bytes > 0);
        self.stats.output_bytes += sent_bytes;
        if client.role == Role::Replica {
            self.stats.replication_output_bytes += sent_bytes;
        } else if client.role == Role::Normal && sent_bytes > 0 {
            client.active_ms = self.clock.uptime_ms();
        }
        match result {
            Ok(()) if client.output_bytes() > 0 => self.schedule_flush(key),
            Ok(()) if client.life == Life::Draining => self.close_client(key),
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            // A primary that has died may have left writes in our socket. They are read to the end first.
            Err(_) if client.role == Role::Primary => {
                client.queued = Default::default();
                client.reply.bytes.clear();
                (client.scheduling.readable, client.scheduling.hung_up) = (true, true);
                self.schedule_run(key);
            }
            Err(error) => {
                debug!("writing to {} failed: {error}", client.addresses.peer);
                self.close_client(key);
            }
        }
    }

    /// Stops reading from the client, and closes it once what it is owed has been sent.
    pub fn close_after_reply(&mut self, key: ClientKey) {
        let client = &mut self.clients[key];
        if client.role != Role::Normal {
            self.close_client(key);
        } else if client.life == Life::Open {
            client.life = Life::Draining;
            self.schedule_flush(key);
        }
    }

    /// Ends a connection. From now on it is skipped; it is removed when the current command is over.
    pub fn close_client(&mut self, key: ClientKey) {
        if std::mem::replace(&mut self.clients[key].life, Life::Closed) != Life::Closed {
            self.reactor.to_remove.push(key);
        }
    }

    #[inline]
    pub fn remove_closed_clients(&mut self) {
        if self.reactor.to_remove.is_empty() {
            return;
        }
        for key in take(&mut self.reactor.to_remove) {
            if self.clients[key].scheduling.running {
                self.reactor.to_remove.push(key);
            } else {
                self.remove_client(key);
            }
        }
    }

    pub fn remove_client(&mut self, key: ClientKey) {
        self.end_wait(key);
        self.clear_session(key);
        self.pause.forget(key);
        self.forget_replication_peer(key);
        let mut client = self.clients.remove(key);
        // Closing is not enough while a newly forked child still has the socket open.
        if let Some(socket) = &mut client.socket {
            let _ = self.reactor.poll.registry().deregister(socket.source());
        }
    }

    /// Ends the client's transaction, watches, subscriptions, tracking and monitoring.
    pub fn clear_session(&mut self, key: ClientKey) {
        self.discard_transaction(key);
        self.unsubscribe_from_everything(key);
        self.stop_tracking(key);
        if take(&mut self.clients[key].monitors) {
            self.diagnostics.monitors.retain(|&monitor| monitor != key);
        }
    }
}

fn write_output(client: &mut Client) -> io::Result<()> {
    let (Some(socket), newest) = (&mut client.socket, &mut client.reply.bytes) else { return Ok(()) };
    if !client.queued.is_empty() || newest.is_empty() {
        client.queued.push(take(newest));
        return client.queued.write_to(socket).and_then(|()| socket.flush());
    }
    let written_bytes = socket.write(newest)?;
    if written_bytes == newest.len() {
        newest.clear();
    } else {
        client.queued.push(take(newest));
        client.queued.advance(written_bytes);
    }
    socket.flush()
}
