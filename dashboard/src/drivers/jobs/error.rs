//! Why an attempt fails, and whether another is worth making.

use std::fmt;

use slotway_coordination::Refusal;
use slotway_link::CallError;
use slotway_topology::Group;

use crate::error::ApiError;

/// Refusals that pass by themselves, or with a failover.
const PASSING_CODES: &[&str] = &[
    "ASK",
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "MOVED",
    "NOREPLICAS",
    "READONLY",
    "UNBLOCKED",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum JobError {
    /// It may pass.
    Retry(String),
    /// Changes came faster than they could be remembered. Fewer slots will have fewer.
    Outrun,
    /// An operator has to remove the cause.
    Stop(String),
}

pub(crate) type Outcome<T> = Result<T, JobError>;

impl JobError {
    /// What an error reply from `server` means for a job.
    pub(crate) fn refusal(server: &str, message: &str) -> Self {
        let code = message.split(' ').next().unwrap_or_default();
        if PASSING_CODES.contains(&code) {
            Self::Retry(format!("{server} answers: {message}"))
        } else if code == "OOM" {
            Self::Stop(format!("{server} lacks memory: raise its maxmemory, or move less to it"))
        } else if message.contains("payload version") || message.contains("Bad data format") {
            Self::Stop(format!(
                "{server} is too old for the source's payloads, or lacks a module: upgrade it ({message})"
            ))
        } else {
            Self::Stop(format!("{server} answers: {message}"))
        }
    }

    /// For `map_err`: a call to the group's primary failed.
    pub(crate) fn from_primary(group: &Group) -> impl Fn(CallError) -> Self {
        |error| Self::from_server(&format!("{} ({})", group.name, group.primary))(error)
    }

    /// For `map_err`: a call to `server` failed.
    pub(crate) fn from_server(server: &str) -> impl Fn(CallError) -> Self {
        move |error| match error {
            CallError::Reply(message) => Self::refusal(server, &message),
            error => Self::Retry(format!("{server} is unreachable: {error}")),
        }
    }
}

impl fmt::Display for JobError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Retry(cause) | Self::Stop(cause) => cause,
            Self::Outrun => "more keys changed than can be remembered",
        })
    }
}

impl From<ApiError> for JobError {
    fn from(error: ApiError) -> Self {
        Self::Retry(error.to_string())
    }
}

impl From<Refusal> for JobError {
    fn from(refusal: Refusal) -> Self {
        Self::Retry(refusal.to_string())
    }
}

impl From<JobError> for ApiError {
    fn from(error: JobError) -> Self {
        match error {
            JobError::Stop(cause) => Self::Conflict(cause),
            error => Self::Unavailable(error.to_string()),
        }
    }
}
