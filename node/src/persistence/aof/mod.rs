//! The append-only file, laid out as Redis 7 does it: a base snapshot, increments of commands, and a manifest
//! that lists them. This module appends to the newest increment.
//!
//! Disk space is reserved before a write is admitted, so a full disk refuses the write and changes nothing.
//! Should appending fail all the same, the clients whose writes it held are never told that they succeeded.

mod commands;
mod manifest;
mod replay;
mod rewrite;

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use tracing::{info, warn};

pub(crate) use commands::read_commands;
pub(crate) use manifest::Manifest;
pub(crate) use rewrite::Rewrites;

use self::manifest::Part;
use crate::client::{ClientKey, Role};
use crate::config::SyncPolicy;
use crate::error::{Error, Outcome};
use crate::server::Server;

/// Space is reserved this far ahead, so that few writes need a system call for it.
const RESERVATION_BYTES: u64 = 1 << 20;
/// Allowed for what a command adds to its own text: SELECT, MULTI, deletions of expired keys.
const OVERHEAD_BYTES: u64 = 512;
const SYNC_INTERVAL_MS: u64 = 1000;
const WRITE_RETRY_MS: u64 = 100;
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// What the thread that syncs has achieved.
#[derive(Default)]
struct Synced {
    position: AtomicU64,
    /// The replication offset that `position` corresponds to.
    offset: AtomicU64,
    is_busy: AtomicBool,
    /// After a failed sync the kernel may have dropped the data, and a second sync would not say so. Only a
    /// rewrite clears this.
    error_number: AtomicI32,
}

impl Synced {
    fn sync(&self, file: &File, position: u64, offset: u64) {
        match file.sync_data() {
            Ok(()) if self.error_number.load(SeqCst) == 0 => {
                self.position.fetch_max(position, SeqCst);
                self.offset.fetch_max(offset, SeqCst);
            }
            Ok(()) => {}
            Err(error) => self.error_number.store(error.raw_os_error().unwrap_or(libc::EIO), SeqCst),
        }
    }
}

pub(crate) struct AppendOnlyFile {
    /// Effects not yet written.
    pub buffer: Vec<u8>,
    pub selected_db: Option<usize>,
    /// Whether the manifest lists this increment. Until the first rewrite ends, it does not.
    pub is_listed: bool,
    /// The size of all parts when the last rewrite ended.
    pub base_bytes: u64,
    part: Part,
    file: Arc<File>,
    file_bytes: u64,
    earlier_parts_bytes: u64,
    reserved_bytes: u64,
    /// The room that the last refused write needed, and why there was none.
    shortage: Option<(u64, io::Error)>,
    /// Counts the bytes written to every increment since the server started.
    written_position: u64,
    /// Why writing fails, and when it was last tried.
    write_error: Option<(io::Error, u64)>,
    /// Why the increment before this one was given up. It holds until this one is listed.
    inherited_error: Option<String>,
    synced: Arc<Synced>,
    sync_started_ms: u64,
    stamped_seconds: i64,
    /// Whether the log has said that writes are refused.
    is_failure_logged: bool,
}

impl AppendOnlyFile {
    fn new(part: Part, file: File, position: u64) -> io::Result<Self> {
        Ok(Self {
            buffer: Vec::new(),
            selected_db: None,
            is_listed: false,
            base_bytes: 0,
            part,
            file_bytes: file.metadata()?.len(),
            file: Arc::new(file),
            earlier_parts_bytes: 0,
            reserved_bytes: 0,
            shortage: None,
            written_position: position,
            write_error: None,
            inherited_error: None,
            synced: Arc::new(Synced { position: position.into(), ..Synced::default() }),
            sync_started_ms: 0,
            stamped_seconds: 0,
            is_failure_logged: false,
        })
    }

    pub fn total_bytes(&self) -> u64 {
        self.earlier_parts_bytes + self.file_bytes
    }

    pub fn is_syncing(&self) -> bool {
        self.synced.is_busy.load(SeqCst)
    }

