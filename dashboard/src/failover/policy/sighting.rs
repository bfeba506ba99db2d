//! What one probe showed of a server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_link::{Address, Info};

/// A server that has answered within this time can be expected to answer the next probe.
const RESPONSIVE_AGE: Duration = Duration::from_millis(250);
const DEFAULT_PRIORITY: u64 = 100;

/// The group's servers whose latest finished probe was answered, by address.
pub(crate) type Sightings = BTreeMap<String, Arc<Sighting>>;

/// A server's part in replication.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    Following(String),
    /// A replica of port 0, where nothing can listen. It takes no writes and no stream, and unlike a server
    /// that was sent `REPLICAOF NO ONE` it stays in its history.
    Parked,
}

impl Role {
    /// The arguments of REPLICAOF.
    pub(crate) fn arguments(&self) -> [String; 2] {
        match self {
            Self::Primary => ["NO".into(), "ONE".into()],
            Self::Parked => ["127.0.0.1".into(), "0".into()],
            Self::Following(primary) => {
                let primary: Address = primary.parse().expect("addresses are checked when they are stored");
                [primary.host().into(), primary.port().to_string()]
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    /// No later than the moment that the server describes.
    pub asked_at: Instant,
    pub run_id: String,
    pub is_loading: bool,
    pub role: Role,
    /// Whether it is a replica whose link is up.
    pub is_linked: bool,
    pub history: String,
    pub offset: u64,
    /// The history that it left by a promotion or a restart, and how much of it it has.
    pub previous: Option<(String, u64)>,
    pub priority: u64,
    pub keys: u64,
    pub is_append_only: bool,
    /// How many replicas have acknowledged to it lately.
    pub replicas_in_touch: usize,
    /// The runs that had a user for replicating from it before it was asked.
    pub replica_users: BTreeSet<String>,
}

impl Sighting {
    pub(crate) fn new(asked_at: Instant, info: &Info, replica_users: BTreeSet<String>) -> Self {
        let text = |name| info.field(name).unwrap_or_default().to_owned();
        let fork = info.number("second_repl_offset").and_then(|next| next.checked_sub(1));
        Self {
            asked_at,
            run_id: text("run_id"),
            is_loading: info.is_loading(),
            role: match info.followed_primary() {
                None => Role::Primary,
                Some(primary) if primary.port() == 0 => Role::Parked,
                Some(primary) => Role::Following(primary.to_string()),
            },
            is_linked: info.field("master_link_status") == Some("up"),
            history: text("master_replid"),
            offset: info.number("master_repl_offset").unwrap_or(0),
            previous: fork.map(|offset| (text("master_replid2"), offset)),
            priority: info.number("slave_priority").unwrap_or(DEFAULT_PRIORITY),
            keys: info.databases().map(|(_, keys)| keys).sum(),
            is_append_only: info.field("aof_enabled") == Some("1"),
            replicas_in_touch: info.replicas_in_touch(),
            replica_users,
        }
    }

    /// How much of `history` the server has, if it shares that history.
    pub(crate) fn position(&self, history: &str) -> Option<u64> {
        let forked = self.previous.as_ref().filter(|(previous, _)| previous == history);
        (self.history == history).then_some(self.offset).or(forked.map(|(_, offset)| *offset))
    }

    pub(crate) fn follows(&self, primary: &str) -> bool {
        matches!(&self.role, Role::Following(followed) if followed == primary)
    }

    pub(crate) fn is_linked_to(&self, primary: &str) -> bool {
        self.is_linked && self.follows(primary)
    }

    pub(crate) fn is_recent(&self, now: Instant) -> bool {
        now - self.asked_at <= RESPONSIVE_AGE
    }
}
