//! What a monitor has seen of its server, and what that means for the server's place in its group.

use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::failover::{ProbeResult, Quarantine};
use slotway_link::{CallError, Info};
use slotway_topology::Group;
use slotway_topology::api::{Replication, ServerState, ServerStatus};
use tokio::time::Instant;

/// The outcome of the latest probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Contact {
    /// No probe has finished yet.
    Unknown,
    Answering,
    /// An error reply, such as BUSY or NOAUTH. It is a sign of life.
    ErrorReply(String),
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
            CallError::Reply(message) => Self::ErrorReply(message.clone()),
            error if error.is_refused() => Self::Refused,
            error if error.is_timeout() => Self::Silent(error.to_string()),
            error => Self::Broken(error.to_string()),
        }
    }
}

/// What is wrong with a server that answers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Findings {
    /// What could not be put right.
    pub faults: Vec<String>,
    pub refusal: Option<Refusal>,
    /// The error with which a primary refused its stamp.
    pub unstamped: Option<String>,
    /// Why Slotway's users cannot be turned off in the file where somebody has saved them.
    pub open_fence: Option<String>,
    /// When somebody else was last found to have changed its role, and to what.
    pub role_change: Option<(Instant, String)>,
}

impl Findings {
    /// Whether nothing is wrong now.
    pub(super) fn are_none(&self) -> bool {
        self.faults.is_empty()
            && self.refusal.is_none()
            && self.unstamped.is_none()
            && self.open_fence.is_none()
    }
}

/// A server that is neither used nor changed.
#[derive(Clone, Debug)]
pub(crate) struct Quarantined {
    pub reason: Quarantine,
    pub seen: Arc<ProbeResult>,
    /// Whose data it holds.
    pub owner: String,
}

impl Quarantined {
    /// To follow the server's address.
    pub(crate) fn describe(&self) -> String {
        let (owner, keys) = (&self.owner, crate::util::count(self.seen.keys, "key"));
        match &self.reason {
            Quarantine::Foreign => format!("is in quarantine: it holds {owner} ({keys})"),
            Quarantine::Twin(twin) => {
                format!("is in quarantine: the address leads to the same server as {twin}")
            }
            Quarantine::Unproven => {
                format!("is in quarantine: it holds {owner} ({keys}), of which the primary may lack much")
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Observation {
    /// The round of probes when the latest finished pass began.
    pub round: u64,
    pub contact: Contact,
    /// When the server last replied or, if it never has, when monitoring began.
    pub last_reply: Instant,
    /// Its latest INFO, however old.
    pub info: Option<Arc<Info>>,
    /// What the latest finished probe showed, if it was answered. A server in quarantine has none, so to all that
    /// does not ask for [`Self::quarantined`] it is one that does not answer.
    pub probe_result: Option<Arc<ProbeResult>>,
    pub quarantined: Option<Quarantined>,
    /// As of the latest pass.
    pub findings: Findings,
    /// The proxies that had users on the server when the latest pass ended, if that is known.
    pub admitted: Option<Arc<[String]>>,
    /// Data in transit that transfer recovery cannot give back.
    pub stuck_transits: Vec<String>,
}

impl Observation {
    pub(super) fn new() -> Self {
        Self {
            round: 0,
            contact: Contact::Unknown,
            last_reply: Instant::now(),
            info: None,
            probe_result: None,
            quarantined: None,
            findings: Findings::default(),
            admitted: None,
            stuck_transits: Vec::new(),
        }
    }

    /// The server's INFO, if it answers, has loaded its data and is not in quarantine.
    pub(crate) fn ready_info(&self) -> Option<&Info> {
        let is_usable = self.contact == Contact::Answering && self.quarantined.is_none();
        self.info.as_deref().filter(|info| is_usable && !info.is_loading())
    }

    /// What the latest finished probe showed if it was answered, even by a server in quarantine.
    pub(crate) fn answer(&self) -> Option<&Arc<ProbeResult>> {
        self.probe_result.as_ref().or(self.quarantined.as_ref().map(|it| &it.seen))
    }

    /// Whether the server is ready and replicates no other.
    pub(crate) fn acts_as_primary(&self) -> bool {
        self.ready_info().is_some_and(|info| info.followed_primary().is_none())
    }

    /// The server's entry in the status, as a member of `group`.
    pub(crate) fn status(&self, address: &str, group: &Group, down_after: Duration) -> ServerStatus {
        let primary = group.primary == address;
        let (state, _) = self.condition((!primary).then_some(&group.primary), down_after);
        // It may answer again, and not have the group's data.
        let state = if primary && group.down && state == ServerState::Up { ServerState::Down } else { state };
        let info = self.info.as_deref();
        ServerStatus {
            address: address.to_owned(),
            group: group.name.clone(),
            primary,
            state,
            version: info
                .and_then(|info| info.field("valkey_version").or(info.field("redis_version")))
                .map(str::to_owned),
            keys: self
                .answer()
                .map(|seen| seen.keys)
                .or_else(|| Some(info?.databases().map(|(_, keys)| keys).sum())),
            used_memory_bytes: info.and_then(|info| info.number("used_memory")),
            replication: info.map(replication),
            silent_ms: self.last_reply.elapsed().as_millis() as u64,
            problems: self.problems(address, group, down_after),
        }
    }

    /// What is wrong with the server as a member of `group`, each to follow its address.
    pub(crate) fn problems(&self, address: &str, group: &Group, down_after: Duration) -> Vec<String> {
        let (_, problem) = self.condition((group.primary != address).then_some(&group.primary), down_after);
        problem.into_iter().chain(self.findings.faults.iter().cloned()).collect()
    }

    fn condition(
        &self,
        should_follow: Option<&String>,
        down_after: Duration,
    ) -> (ServerState, Option<String>) {
        if let Some(quarantined) = &self.quarantined {
            return (ServerState::Down, Some(quarantined.describe()));
        }
        let absent =
            if self.last_reply.elapsed() < down_after { ServerState::Silent } else { ServerState::Down };
        let (state, problem) = match (&self.contact, self.ready_info()) {
            (Contact::Unknown, _) => (absent, "has not answered yet".into()),
            (Contact::Refused, _) => (absent, "is unreachable: connection refused".into()),
            (Contact::Broken(cause) | Contact::Silent(cause), _) => {
                (absent, format!("is unreachable: {cause}"))
            }
            (Contact::ErrorReply(message), _) => (ServerState::Refusing, format!("answers: {message}")),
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

/// Why a primary refuses writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Memory,
    Disk,
    /// It has fewer replicas than its `min-replicas-to-write`.
    Replicas,
}

fn replication(info: &Info) -> Replication {
    Replication {
        run_id: info.field("run_id").unwrap_or_default().to_owned(),
        offset: info.number("slave_repl_offset").or(info.number("master_repl_offset")).unwrap_or(0),
        follows: info.followed_primary().map(String::from),
        link_up: info.field("master_link_status") == Some("up"),
        link_down_ms: info
            .number("master_link_down_since_seconds")
            .map(|seconds| seconds.saturating_mul(1000)),
        priority: info.number("slave_priority"),
    }
}
