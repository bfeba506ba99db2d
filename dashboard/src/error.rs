//! Why the dashboard cannot start, and why a request fails.

use slotway_coordination::Refusal;
use slotway_link::CallError;

use crate::store::StoreError;

/// Why the dashboard could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// A failure that a caller of the API is told about. Each variant is one of the API's error codes.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ApiError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unauthorized(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    ServerRefused(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("too many logins have failed: try again in {} s", .0.as_secs() + 1)]
    TooManyAttempts(std::time::Duration),
}

pub(crate) type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    /// For `map_err`: a call to the server at `address` failed.
    pub(crate) fn from_server(address: &str) -> impl Fn(CallError) -> Self {
        move |error| match error {
            CallError::Reply(message) => Self::Conflict(format!("{address} answered: {message}")),
            error => Self::Unavailable(format!("{address} is unreachable: {error}")),
        }
    }

    pub(crate) fn no_cluster() -> Self {
        Self::Conflict("the cluster has no groups yet: run `slotway create`".into())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(cause) => Self::Invalid(cause),
            Refusal::NotFound(cause) => Self::NotFound(cause),
            Refusal::Conflict(cause) => Self::Conflict(cause),
            Refusal::Unavailable(cause) => Self::Unavailable(cause),
        }
    }
}
