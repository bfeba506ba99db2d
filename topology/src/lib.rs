//! Slotway's slot map, groups, colocation rules and API types.
//!
//! This is the vocabulary that the dashboard, the proxies and the admin commands share. Nothing here does
//! I/O, so addresses are plain `host:port` strings.

pub mod access;
pub mod api;
pub mod duplicate_count;
pub mod plan;
pub mod policy;
pub mod prefixes;
pub mod settings;
pub mod stamp;
pub mod transit;
pub mod users;

mod blob;
mod change;
mod cluster;
mod colocation;
mod slot_set;
mod slots;

pub use blob::Blob;
pub use change::{ChangeMismatch, ListChange, TopologyChange};
pub use cluster::{Durability, GROUP_ID_LIMIT, Group, Hold, InvalidTopology, Pause, Proxy, Topology};
pub use colocation::{Colocation, Rule, Scope};
pub use slot_set::SlotSet;
pub use slots::{SlotRange, SlotTable};

/// Marks the keys and channels that Slotway itself keeps on the data servers.
pub const INTERNAL_PREFIX: &[u8] = b"__slotway__:";

/// How many databases a cluster has. Every server needs at least this many.
pub const DATABASE_COUNT: usize = 16;

/// The name that release 0.1.0 gave [`duplicate_count`].
pub use duplicate_count as ledger;
