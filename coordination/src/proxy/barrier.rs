//! Which slots a request needs, and why it may not use them now.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use slotway_topology::SlotSet;

/// The slots that a request needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Slots {
    Only(Vec<u16>),
    /// The whole keyspace.
    All,
}

impl Slots {
    /// Whether any of them is in `set`.
    pub fn overlap(&self, set: &SlotSet) -> bool {
        match self {
            Self::Only(slots) => slots.iter().any(|&slot| set.contains(slot)),
            Self::All => !set.is_empty(),
        }
    }
}

impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        Self::Only(slots.into_iter().collect())
    }
}

/// Why a request cannot start now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barrier {
    /// By CLIENT PAUSE, for this much longer.
    Paused(Duration),
    /// One of its slots has been frozen since then.
    Frozen(Instant),
    /// It writes to a group to which this proxy has stopped writing since then.
    CutOff(Instant),
    /// A group is down, and `require_full_coverage` is set.
    NoCoverage,
}

impl Barrier {
    /// How much longer a request that has waited since `waiting_since` may wait, or why it fails.
    ///
    /// The deadline counts from when the barrier went up if that was earlier, so that a pipeline does not wait once
    /// for each of its requests. Passing it fails the request and never opens the gate: no clock makes a slot safe.
    pub fn time_left(
        self,
        waiting_since: Instant,
        now: Instant,
        hold_timeout: Duration,
    ) -> Result<Duration, &'static str> {
        let (since, cause) = match self {
            Self::Paused(left) => return Ok(left),
            Self::NoCoverage => return Err("a group is down and require_full_coverage is set"),
            Self::Frozen(since) => (since, "the dashboard has not finished handing the slot over"),
            Self::CutOff(since) => {
                (since, "this proxy cannot tell whether the group's primary has been replaced")
            }
        };
        hold_timeout.checked_sub(now.saturating_duration_since(since.min(waiting_since))).ok_or(cause)
    }
}
