//! The replica's side: keeps a connection to the primary, and counts what it has applied.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use slotway_protocol::encode;
use tracing::{info, warn};

use super::ID_DIGITS;
use super::handshake::{Attempt, Established, Plan, Progress, Start};
use crate::client::{Client, ClientKey, Input, Role, Scheduling, Socket};
use crate::config::HostAndPort;
use crate::error::Error;
use crate::persistence::Source;
use crate::persistence::files::Temporary;
use crate::server::Server;
use crate::system;

const RETRY_DELAY_MS: u64 = 250;
/// Each failure after a snapshot began costs the primary a fork, so those are retried slowly.
const SNAPSHOT_RETRY_DELAY_MS: u64 = 3000;
const KEEPALIVE_MS: u64 = 1000;

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

enum State {
    Down { retry_at_ms: u64 },
    Connecting(Attempt),
    Loading { socket: Socket, greeted_ms: u64 },
    Up(ClientKey),
}

pub(crate) struct Link {
    pub primary: HostAndPort,
    /// `None` if the link has never been up.
    pub down_since_ms: Option<u64>,
    state: State,
    /// The open transaction. It counts toward the offset only once it has run.
    unapplied: Vec<u8>,
    reported_sync_position: u64,
    /// The same error is logged once, not at every attempt.
    last_error: String,
}

impl Link {
    /// The connection, while the stream flows.
    pub fn client(&self) -> Option<ClientKey> {
        if let State::Up(key) = self.state { Some(key) } else { None }
    }

    pub fn progress(&self) -> Option<&Progress> {
        if let State::Connecting(attempt) = &self.state { Some(&attempt.progress) } else { None }
    }

    /// The state as ROLE names it.
    pub fn state_name(&self) -> &'static str {
        match &self.state {
            State::Down { .. } => "connect",
            State::Connecting(attempt) if attempt.progress.is_receiving.load(Relaxed) => "sync",
            State::Connecting(attempt) if attempt.progress.is_connected.load(Relaxed) => "handshake",
            State::Connecting(_) => "connecting",
            State::Loading { .. } => "sync",
            State::Up(_) => "connected",
        }
    }

    pub fn unapplied_bytes(&self) -> usize {
        self.unapplied.len()
    }
}

impl Server {
    #[inline]
    pub fn refuses_stale_reads(&self) -> bool {
        !self.config.serves_stale_data
            && self.replication.link.as_ref().is_some_and(|link| link.client().is_none())
    }

    /// Becomes a replica of `primary`. The data stays until a snapshot has arrived to replace it.
    pub fn follow(&mut self, primary: HostAndPort) {
        info!("replicating from {primary}");
        self.drop_link();
        for key in self.fail_blocked(|reason| !matches!(reason, crate::blocking::Reason::Shutdown), &DEMOTED)
        {
            self.close_after_reply(key);
        }
        self.config.primary = Some(primary.clone());
        self.replication.link = Some(Link {
            primary,
            down_since_ms: None,
            state: State::Down { retry_at_ms: 0 },
            unapplied: Vec::new(),
            reported_sync_position: 0,
            last_error: String::new(),
        });
    }

    pub fn become_primary(&mut self) {
        if !self.is_replica() {
            return;
        }
        self.drop_link();
        self.config.primary = None;
        let replication = &mut self.replication;
        replication.branch(system::random_hex(ID_DIGITS));
        (replication.stream_db, replication.had_replicas_ms) = (None, self.clock.uptime_ms());
        // They learn the new id by reconnecting, and resume where they were.
        self.disconnect_replicas(|_| true);
        info!("this node is now a primary, at offset {}", self.replication.offset);
    }

    fn drop_link(&mut self) {
        // What a transaction wrote before changing our role belongs to the role it was written in.
        self.flush_effects();
        if let Some(key) = self.replication.link.take().and_then(|link| link.client()) {
            self.close_client(key);
        }
    }

    fn set_link_state(&mut self, state: State) -> State {
        std::mem::replace(
            &mut self.replication.link.as_mut().expect("only a replica has a link").state,
            state,
        )
    }

