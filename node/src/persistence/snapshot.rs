//! Writes the whole data set as RDB: SAVE, BGSAVE and save points.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tracing::{info, warn};

use super::files::{self, Temporary};
use super::{History, Purpose};
use crate::clock::Clock;
use crate::config::SavePoint;
use crate::error::{Error, Outcome};
use crate::keyspace::Policy;
use crate::rdb::{self, KeyMetadata};
use crate::server::Server;
use crate::{REDIS_VERSION, memory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    /// With the place in the replication stream, so that a restart can resume from it.
    Everything,
    AofBase,
    FunctionsOnly,
}

#[derive(Default)]
pub(crate) struct Snapshots {
    /// Since the last snapshot.
    pub changes: u64,
    pub saved_at_seconds: i64,
    pub history: History,
    pub keys_loaded: usize,
    pub keys_expired_on_load: usize,
    saved_ms: u64,
    last_error: String,
}

impl Snapshots {
    pub fn new(clock: &Clock) -> Self {
        Self { saved_at_seconds: clock.unix_seconds(), ..Self::default() }
    }
}

impl Server {
    pub fn snapshot_path(&self) -> PathBuf {
        PathBuf::from(&self.config.snapshot_name)
    }

    pub fn write_snapshot(&self, output: impl Write, contents: Contents) -> io::Result<()> {
        let mut writer = rdb::Writer::new(output)?;
        writer.set_compression(self.config.compresses_snapshots);
        for (name, value) in self.snapshot_header(contents) {
            writer.aux(name, value)?;
        }
        for source in self.scripts.library_sources() {
            writer.function(source.as_ref())?;
        }
        let (meter, policy) = (self.usage_meter(), self.config.maxmemory_policy);
        let uses_recency = matches!(policy, Policy::AllKeysLru | Policy::VolatileLru);
        for (db, database) in self.databases.iter().enumerate() {
            if database.entries.is_empty() || contents == Contents::FunctionsOnly {
                continue;
            }
            writer.select_database(db as _, database.entries.len(), database.deadlines.len())?;
            for (key, entry) in database.entries.iter() {
                let metadata = KeyMetadata {
                    expires_at_ms: database.deadline_ms(entry),
                    idle_seconds: uses_recency.then(|| meter.idle_seconds(entry.usage)),
                    frequency: policy.uses_frequency().then(|| meter.frequency(entry.usage)),
                };
                writer.entry(key, &entry.value, &metadata)?;
            }
        }
        writer.finish()?.flush()
    }

    fn snapshot_header(&self, contents: Contents) -> Vec<(&'static str, String)> {
        let mut fields = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", self.clock.unix_seconds().to_string()),
            ("used-mem", memory::used_bytes().to_string()),
            ("aof-base", u8::from(contents == Contents::AofBase).to_string()),
        ];
        let replication = &self.replication;
        // In the middle of a transaction the data is ahead of the offset.
        if contents == Contents::Everything && replication.backlog.is_some() && !self.has_unsent_effects() {
            fields.push(("repl-stream-db", replication.stream_db.unwrap_or(0).to_string()));
            fields.push(("repl-id", replication.id.clone()));
            fields.push(("repl-offset", replication.offset.to_string()));
        }
        fields
    }

    /// Saves without forking, so nothing else happens meanwhile.
    pub fn save_now(&mut self) -> Result<(), String> {
        self.snapshots.history.attempts += 1;
        let path = self.snapshot_path();
        let saved = files::replace(&path, |file| self.write_snapshot(file, Contents::Everything));
        let outcome = saved.map_err(|error| format!("writing {}: {error}", path.display()));
        if outcome.is_ok() {
            self.snapshot_ended(self.snapshots.changes, Ok(()));
        }
        outcome
    }

    pub fn start_snapshot(&mut self) -> Result<(), String> {
        self.snapshots.history.attempts += 1;
        self.snapshots.history.is_scheduled = false;
        let (path, changes) = (self.snapshot_path(), self.snapshots.changes);
        let write = |server: &Self, output: Option<&Temporary>| {
            output
                .expect("given below")
                .replace(&path, |file| server.write_snapshot(file, Contents::Everything))
        };
        let started =
            self.start_child(Purpose::Snapshot { changes }, Some(Temporary::beside(&path)), None, write);
        started
            .map_err(|error| format!("cannot fork: {error}"))
            .inspect_err(|error| self.snapshot_ended(0, Err(error.clone())))
    }

    pub(super) fn snapshot_ended(&mut self, changes: u64, outcome: Result<(), String>) {
        let (snapshots, now_ms) = (&mut self.snapshots, self.clock.read() / 1000);
        snapshots.history.record(outcome.is_ok(), now_ms);
        match outcome {
            Ok(()) => {
                snapshots.changes = snapshots.changes.saturating_sub(changes);
                (snapshots.saved_ms, snapshots.saved_at_seconds) = (now_ms, self.clock.unix_seconds());
                info!("saved {}", self.config.snapshot_name);
            }
            Err(error) => {
                warn!("cannot save {}: {error}", self.config.snapshot_name);
                snapshots.last_error = error;
            }
        }
    }

    pub(super) fn is_snapshot_due(&self) -> bool {
        let Snapshots { changes, saved_ms, history, .. } = &self.snapshots;
        let is_reached = |point: &SavePoint| {
            *changes >= point.changes && self.clock.seconds_since(*saved_ms) >= point.seconds
        };
        // While writes are refused no save point could be reached, so the snapshot is simply tried again.
        let is_wanted = self.snapshots_block_writes() || self.config.save_points.iter().any(is_reached);
        history.is_scheduled || (is_wanted && history.may_retry(self.clock.uptime_ms()))
    }

    #[inline]
    fn snapshots_block_writes(&self) -> bool {
        self.snapshots.history.failures_in_a_row > 0
            && self.config.stops_writes_on_save_error
            && !self.config.save_points.is_empty()
    }

    #[inline]
    pub fn check_snapshots(&self) -> Outcome {
        if !self.snapshots_block_writes() {
            return Ok(());
        }
        Err(Error::new(format!(
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk: {}. \
             Writes are refused until a snapshot succeeds (see stop-writes-on-bgsave-error).",
            self.snapshots.last_error
        )))
    }

    /// Deletes a snapshot that was made or received only for replication, if so configured.
    pub fn delete_sync_file(&self, path: &Path) {
        if self.config.deletes_sync_files && self.config.save_points.is_empty() && !self.config.append_only {
            let _ = std::fs::remove_file(path);
        }
    }
}
