//! What a server's or the store's failure means for a job.

use slotway_link::CallError;
use slotway_topology::Group;

pub(crate) use slotway_coordination::migration::JobError;

use crate::error::ApiError;

pub(crate) type Outcome<T> = Result<T, JobError>;

/// For `map_err`: a call to the group's primary failed.
pub(crate) fn from_primary(group: &Group) -> impl Fn(CallError) -> JobError {
    |error| from_server(&format!("{} ({})", group.name, group.primary))(error)
}

/// For `map_err`: a call to `server` failed.
pub(crate) fn from_server(server: &str) -> impl Fn(CallError) -> JobError {
    move |error| match error {
        CallError::Reply(message) => JobError::refusal(server, &message),
        error => JobError::Retry(format!("{server} is unreachable: {error}")),
    }
}

impl From<ApiError> for JobError {
    fn from(error: ApiError) -> Self {
        Self::Retry(error.to_string())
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
