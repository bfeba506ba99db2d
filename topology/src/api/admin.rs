//! The part of the API that operators call.
//!
//! Requests refuse unknown fields, so that a misspelt `dry_run` does not run for real.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::GroupHealth;
use crate::{Blob, Durability, Group, Pause, Proxy, Rule, Scope};

/// `GET` answers [`Status`], [with the problems](super::WithProblems).
pub const STATUS_ROUTE: &str = "/api/v1/status";
/// `GET` answers the [`crate::Topology`] as proxies receive it.
pub const TOPOLOGY_ROUTE: &str = "/api/v1/topology";
/// `GET` answers [`CheckReport`], [with the problems](super::WithProblems). It reads every key's name.
pub const CHECK_ROUTE: &str = "/api/v1/check";
/// `POST` repairs what can be repaired without loss, and answers a [`CheckReport`] of what is left.
pub const FIX_ROUTE: &str = "/api/v1/fix";
/// `POST` takes [`LocateRequest`] and answers [`Location`].
pub const LOCATE_ROUTE: &str = "/api/v1/locate";
/// `POST` takes [`CreateRequest`] and answers [`NewGroups`].
pub const CLUSTER_ROUTE: &str = "/api/v1/cluster";
/// `POST` takes [`AddGroupRequest`] and answers [`NewGroups`].
pub const GROUPS_ROUTE: &str = "/api/v1/groups";
/// `PATCH` takes [`GroupOptions`] and answers the [`Group`]. `DELETE` removes a group that owns no slots and answers
/// [`super::Changed`]. Both take [`DryRunQuery`].
pub const GROUP_ROUTE: &str = "/api/v1/groups/{name}";
/// `GET` answers a list of [`PlacedRule`]. Rules are changed by [jobs](super::Task).
pub const COLOCATION_ROUTE: &str = "/api/v1/colocation";

/// [`GROUP_ROUTE`] for one group, whatever bytes `name` holds.
pub fn group_path(name: &str) -> String {
    super::path_with_name(GROUP_ROUTE, name)
}

/// The topology, and what the dashboard last saw of each server and proxy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub cluster_id: String,
    pub epoch: u64,
    pub groups: Vec<Group>,
    /// In the order of `groups`.
    pub health: Vec<GroupHealth>,
    pub servers: Vec<ServerStatus>,
    pub proxies: Vec<ProxyStatus>,
    /// The leader, then the others in the order in which they would take over.
    pub dashboards: Vec<Member>,
    /// The cluster's own name on the Sentinel port.
    pub cluster_name: String,
    /// The address of the proxy that this name stands for, if a dashboard has a Sentinel port.
    pub sentinel_proxy: Option<String>,
    pub colocation: Vec<PlacedRule>,
    pub settings: BTreeMap<String, String>,
    pub pause: Option<Pause>,
}

/// One dashboard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Member {
    /// Forty hexadecimal digits, random for each process.
    pub id: String,
    /// Where it serves HTTP.
    pub address: String,
    /// Where it serves Sentinel's protocol, if it does.
    pub sentinel_address: Option<String>,
    pub version: String,
}

/// What a server last said of its place in replication.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Replication {
    pub run_id: String,
    pub offset: u64,
    /// The server that it copies, if it is a replica.
    pub follows: Option<String>,
    pub link_up: bool,
    /// How long its link has been down, if it ever was up.
    pub link_down_ms: Option<u64>,
    /// Its `replica-priority`, which only a replica reports.
    pub priority: Option<u64>,
}

/// One data server. The figures are from its last answer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServerStatus {
    pub address: String,
    pub group: String,
    /// Whether the topology lists it as the primary.
    pub primary: bool,
    pub state: ServerState,
    pub version: Option<String>,
    pub keys: Option<u64>,
    pub used_memory_bytes: Option<u64>,
    pub replication: Option<Replication>,
    /// The time since it last answered.
    pub silent_ms: u64,
    /// What is wrong with it, if anything.
    pub problems: Vec<String>,
}

/// How a server answers the dashboard's probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    /// It answers and, if it is a replica, is in sync.
    Up,
    /// It is reading its data.
    Loading,
    /// A replica that is not in sync with its primary.
    Syncing,
    /// It answers with errors, such as BUSY or NOAUTH.
    Refusing,
    /// It has not answered, for less than the dashboard's `down_after`.
    Silent,
    /// It has not answered for `down_after`, is in quarantine, or is the primary of a group that is down.
    Down,
}

impl ServerState {
    /// The word that JSON uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Loading => "loading",
            Self::Syncing => "syncing",
            Self::Refusing => "refusing",
            Self::Silent => "silent",
            Self::Down => "down",
        }
    }
}

/// One live proxy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProxyStatus {
    #[serde(flatten)]
    pub proxy: Proxy,
    pub admin_address: Option<String>,
    pub version: String,
    /// The last epoch it acknowledged to this run of the dashboard, or 0.
    pub applied_epoch: u64,
}

/// Everything that is wrong with the cluster.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CheckReport {
    pub epoch: u64,
    pub faults: Vec<Fault>,
}

/// A [problem](super::Problem) that is more than a warning.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Fault {
    /// As in [`super::Problem::kind`].
    pub kind: String,
    pub message: String,
}

/// Asks where a key lives.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LocateRequest {
    pub key: Blob,
    #[serde(default)]
    pub database: u8,
}

/// Where a key lives.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Location {
    pub slot: u16,
    /// The rule that chose the slot. Without one, the key's hash tag did.
    pub rule: Option<Scope>,
    /// `None` if no group owns the slot.
    pub group: Option<String>,
    pub primary: Option<String>,
}

/// Makes the first groups out of empty servers.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateRequest {
    /// The primaries, then the replicas, which are dealt out in turn.
    pub servers: Vec<String>,
    /// How many replicas each group gets.
    #[serde(default)]
    pub replicas: usize,
    /// Keep the first server's data, and make it the primary of the only group.
    #[serde(default)]
    pub adopt: bool,
    /// Examine the servers and answer, but change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// Answer without waiting for the replicas to sync.
    #[serde(default)]
    pub detach: bool,
}

/// Adds a group that owns no slots.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddGroupRequest {
    pub name: String,
    pub primary: String,
    #[serde(default)]
    pub replicas: Vec<String>,
    /// As in [`CreateRequest`].
    #[serde(default)]
    pub dry_run: bool,
    /// As in [`CreateRequest`].
    #[serde(default)]
    pub detach: bool,
}

/// The query of any other change whose body has no `dry_run`.
pub type DryRunQuery = RemoveGroupQuery;

/// The query of a request to remove a group.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RemoveGroupQuery {
    /// Refuse if it cannot be done, but change nothing.
    pub dry_run: bool,
}

/// The groups that were added or, in a dry run, would be.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewGroups {
    pub epoch: u64,
    pub groups: Vec<Group>,
}

/// New values for some of a [`Group`]'s options.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupOptions {
    pub weight: Option<f64>,
    pub replica_reads: Option<bool>,
    pub max_replica_lag_ms: Option<u64>,
    pub durability: Option<Durability>,
    pub min_replicas_to_write: Option<u8>,
    /// 0 goes back to the dashboard's.
    pub down_after_ms: Option<u64>,
    /// 0 goes back to the dashboard's.
    pub quorum: Option<u16>,
    pub parallel_syncs: Option<u8>,
}

/// A colocation rule and the group that owns its slot.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PlacedRule {
    #[serde(flatten)]
    pub rule: Rule,
    pub group: Option<String>,
}
