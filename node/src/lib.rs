//! Slotway's built-in Redis-compatible data server.
//!
//! One thread owns all state and runs every command, so nothing is locked. Helper threads free memory, sync
//! files and fetch a primary's snapshot; a forked child writes snapshots. A request's path is
//! `server::connection` (bytes), `server::admission` (may it run?), `server::dispatch`, a handler in
//! `commands`, and `server::propagation` (to the append-only file and replicas).

#[doc(hidden)]
pub mod fuzzing;

mod acl;
mod background;
mod blocking;
mod client;
mod clock;
mod commands;
mod config;
mod context;
mod diagnostics;
mod error;
mod keyspace;
mod log;
mod memory;
mod parse;
mod persistence;
mod pubsub;
mod rdb;
mod replication;
mod reply;
mod script;
mod server;
mod system;
mod tls;
mod tracking;
mod transaction;
mod value;

use std::ffi::OsString;

pub use config::{Checked, check_config};
pub use memory::{MeteredAllocator, release_free_pages};

/// The version of Redis whose behaviour the node has.
const REDIS_VERSION: &str = slotway_script::REDIS_VERSION;

const USAGE: &str = "\
Runs a Redis-compatible data server.

Usage: slotway node [redis.conf | -] [--name value ...]

Settings are those of redis.conf. One given here overrides the file, and `-` reads the file from
standard input.

Examples:
  slotway node --port 7000 --dir /var/lib/slotway --appendonly yes
  slotway node /etc/redis/redis.conf --replicaof 10.0.0.1 6379";

/// Why a node could not start or had to stop.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NodeError(String);

/// Runs a node until it is told to stop. `args` are redis-server's, without the program's name.
///
/// The node takes over the process: its working directory, its signals and, if so configured, its terminal.
/// Call this from the main thread before any other is started, with a [`MeteredAllocator`] installed.
pub fn run(args: Vec<OsString>) -> Result<(), NodeError> {
    match args.first().and_then(|first| first.to_str()) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => println!("slotway node {} v={REDIS_VERSION}", env!("CARGO_PKG_VERSION")),
        _ => return server::run(args).map_err(NodeError),
    }
    Ok(())
}
