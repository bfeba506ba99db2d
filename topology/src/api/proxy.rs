//! The part of the API that proxies call.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::policy::Policy;
use crate::{Blob, Topology, TopologyChange};

/// `DELETE` withdraws a proxy that is exiting, and answers [`super::Changed`].
pub const PROXY_ROUTE: &str = "/api/v1/proxies/{id}";
/// `POST` takes [`SyncCall`] and answers [`SyncAnswer`].
pub const SYNC_ROUTE: &str = "/api/v1/proxies/{id}/sync";
/// `GET` answers [`super::Changed`], which tells whether the topology is worth fetching again.
pub const EPOCH_ROUTE: &str = "/api/v1/epoch";
/// `PUT` takes [`SettingsRequest`] and answers [`super::Changed`] once every reachable server has them.
pub const SETTINGS_ROUTE: &str = "/api/v1/settings";
/// `POST` takes [`ScriptsRequest`]; `DELETE` flushes every script. Both answer [`super::Changed`].
pub const SCRIPTS_ROUTE: &str = "/api/v1/scripts";
/// `POST` takes [`ScriptQuestion`] and answers [`ScriptAnswer`].
pub const FIND_SCRIPT_ROUTE: &str = "/api/v1/scripts/find";
/// `PUT` takes [`PauseRequest`]; `DELETE` ends the pause. Both answer [`super::Changed`] once the live
/// proxies have acknowledged, so a proxy must keep syncing while it waits for the answer.
pub const PAUSE_ROUTE: &str = "/api/v1/pause";

/// The longest that a sync request is held open when there is no news.
pub const SYNC_HOLD_MS: u64 = 1000;
/// The dashboard remembers no script that is longer.
pub const MAX_SCRIPT_BYTES: usize = 1024 * 1024;
/// The dashboard reads no request body that is longer.
pub const MAX_REQUEST_BYTES: usize = 16 * 1024 * 1024;

/// [`PROXY_ROUTE`] for one proxy.
pub fn proxy_path(proxy_id: &str) -> String {
    PROXY_ROUTE.replace("{id}", proxy_id)
}

/// [`SYNC_ROUTE`] for one proxy. The id must pass [`crate::access::is_proxy_id`].
pub fn sync_path(proxy_id: &str) -> String {
    SYNC_ROUTE.replace("{id}", proxy_id)
}

/// Registers a proxy, shows that it is alive, acknowledges an epoch and asks for the next.
///
/// It has no `Debug`, so that the secret cannot reach a log.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct SyncRequest {
    pub address: String,
    pub admin_address: Option<String>,
    pub cluster_address: Option<String>,
    /// The password of the proxy's users, random for each process.
    pub secret: String,
    /// The version of Slotway that the proxy runs.
    pub version: String,
    /// The epoch of the topology that the proxy last received, or 0.
    pub known_epoch: u64,
    /// The epoch that all of the proxy's threads follow, or 0.
    pub applied_epoch: u64,
    /// Whether the proxy is stopping, so that clients should be sent elsewhere.
    #[serde(default)]
    pub is_leaving: bool,
    /// Sent about once a second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<super::Load>,
}

/// The answer to [`SyncRequest`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SyncResponse {
    /// `None` if the proxy already knows the current epoch.
    pub topology: Option<Topology>,
}

/// A [`SyncRequest`], with what helps a dashboard whose store is lost or old.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct SyncCall {
    #[serde(flatten)]
    pub request: SyncRequest,
    /// The topology that the proxy serves by. It is sent after the dashboard has refused a call or has offered a
    /// topology that the proxy cannot follow, so that `recover` can bring back users and settings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serving_by: Option<Topology>,
    /// Whether the proxy understands [`SyncAnswer::has_group_users`].
    #[serde(default)]
    pub knows_group_users: bool,
    /// Acknowledges each freeze by itself. Without it, the proxy has acknowledged whatever
    /// [`SyncRequest::applied_epoch`] covers, and no more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<ProxyProgress>,
    /// The [digest](Topology::digest) of the topology that the proxy has, if it can take a [`SyncAnswer::change`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topology_digest: Option<String>,
    /// What the proxy knows of [`SyncAnswer::doubted_groups`], if it wants those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubted_groups: Option<BTreeSet<u16>>,
    /// The ids of the [`SyncAnswer::questions`] that the proxy last received, if it answers any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub questions_taken: Option<Vec<String>>,
    /// Set by a proxy that serves no client unless it is among the [`Members`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub membership: Option<MemberReport>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// The epoch of the [`Policy`] that the proxy has, if it follows one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy_epoch: Option<u64>,
    /// Sent whenever [`SyncRequest::load`] is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load_details: Option<super::LoadDetails>,
}

