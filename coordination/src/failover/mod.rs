//! Every decision about roles. Nothing here does I/O or reads a clock.
//!
//! Three functions make up the policy. [`ownership`] says whose data a server holds, and the other two never see
//! one that it puts in quarantine. [`FailoverMachine::step`] looks at what is stored and what was seen, and says what
//! to store next. [`orders`] looks at what is stored and at one server, and says what to do to that server.
//! So nothing is done that was not stored first, any step can be repeated, and a new leader needs no more
//! than the store to finish what the last one began.

mod choice;
mod detection;
mod identity;
mod machine;
mod members;
mod orders;
mod probe;
mod promotion;
mod provenance;
mod record;
mod shortfall;
mod spares;
mod switchover;

pub use choice::{ZoneRank, last_resort, successor};
pub use detection::Tally;
pub use identity::{Ownership, Quarantine, ownership, without_twins};
pub use machine::{Decision, DrainStatus, FailoverMachine, Notice, View};
pub use orders::{Access, Orders, orders};
pub use probe::{ProbeResult, ProbeResults, Role};
pub use provenance::{Provenance, Waiver, loss};
pub use record::{Member, Phase, Record, Shortfall};
pub use spares::{Strength, spare_to_move};
