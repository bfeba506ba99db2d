//! Locks on slots, for commands that have to be atomic across groups.
//!
//! The decisions are [`slotway_coordination::locks`]'s. Here the threads share them ([`Locks`]), each drains its
//! connections for them ([`Keeper`]), and the first carries the letters between proxies.

mod courier;
mod keeper;
mod shared;
mod work;

pub use courier::carry_letters;
pub use keeper::Keeper;
pub use shared::Locks;
pub use work::{Work, journal_key};
