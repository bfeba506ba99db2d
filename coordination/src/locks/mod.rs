//! Locks on slots, which hide a transaction across groups from every client until it is whole.
//!
//! Every request passes a proxy, so the proxies can keep a lock that no server knows of. This is Ricart and Agrawala's
//! mutual exclusion, for sets of slots. A proxy gives its lock a [`Ticket`] and tells all the others. Each stops
//! admitting requests for the slots, lets those in flight finish, and grants the lock unless it has an older one of its
//! own on the same slots. Every wait is for something older, so nothing deadlocks or starves.
//!
//! A process has one [`Table`], and each of its threads a [`ThreadLocks`].

mod doubt;
mod slots;
mod table;
mod thread;
mod view;

pub use doubt::Check;
pub use slots::normalized;
pub use table::{Letter, Table, Wanted};
pub use thread::{ThreadLocks, WaiterId};
pub use view::{Kind, Obstacle, Ticket, View};
