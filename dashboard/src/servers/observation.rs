//! What a monitor has seen of its server, and what that means for the server's place in its group.

use std::sync::Arc;
use std::time::Duration;

use slotway_link::{CallError, Info};
use slotway_topology::Group;
use slotway_topology::api::{ServerState, ServerStatus};
use tokio::time::Instant;

use crate::failover::policy::Sighting;

/// The outcome of the latest probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Contact {
    /// No probe has finished yet.
    Unknown,
    Answering,
    /// An error reply, such as BUSY or NOAUTH. It is a sign of life.
    Objecting(String),
    /// Nothing listens at the address.
    Refused,
    /// The connection was closed or could not be made.
    Broken(String),
    /// The probe timed out.
    Silent(String),
}

impl From<&CallError> for Contact {
    fn from(error: &CallError) -> Self {
        match error {
            CallError::Reply(message) => Self::Objecting(message.clone()),
            error if error.is_refused() => Self::Refused,
            error if error.is_timeout() => Self::Silent(error.to_string()),
            error => Self::Broken(error.to_string()),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Observation {
    /// The fleet's round when the latest finished pass began.
    pub round: u64,
    pub contact: Contact,
    /// When the server last replied or, if it never has, when monitoring began.
    pub last_reply: Instant,
    /// Its latest INFO, however old.
    pub info: Option<Arc<Info>>,
    /// What the latest finished probe showed, if it was answered.
    pub sighting: Option<Arc<Sighting>>,
    /// What the latest pass could not put right.
    pub faults: Vec<String>,
    /// The proxies that had users on the server when the latest pass ended, if that is known.
    pub admitted: Option<Vec<String>>,
    /// Data in transit that the janitor cannot give back.
    pub stuck_transits: Vec<String>,
}

impl Observation {
    pub(super) fn new() -> Self {
        Self {
            round: 0,
            contact: Contact::Unknown,
            last_reply: Instant::now(),
            info: None,
            sighting: None,
            faults: Vec::new(),
            admitted: None,
            stuck_transits: Vec::new(),
        }
    }

    /// The server's INFO, if it answers and has loaded its data.
    pub(crate) fn ready_info(&self) -> Option<&Info> {
        self.info.as_deref().filter(|info| self.contact == Contact::Answering && !info.is_loading())
    }

    /// Whether the server is ready and replicates no other.
    pub(crate) fn acts_as_primary(&self) -> bool {
        self.ready_info().is_some_and(|info| info.followed_primary().is_none())
    }

    /// The server's entry in the status, as a member of `group`.
    pub(crate) fn status(&self, address: &str, group: &Group, down_after: Duration) -> ServerStatus {
        let primary = group.primary == address;
        let (state, problem) = self.condition((!primary).then_some(&group.primary), down_after);
        let info = self.info.as_deref();
        ServerStatus {
            address: address.to_owned(),
            group: group.name.clone(),
            primary,
            state,
            version: info.and_then(|info| info.field("redis_version")).map(str::to_owned),
            keys: info.map(|info| info.databases().map(|(_, keys)| keys).sum()),
            used_memory_bytes: info.and_then(|info| info.number("used_memory")),
            replication: info.map(crate::admin::status::replication),
            silent_ms: self.last_reply.elapsed().as_millis() as u64,
            problems: problem.into_iter().chain(self.faults.iter().cloned()).collect(),
        }
    }

    fn condition(
        &self,
        should_follow: Option<&String>,
        down_after: Duration,
    ) -> (ServerState, Option<String>) {
        let absent =
            if self.last_reply.elapsed() < down_after { ServerState::Silent } else { ServerState::Down };
        let (state, problem) = match (&self.contact, self.ready_info()) {
            (Contact::Unknown, _) => (absent, "has not answered yet".into()),
            (Contact::Refused, _) => (absent, "is unreachable: connection refused".into()),
            (Contact::Broken(cause) | Contact::Silent(cause), _) => {
                (absent, format!("is unreachable: {cause}"))
            }
            (Contact::Objecting(message), _) => (ServerState::Refusing, format!("answers: {message}")),
            (Contact::Answering, None) => (ServerState::Loading, "is loading its data".into()),
            (Contact::Answering, Some(info)) => return role_condition(info, should_follow),
        };
        (state, Some(problem))
    }
}

fn role_condition(info: &Info, should_follow: Option<&String>) -> (ServerState, Option<String>) {
    let follows = info.followed_primary().map(|address| address.to_string());
    let linked = info.field("master_link_status") == Some("up");
    match (should_follow, follows) {
        (None, None) => (ServerState::Up, None),
        (None, Some(other)) => (ServerState::Up, Some(format!("should be a primary but replicates {other}"))),
        (Some(primary), Some(follows)) if *primary == follows && linked => (ServerState::Up, None),
        (Some(primary), Some(follows)) if *primary == follows => {
            (ServerState::Syncing, Some(format!("is not in sync with {primary}")))
        }
        (Some(primary), _) => (ServerState::Syncing, Some(format!("does not replicate {primary}"))),
    }
}
