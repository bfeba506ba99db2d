//! The store as a folder with one file for each record.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;

use super::{Record, Revision, Store, StoreError, StoreResult, is_key};
use crate::util;

const RECORD_SUFFIX: &str = ".record";
const LOCK_FILE: &str = "lock";
/// Operations on one family take turns, so one name serves all its writes, and the next overwrites what a
/// crash left.
const UNFINISHED_FILE: &str = "unfinished";

pub(crate) struct FolderStore {
    folder: PathBuf,
    /// The system's lock on the file keeps other processes out and ends with this one, however it ends.
    _lock: Option<File>,
    /// One for each [`family`], so that a commit never waits for scripts or events to be written.
    turns: Mutex<HashMap<String, Arc<Mutex<()>>>>,
}

impl FolderStore {
    /// Creates the folder if it is missing, and locks it.
    pub(crate) fn open(folder: &Path) -> StoreResult<Self> {
        let create = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            File::create(folder.join(LOCK_FILE))
        };
        let lock = create().map_err(failed(folder))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder: folder.to_owned(), _lock: Some(lock), turns: Mutex::default() }),
            Err(TryLockError::WouldBlock) => Err(StoreError::Locked(folder.display().to_string())),
            Err(TryLockError::Error(error)) => Err(failed(folder)(error)),
        }
    }

    /// Opens a folder without changing it, and returns whether a dashboard is using it. If none is, none can
    /// start to. Each record can be read safely either way, since files are only ever replaced whole.
    pub(crate) fn open_to_read(folder: &Path) -> StoreResult<(Self, bool)> {
        let lock = unless_missing(File::open(folder.join(LOCK_FILE))).map_err(failed(folder))?;
        let is_in_use = match lock.as_ref().map_or(Ok(()), File::try_lock_shared) {
            Ok(()) => false,
            Err(TryLockError::WouldBlock) => true,
            Err(TryLockError::Error(error)) => return Err(failed(folder)(error)),
        };
        Ok((Self { folder: folder.to_owned(), _lock: lock, turns: Mutex::default() }, is_in_use))
    }

    fn path(&self, key: &str) -> PathBuf {
        assert!(is_key(key));
        self.folder.join(format!("{key}{RECORD_SUFFIX}"))
    }

    /// Runs `work` on `path` off the runtime's threads. It runs to its end even if the future is dropped.
    fn blocking<T: Send + 'static>(
        &self,
        key: &str,
        path: PathBuf,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> BoxFuture<'static, StoreResult<T>> {
        let mut turns = util::lock(&self.turns);
        let lock = turns.entry(family(key).to_owned()).or_default().clone();
        Box::pin(async move {
            let place = path.clone();
            let task = tokio::task::spawn_blocking(move || {
                let _turn = util::lock(&lock);
                work(&path)
            });
            task.await.unwrap_or_else(|error| Err(io::Error::other(error))).map_err(failed(&place))
        })
    }
}

impl Store for FolderStore {
    fn read<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<Option<Record>>> {
        self.blocking(key, self.path(key), read_record)
    }

    fn write<'a>(
        &'a self,
        key: &'a str,
        bytes: Vec<u8>,
        expected: Option<Revision>,
    ) -> BoxFuture<'a, StoreResult<Revision>> {
        let unfinished = self.folder.join(format!("{}{UNFINISHED_FILE}", family(key)));
        let written = self.blocking(key, self.path(key), move |path| {
            if read_record(path)?.map(|record| record.revision) != expected {
                return Ok(None);
            }
            replace_file(path, &unfinished, &bytes)?;
            Ok(Some(revision_of(&bytes)))
        });
        Box::pin(async move { written.await?.ok_or_else(|| StoreError::Conflict(self.place(key))) })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<()>> {
        self.blocking(key, self.path(key), |path| unless_missing(fs::remove_file(path)).map(drop))
    }

    fn keys<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, StoreResult<Vec<String>>> {
        let (key, prefix) = (prefix, prefix.to_owned());
        self.blocking(key, self.folder.clone(), move |folder| {
            let mut keys = Vec::new();
            for entry in fs::read_dir(folder)? {
                let name = entry?.file_name();
                let key = name.to_str().and_then(|name| name.strip_suffix(RECORD_SUFFIX));
                keys.extend(key.filter(|key| is_key(key) && key.starts_with(&prefix)).map(str::to_owned));
            }
            Ok(keys)
        })
    }

    fn place(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }
}

/// The key up to and including its first dash, or nothing if it has none.
fn family(key: &str) -> &str {
    &key[..key.find('-').map_or(0, |dash| dash + 1)]
}

/// A crash leaves the old file or the new one, never a mixture.
fn replace_file(path: &Path, unfinished: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(unfinished)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(unfinished, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}

fn read_record(path: &Path) -> io::Result<Option<Record>> {
    Ok(unless_missing(fs::read(path))?.map(|bytes| Record { revision: revision_of(&bytes), bytes }))
}

/// Going by content also notices a file that was replaced from outside.
fn revision_of(bytes: &[u8]) -> Revision {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    Revision(hasher.finish())
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn failed(place: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Failed { place: place.display().to_string(), cause: error.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_write_needs_the_current_revision() {
        let folder = tempfile::tempdir().unwrap();
        let store = FolderStore::open(folder.path()).unwrap();
        let first = store.write("a", b"1".to_vec(), None).await.unwrap();
        store.write("a", b"2".to_vec(), Some(first)).await.unwrap();
        for stale in [None, Some(first)] {
            assert!(matches!(store.write("a", b"3".to_vec(), stale).await, Err(StoreError::Conflict(_))));
        }
        assert_eq!(store.read("a").await.unwrap().unwrap().bytes, b"2");
        assert_eq!(store.keys("").await.unwrap(), ["a"]);
        store.delete("a").await.unwrap();
        assert!(store.read("a").await.unwrap().is_none());
    }
}
