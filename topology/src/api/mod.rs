//! The routes of the dashboard's HTTP API and the JSON bodies they take and give.

mod admin;
mod events;
mod failover;
mod jobs;
mod load;
mod proxy;

use serde::{Deserialize, Serialize};

pub use admin::*;
pub use events::*;
pub use failover::*;
pub use jobs::*;
pub use load::*;
pub use proxy::*;

/// The body of every response whose status is not a success.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorResponse {
    pub error: ErrorDetail,
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorDetail {
    /// One of [`code`].
    pub code: String,
    /// The cause and, where there is one, the remedy.
    pub message: String,
}

/// The values of [`ErrorDetail::code`].
pub mod code {
    /// The request is malformed, or asks for what can never be done.
    pub const INVALID: &str = "invalid";
    /// There is no such route, group or rule.
    pub const NOT_FOUND: &str = "not_found";
    /// The state of the cluster or of a server stands in the way.
    pub const CONFLICT: &str = "conflict";
    /// A data server refused. The message is its error reply, unchanged, starting with a code such as `ERR`.
    pub const SERVER_REFUSED: &str = "server_refused";
    /// A data server or the store could not be reached. Trying again may help.
    pub const UNAVAILABLE: &str = "unavailable";
}

/// The answer to a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    /// An epoch in which the change is in force.
    pub epoch: u64,
}
