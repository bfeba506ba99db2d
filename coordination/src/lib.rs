//! The decisions that proxies and dashboards make, as state machines.
//!
//! Nothing here does I/O or reads a clock. Events and the time go in, and actions come out.
//!
//! # Layers
//!
//! 1. `proxy`, `recovery`, `migration`: a proxy's gate, the plan of `recover`, and the steps of a job that moves keys.
//! 2. `state`: all that is stored.
//! 3. `failover`: whose data a server holds, and every decision about roles.
//! 4. `stamp`: what a group's data says of itself.
//! 5. `job`: what is stored of a job.
//! 6. `consent`, `detector`, `events`: an agreed loss, one observer's opinion of one server, the kinds of event.
//! 7. `kinds`, `refusal`: enums with public names, and why a change is not made.

pub mod consent;
pub mod detector;
pub mod events;
pub mod failover;
pub mod job;
pub mod migration;
pub mod proxy;
pub mod recovery;
pub mod stamp;
pub mod state;

mod kinds;
mod refusal;

pub use refusal::Refusal;
