//! The loop: wait for sockets, run what they sent, make it durable, and only then answer.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use mio::{Events, Poll};

use super::{CHILD_TOKEN, LISTENER_TOKEN, Server, WAKE_TOKEN};
use crate::client::{ClientKey, Role, Socket};

const EVENTS_PER_POLL: usize = 1024;

pub(super) struct Reactor {
    pub poll: Poll,
    events: Events,
    /// Clients with input to read or to run.
    pub to_run: VecDeque<ClientKey>,
    /// Clients with output to write.
    pub to_flush: VecDeque<ClientKey>,
    pub to_remove: Vec<ClientKey>,
    /// Most reads end on a request's boundary, so one buffer serves every client.
    pub spare_input: Vec<u8>,
    child_has_news: bool,
    pub keys_are_due: bool,
    pub next_tick_ms: u64,
    pub next_second_ms: u64,
    /// A nested loop is serving clients in the middle of a load or a script.
    pub is_nested: bool,
}

impl Reactor {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            events: Events::with_capacity(EVENTS_PER_POLL),
            to_run: VecDeque::new(),
            to_flush: VecDeque::new(),
            to_remove: Vec::new(),
            spare_input: Vec::new(),
            child_has_news: false,
            keys_are_due: false,
            next_tick_ms: 0,
            next_second_ms: 0,
            is_nested: false,
        })
    }
}

impl Server {
    pub(super) fn serve(&mut self) {
        while !self.shutdown.is_complete {
            self.run_background_work();
            self.send_output();
            let timeout = self.time_to_sleep();
            self.poll_sockets(timeout);
            self.run_clients();
        }
    }

    /// Gives other clients one turn from inside something long. Admission tells them LOADING or BUSY, and
    /// nothing that changes data runs.
    pub fn serve_while_busy(&mut self) {
        if std::mem::replace(&mut self.reactor.is_nested, true) {
            return;
        }
        self.poll_sockets(Duration::ZERO);
        self.run_clients();
        self.check_stop_signal();
        self.keep_primary_waiting();
        self.send_output();
        self.reactor.is_nested = false;
        if self.shutdown.is_complete {
            // There is no way back out through a script or a half-finished load, and nothing left to save.
            std::process::exit(0);
        }
    }

    fn run_background_work(&mut self) {
        self.clock.read();
        self.clock.freeze();
        self.check_stop_signal();
        if self.shutdown.is_complete {
            return;
        }
        if std::mem::take(&mut self.reactor.child_has_news) {
            self.check_child();
        }
        if self.clock.uptime_ms() >= self.reactor.next_tick_ms {
            self.tick();
        }
        if self.reactor.keys_are_due {
            self.reactor.keys_are_due = self.expire_due_keys();
        }
        if self.eviction.unfinished {
            self.make_room();
        }
        self.advance_replication();
        self.serve_ready_keys();
        self.time_out_blocked_clients();
        self.broadcast_invalidations();
        self.advance_shutdown();
    }

    /// The order matters: a write is in the append-only file before any reply or replica learns of it.
    pub(super) fn send_output(&mut self) {
        self.flush_aof();
        self.release_waiters();
        self.for_each_listed(|reactor| &mut reactor.to_flush, Self::flush_client);
        self.remove_closed_clients();
    }

    fn run_clients(&mut self) {
        self.accept_clients();
        self.for_each_listed(|reactor| &mut reactor.to_run, Self::run_client);
    }

    /// Works through one of the reactor's lists; clients listed meanwhile wait for the next round. Keys are
    /// taken one at a time, so that a nested loop finds those that are still waiting.
    fn for_each_listed(
        &mut self,
        list: fn(&mut Reactor) -> &mut VecDeque<ClientKey>,
        visit: fn(&mut Self, ClientKey),
    ) {
        for _ in 0..list(&mut self.reactor).len() {
            let Some(key) = list(&mut self.reactor).pop_front() else { return };
            visit(self, key);
        }
    }

    fn time_to_sleep(&self) -> Duration {
        let reactor = &self.reactor;
        let has_work = !reactor.to_run.is_empty()
            || !reactor.to_flush.is_empty()
            || reactor.keys_are_due
            || self.listeners.have_waiting_clients
            || self.eviction.unfinished
            || self.shutdown.is_complete
            || self.transfer_can_advance();
        if has_work {
            return Duration::ZERO;
        }
        let until_tick_ms = reactor.next_tick_ms.saturating_sub(self.clock.uptime_ms());
        let until_timeout_ms = self.blocking.first_deadline_ms().map(|at_ms| at_ms - self.clock.now_ms);
        let sleep_ms = until_timeout_ms.map_or(until_tick_ms, |ms| until_tick_ms.min(ms.max(0) as u64 + 1));
        Duration::from_millis(sleep_ms)
    }

    fn poll_sockets(&mut self, timeout: Duration) {
        let reactor = &mut self.reactor;
        if let Err(error) = reactor.poll.poll(&mut reactor.events, Some(timeout)) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted, "polling failed: {error}");
            return;
        }
        self.stats.loop_cycles += 1;
        for event in &reactor.events {
            match event.token() {
                WAKE_TOKEN => self.replication.transfer_is_readable = true,
                CHILD_TOKEN => reactor.child_has_news = true,
                LISTENER_TOKEN => self.listeners.have_waiting_clients = true,
                mio::Token(index) => {
                    let Some(client) = self.clients.get_mut(ClientKey(index)) else { continue };
                    let has_output = client.output_bytes() > 0
                        || client.role == Role::Replica
                        || client.socket.as_ref().is_some_and(Socket::has_unsent);
                    let scheduling = &mut client.scheduling;
                    scheduling.hung_up |= event.is_read_closed() || event.is_error();
                    scheduling.readable |= event.is_readable() || scheduling.hung_up;
                    if scheduling.readable && !std::mem::replace(&mut scheduling.queued_to_run, true) {
                        reactor.to_run.push_back(ClientKey(index));
                    }
                    if has_output && !std::mem::replace(&mut scheduling.queued_to_flush, true) {
                        reactor.to_flush.push_back(ClientKey(index));
                    }
                }
            }
        }
    }

    /// Has the client read and run in the next round.
    pub fn schedule_run(&mut self, key: ClientKey) {
        if !std::mem::replace(&mut self.clients[key].scheduling.queued_to_run, true) {
            self.reactor.to_run.push_back(key);
        }
    }

    /// Has the client's output written before the loop sleeps.
    #[inline]
    pub fn schedule_flush(&mut self, key: ClientKey) {
        if !std::mem::replace(&mut self.clients[key].scheduling.queued_to_flush, true) {
            self.reactor.to_flush.push_back(key);
        }
    }
}
