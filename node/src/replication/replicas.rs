//! The primary's side: admits replicas, and keeps track of them.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::mem::take;

use tracing::{info, warn};

use crate::client::{Client, ClientKey, Life, OutputQueue, Role};
use crate::error::{Error, Outcome};
use crate::reply::Reply;
use crate::server::Server;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// What a replica said about itself with REPLCONF before asking for data.
#[derive(Clone, Default)]
pub(crate) struct Announcement {
    pub host: Option<String>,
    pub port: u16,
    /// It can take a snapshot whose length is not known in advance.
    pub accepts_end_mark: bool,
    /// It can follow a change of id.
    pub accepts_new_id: bool,
    pub wants_snapshot_only: bool,
    pub wants_functions_only: bool,
}

impl Client {
    /// Where others can reach this replica.
    pub fn announced_host(&self) -> &str {
        self.announcement.host.as_deref().unwrap_or(&self.addresses.peer_host)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplicaState {
    /// For a snapshot to begin.
    Waiting,
    /// The stream is kept for it from the moment of the snapshot, and held back.
    Receiving,
    /// All of the snapshot is queued. One that ends in a mark must be acknowledged before the stream may
    /// follow, or the replica could not find the mark.
    Finishing {
        needs_acknowledgement: bool,
    },
    Loading,
    Online,
}

pub(crate) struct Replica {
    pub key: ClientKey,
    pub state: ReplicaState,
    /// `None` until it has first answered, which shows that it has loaded its snapshot.
    pub acknowledged_offset: Option<u64>,
    /// How far its own append-only file is synced.
    pub synced_offset: Option<u64>,
    pub acknowledged_ms: u64,
    /// Sent before the stream.
    pub(super) snapshot: OutputQueue,
    /// It used PSYNC. One that used SYNC is not told the offset, and never acknowledges.
    pub(super) is_modern: bool,
    pub(super) arrived_ms: u64,
    wants_stream: bool,
}

impl Replica {
    #[inline]
    pub(super) fn takes_stream(&self) -> bool {
        self.state != ReplicaState::Waiting && self.wants_stream
    }

    pub fn is_online(&self) -> bool {
        matches!(self.state, ReplicaState::Loading | ReplicaState::Online)
    }
}

impl Server {
    /// SYNC, or PSYNC with the history and the first byte that it asks for.
    pub fn admit_replica(
        &mut self,
        key: ClientKey,
        wanted: Option<(&[u8], i64)>,
        reply: &mut Reply,
    ) -> Outcome {
        if self.clients[key].role != Role::Normal {
            return Ok(());
        }
        if self.replication.failover.is_some() {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
        }
        if self.replication.link.as_ref().is_some_and(|link| link.client().is_none()) {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        let announcement = &self.clients[key].announcement;
        if announcement.wants_functions_only && !announcement.accepts_end_mark {
            return Err(Error::fixed("ERR Filtered replica requires EOF capability"));
        }
        self.clear_session(key);
        let resumed = wanted.is_some_and(|(id, first_byte)| self.resume_replica(key, id, first_byte, reply));
        let (client, now_ms) = (&mut self.clients[key], self.clock.uptime_ms());
        let mut snapshot = OutputQueue::default();
        if resumed {
            self.stats.partial_syncs += 1;
            info!("replica {} resumes from the backlog", client.addresses.peer);
        } else {
            self.stats.full_syncs += 1;
            self.stats.refused_partial_syncs += u64::from(wanted.is_some_and(|(id, _)| id != b"?"));
            info!("replica {} needs a snapshot", client.addresses.peer);
            // Replies that it is still owed go before the snapshot.
            snapshot = take(&mut client.queued);
            snapshot.push(take(&mut reply.bytes));
        }
        client.role = Role::Replica;
        self.replication.replicas.push(Replica {
            key,
            state: if resumed { ReplicaState::Online } else { ReplicaState::Waiting },
            acknowledged_offset: None,
            synced_offset: None,
            acknowledged_ms: now_ms,
            snapshot,
            is_modern: wanted.is_some(),
            arrived_ms: now_ms,
            wants_stream: resumed || !client.announcement.wants_snapshot_only,
        });
        if self.replication.backlog.is_none() {
            // Writes since the backlog was last in use were not counted, so no earlier offset means anything.
            self.replication.forget_history();
            self.replication.backlog = Some(VecDeque::new());
        }
        self.schedule_flush(key);
        Ok(())
    }

    fn resume_replica(&self, key: ClientKey, id: &[u8], first_byte: i64, reply: &mut Reply) -> bool {
        let replication = &self.replication;
        let (Some(backlog), Ok(offset)) = (&replication.backlog, u64::try_from(first_byte.saturating_sub(1)))
        else {
            return false;
        };
        let is_named = |known: &str| known.as_bytes().eq_ignore_ascii_case(id);
        let shares_history = is_named(&replication.id)
            || replication.previous.as_ref().is_some_and(|(old, until)| is_named(old) && offset <= *until);
        let missing =
            replication.offset.checked_sub(offset).filter(|&missing| missing <= backlog.len() as u64);
        let Some(missing) = missing.filter(|_| shares_history) else { return false };
        match self.clients[key].announcement.accepts_new_id {
            true => reply.simple(format!("CONTINUE {}", replication.id)),
            false => reply.simple("CONTINUE"),
        }
        let (skipped, (older, newer)) = (backlog.len() - missing as usize, backlog.as_slices());
        reply.raw(&older[skipped.min(older.len())..]);
        reply.raw(&newer[skipped.saturating_sub(older.len())..]);
        true
    }

    /// REPLCONF ACK.
    pub fn note_acknowledgement(&mut self, key: ClientKey, offset: u64, synced_offset: Option<u64>) {
        let Some(replica) = self.replication.replicas.iter_mut().find(|replica| replica.key == key) else {
            return;
        };
        replica.acknowledged_offset = replica.acknowledged_offset.max(Some(offset));
        replica.synced_offset = replica.synced_offset.max(synced_offset);
        replica.acknowledged_ms = self.clock.uptime_ms();
        if replica.state == ReplicaState::Loading {
            replica.state = ReplicaState::Online;
            self.schedule_flush(key);
        }
    }

    /// Writes what a replica is owed ahead of the stream, and returns whether the stream may follow.
    pub fn flush_snapshot_to(&mut self, key: ClientKey) -> bool {
        let Some(replica) = self.replication.replicas.iter_mut().find(|replica| replica.key == key) else {
            return false;
        };
        let (client, unsent_bytes) = (&mut self.clients[key], replica.snapshot.len());
        let socket = client.socket.as_mut().expect("a replica has a socket");
        let written = replica.snapshot.write_to(socket).and_then(|()| socket.flush());
        let sent_bytes = (unsent_bytes - replica.snapshot.len()) as u64;
        self.stats.output_bytes += sent_bytes;
        self.stats.replication_output_bytes += sent_bytes;
        if sent_bytes > 0 {
            client.active_ms = self.clock.uptime_ms();
        }
        if let (ReplicaState::Finishing { needs_acknowledgement }, true) =
            (replica.state, replica.snapshot.is_empty())
        {
            replica.state = if needs_acknowledgement { ReplicaState::Loading } else { ReplicaState::Online };
            replica.acknowledged_ms = self.clock.uptime_ms();
            info!("replica {} has been sent its snapshot", client.addresses.peer);
        }
        let (state, has_more, is_done) =
            (replica.state, !replica.snapshot.is_empty(), replica.is_online() && !replica.wants_stream);
        match written {
            Ok(()) if has_more => self.schedule_flush(key),
            Ok(()) if is_done => self.close_client(key),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => self.close_client(key),
            _ => {}
        }
        state == ReplicaState::Online
    }

    pub(super) fn replica_left(&mut self, key: ClientKey) {
        info!("replica {} is disconnected", self.clients[key].addresses.peer);
        self.replication.replicas.retain(|replica| replica.key != key);
    }

    pub(super) fn disconnect_replicas(&mut self, chosen: fn(&Replica) -> bool) {
        for key in Vec::from_iter(
            self.replication.replicas.iter().filter(|replica| chosen(replica)).map(|it| it.key),
        ) {
            self.close_client(key);
        }
    }

    /// The replicas whose connections have not been closed.
    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replication.replicas.iter().filter(|replica| self.clients[replica.key].life == Life::Open)
    }

    pub fn replica_buffer_bytes(&self) -> usize {
        let held = |replica: &Replica| self.clients[replica.key].memory_bytes() + replica.snapshot.len();
        self.replication.replicas.iter().map(held).sum()
    }

    /// Pings, keeps waiting replicas from timing out, drops silent ones, and frees a backlog nobody needs.
    pub(super) fn tend_replicas(&mut self) {
        let now_ms = self.clock.uptime_ms();
        if self.replication.replicas.is_empty() {
            self.replication.pinged_ms = now_ms;
            return self.drop_unused_backlog();
        }
        self.replication.had_replicas_ms = now_ms;
        let is_ping_due =
            self.clock.seconds_since(self.replication.pinged_ms) >= self.config.replica_ping_seconds;
        if is_ping_due && self.feeds_replicas() && !self.writes_are_paused() {
            self.replication.pinged_ms = now_ms;
            self.feed_replicas(PING);
        }
        let awaits_file = self.transfer_awaits_file();
        for index in 0..self.replication.replicas.len() {
            let replica = &mut self.replication.replicas[index];
            let (key, client) = (replica.key, &self.clients[replica.key]);
            let owes_us_progress =
                if replica.is_online() { replica.is_modern } else { !replica.snapshot.is_empty() };
            if owes_us_progress
                && self.clock.seconds_since(client.active_ms) > self.config.replication_timeout_seconds
            {
                warn!(
                    "closing replica {}: it has been silent for longer than repl-timeout",
                    client.addresses.peer
                );
                self.close_client(key);
            } else if replica.state == ReplicaState::Waiting
                || (replica.state == ReplicaState::Receiving && awaits_file)
            {
                replica.snapshot.push(b"\n".to_vec());
                self.schedule_flush(key);
            }
        }
    }

    fn drop_unused_backlog(&mut self) {
        let unused_seconds = self.clock.seconds_since(self.replication.had_replicas_ms);
        if self.feeds_replicas() && (1..unused_seconds).contains(&self.config.backlog_ttl_seconds) {
            self.replication.backlog = None;
            self.replication.forget_history();
        }
    }
}
