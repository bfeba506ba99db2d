//! The decisions that proxies and dashboards make, as state machines.
//!
//! Nothing here does I/O or reads a clock. Events and the time go in, and actions come out.
//!
//! # Layers
//!
//! 1. `proxy`, `recovery`, `migration`: a proxy's gate, the plan of `recover`, and the steps of a job that moves keys.
//! 2. `drain`: waiting for the proxies to acknowledge a freeze, and fencing those that do not.
//! 3. `presence`: what the leader has heard from proxies and other observers.
//! 4. `state`: all that is stored.
//! 5. `failover`: whose data a server holds, and every decision about roles.
//! 6. `stamp`: what a group's data says of itself.
//! 7. `job`: what is stored of a job.
//! 8. `consent`, `detector`, `events`: an agreed loss, one observer's opinion of one server, the kinds of event.
//! 9. `kinds`, `refusal`: enums with public names, and why a change is not made.

pub mod consent;
pub mod detector;
pub mod drain;
pub mod events;
pub mod failover;
pub mod job;
pub mod migration;
pub mod presence;
pub mod proxy;
pub mod recovery;
pub mod stamp;
pub mod state;

mod kinds;
mod refusal;

pub use refusal::Refusal;