    /// Notes the time in the file, once a second.
    pub fn stamp(&mut self, now_seconds: i64) {
        if std::mem::replace(&mut self.stamped_seconds, now_seconds) != now_seconds {
            let _ = write!(self.buffer, "#TS:{now_seconds}\r\n");
        }
    }

    fn position(&self) -> u64 {
        self.written_position + self.buffer.len() as u64
    }

    fn sync_error(&self) -> Option<io::Error> {
        Some(self.synced.error_number.load(SeqCst))
            .filter(|&number| number != 0)
            .map(io::Error::from_raw_os_error)
    }

    /// Why what was appended may not be in the file.
    fn damage(&self) -> Option<String> {
        let write_error = self.write_error.as_ref().map(|(error, _)| error.to_string());
        write_error
            .or_else(|| self.sync_error().map(|error| error.to_string()))
            .or_else(|| self.inherited_error.clone())
    }

    /// Why writes are refused.
    pub fn failure(&self) -> Option<String> {
        self.damage().or_else(|| self.shortage.as_ref().map(|(_, error)| error.to_string()))
    }

    /// Makes sure that `bytes` more can be written.
    fn reserve(&mut self, bytes: u64) {
        // Once short, stay so until the refused write would fit, rather than take small writes and refuse others.
        let bytes = self.shortage.as_ref().map_or(bytes, |(needed, _)| bytes.max(*needed));
        let end = self.file_bytes + self.buffer.len() as u64 + bytes + OVERHEAD_BYTES;
        if end > self.reserved_bytes {
            let reserved = self.reserve_to(end + RESERVATION_BYTES).or_else(|_| self.reserve_to(end));
            self.shortage = reserved.err().map(|error| (bytes.min(RESERVATION_BYTES), error.into()));
        } else {
            self.shortage = None;
        }
    }

    fn reserve_to(&mut self, end: u64) -> Result<(), Errno> {
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| end > limit) {
            return Err(Errno::FBIG);
        }
        #[cfg(target_os = "linux")]
        {
            let keep_size = rustix::fs::FallocateFlags::KEEP_SIZE;
            let allocated =
                rustix::fs::fallocate(&*self.file, keep_size, self.file_bytes, end - self.file_bytes);
            // Any other error means that this file system cannot reserve; writing will show whether it is full.
            if let Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) = allocated {
                return Err(error);
            }
        }
        self.reserved_bytes = end;
        Ok(())
    }

    fn write(&mut self, now_ms: u64) {
        let mut written = 0;
        while written < self.buffer.len() {
            match (&*self.file).write(&self.buffer[written..]) {
                Ok(bytes @ 1..) => written += bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                failed => {
                    self.write_error =
                        Some((failed.err().unwrap_or(io::ErrorKind::WriteZero.into()), now_ms));
                    // The file should end with a whole command. If it cannot, the rest follows later.
                    if self.file.set_len(self.file_bytes).is_ok() {
                        (written, self.reserved_bytes) = (0, 0);
                    }
                    break;
                }
            }
        }
        self.buffer.drain(..written);
        self.file_bytes += written as u64;
        self.written_position += written as u64;
        if self.buffer.is_empty() {
            self.write_error = None;
            self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        }
    }

    /// Writes and syncs everything, on this thread.
    fn settle(&mut self, now_ms: u64, offset: u64) -> Result<(), String> {
        self.write(now_ms);
        if self.buffer.is_empty() && self.synced.position.load(SeqCst) < self.written_position {
            self.synced.sync(&self.file, self.written_position, offset);
        }
        self.damage().map_or(Ok(()), Err)
    }
}

impl Server {
    /// The position that the effects so far will end at.
    #[inline]
    pub fn aof_position(&self) -> u64 {
        self.aof.as_ref().map_or(self.rewrites.final_position, AppendOnlyFile::position)
    }

    pub fn aof_buffer_bytes(&self) -> usize {
        self.aof.as_ref().map_or(0, |aof| aof.buffer.capacity())
    }

