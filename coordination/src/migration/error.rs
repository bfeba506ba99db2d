//! Why an attempt fails, and whether another is worth making.

use std::fmt;

use crate::Refusal;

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
pub enum JobError {
    /// It may pass.
    Retry(String),
    /// Changes came faster than they could be remembered. Fewer slots will have fewer.
    Outrun,
    /// An operator has to remove the cause.
    Stop(String),
}

impl JobError {
    /// What an error reply from `server` means for a job.
    pub fn refusal(server: &str, message: &str) -> Self {
        let code = message.split(' ').next().unwrap_or_default();
        if PASSING_CODES.contains(&code) {
            Self::Retry(format!("{server} answers: {message}"))
        } else if code == "OOM" {
            Self::Stop(format!("{server} lacks memory: raise its maxmemory, or move less to it"))
        } else if message.contains("payload version") || message.contains("Bad data format") {
            Self::Stop(format!(
                "{server} cannot read one of the source's values, and may lack a module ({message})"
            ))
        } else {
            Self::Stop(format!("{server} answers: {message}"))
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

impl From<Refusal> for JobError {
    fn from(refusal: Refusal) -> Self {
        Self::Retry(refusal.to_string())
    }
}
