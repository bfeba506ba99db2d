//! Sends one snapshot to all the replicas that are waiting for one.
//!
//! The snapshot comes from the child through a socket, or from the RDB file once that is written. It is read
//! only as fast as the slowest recipient takes it, so it is never held in memory.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use tracing::info;

use super::{ID_DIGITS, Replica, ReplicaState};
use crate::persistence::{Contents, Purpose};
use crate::server::{Server, WAKE_TOKEN};
use crate::system;

const CHUNK_BYTES: usize = 128 * 1024;

/// Where the snapshot being sent comes from.
pub(super) enum Source {
    /// The child is writing the file. Until it is done, more replicas can join at the same offset.
    PendingFile {
        greeting: String,
    },
    File(File),
    /// The mark follows the snapshot only if the child reports success.
    Child {
        stream: mio::net::UnixStream,
        mark: String,
        has_succeeded: bool,
    },
}

fn is_recipient(replica: &Replica) -> bool {
    replica.state == ReplicaState::Receiving
}

impl Server {
    pub(super) fn transfer_awaits_file(&self) -> bool {
        matches!(self.replication.transfer, Some(Source::PendingFile { .. }))
    }

    pub fn transfer_can_advance(&self) -> bool {
        self.replication.transfer.is_some()
            && self.replication.transfer_is_readable
            && !self.transfer_awaits_file()
            && self
                .replicas()
                .filter(|replica| is_recipient(replica))
                .all(|replica| replica.snapshot.len() < CHUNK_BYTES)
    }

    pub(super) fn advance_transfer(&mut self) {
        if self.replication.transfer.is_some() && !self.replicas().any(is_recipient) {
            self.replication.transfer = None;
            if self.child_has(|purpose| purpose == Purpose::Transfer).is_some() {
                self.kill_child();
            }
        }
        let is_present = |replica: &Replica| !self.clients[replica.key].scheduling.hung_up;
        if self.replicas().any(|replica| replica.state == ReplicaState::Waiting && is_present(replica)) {
            self.serve_waiting_replicas();
        }
        if self.transfer_can_advance()
            && let Err(error) = self.relay_chunk()
        {
            self.abandon_transfer(&error);
        }
    }

    fn serve_waiting_replicas(&mut self) {
        if let Some(Source::PendingFile { greeting }) = &self.replication.transfer {
            return self.join_transfer(&greeting.clone());
        }
        let waiting =
            Vec::from_iter(self.replicas().filter(|replica| replica.state == ReplicaState::Waiting));
        let announcement = |replica: &Replica| &self.clients[replica.key].announcement;
        let functions_only = announcement(waiting[0]).wants_functions_only;
        let all_accept_marks = waiting.iter().all(|replica| announcement(replica).accepts_end_mark);
        let is_diskless = functions_only || (self.config.diskless_sync && all_accept_marks);
        let has_waited = self.clock.seconds_since(waiting[0].arrived_ms)
            >= self.config.diskless_sync_delay_seconds
            || (1..=waiting.len()).contains(&self.config.diskless_sync_max_replicas);
        if self.replication.transfer.is_some() || self.child.is_some() || (is_diskless && !has_waited) {
            return;
        }
        if !self.is_replica() {
            // The stream that follows the snapshot then begins with a SELECT.
            self.replication.stream_db = None;
        }
        let greeting = format!("+FULLRESYNC {} {}\r\n", self.replication.id, self.replication.offset);
        self.enrol(functions_only, &greeting);
        let started = match is_diskless {
            true => self.start_diskless(if functions_only {
                Contents::FunctionsOnly
            } else {
                Contents::Everything
            }),
            false => {
                self.start_snapshot().map(|()| Source::PendingFile { greeting }).map_err(io::Error::other)
            }
        };
        match started {
            Ok(source) => self.replication.transfer = Some(source),
            Err(error) => self.abandon_transfer(&error),
        }
    }

    /// Makes recipients of the waiting replicas that want this kind of snapshot.
    fn enrol(&mut self, functions_only: bool, greeting: &str) {
        for index in 0..self.replication.replicas.len() {
            let replica = &mut self.replication.replicas[index];
            let key = replica.key;
            if replica.state == ReplicaState::Waiting
                && self.clients[key].announcement.wants_functions_only == functions_only
            {
                replica.state = ReplicaState::Receiving;
                replica.snapshot.push(if replica.is_modern { greeting.into() } else { Vec::new() });
                self.schedule_flush(key);
            }
        }
    }

