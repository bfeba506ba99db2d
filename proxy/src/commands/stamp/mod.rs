//! Keeps each group's [stamp](slotway_topology::stamp) from clients, and in place whatever they do.
//!
//! A group may have it as a library, as a key, as both or not at all, so nothing here takes one for granted.

pub mod key;
pub mod library;

mod payload;
mod report;

pub use self::report::{count, hide_in_report, lower};
