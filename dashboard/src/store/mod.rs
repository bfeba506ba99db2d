//! Where the dashboard's state survives it: a few named records, each replaced atomically.

pub(crate) mod document;
pub(crate) mod etcd;

mod folder;
mod location;

use futures_util::future::BoxFuture;

use document::FORMAT;
pub use etcd::EtcdAccess;
pub(crate) use etcd::{EtcdStore, Gateway};
pub(crate) use folder::FolderStore;
pub(crate) use location::{EtcdLocation, Location};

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
    #[error("the lease in etcd has ended")]
    Deposed,
    #[error("cannot use {place}: {cause}")]
    Refused { place: String, cause: String },
    /// A write that fails in this way may still have taken effect.
    #[error("cannot use {place}: {cause}")]
    Failed { place: String, cause: String },
}

pub(crate) type StoreResult<T> = Result<T, StoreError>;

/// A durable map from keys to bytes, with conditional writes. Keys are made of letters, digits and `-`.
pub(crate) trait Store: Send + Sync {
    /// The record under `key`, if there is one.
    fn read<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<Option<Record>>>;

    /// The records whose keys start with `prefix`, in no particular order.
    fn read_all<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, StoreResult<Vec<(String, Record)>>> {
        Box::pin(async move {
            let mut records = Vec::new();
            for key in self.keys(prefix).await? {
                records.extend(self.read(&key).await?.map(|record| (key, record)));
            }
            Ok(records)
        })
    }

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

fn is_key(key: &str) -> bool {
    key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}