    /// Gives latecomers a copy of the stream that an earlier recipient has been kept since the snapshot began.
    fn join_transfer(&mut self, greeting: &str) {
        let Some(earlier) = self.replicas().find(|replica| is_recipient(replica) && replica.takes_stream())
        else {
            return;
        };
        let mut stream = self.clients[earlier.key].queued.clone();
        stream.push(self.clients[earlier.key].reply.bytes.clone());
        for replica in
            self.replication.replicas.iter().filter(|replica| replica.state == ReplicaState::Waiting)
        {
            let client = &mut self.clients[replica.key];
            if !client.announcement.wants_snapshot_only && !client.announcement.wants_functions_only {
                client.queued = stream.clone();
            }
        }
        self.enrol(false, greeting);
    }

    fn start_diskless(&mut self, contents: Contents) -> io::Result<Source> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut stream = mio::net::UnixStream::from_std(ours);
        self.register(&mut stream, WAKE_TOKEN)?;
        self.start_child(Purpose::Transfer, None, Some(theirs.as_raw_fd()), |server, _| {
            server.write_snapshot(&theirs, contents)
        })?;
        info!(
            "streaming a snapshot to {} replicas",
            self.replicas().filter(|replica| is_recipient(replica)).count()
        );
        let mark = system::random_hex(ID_DIGITS);
        self.send_to_recipients(format!("$EOF:{mark}\r\n").as_bytes(), ReplicaState::Receiving);
        Ok(Source::Child { stream, mark, has_succeeded: false })
    }

    /// Called when a child that may have been working for a transfer has ended.
    pub fn snapshot_written_for_replicas(&mut self, succeeded: bool) {
        let path = self.snapshot_path();
        let opened = match self.replication.transfer.as_mut() {
            None | Some(Source::File(_) | Source::Child { has_succeeded: true, .. }) => return,
            Some(_) if !succeeded => Err(io::Error::other("the snapshot was not completed")),
            Some(Source::Child { has_succeeded, .. }) => {
                (*has_succeeded, self.replication.transfer_is_readable) = (true, true);
                return;
            }
            Some(Source::PendingFile { .. }) => {
                File::open(&path).and_then(|file| Ok((file.metadata()?.len(), file)))
            }
        };
        match opened {
            Ok((length, file)) => {
                self.send_to_recipients(format!("${length}\r\n").as_bytes(), ReplicaState::Receiving);
                self.replication.transfer = Some(Source::File(file));
                self.replication.transfer_is_readable = true;
                self.delete_sync_file(&path);
            }
            Err(error) => self.abandon_transfer(&error),
        }
    }

    fn relay_chunk(&mut self) -> io::Result<()> {
        let mut chunk = vec![0; CHUNK_BYTES];
        let Some(source) = &mut self.replication.transfer else { return Ok(()) };
        let (read, ending) = match source {
            Source::PendingFile { .. } => return Ok(()),
            Source::File(file) => (file.read(&mut chunk), Some(String::new())),
            Source::Child { stream, mark, has_succeeded } => {
                (stream.read(&mut chunk), has_succeeded.then(|| mark.clone()))
            }
        };
        match (read, ending) {
            (Ok(0), Some(mark)) => {
                self.send_to_recipients(
                    mark.as_bytes(),
                    ReplicaState::Finishing { needs_acknowledgement: !mark.is_empty() },
                );
                self.replication.transfer = None;
            }
            (Ok(0), None) => self.replication.transfer_is_readable = false,
            (Ok(length), _) => self.send_to_recipients(&chunk[..length], ReplicaState::Receiving),
            (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => {
                self.replication.transfer_is_readable = false
            }
            (Err(error), _) if error.kind() == io::ErrorKind::Interrupted => {}
            (Err(error), _) => return Err(error),
        }
        Ok(())
    }

    fn send_to_recipients(&mut self, bytes: &[u8], next_state: ReplicaState) {
        for index in 0..self.replication.replicas.len() {
            let replica = &mut self.replication.replicas[index];
            if is_recipient(replica) {
                replica.snapshot.push(bytes.to_vec());
                replica.state = next_state;
                let key = replica.key;
                self.schedule_flush(key);
            }
        }
    }

    /// The recipients are disconnected, and will ask again.
    fn abandon_transfer(&mut self, error: &io::Error) {
        info!("replicas cannot be sent their snapshot: {error}");
        self.replication.transfer = None;
        self.disconnect_replicas(is_recipient);
    }
}