    /// How far a restart after a power cut would recover, as a position and as a replication offset.
    pub fn aof_synced(&self) -> Option<(u64, u64)> {
        let aof = self.aof.as_ref().filter(|aof| aof.is_listed)?;
        let position = aof.synced.position.load(SeqCst);
        Some((
            position,
            if position == aof.position() { self.replication.offset } else { aof.synced.offset.load(SeqCst) },
        ))
    }

    /// Whether a write of about `bytes` can be logged.
    #[inline]
    pub fn check_aof(&mut self, bytes: usize) -> Outcome {
        let Some(aof) = &mut self.aof else { return Ok(()) };
        aof.reserve(bytes as u64);
        aof.failure().map_or(Ok(()), |reason| {
            Err(Error::new(format!("MISCONF Errors writing to the AOF file: {reason}")))
        })
    }

    /// Writes the round's effects, and syncs as `appendfsync` asks.
    pub fn flush_aof(&mut self) {
        let Some(aof) = &mut self.aof else { return };
        let (now_ms, offset) = (self.clock.uptime_ms(), self.replication.offset);
        let skips_sync = self.config.skips_sync_during_rewrite && self.child.is_some();
        if aof.write_error.as_ref().is_some_and(|(_, tried_ms)| now_ms < tried_ms + WRITE_RETRY_MS) {
            return;
        }
        if self.config.aof_sync == SyncPolicy::Always && !skips_sync {
            let _ = aof.settle(now_ms, offset);
        } else {
            aof.write(now_ms);
            let is_time = self.config.aof_sync == SyncPolicy::EverySecond
                && now_ms >= aof.sync_started_ms + SYNC_INTERVAL_MS;
            if (is_time && !skips_sync) || self.awaits_local_sync() {
                self.sync_in_background();
            }
        }
        self.log_aof_state();
    }

    fn sync_in_background(&mut self) {
        let Some(aof) = &mut self.aof else { return };
        let is_behind = aof.synced.position.load(SeqCst) < aof.written_position;
        if !is_behind || aof.damage().is_some() || aof.synced.is_busy.swap(true, SeqCst) {
            return;
        }
        aof.sync_started_ms = self.clock.uptime_ms();
        let (file, synced, waker) = (aof.file.clone(), aof.synced.clone(), self.waker.clone());
        let (position, offset) = (aof.written_position, self.replication.offset);
        self.background.syncer.run(move || {
            synced.sync(&file, position, offset);
            synced.is_busy.store(false, SeqCst);
            let _ = waker.wake();
        });
    }

    fn log_aof_state(&mut self) {
        let Some(aof) = &mut self.aof else { return };
        if aof.shortage.is_some() {
            aof.reserve(0);
        }
        let failure = aof.failure();
        match (std::mem::replace(&mut aof.is_failure_logged, failure.is_some()), failure) {
            (false, Some(reason)) => {
                warn!("writes are refused, since the append-only file cannot take them: {reason}")
            }
            (true, None) => info!("the append-only file takes writes again"),
            _ => {}
        }
    }

    /// If the client's writes did not reach the file, drops its replies and ends the connection, and returns
    /// true. Those writes stay in memory and are logged if the disk recovers, so their outcome is unknown.
    #[inline]
    pub fn withhold_unlogged_replies(&mut self, key: ClientKey) -> bool {
        let (Some(aof), client) = (&self.aof, &mut self.clients[key]) else { return false };
        let needs_sync = self.config.aof_sync == SyncPolicy::Always;
        let safe_position = if needs_sync { aof.synced.position.load(SeqCst) } else { aof.written_position };
        if client.log_position <= safe_position || client.role != Role::Normal || client.output_bytes() == 0 {
            return false;
        }
        let Some(reason) = aof.damage() else { return false };
        // Queued output may stop in the middle of a reply, after which nothing can be said.
        if std::mem::take(&mut client.queued).is_empty() {
            client.reply.bytes.clear();
            client.reply.error(format!(
                "MISCONF Errors writing to the AOF file: {reason}. The outcome of your last writes is unknown"
            ));
            client.log_position = 0;
            self.close_after_reply(key);
            self.schedule_flush(key);
        } else {
            self.close_client(key);
        }
        true
    }
}