    pub(super) fn advance_link(&mut self) {
        let Some(link) = &self.replication.link else { return };
        let had_snapshot = link.state_name() == "sync";
        let outcome = match &link.state {
            State::Down { retry_at_ms } if *retry_at_ms <= self.clock.uptime_ms() => {
                self.start_attempt(link.primary.clone())
            }
            State::Connecting(attempt) if let Some(outcome) = attempt.outcome() => {
                outcome.and_then(|it| self.take_over(it))
            }
            _ => return,
        };
        if let Err(error) = outcome {
            self.attempt_failed(&error, if had_snapshot { SNAPSHOT_RETRY_DELAY_MS } else { RETRY_DELAY_MS });
        }
    }

    fn start_attempt(&mut self, primary: HostAndPort) -> io::Result<()> {
        let replication = &self.replication;
        let plan = Plan {
            primary,
            config: self.config.clone(),
            tls: self.tls.replication.clone(),
            position: replication.backlog.is_some().then(|| (replication.id.clone(), replication.offset)),
            is_failover: replication.failover.is_some(),
            snapshot: Temporary::beside(&std::path::absolute(self.snapshot_path())?),
        };
        let attempt = Attempt::start(plan, self.waker.clone())?;
        self.set_link_state(State::Connecting(attempt));
        Ok(())
    }

    fn attempt_failed(&mut self, error: &io::Error, delay_ms: u64) {
        if self.replication.failover.is_some() {
            return self.abort_failover(&format!("the replica did not take over: {error}"));
        }
        let Some(link) = &mut self.replication.link else { return };
        link.state = State::Down { retry_at_ms: self.clock.uptime_ms() + delay_ms };
        if link.last_error != error.to_string() {
            link.last_error = error.to_string();
            warn!("cannot replicate from {}: {error}", link.primary);
        }
    }

    /// Brings the data to where the stream starts, and begins to read it.
    fn take_over(&mut self, Established { start, socket, received }: Established) -> io::Result<()> {
        self.end_failover();
        let mut socket = socket.into_socket()?;
        match start {
            Start::Resumed { id } => {
                info!("resumed replication at offset {}", self.replication.offset);
                if let Some(id) = id.filter(|id| *id != self.replication.id) {
                    self.replication.branch(id);
                    self.disconnect_replicas(|_| true);
                }
            }
            Start::Snapshot { id, offset, file } => {
                self.set_link_state(State::Loading { socket, greeted_ms: 0 });
                self.replace_data(&file, id, offset)?;
                let State::Loading { socket: kept, .. } = self.set_link_state(State::Down { retry_at_ms: 0 })
                else {
                    unreachable!("no command that changes the link runs during a load");
                };
                socket = kept;
            }
        }
        let client = Client {
            addresses: socket.addresses()?,
            role: Role::Primary,
            authenticated: true,
            db: self.replication.stream_db.unwrap_or(0),
            input: Input { bytes: received, ..Input::default() },
            scheduling: Scheduling { readable: true, ..Scheduling::default() },
            ..Client::default()
        };
        let key = self.add_client(socket, client)?;
        let link = self.replication.link.as_mut().expect("only a replica has a link");
        (link.state, link.last_error) = (State::Up(key), String::new());
        self.schedule_run(key);
        self.acknowledge();
        Ok(())
    }

    fn replace_data(&mut self, file: &Temporary, id: String, offset: u64) -> io::Result<()> {
        self.disconnect_replicas(|_| true);
        self.kill_child();
        self.flush_aof();
        self.close_aof();
        // Should the load fail, nobody must take this empty node for a copy of anything.
        self.replication.forget_history();
        (self.replication.offset, self.replication.backlog) = (0, None);
        self.discard_data();
        let loaded = self.while_loading(|server| server.load_snapshot_file(file.path(), Source::Exact));
        let position = loaded.map_err(io::Error::other).inspect_err(|_| self.discard_data())?;
        let stream_db = position.stream_db.filter(|&db| db < self.databases.len());
        let replication = &mut self.replication;
        (replication.id, replication.offset, replication.stream_db) = (id, offset, stream_db);
        replication.backlog = Some(VecDeque::new());
        info!("loaded {} keys from the primary, at offset {offset}", self.key_count());
        if let Err(error) = self.keep_snapshot(file) {
            warn!("cannot keep the primary's snapshot on disk: {error}");
        }
        Ok(())
    }

