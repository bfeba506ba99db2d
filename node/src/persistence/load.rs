//! Reads snapshots into the databases, answering LOADING meanwhile.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use tracing::info;

use crate::error::Error;
use crate::keyspace::{Database, Entry};
use crate::rdb::{self, KeyMetadata, Record};
use crate::replication::SavedPosition;
use crate::server::Server;
use crate::value::{self, Blob, Value};

pub(super) const READ_BUFFER_BYTES: usize = 256 * 1024;
/// Clients are answered after each this many bytes.
const PROGRESS_BYTES: u64 = 256 * 1024;

/// Why a snapshot is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// The RDB file at start-up. A primary drops keys that have expired since.
    Startup,
    /// Anything that commands may follow, or that replaces live data. Every key is kept.
    Exact,
}

/// The load in progress.
#[derive(Default)]
pub(crate) struct Loading {
    pub started_seconds: i64,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The first error from a replayed command.
    pub(super) error: Option<Error>,
}

impl Server {
    pub fn load_from_disk(&mut self) -> Result<(), String> {
        let (started_us, uses_aof) = (self.clock.read(), self.config.append_only);
        let found_aof = uses_aof && self.while_loading(Self::load_aof)?;
        let path = self.snapshot_path();
        // Turning `appendonly` on must not start an empty server beside a snapshot full of data.
        if !found_aof && !std::fs::metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        {
            self.while_loading(|server| server.load_snapshot_file(&path, Source::Startup))?;
        }
        if uses_aof && !found_aof {
            self.rebuild_aof_now().map_err(|error| format!("cannot create the append-only file: {error}"))?;
        }
        self.snapshots.changes = 0;
        info!("loaded {} keys in {:.3} s", self.key_count(), (self.clock.read() - started_us) as f64 / 1e6);
        Ok(())
    }

    pub fn while_loading<T>(&mut self, load: impl FnOnce(&mut Self) -> T) -> T {
        self.loading = Some(Loading { started_seconds: self.clock.unix_seconds(), ..Loading::default() });
        (self.snapshots.keys_loaded, self.snapshots.keys_expired_on_load) = (0, 0);
        let loaded = load(self);
        self.loading = None;
        self.retry_postponed();
        loaded
    }

    /// Opens a file to be loaded, and makes it the one whose progress is reported.
    pub(super) fn open_for_loading(&mut self, path: &Path) -> Result<BufReader<File>, String> {
        let opened = File::open(path).and_then(|file| Ok((file.metadata()?.len(), file)));
        let (total_bytes, file) =
            opened.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let loading = self.loading.as_mut().expect("files are loaded inside while_loading");
        (loading.total_bytes, loading.loaded_bytes) = (total_bytes, 0);
        Ok(BufReader::with_capacity(READ_BUFFER_BYTES, file))
    }

    pub(super) fn note_progress(&mut self, offset_bytes: u64) {
        if let Some(loading) =
            self.loading.as_mut().filter(|it| offset_bytes >= it.loaded_bytes + PROGRESS_BYTES)
        {
            loading.loaded_bytes = offset_bytes;
            self.serve_while_busy();
        }
    }

    /// Returns the place in a replication stream that the snapshot names.
    pub fn load_snapshot_file(&mut self, path: &Path, source: Source) -> Result<SavedPosition, String> {
        let input = self.open_for_loading(path)?;
        let loaded = self.load_snapshot(input, source);
        loaded
            .map(|(position, _)| position)
            .map_err(|reason| format!("cannot load {}: {reason}", path.display()))
    }

    /// Reads one snapshot and not a byte more, and also returns its length.
    pub(super) fn load_snapshot(
        &mut self,
        input: impl BufRead,
        source: Source,
    ) -> Result<(SavedPosition, u64), String> {
        let mut reader = rdb::Reader::new(input, self.config.encoding).map_err(|error| error.to_string())?;
        reader.hides_keys = self.config.hides_user_data;
        let mut position = SavedPosition::default();
        loop {
            let offset_bytes = reader.offset();
            let stored = match reader.next_record().map_err(|error| error.to_string())? {
                None => return Ok((position, reader.offset())),
                Some(Record::Aux { name, value }) => {
                    if position.note(&name, &value) && source == Source::Startup {
                        self.resume_history(&position);
                    }
                    Ok(())
                }
                Some(Record::Function(code)) => self.scripts.restore_library(code),
                Some(Record::Key { database, key, value, metadata }) => {
                    self.load_key(database, key, value, metadata, source)
                }
            };
            stored.map_err(|reason| format!("at byte {offset_bytes}: {reason}"))?;
            self.note_progress(reader.offset());
        }
    }

    fn load_key(
        &mut self,
        db: u64,
        key: Blob,
        value: Value,
        metadata: KeyMetadata,
        source: Source,
    ) -> Result<(), String> {
        let db = usize::try_from(db).ok().filter(|&db| db < self.databases.len()).ok_or_else(|| {
            format!("it has keys in database {db}, but `databases` is {}", self.databases.len())
        })?;
        let has_expired = metadata.expires_at_ms.is_some_and(|deadline_ms| deadline_ms < self.clock.now_ms);
        if has_expired && source == Source::Startup && !self.is_replica() {
            self.snapshots.keys_expired_on_load += 1;
            self.delete_on_resuming_replicas(db, &key);
            return Ok(());
        }
        let usage = self.usage_meter().restored(metadata.idle_seconds, metadata.frequency);
        let Database { entries, deadlines } = &mut self.databases[db];
        let value::Entry::Vacant(place) = entries.entry(&key) else {
            return Err(format!("a key appears twice in database {db}"));
        };
        let entry = place.insert(Entry::new(value, usage));
        if let Some(deadline_ms) = metadata.expires_at_ms {
            deadlines.set(&mut entry.deadline, &key, deadline_ms, false);
        }
        self.snapshots.keys_loaded += 1;
        Ok(())
    }

    /// Drops all keys and functions, to make way for a load.
    pub fn discard_data(&mut self) {
        self.flush(None, false);
        self.scripts.clear_libraries();
    }

    pub fn note_replay_error(&mut self, error: &Error) {
        if let Some(loading) = &mut self.loading {
            loading.error.get_or_insert_with(|| error.clone());
        }
    }
}
