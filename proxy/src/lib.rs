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
//! 9. `locks`: locks on slots, which all proxies respect.
//! 10. `peers`: what proxies ask each other.
//! 11. `client`, `dashboard`: clients' ordered replies, limits and users, and calls to the dashboard.
//! 12. `backend`: connections to the data servers.
//! 13. `routing`: where a request goes, and whether it may start.
//! 14. `process`: settings, identity and clocks, for the process and for one thread.
//! 15. `metrics`, `scripting`: what is counted, and the scripts that are known or running.
//! 16. `base`: settings' types, errors, buffers and arguments.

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
mod locks;
mod metrics;
mod peers;
mod process;
mod routing;
mod scripting;
mod server;
mod session;
mod worker;

pub use base::config::{Config, CrossSlot};
pub use server::{Error, run};
