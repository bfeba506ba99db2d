//! Where the dashboard's state survives it: a few named records, each replaced atomically.

pub(crate) mod document;
mod folder;

use futures_util::future::BoxFuture;

use document::FORMAT;
pub(crate) use folder::FolderStore;

/// Identifies one value of a record. It means nothing outside the store that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Revision(u64);

/// A value as it was read.
pub(crate) struct Record {
    pub bytes: Vec<u8>,
    pub revision: Revision,
}

/// Why the store could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("the store {0} is in use by another dashboard")]
    Locked(String),
    #[error("{place} has format {found} and this Slotway reads up to {FORMAT}: run a newer Slotway")]
    Newer { place: String, found: u32 },
    #[error("{place} is damaged ({cause}): restore the store from a backup")]
    Damaged { place: String, cause: String },
    #[error("{0} was changed by someone else")]
    Conflict(String),
    /// A write that fails in this way may still have taken effect.
    #[error("cannot use {place}: {cause}")]
    Failed { place: String, cause: String },
}

pub(crate) type StoreResult<T> = Result<T, StoreError>;

/// A durable map from keys to bytes, with conditional writes. Keys are made of letters, digits and `-`.
pub(crate) trait Store: Send + Sync {
    /// The record under `key`, if there is one.
    fn read<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<Option<Record>>>;

    /// Replaces the record if it is still at `expected`, where `None` means absent, and otherwise fails
    /// with [`StoreError::Conflict`]. The new value is durable when this returns.
    fn write<'a>(
        &'a self,
        key: &'a str,
        bytes: Vec<u8>,
        expected: Option<Revision>,
    ) -> BoxFuture<'a, StoreResult<Revision>>;

    /// Removes the record, if there is one.
    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<()>>;

    /// The keys that start with `prefix`.
    fn keys<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, StoreResult<Vec<String>>>;

    /// Where a person would find the record, for messages.
    fn place(&self, key: &str) -> String;
}
