//! A client's line in CLIENT LIST.

use std::os::fd::{AsFd, AsRawFd};

use super::{Client, Life, Role, Socket};
use crate::clock::Clock;

impl Client {
    pub fn describe(&self, clock: &Clock) -> String {
        let [channels, patterns, shard_channels] = self.subscriptions.each_ref().map(|names| names.len());
        let transaction = self.transaction.as_ref();
        let user = self.user.as_ref().map(|user| String::from_utf8_lossy(&user.borrow().name).into_owned());
        let fields: [(&str, &dyn std::fmt::Display); 30] = [
            ("id", &self.id),
            ("addr", &self.addresses.peer),
            ("laddr", &self.addresses.local),
            ("fd", &self.socket.as_ref().map_or(-1, |socket| socket.as_fd().as_raw_fd())),
            ("name", &self.name),
            ("age", &clock.seconds_since(self.created_ms)),
            ("idle", &clock.seconds_since(self.active_ms)),
            ("flags", &self.flags()),
            ("db", &self.db),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shard_channels),
            ("multi", &transaction.map_or(-1, |transaction| transaction.queued.len() as i64)),
            ("qbuf", &self.input.pending_bytes()),
            ("qbuf-free", &(self.input.bytes.capacity() - self.input.bytes.len())),
            ("argv-mem", &self.input.scanner.allocated_bytes()),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.bytes)),
            ("rbs", &self.reply.bytes.capacity()),
            ("rbp", &self.reply.bytes.capacity()),
            ("obl", &self.reply.bytes.len()),
            ("oll", &self.queued.chunk_count()),
            ("omem", &self.queued.len()),
            ("tot-mem", &self.memory_bytes()),
            ("events", &if self.queued.is_empty() { "r" } else { "rw" }),
            ("cmd", &self.last_command.map_or("NULL", |command| command.name)),
            ("user", &user.as_deref().unwrap_or("(superuser)")),
            ("redir", &self.redirect_id()),
            ("resp", &self.reply.protocol.number()),
            ("lib-name", &self.library_name),
            ("lib-ver", &self.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }

    /// Where its invalidations go: 0 for itself, and -1 if it does not track.
    pub fn redirect_id(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
    }

    fn flags(&self) -> String {
        let tracking = self.tracking.as_deref();
        let letters = [
            ('O', self.monitors),
            ('S', self.role == Role::Replica),
            ('M', self.role == Role::Primary),
            ('P', self.is_subscribed()),
            ('x', self.transaction.is_some()),
            ('b', self.blocked.is_some() || self.scheduling.postponed),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|tracking| tracking.redirect_broken)),
            ('B', tracking.is_some_and(|tracking| tracking.broadcast)),
            ('d', self.watch_broken),
            ('c', self.life == Life::Draining),
            ('U', matches!(self.socket, Some(Socket::Unix(_)))),
            ('e', self.no_evict),
            ('T', self.no_touch),
        ];
        let flags: String = letters.iter().filter(|(_, set)| *set).map(|&(letter, _)| letter).collect();
        if flags.is_empty() { "N".to_owned() } else { flags }
    }
}
