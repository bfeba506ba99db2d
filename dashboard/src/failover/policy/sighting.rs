//! What one probe showed of a server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_link::{Address, Info};

use crate::stamp::Reading;

/// A server that has answered within this time can be expected to answer the next probe.
const RESPONSIVE_AGE: Duration = Duration::from_millis(250);
const DEFAULT_PRIORITY: u64 = 100;

/// The group's servers whose latest finished probe was answered and that are not in quarantine, by address.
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
    /// The keys that have no expiry time.
    pub lasting_keys: u64,
    /// How many function libraries it has, the stamp's included.
    pub libraries: u64,
    pub stamp: Reading,
    /// Whether its stamp is in whatever files it would restart from.
    pub is_stamp_saved: bool,
    /// Whether a sample of its keys looks like the group's. It is taken only of data without a stamp.
    pub resembles_group: bool,
    pub is_append_only: bool,
    /// How many replicas have acknowledged to it lately.
    pub replicas_in_touch: usize,
    /// The runs that had a user for replicating from it before it was asked.
    pub replica_users: BTreeSet<String>,
}

impl Sighting {
    /// What INFO shows, without a stamp or users.
    pub(crate) fn new(asked_at: Instant, info: &Info) -> Self {
        let text = |name| info.field(name).unwrap_or_default().to_owned();
        let fork = info.number("second_repl_offset").and_then(|next| next.checked_sub(1));
        let keys = info.databases().map(|(_, keys)| keys).sum();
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
            keys,
            lasting_keys: keys.saturating_sub(expiring_keys(info)),
            libraries: info.number("number_of_libraries").unwrap_or(0),
            stamp: Reading::Missing,
            is_stamp_saved: false,
            resembles_group: false,
            is_append_only: info.field("aof_enabled") == Some("1"),
            replicas_in_touch: info.replicas_in_touch(),
            replica_users: BTreeSet::new(),
        }
    }

    /// Whether it has no data at all.
    pub(crate) fn is_empty(&self) -> bool {
        self.keys == 0 && self.libraries == 0
    }

    /// How much of `history` the server has, if it shares that history.
    pub(crate) fn position(&self, history: &str) -> Option<u64> {
        let forked = self.previous.as_ref().filter(|(previous, _)| previous == history);
        (self.history == history).then_some(self.offset).or(forked.map(|(_, offset)| *offset))
    }

    /// Whether every write that `other` has is here too, as far as their histories can prove it.
    pub(crate) fn has_all_of(&self, other: &Self) -> bool {
        // A replica that was asked a moment after its primary may seem to be ahead of it.
        let is_its_primary = self.role == Role::Primary && self.history == other.history;
        let unwritten_fork = other.previous.as_ref().filter(|(_, offset)| *offset == other.offset);
        let mut histories = [&other.history].into_iter().chain(unwritten_fork.map(|(history, _)| history));
        is_its_primary || histories.any(|history| self.position(history) >= Some(other.offset))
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

fn expiring_keys(info: &Info) -> u64 {
    let databases = info.fields().filter(|(name, _)| name.starts_with("db"));
    let counts = databases.flat_map(|(_, line)| line.split(',').find_map(|it| it.strip_prefix("expires=")));
    counts.filter_map(|count| count.parse::<u64>().ok()).sum()
}