    /// Makes the snapshot that was just loaded the one that a restart would load.
    fn keep_snapshot(&mut self, file: &Temporary) -> io::Result<()> {
        self.snapshots.changes = self.key_count() as u64 + 1;
        if self.config.append_only {
            return self.rebase_aof_on(file);
        }
        let path = self.snapshot_path();
        file.rename_to(&path)?;
        self.snapshots.changes = 0;
        self.delete_sync_file(&path);
        Ok(())
    }

    /// During a long load, shows the primary that we are alive.
    pub fn keep_primary_waiting(&mut self) {
        if let Some(Link { state: State::Loading { socket, greeted_ms }, .. }) = &mut self.replication.link
            && self.clock.read() / 1000 >= *greeted_ms + KEEPALIVE_MS
        {
            *greeted_ms = self.clock.uptime_ms();
            let _ = socket.write(b"\n").and_then(|_| socket.flush());
        }
    }

    /// Counts a command of the stream, and passes it on unchanged so that our replicas' offsets are the same.
    pub fn note_applied(&mut self, key: ClientKey, bytes: &[u8]) {
        let Some(link) = self.replication.link.as_mut().filter(|link| link.client() == Some(key)) else {
            return;
        };
        if self.clients[key].transaction.is_some() {
            return link.unapplied.extend_from_slice(bytes);
        }
        if !link.unapplied.is_empty() {
            let transaction = std::mem::take(&mut link.unapplied);
            self.feed_replicas(&transaction);
        }
        self.feed_replicas(bytes);
        self.replication.stream_db = Some(self.clients[key].db);
    }

    /// Tells the primary how far we have got.
    pub fn acknowledge(&mut self) {
        let synced = self.aof_synced();
        let Some(link) = &mut self.replication.link else { return };
        let Some(key) = link.client() else { return };
        link.reported_sync_position = synced.map_or(0, |(position, _)| position);
        let mut words = vec!["REPLCONF".to_owned(), "ACK".to_owned(), self.replication.offset.to_string()];
        words.extend(synced.into_iter().flat_map(|(_, offset)| ["FACK".to_owned(), offset.to_string()]));
        self.push_to(key, |reply| encode::command(&mut reply.bytes, &words));
    }

    pub(super) fn acknowledge_new_sync(&mut self) {
        let Some(link) = &self.replication.link else { return };
        if self.aof_synced().is_some_and(|(position, _)| position > link.reported_sync_position) {
            self.acknowledge();
        }
    }

    pub(super) fn tend_link(&mut self) {
        let Some(key) = self.replication.link.as_ref().and_then(Link::client) else { return };
        let client = &self.clients[key];
        // Silence is ours, not the primary's, while we hold its commands back or have not got round to them.
        let is_ours = client.scheduling.postponed || client.scheduling.readable;
        if !is_ours && self.clock.seconds_since(client.active_ms) > self.config.replication_timeout_seconds {
            warn!("the primary has been silent for longer than repl-timeout");
            return self.close_client(key);
        }
        self.acknowledge();
    }

    pub(super) fn link_closed(&mut self, key: ClientKey) {
        let Some(link) = self.replication.link.as_mut().filter(|link| link.client() == Some(key)) else {
            return;
        };
        let now_ms = self.clock.uptime_ms();
        // At once, unless it keeps ending as soon as it is made.
        let retry_at_ms = link.down_since_ms.map_or(0, |earlier_ms| earlier_ms + RETRY_DELAY_MS);
        (link.state, link.down_since_ms, link.unapplied) =
            (State::Down { retry_at_ms }, Some(now_ms), Vec::new());
        info!("the link to {} is down", link.primary);
    }
}
