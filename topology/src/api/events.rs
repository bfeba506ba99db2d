//! The event history.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Group;

/// `GET` takes [`EventsQuery`] in the URL and answers [`EventList`].
pub const EVENTS_ROUTE: &str = "/api/v1/events";

/// The longest that a request for events is held open.
pub const MAX_EVENTS_WAIT_MS: u64 = 5000;

/// Something that happened to the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// Higher than that of every earlier event. Ids are not consecutive.
    pub id: u64,
    /// By the leading dashboard's clock.
    pub time_unix_ms: u64,
    /// Such as `+switch-master`. It is Sentinel's name wherever Sentinel has the event.
    pub name: String,
    pub subject: Subject,
    /// What happened, for people.
    pub text: String,
    /// Who asked for it, if anyone did: an account, `token:NAME`, `sentinel` or `anonymous`.
    pub actor: Option<String>,
    /// The IP address from which they asked.
    #[serde(default)]
    pub actor_address: Option<String>,
}

/// What an event is about. Servers, proxies and dashboards are given by address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Subject {
    /// A group, and its primary at the time.
    Group { group: String, primary: String },
    /// A replica, with its group and that group's primary at the time.
    Replica { address: String, group: String, primary: String },
    /// A group's change of primary.
    Switch { group: String, from: String, to: String },
    /// A proxy.
    Proxy { address: String },
    /// A dashboard.
    Dashboard { address: String },
    /// A job that moves data.
    Job { id: u64 },
    /// The whole cluster. A subject that only a newer Slotway knows is read as this one.
    #[serde(other)]
    Cluster,
}

impl Subject {
    /// The group and its primary.
    pub fn group(group: &Group) -> Self {
        Self::Group { group: group.name.clone(), primary: group.primary.clone() }
    }

    /// One of the group's servers, whichever role it has.
    pub fn server(group: &Group, address: &str) -> Self {
        if group.primary == address {
            return Self::group(group);
        }
        Self::Replica { address: address.into(), group: group.name.clone(), primary: group.primary.clone() }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group { group, primary } | Self::Switch { group, to: primary, .. } => {
                write!(out, "{group} primary {primary}")
            }
            Self::Replica { address, group, .. } => write!(out, "{group} replica {address}"),
            Self::Proxy { address } => write!(out, "proxy {address}"),
            Self::Dashboard { address } => write!(out, "dashboard {address}"),
            Self::Job { id } => write!(out, "job {id}"),
            Self::Cluster => write!(out, "cluster"),
        }
    }
}

/// Which events are wanted.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EventsQuery {
    /// The earliest events after this id. Without it, the latest events.
    pub after: Option<u64>,
    /// At most this many. Without it, all that are kept.
    pub limit: Option<usize>,
    /// How long to wait if there is none yet, up to [`MAX_EVENTS_WAIT_MS`].
    pub wait_ms: u64,
}

impl EventsQuery {
    /// [`EVENTS_ROUTE`] with this query.
    pub fn path(self) -> String {
        let after = self.after.map(|id| format!("&after={id}")).unwrap_or_default();
        let limit = self.limit.map(|limit| format!("&limit={limit}")).unwrap_or_default();
        format!("{EVENTS_ROUTE}?wait_ms={}{after}{limit}", self.wait_ms)
    }
}

/// Events, oldest first.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EventList {
    pub events: Vec<Event>,
}
