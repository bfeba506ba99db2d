//! Every decision about roles. Nothing here does I/O or reads a clock.
//!
//! Three functions make up the policy. [`ownership`] says whose data a server holds, and the other two never see
//! one that it puts in quarantine. [`Warden::step`] looks at what is stored and what was seen, and says what
//! to store next. [`orders`] looks at what is stored and at one server, and says what to do to that server.
//! So nothing is done that was not stored first, any step can be repeated, and a new leader needs no more
//! than the store to finish what the last one began.

mod choice;
mod detection;
mod identity;
mod members;
mod orders;
mod promotion;
mod record;
mod shortfall;
mod sighting;
mod spares;
mod switchover;
mod warden;

#[cfg(test)]
mod simulation;

pub(crate) use choice::{last_resort, successor};
pub(crate) use detection::Tally;
pub(crate) use identity::{Ownership, Quarantine, Waiver, ownership, without_twins};
pub(crate) use orders::{Access, Orders, orders};
pub(crate) use record::{Phase, Record};
pub(crate) use sighting::{Role, Sighting, Sightings};
pub(crate) use spares::{Strength, spare_to_move};
pub(crate) use warden::{Decision, Drain, Notice, View, Warden};
