//! What a thread knows of its process's locks.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slotway_topology::SlotSet;

use crate::proxy::Slots;

/// A lock's place in the one order of all locks. Lower is older.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    /// Later than that of every lock which its proxy had heard of.
    pub time: u64,
    /// The epoch at which its proxy joined.
    pub member: u64,
}

/// A script finds out only as it runs which slots it needs, and cannot start again once it has written. Two of those
/// could wait for each other, so one runs at a time, and those who wait for it make way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Slots,
    /// The right to ask for [`Self::MoreSlots`]. It has no slots, and conflicts only with others of its kind.
    RightToGrow,
    /// For a transaction that has a lock already. No request waits before it, and no lock that is not yet granted.
    MoreSlots,
}

/// Why slots cannot be used or locked now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// This proxy does not know yet which locks are in force.
    Joining,
    /// A former member may have left a transaction on them half done.
    Doubt,
    /// The oldest lock on them.
    Lock(Ticket),
    /// The proxy with this id has to agree, and does not answer.
    Silent(String),
}

/// A copy of a [`super::Table`]'s contents.
#[derive(Clone, Default)]
pub struct View {
    pub(super) is_joining: bool,
    pub(super) doubt: Option<Arc<SlotSet>>,
    /// Oldest first.
    pub(super) locks: Vec<Locked>,
}

#[derive(Clone)]
pub(super) struct Locked {
    /// Differs each time that a lock enters the table.
    pub serial: u64,
    pub ticket: Ticket,
    pub slots: Arc<Slots>,
    pub goes_first: bool,
}

/// Whether `slots` are among those in `doubt`. The whole keyspace is as long as any group has yet to be cleared.
pub(super) fn is_in_doubt(slots: &Slots, doubt: &Option<Arc<SlotSet>>) -> bool {
    doubt.as_ref().is_some_and(|doubt| *slots == Slots::All || slots.overlap(doubt))
}
