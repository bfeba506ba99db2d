//! The routes of the dashboard's HTTP API and the JSON bodies they take and give.

mod admin;
mod backups;
mod balance;
mod clients;
mod credentials;
mod events;
mod failover;
mod insight;
mod jobs;
mod latency;
mod load;
mod losses;
mod overview;
mod policy;
mod problems;
mod proxy;
mod recovery;
mod slow_log;
mod users;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use admin::*;
pub use backups::*;
pub use balance::*;
pub use clients::*;
pub use credentials::*;
pub use events::*;
pub use failover::*;
pub use insight::*;
pub use jobs::*;
pub use latency::*;
pub use load::*;
pub use losses::*;
pub use overview::*;
pub use policy::*;
pub use problems::*;
pub use proxy::*;
pub use recovery::*;
pub use slow_log::*;
pub use users::*;

/// `GET` answers the OpenAPI document that describes every route.
pub const OPENAPI_ROUTE: &str = "/api/v1/openapi.json";

/// A route with its `{name}` filled in, whatever bytes that holds.
fn path_with_name(route: &str, name: &str) -> String {
    let escaped = name.bytes().map(|byte| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    });
    route.replace("{name}", &escaped.collect::<String>())
}

/// The body of every response whose status is not a success.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ErrorResponse {
    pub error: ErrorDetail,
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ErrorDetail {
    /// The kind of failure, for programs.
    #[schemars(extend("enum" = code::ALL))]
    pub code: String,
    /// The cause and, where there is one, the remedy.
    pub message: String,
}

/// The values of [`ErrorDetail::code`].
pub mod code {
    /// The request is malformed, or asks for what can never be done.
    pub const INVALID: &str = "invalid";
    /// The request has no valid token or session.
    pub const UNAUTHORIZED: &str = "unauthorized";
    /// The caller's role does not allow it, or it comes from another site.
    pub const FORBIDDEN: &str = "forbidden";
    /// There is no such route, group or rule.
    pub const NOT_FOUND: &str = "not_found";
    /// The state of the cluster or of a server stands in the way.
    pub const CONFLICT: &str = "conflict";
    /// A data server refused. The message is its error reply, unchanged, starting with a code such as `ERR`.
    pub const SERVER_REFUSED: &str = "server_refused";
    /// A data server or the store could not be reached. Trying again may help.
    pub const UNAVAILABLE: &str = "unavailable";
    /// Too many logins have failed lately.
    pub const TOO_MANY_ATTEMPTS: &str = "too_many_attempts";
    /// A request with this `Idempotency-Key` was begun, and its answer is lost. It is not run again.
    pub const OUTCOME_UNKNOWN: &str = "outcome_unknown";

    /// Every code.
    pub const ALL: [&str; 9] = [
        INVALID,
        UNAUTHORIZED,
        FORBIDDEN,
        NOT_FOUND,
        CONFLICT,
        SERVER_REFUSED,
        UNAVAILABLE,
        TOO_MANY_ATTEMPTS,
        OUTCOME_UNKNOWN,
    ];
}

/// The answer to a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Changed {
    /// An epoch in which the change is in force.
    pub epoch: u64,
}
