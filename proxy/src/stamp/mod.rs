//! Keeps each group's [stamp](slotway_topology::stamp) from clients, and in place whatever they do.
//!
//! A group may have it as a library, as a key, as both or not at all, so nothing here takes one for granted.

pub mod key;
pub mod library;

mod payload;
mod report;

use memchr::memmem;
use slotway_topology::stamp::{KEY, LIBRARY};

pub use self::report::hide_in_report;

/// Whether a command that a server logged reads, writes or keeps the stamp. `entry` is all that it logged.
pub fn is_subject_of(command: &[u8], first_argument: &[u8], entry: &[u8]) -> bool {
    let is = |name: &str| command.eq_ignore_ascii_case(name.as_bytes());
    first_argument.starts_with(KEY)
        || (is("eval") && memmem::find(entry, KEY).is_some())
        || (is("function") && memmem::find(entry, LIBRARY.as_bytes()).is_some())
}
