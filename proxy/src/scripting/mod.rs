//! The scripts that a process knows, and the threads on which it runs those that no one server can.

mod known;
mod runners;

pub use known::{KnownScript, KnownScripts};
pub use runners::{Answer, Event, Job, Runners, Running};
