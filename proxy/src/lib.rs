//! Slotway's stateless RESP proxy.
//!
//! Each worker thread owns its clients and its own connections to the groups, so a request crosses no thread.
//! `execute::fast_path` forwards what it can at once. Everything else waits for the client's earlier requests, and
//! then runs as an ordinary async function under `execute::slow_path`. Both pass the same gate.
//!
//! # Layers
//!
//! 1. `server`: starts the threads, listens, and stops or hands over to a new process.
//! 2. `control`: follows the dashboard and probes the servers.
//! 3. `worker`: one thread, and the task that serves each of its clients' sockets.
//! 4. `execute`: the fast path, the slow path and EXEC.
//! 5. `commands`: each command that the proxy has to do more for than forward it.
//! 6. `acl`, `cross_group`: what a user may do, and commands whose keys are on several groups.
//! 7. `session`: what a client's commands have set, and its way to the groups.
//! 8. `listeners`: what servers send unasked, on its way to clients.
//! 9. `client`, `dashboard`: clients' ordered replies, limits and users, and calls to the dashboard.
//! 10. `backend`: connections to the data servers.
//! 11. `routing`: where a request goes, and whether it may start.
//! 12. `process`: settings, identity and clocks, for the process and for one thread.
//! 13. `metrics`: what is counted.
//! 14. `base`: settings' types, errors, buffers and arguments.

mod acl;
mod backend;
mod base;
mod client;
mod commands;
mod control;
mod cross_group;
mod dashboard;
mod execute;
mod listeners;
mod metrics;
mod process;
mod routing;
mod server;
mod session;
mod worker;

pub use base::config::{Config, CrossSlot};
pub use server::{Error, run};
