//! What the threads share about refused requests. No request that is allowed takes these locks, AUTH aside.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use slotway_protocol::acl::{DenialLog, LogEntry, LogSubject};

use super::attempts::Attempts;
use crate::process::now_unix_ms;

/// As Redis keeps by default.
pub const MAX_LOG_ENTRIES: usize = 128;

#[derive(Default)]
pub struct Refusals {
    attempts: Mutex<Attempts>,
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    own: DenialLog,
    /// The servers' logs serve every proxy, so they are not reset but read from this time on.
    reset_ms: i64,
}

impl Refusals {
    /// See [`Attempts::count`].
    pub fn count_attempt(&self, peer: IpAddr, login: (&[u8], &[u8]), is_right: bool) -> Result<(), Duration> {
        lock(&self.attempts).count(peer, login, is_right, Instant::now())
    }

    /// Adds to ACL LOG. `client` is its line in CLIENT LIST.
    pub fn record(&self, subject: LogSubject, client: String) {
        lock(&self.log).own.record(subject, client, now_unix_ms() as i64, MAX_LOG_ENTRIES);
    }

    pub fn reset_log(&self) {
        let mut log = lock(&self.log);
        log.own.clear();
        log.reset_ms = now_unix_ms() as i64;
    }

    /// This proxy's entries, with those of the servers' that are not older than the last reset.
    pub fn log_with(&self, mut from_servers: Vec<LogEntry>) -> Vec<LogEntry> {
        let log = lock(&self.log);
        from_servers.retain(|entry| entry.updated_ms > log.reset_ms);
        from_servers.extend(log.own.entries().cloned());
        from_servers
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
