//! The part of the API for when the store, an address or a group's data is not what it was.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::group_path;
use crate::{Group, Rule};

/// `POST` takes an [agreed](super::Agreed) [`RecoverRequest`] and answers [`Recovery`] with its losses.
pub const RECOVER_ROUTE: &str = "/api/v1/recover";
/// `POST` takes [`MoveServerRequest`] and answers [`MovedServers`].
pub const SERVER_MOVE_ROUTE: &str = "/api/v1/servers/move";
/// `POST` takes an [agreed](super::Agreed) [`WipeRequest`] and answers the server's [`Group`] with the losses.
pub const SERVER_WIPE_ROUTE: &str = "/api/v1/servers/wipe";
/// `PUT` takes an [agreed](super::Agreed) [`MaintenanceRequest`] and answers [`Maintenance`] with its losses.
pub const MAINTENANCE_ROUTE: &str = "/api/v1/groups/{name}/maintenance";
/// `POST` takes [`ReleaseRequest`] and answers [`Released`].
pub const RELEASE_ROUTE: &str = "/api/v1/groups/{name}/release";

/// [`MAINTENANCE_ROUTE`] for one group.
pub fn maintenance_path(name: &str) -> String {
    group_path(name) + "/maintenance"
}

/// [`RELEASE_ROUTE`] for one group.
pub fn release_path(name: &str) -> String {
    group_path(name) + "/release"
}

/// Rebuilds a lost or old store from the stamps on the servers.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RecoverRequest {
    /// At least one server of every group, in any order.
    pub servers: Vec<String>,
    /// Go on although a group is missing, or two claim the same slots. The newer stamp then wins, and slots that
    /// nobody claims start empty.
    pub accept_data_loss: bool,
    /// Examine the servers and answer, but change nothing.
    pub dry_run: bool,
}

/// The cluster as it was recovered or, in a dry run, would be.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Recovery {
    pub cluster_id: String,
    pub epoch: u64,
    pub groups: Vec<Group>,
    pub colocation: Vec<Rule>,
    /// What cannot be brought back, and whatever else there is to know.
    pub notes: Vec<String>,
}

/// Says that a server's data is now at another address.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveServerRequest {
    pub from: String,
    /// If a group lists this address too, the two exchange their places.
    pub to: String,
    /// Examine the server and answer, but change nothing.
    #[serde(default)]
    pub dry_run: bool,
}

/// The one or two groups whose addresses changed or, in a dry run, would.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MovedServers {
    pub groups: Vec<Group>,
}

/// Lets a replica that is in quarantine be overwritten with its group's data.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WipeRequest {
    pub address: String,
    /// State the loss, but change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// Answer without waiting for the replica to sync.
    #[serde(default)]
    pub detach: bool,
}

/// Begins or ends the time in which no server of a group is promoted, repointed or overwritten.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MaintenanceRequest {
    pub on: bool,
    /// When it ends: the server whose data the group goes on with. By default that is the primary.
    #[serde(default)]
    pub primary: Option<String>,
    /// Answer, but change nothing.
    #[serde(default)]
    pub dry_run: bool,
}

/// Where a group stands after a [`MaintenanceRequest`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Maintenance {
    pub group: String,
    pub on: bool,
    /// The server whose data replaces the others', if the maintenance ends with such a choice.
    pub chosen: Option<String>,
    /// How many keys that server holds.
    pub keys: u64,
}

/// Takes a group out of the cluster with its data.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ReleaseRequest {
    /// Go on although the other groups are left with only part of the slots.
    pub abandon_slots: bool,
    /// Make the checks and answer, but change nothing.
    pub dry_run: bool,
}

/// A group whose servers are ordinary ones again or, in a dry run, would be.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Released {
    pub group: Group,
    /// How many keys leave the cluster with it.
    pub keys: u64,
}
