//! Replication in Redis's protocol, as a primary, a replica, or both.
//!
//! A history is named by an id, and a place in it by the count of bytes streamed so far. A promoted replica
//! starts a new history but remembers the old id and where it left it, so that others can follow it without a
//! new snapshot.

mod durability;
mod failover;
mod handshake;
mod link;
mod replicas;
mod transfer;

use std::collections::VecDeque;

use slotway_protocol::encode;
use slotway_protocol::number::parse_i64;

pub(crate) use durability::Durability;
pub(crate) use failover::Failover;
pub(crate) use handshake::{dial, read_line};
pub(crate) use link::Link;
pub(crate) use replicas::{Announcement, Replica, ReplicaState};

use crate::client::{ClientKey, Role};
use crate::server::Server;
use crate::system;

/// The backlog is never smaller than this, whatever `repl-backlog-size` says.
const BACKLOG_MIN_BYTES: usize = 16 * 1024;
const ID_DIGITS: usize = 40;

pub(crate) struct Replication {
    pub id: String,
    pub offset: u64,
    /// The history before this one, and the offset up to which the two are the same.
    pub previous: Option<(String, u64)>,
    /// The end of the stream. Without it nothing is streamed, and the offset stands still.
    pub backlog: Option<VecDeque<u8>>,
    /// The database that the stream has selected at `offset`, if known.
    pub stream_db: Option<usize>,
    pub replicas: Vec<Replica>,
    /// Set while we are a replica.
    pub link: Option<Link>,
    pub failover: Option<Failover>,
    pub transfer_is_readable: bool,
    transfer: Option<transfer::Source>,
    wants_acknowledgements: bool,
    /// The offset after the last request for acknowledgements.
    asked_at_offset: u64,
    pinged_ms: u64,
    had_replicas_ms: u64,
}

/// The place in a history at which a snapshot was taken.
#[derive(Default)]
pub(crate) struct SavedPosition {
    id: Option<String>,
    offset: Option<u64>,
    stream_db: Option<usize>,
}

impl SavedPosition {
    /// Takes one of a snapshot's fields, and returns true if that completed the position.
    pub fn note(&mut self, name: &[u8], value: &[u8]) -> bool {
        match name {
            b"repl-id" => self.id = parse_id(value),
            b"repl-offset" => self.offset = parse_i64(value).and_then(|offset| offset.try_into().ok()),
            b"repl-stream-db" => self.stream_db = parse_i64(value).and_then(|db| db.try_into().ok()),
            _ => return false,
        }
        self.id.is_some() && self.offset.is_some() && self.stream_db.is_some()
    }
}

fn parse_id(text: &[u8]) -> Option<String> {
    (text.len() == ID_DIGITS && text.iter().all(u8::is_ascii_hexdigit))
        .then(|| String::from_utf8_lossy(text).into_owned())
}

impl Replication {
    pub fn new() -> Self {
        Self {
            id: system::random_hex(ID_DIGITS),
            offset: 0,
            previous: None,
            backlog: None,
            stream_db: None,
            replicas: Vec::new(),
            link: None,
            failover: None,
            transfer_is_readable: false,
            transfer: None,
            wants_acknowledgements: false,
            asked_at_offset: 0,
            pinged_ms: 0,
            had_replicas_ms: 0,
        }
    }

    /// Continues the history under `id`.
    fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Starts a history that nobody shares.
    pub fn forget_history(&mut self) {
        (self.id, self.previous) = (system::random_hex(ID_DIGITS), None);
    }
}

impl Server {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replication.link.is_some()
    }

    /// Whether our own effects go into the stream. A replica passes on its primary's stream instead.
    #[inline]
    pub fn feeds_replicas(&self) -> bool {
        self.replication.backlog.is_some() && !self.is_replica()
    }

    /// Appends to the stream: to the backlog, and to each replica that has its snapshot or is getting it.
    pub fn feed_replicas(&mut self, bytes: &[u8]) {
        let Some(backlog) = &mut self.replication.backlog else { return };
        self.replication.offset += bytes.len() as u64;
        let limit_bytes = self.config.backlog_bytes.max(BACKLOG_MIN_BYTES);
        let kept = &bytes[bytes.len().saturating_sub(limit_bytes)..];
        backlog.drain(..(backlog.len() + kept.len()).saturating_sub(limit_bytes));
        if backlog.len() + kept.len() > backlog.capacity() {
            backlog.reserve_exact(((backlog.len() + kept.len()) * 2).min(limit_bytes) - backlog.len());
        }
        backlog.extend(kept);
        for index in 0..self.replication.replicas.len() {
            let replica = &self.replication.replicas[index];
            if replica.takes_stream() {
                self.push_to(replica.key, |reply| reply.raw(bytes));
            }
        }
    }

    pub fn shrink_backlog(&mut self) {
        let limit_bytes = self.config.backlog_bytes.max(BACKLOG_MIN_BYTES);
        if let Some(backlog) = &mut self.replication.backlog {
            backlog.drain(..backlog.len().saturating_sub(limit_bytes));
            backlog.shrink_to(limit_bytes);
        }
    }

    /// Takes up the history in which the snapshot being loaded was saved.
    pub fn resume_history(&mut self, position: &SavedPosition) {
        let (Some(id), Some(offset)) = (&position.id, position.offset) else { return };
        let Some(db) = position.stream_db.filter(|&db| db < self.databases.len()) else { return };
        let is_replica = self.is_replica();
        let replication = &mut self.replication;
        (replication.id, replication.offset, replication.backlog) =
            (id.clone(), offset, Some(VecDeque::new()));
        if is_replica {
            replication.stream_db = Some(db);
        } else {
            // The old history may have gone on past this snapshot, so ours must differ from it.
            replication.branch(system::random_hex(ID_DIGITS));
        }
    }

    /// Puts a key that expired while we were down into the backlog, since replicas that resume still have it.
    pub fn delete_on_resuming_replicas(&mut self, db: usize, key: &[u8]) {
        if self.feeds_replicas() {
            let mut commands = Vec::new();
            if self.replication.stream_db.replace(db) != Some(db) {
                encode::command(&mut commands, &["SELECT", &db.to_string()]);
            }
            encode::command(&mut commands, &[b"DEL", key]);
            self.feed_replicas(&commands);
        }
    }

    /// Runs in every round of the event loop.
    pub fn advance_replication(&mut self) {
        self.advance_failover();
        self.advance_link();
        self.advance_transfer();
        self.ask_for_acknowledgements();
    }

    /// Runs once a second.
    pub fn tend_replication(&mut self) {
        self.tend_link();
        self.tend_replicas();
    }

    pub fn forget_replication_peer(&mut self, key: ClientKey) {
        match self.clients[key].role {
            Role::Primary => self.link_closed(key),
            Role::Replica => self.replica_left(key),
            Role::Normal | Role::Loader => {}
        }
    }
}