/// What a proxy says of its part in locking slots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct MemberReport {
    /// Whether it can hear the other proxies, as it must to become a member.
    pub is_listening: bool,
    /// The members that have stopped answering it, each by the epoch at which it joined.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub silent: Vec<u64>,
    /// In the same way, those that have kept a lock for long.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stuck: Vec<u64>,
    /// The members that go with [`SyncCall::serving_by`], for `recover`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serving_with: Option<Members>,
}

/// The proxies that must all agree before one of them locks slots for a transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Members {
    /// The epoch at which each joined, by id. No two have the same.
    pub joined: BTreeMap<String, u64>,
    /// The groups to which a former member may still be able to write.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unfenced_groups: BTreeSet<u16>,
    /// False while a proxy is live that knows no locks.
    pub is_atomic: bool,
}

/// How far a proxy has followed the topology. Slow work delays only the freezes and the groups that it uses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ProxyProgress {
    /// Rises with each change to the rest, so that a call which arrives late can be told from a newer one.
    pub serial: u64,
    /// The epoch by which all of the proxy's threads admit new requests.
    pub epoch: u64,
    /// The ids of that epoch's [freezes](crate::Hold) whose slots still have requests in flight.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub draining: Vec<u64>,
    /// The groups on which the proxy is still following a change of owner or primary, by id, each with the last
    /// epoch that it follows there in full.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub behind: BTreeMap<u16, u64>,
}

impl ProxyProgress {
    /// What a proxy says by [`SyncRequest::applied_epoch`] alone.
    pub fn of_applied_epoch(epoch: u64) -> Self {
        Self { serial: epoch, epoch, ..Self::default() }
    }

    /// Whether the proxy has nothing in flight on the freeze's slots, and starts nothing there until it is lifted.
    pub fn has_drained(&self, freeze: u64) -> bool {
        self.epoch >= freeze && !self.draining.contains(&freeze)
    }

    /// Whether the proxy uses `group` as `epoch` or a later one says, and no longer as an earlier one did.
    pub fn follows(&self, epoch: u64, group: u16) -> bool {
        self.behind.get(&group).copied().unwrap_or(self.epoch) >= epoch
    }

    /// The latest epoch that is acknowledged together with every earlier one.
    pub fn applied_epoch(&self) -> u64 {
        let before_freezes = self.draining.iter().map(|freeze| freeze.saturating_sub(1));
        before_freezes.chain(self.behind.values().copied()).fold(self.epoch, u64::min)
    }
}

/// A [`SyncResponse`], with what this dashboard does for the proxy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SyncAnswer {
    #[serde(flatten)]
    pub response: SyncResponse,
    /// Whether servers are given the proxy's [group users](crate::access::group_user_name).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_group_users: bool,
    /// The ids of those of the topology's [freezes](crate::Hold) that a failover owns. No slot changes its group under
    /// one, so a command of several steps may wait between two of them, and need not end first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failover_freezes: Vec<u64>,
    /// Stands in for the topology, if the dashboard knows the one that the proxy has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub change: Option<TopologyChange>,
    /// The ids of the groups whose primaries are slow to answer the leader. Where idle proxies are so many that they
    /// probe seldom, a new one ends their wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubted_groups: Option<BTreeSet<u16>>,
    /// Every question to this proxy whose answer is still awaited.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub questions: Vec<super::ClientsQuestion>,
    /// As of the topology's epoch, which rises when they change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<Members>,
    /// Unless the proxy has it already.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy: Option<Policy>,
}

/// A CONFIG SET.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SettingsRequest {
    /// Names and values. Either all are set or none.
    pub values: Vec<(String, String)>,
}

/// Scripts that a proxy has seen.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScriptsRequest {
    /// The script generation in which they were seen. Those of an earlier one are ignored.
    pub generation: u64,
    pub scripts: Vec<Script>,
}

/// A Lua script.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Script {
    pub body: Blob,
    /// Whether it came from SCRIPT LOAD. The others are forgotten first when there are too many.
    pub pinned: bool,
}

/// Asks for a remembered script.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScriptQuestion {
    /// In lower-case hexadecimal.
    pub sha1: String,
}

/// The answer to [`ScriptQuestion`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScriptAnswer {
    pub body: Option<Blob>,
}

/// A CLIENT PAUSE. As in Redis, it never shortens or loosens a pause that is in force.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PauseRequest {
    pub duration_ms: u64,
    pub writes_only: bool,
}
