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
        // Redis 6.2 puts the place in a script before the error of the command that failed there.
        let wrapped = message.split_once(": -").filter(|(place, _)| place.contains("@user_script"));
        let code = wrapped.map_or(message, |(_, error)| error).split(' ').next().unwrap_or_default();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_from_a_script_on_redis_6_means_what_it_does_elsewhere() {
        let wrapped = |error| JobError::refusal("g1", &format!("@user_script: 53: -{error} for a reason"));
        assert_eq!(wrapped("OOM"), JobError::refusal("g1", "OOM for a reason"));
        assert!(matches!(wrapped("READONLY"), JobError::Retry(_)));
        assert!(matches!(wrapped("WRONGTYPE"), JobError::Stop(_)));
    }
}
