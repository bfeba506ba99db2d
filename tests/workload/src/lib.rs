//! Seeded random Redis commands, and a way to compare the data they leave.
//!
//! The commands come from templates, one file for each family in `families/`; `grammar.rs` has the notation.
//! A template expands to an *episode*: a few commands that leave the connection as they found it, and the
//! same data on any correct server. The family `unrepeatable` alone depends on chance and the clock.
//!
//! ```no_run
//! use slotway_harness::{Backend, Server, wait_until};
//! use slotway_workload::{Generator, Options, snapshot};
//!
//! let [primary, replica] = [Backend::Node, Backend::Redis].map(Server::start);
//! replica.follow(&primary);
//! Generator::writes(7, Options::default()).play(&mut primary.client(), 500);
//! wait_until("equal data", || snapshot(&mut replica.client()) == snapshot(&mut primary.client()));
//! ```

mod catalogue;
mod expand;
mod generator;
mod grammar;
mod keys;
mod mutate;
mod snapshot;
mod step;

pub use catalogue::families;
pub use generator::{DATA_FAMILIES, Generator, Options, Version};
pub use keys::{Layout, RULE_PREFIX};
pub use snapshot::{Snapshot, differences, inspection, snapshot};
pub use step::{Connection, Episode, LAST_DUMP, PAUSE, Step};
