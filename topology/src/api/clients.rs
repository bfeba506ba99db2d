//! The clients of all proxies.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Blob;

/// `POST` takes [`ClientsRequest`] and answers [`ClientList`].
pub const CLIENTS_ROUTE: &str = "/api/v1/clients/list";
/// `POST` takes [`KillClientsRequest`] and answers [`ClientList`]. Only a dry run lists the clients as well as counting them.
pub const KILL_CLIENTS_ROUTE: &str = "/api/v1/clients/kill";
/// `POST` takes a proxy's [`ClientsAnswer`], and answers [`super::Changed`].
pub const ANSWERS_ROUTE: &str = "/api/v1/proxies/{id}/answers";

/// How many clients are listed, unless a request says otherwise.
pub const DEFAULT_LISTED_CLIENTS: usize = 100;
/// The most that a request may ask for.
pub const MAX_LISTED_CLIENTS: usize = 5000;
/// A client chooses its name, which may be long. Each field is cut off here.
pub const MAX_CLIENT_FIELD_BYTES: usize = 1024;
/// Limits the lines of one [`ClientsAnswer`]. JSON can make text six times longer, and the request must still fit.
pub const MAX_ANSWER_BYTES: usize = super::MAX_REQUEST_BYTES / 7;

/// [`ANSWERS_ROUTE`] for one proxy.
pub fn answers_path(proxy_id: &str) -> String {
    ANSWERS_ROUTE.replace("{id}", proxy_id)
}

/// What CLIENT LIST and CLIENT KILL call a client's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ClientType {
    Normal,
    Pubsub,
    /// A replica or a primary, which a proxy never has.
    Replication,
}

/// Conditions that a client must all meet. One that is not understood is refused, since ignoring it would match more.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClientFilter {
    pub ids: Option<Vec<u64>>,
    #[serde(rename = "type")]
    pub client_type: Option<ClientType>,
    /// The client's own host and port.
    pub address: Option<String>,
    /// The host and port that it connected to.
    pub local_address: Option<String>,
    pub user: Option<Blob>,
    /// What it gave to CLIENT SETNAME.
    pub name: Option<String>,
    pub min_age_seconds: u64,
    /// The id of a client that never matches.
    pub except: Option<u64>,
}

/// Asks the proxies for their clients.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClientsRequest {
    pub filter: ClientFilter,
    /// Asks only the proxy with this id or address.
    pub proxy: Option<String>,
    /// How many to list: 100 unless it is given, and at most 5,000.
    pub limit: Option<usize>,
}

/// Has the proxies close the connections of clients.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct KillClientsRequest {
    pub filter: ClientFilter,
    /// Asks only the proxy with this id or address.
    pub proxy: Option<String>,
    /// Must be set if nothing else narrows the choice.
    pub all: bool,
    pub dry_run: bool,
}

/// The clients that match a filter.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ClientList {
    /// How many there are on the proxies that answered, listed or not.
    pub matched: usize,
    /// Those with the lowest ids, in order.
    pub clients: Vec<ListedClient>,
    /// The proxies whose clients are missing from both.
    pub unanswered: Vec<UnansweredProxy>,
}

/// One client of one proxy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ListedClient {
    pub id: u64,
    /// The proxy's address.
    pub proxy: String,
    /// The fields of its line in CLIENT LIST, such as `addr`, `name` and `user`.
    pub fields: BTreeMap<String, String>,
}

/// A proxy that gave no answer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UnansweredProxy {
    pub id: String,
    pub address: String,
    /// Why, in words that follow its address.
    pub cause: String,
}

/// What the dashboard asks of one proxy.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ClientsQuestion {
    /// Chosen at random.
    pub id: String,
    pub filter: ClientFilter,
    /// Whether the clients are to be closed rather than listed.
    pub kill: bool,
    pub limit: usize,
    /// Whether [`ClientsAnswer::slot_load`] and [`ClientsAnswer::usage`] are wanted in place of any client.
    #[serde(default)]
    pub is_about_load: bool,
    /// Asks instead for [`ClientsAnswer::senders`] and [`ClientsAnswer::slow_commands`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub senders_of: Option<Vec<super::SenderQuestion>>,
}

/// A proxy's answer to a [`ClientsQuestion`].
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ClientsAnswer {
    /// The question's id.
    pub question: String,
    pub matched: usize,
    /// Each listed client's id, and its line in CLIENT LIST.
    pub lines: Vec<(u64, String)>,
    /// The requests a minute that go to the servers, by slot.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub slot_load: BTreeMap<u16, u64>,
    /// By the user's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub usage: BTreeMap<String, super::Usage>,
    /// In the order of [`ClientsQuestion::senders_of`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub senders: Vec<Option<super::Sender>>,
    /// The slow ones among the commands that the proxy ran across groups.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub slow_commands: Vec<super::SlowCommand>,
}
