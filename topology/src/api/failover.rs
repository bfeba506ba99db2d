//! The part of the API that concerns roles: observers' reports, failovers and replicas.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::group_path;

/// `POST` takes [`Report`] and answers [`super::Changed`].
pub const REPORTS_ROUTE: &str = "/api/v1/reports";
/// `POST` takes [`FailoverRequest`] and answers [`Failover`].
pub const FAILOVER_ROUTE: &str = "/api/v1/groups/{name}/failover";
/// `POST` takes [`ReplicaRequest`], adds the replica and answers the [`crate::Group`].
pub const REPLICAS_ROUTE: &str = "/api/v1/groups/{name}/replicas";
/// `POST` takes [`ReplicaRequest`], removes the replica and answers the [`crate::Group`].
pub const REPLICAS_REMOVE_ROUTE: &str = "/api/v1/groups/{name}/replicas/remove";

/// [`FAILOVER_ROUTE`] for one group.
pub fn failover_path(name: &str) -> String {
    group_path(name) + "/failover"
}

/// [`REPLICAS_ROUTE`] for one group.
pub fn replicas_path(name: &str) -> String {
    group_path(name) + "/replicas"
}

/// [`REPLICAS_REMOVE_ROUTE`] for one group.
pub fn replicas_remove_path(name: &str) -> String {
    replicas_path(name) + "/remove"
}

/// The primaries that one observer suspects. It replaces the observer's last report, and lapses unless it is
/// renewed every second.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    pub observer: Observer,
    /// By address: `true` for a primary that has given no sign of life for `down_after`, and `false` for one
    /// that refuses connections but has not done so for that long.
    pub suspects: BTreeMap<String, bool>,
}

/// Who has a say in whether a primary is down.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Observer {
    /// A proxy, by id.
    Proxy(String),
    /// A dashboard that is not leading, by its address and anything that tells its runs apart.
    Dashboard(String),
}

/// What the observers make of a group's primary, and what is being done about it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct GroupHealth {
    pub group: String,
    /// Whether the leading dashboard itself suspects the primary.
    pub subjectively_down: bool,
    /// The live dashboards and proxies.
    pub observers: usize,
    /// How many of them suspect the primary.
    pub accusers: usize,
    /// How many must, for it to be replaced.
    pub quorum: usize,
    /// The value in force.
    pub down_after_ms: u64,
    /// Whether a failover, planned or not, is under way.
    pub in_progress: bool,
    /// Why a group that is down has not been given a new primary.
    pub obstacle: Option<String>,
}

/// Says why a group is down and what can be done about it.
pub fn outage_advice(name: &str, obstacle: &str) -> String {
    format!(
        "group {name} is down: {obstacle}. Bring back a server that has the data, or serve what is left with \
         `slotway failover {name} --accept-data-loss`"
    )
}

/// Asks for another primary.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FailoverRequest {
    /// The server that should be the primary. Without it, the best is chosen.
    pub to: Option<String>,
    /// For a group that is down: serve from a copy that may be stale or empty, and overwrite the others.
    pub accept_data_loss: bool,
    /// Choose and answer, but change nothing.
    pub dry_run: bool,
    /// Answer as soon as the failover has begun.
    pub detach: bool,
}

/// A change of primary that was made, was begun or, in a dry run, would be made.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Failover {
    pub group: String,
    pub from: String,
    /// The same as `from` if a restarted primary is accepted as it is.
    pub to: String,
    /// How many keys `to` held when it was chosen.
    pub keys: u64,
}

/// Names a replica to add or remove.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplicaRequest {
    pub address: String,
    /// Make the checks and answer, but change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// Answer without waiting for the replicas to sync.
    #[serde(default)]
    pub detach: bool,
}
