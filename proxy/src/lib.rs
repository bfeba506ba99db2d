//! Slotway's stateless RESP proxy.
//!
//! Each worker thread owns its clients and its own connections to the groups, so a request crosses no
//! thread. `client::dispatch` forwards what it can at once; everything else waits for the client's earlier
//! requests and runs as an ordinary async function under `commands::execute`.

mod acl;
mod admin;
mod backend;
mod buffer;
mod client;
mod commands;
mod config;
mod control;
mod fault;
mod leases;
mod memory;
mod metrics;
mod pacer;
mod placement;
mod restart;
mod routes;
mod server;
mod shared;
mod spread;
mod stamp;
mod transaction;
mod worker;

pub use config::{Config, CrossSlot};
pub use server::{Error, run};
