//! The part of the API that balances groups by their load, and keeps slots where they are.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SlotSet;
use crate::plan::Move;

/// `GET` takes [`LoadQuery`] and answers [`LoadPlan`]. A rebalance carries it out, if given its moves as `agreed_moves`.
pub const LOAD_ROUTE: &str = "/api/v1/load";
/// `GET` answers a list of [`Pin`]. `PUT` takes [`PinRequest`], and answers the same.
pub const PINS_ROUTE: &str = "/api/v1/pins";

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LoadQuery {
    /// Nothing moves unless that relieves the busiest group by so much. The default is 10.
    pub threshold_percent: Option<f64>,
}

/// The requests that the proxies have lately sent to the servers, and the moves that would even them out.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LoadPlan {
    pub groups: Vec<GroupLoad>,
    /// The ten busiest slots, each with its requests a minute.
    pub busiest_slots: Vec<(u16, u64)>,
    /// The requests a minute for each run of 64 slots.
    pub blocks: Vec<u64>,
    pub moves: Vec<Move>,
    /// Why the load cannot be made even.
    pub note: Option<String>,
}

/// A group's requests a minute.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct GroupLoad {
    pub group: String,
    pub before: u64,
    pub after: u64,
}

/// Slots that no job takes from their group.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pin {
    pub group: String,
    pub slots: SlotSet,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PinRequest {
    pub slots: SlotSet,
    pub pinned: bool,
    #[serde(default)]
    pub dry_run: bool,
}
