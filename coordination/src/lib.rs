//! The decisions that proxies and dashboards make, as state machines.
//!
//! Nothing here does I/O or reads a clock. Events and the time go in, and actions come out.
//!
//! # Layers
//!
//! 1. `locks`: what hides a transaction across groups until it is whole.
//! 2. `commit`: what makes it all or nothing.
//! 3. `proxy`, `recovery`, `migration`: a proxy's gate, the plan of `recover`, and the steps of a job that moves keys.
//! 4. `drain`: waiting for the proxies to acknowledge a freeze, and fencing those that do not.
//! 5. `presence`: what the leader has heard from proxies and other observers.
//! 6. `state`: all that is stored.
//! 7. `failover`: whose data a server holds, and every decision about roles.
//! 8. `stamp`: what a group's data says of itself.
//! 9. `job`: what is stored of a job.
//! 10. `consent`, `detector`, `events`, `pace`: an agreed loss, an opinion of one server, kinds of event, when to probe.
//! 11. `kinds`, `refusal`: enums with public names, and why a change is not made.

pub mod commit;
pub mod consent;
pub mod detector;
pub mod drain;
pub mod events;
pub mod failover;
pub mod job;
pub mod locks;
pub mod migration;
pub mod pace;
pub mod presence;
pub mod proxy;
pub mod recovery;
pub mod stamp;
pub mod state;

mod kinds;
mod refusal;

pub use refusal::Refusal;
