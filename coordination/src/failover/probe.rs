//! What one probe showed of a server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::stamp::Reading;

/// A server that has answered within this time can be expected to answer the next probe.
pub(super) const RESPONSIVE_AGE: Duration = Duration::from_millis(250);

/// The group's servers whose latest finished probe was answered and that are not in quarantine, by address.
pub type ProbeResults = BTreeMap<String, Arc<ProbeResult>>;

/// A server's part in replication.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Following(String),
    /// A replica of port 0, where nothing can listen. It takes no writes and no stream, and unlike a server
    /// that was sent `REPLICAOF NO ONE` it stays in its history.
    Parked,
}

#[derive(Clone, Debug)]
pub struct ProbeResult {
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

impl ProbeResult {
    /// Whether it has no data at all.
    pub fn is_empty(&self) -> bool {
        self.keys == 0 && self.libraries == 0
    }

    /// How much of `history` the server has, if it shares that history.
    pub fn position(&self, history: &str) -> Option<u64> {
        let forked = self.previous.as_ref().filter(|(previous, _)| previous == history);
        (self.history == history).then_some(self.offset).or(forked.map(|(_, offset)| *offset))
    }

    /// Whether every write that `other` has is here too, as far as their histories can prove it.
    pub fn has_all_of(&self, other: &Self) -> bool {
        // A replica that was asked a moment after its primary may seem to be ahead of it.
        let is_its_primary = self.role == Role::Primary && self.history == other.history;
        let unwritten_fork = other.previous.as_ref().filter(|(_, offset)| *offset == other.offset);
        let mut histories = [&other.history].into_iter().chain(unwritten_fork.map(|(history, _)| history));
        is_its_primary || histories.any(|history| self.position(history) >= Some(other.offset))
    }

    pub fn follows(&self, primary: &str) -> bool {
        matches!(&self.role, Role::Following(followed) if followed == primary)
    }

    pub fn is_linked_to(&self, primary: &str) -> bool {
        self.is_linked && self.follows(primary)
    }

    pub fn is_recent(&self, now: Instant) -> bool {
        now - self.asked_at <= RESPONSIVE_AGE
    }
}

#[cfg(test)]
impl ProbeResult {
    /// A primary that is alone with its history.
    pub(super) fn lone(run_id: &str, keys: u64) -> Self {
        Self {
            asked_at: Instant::now(),
            run_id: run_id.into(),
            is_loading: false,
            role: Role::Primary,
            is_linked: false,
            history: format!("of-{run_id}"),
            offset: 0,
            previous: None,
            priority: 100,
            keys,
            lasting_keys: keys,
            libraries: 0,
            stamp: Reading::Missing,
            is_stamp_saved: false,
            resembles_group: false,
            is_append_only: false,
            replicas_in_touch: 0,
            replica_users: BTreeSet::new(),
        }
    }
}
