//! Keeps the data on disk: snapshots, the append-only file, and loading either at start-up.

mod aof;
mod child;
pub(crate) mod files;
mod load;
mod snapshot;

pub(crate) use aof::{AppendOnlyFile, Manifest, Rewrites, read_commands};
pub(crate) use child::{Child, History, Purpose};
pub(crate) use load::{Loading, Source};
pub(crate) use snapshot::{Contents, Snapshots};
