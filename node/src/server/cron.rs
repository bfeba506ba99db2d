//! Work that is driven by time.

use tracing::{debug, info};

use super::Server;
use crate::client::{Class, Client, Role, Socket};

/// A client idle for this long gives back its reply buffer.
const BUFFER_IDLE_SECONDS: u64 = 2;
const HANDSHAKE_TIMEOUT_SECONDS: u64 = 10;
/// The clients are walked this often, however many ticks there are.
const SECOND_MS: u64 = 1000;

impl Server {
    /// Runs `hz` times a second.
    pub(super) fn tick(&mut self) {
        self.clock.synchronize();
        let now_ms = self.clock.uptime_ms();
        self.reactor.next_tick_ms = now_ms + SECOND_MS / self.config.hz.clamp(1, 500);
        self.reactor.keys_are_due = true;
        self.listeners.have_waiting_clients |= self.listeners.are_failing;
        self.stats.sample(now_ms);
        self.end_pause_if_due();
        self.retry_postponed();
        self.limit_tracked_keys();
        self.limit_client_memory();
        self.background.release_memory_if_use_has_fallen();
        self.start_due_child();
        if crate::system::take_hangup() {
            self.reload_certificates();
        }
        if now_ms >= self.reactor.next_second_ms {
            self.reactor.next_second_ms = now_ms + SECOND_MS;
            self.tend_clients();
            self.tend_replication();
        }
    }

    fn tend_clients(&mut self) {
        let timeout_seconds = self.config.idle_timeout_seconds;
        for key in self.clients.select(|_| true) {
            let client = &mut self.clients[key];
            let idle_seconds = self.clock.seconds_since(client.active_ms);
            if idle_seconds >= BUFFER_IDLE_SECONDS && client.reply.bytes.is_empty() {
                client.reply.bytes = Vec::new();
            }
            let waits = client.blocked.is_some() || client.scheduling.postponed || client.monitors;
            if timeout_seconds > 0
                && idle_seconds > timeout_seconds
                && client.class() == Class::Normal
                && !waits
            {
                debug!("closing {}: it is idle", client.addresses.peer);
                self.close_client(key);
            } else if client.socket.as_ref().is_some_and(Socket::is_shaking_hands)
                && self.clock.seconds_since(client.created_ms) > HANDSHAKE_TIMEOUT_SECONDS
            {
                debug!("closing {}: its TLS handshake is taking too long", client.addresses.peer);
                self.close_client(key);
            } else if client.output_bytes() > 0 {
                self.check_output_limit(key);
            }
        }
    }

    /// Closes the clients with the largest buffers until the rest fit `maxmemory-clients`.
    fn limit_client_memory(&mut self) {
        let Some(limit_bytes) = self.config.client_memory_limit_bytes() else { return };
        let mut keys = self.clients.select(|client: &Client| client.role == Role::Normal && !client.no_evict);
        let mut total_bytes: usize = keys.iter().map(|&key| self.clients[key].memory_bytes()).sum();
        if total_bytes > limit_bytes {
            keys.sort_by_key(|&key| self.clients[key].memory_bytes());
        }
        while let Some(key) = keys.pop().filter(|_| total_bytes > limit_bytes) {
            total_bytes -= self.clients[key].memory_bytes();
            info!("closing {}: clients' buffers passed maxmemory-clients", self.clients[key].addresses.peer);
            self.stats.evicted_clients += 1;
            self.close_client(key);
        }
    }
}
