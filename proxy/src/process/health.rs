//! What the proxy's probes have found out about the servers, for every thread to read.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::time::timeout;

use crate::metrics::Answers;

/// Even a silent group is given this long, in case it has just come back.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);

/// For each group, the replicas that may serve reads.
pub type FreshReplicas = HashMap<u16, Vec<FreshReplica>>;

pub struct FreshReplica {
    pub address: Arc<str>,
    pub until: Instant,
    /// Whether it is in this proxy's zone.
    pub is_near: bool,
}

#[derive(Default)]
pub struct Health {
    pub fresh_replicas: ArcSwap<FreshReplicas>,
    /// Whether any client has sent READONLY. Until then only the replicas of groups that opted in are probed.
    pub wants_replicas: AtomicBool,
    /// For how long a group's primary has owed the answer to a probe, if it does. Requests that it leaves waiting
    /// cause one.
    pub silence: ArcSwap<HashMap<u16, Duration>>,
    /// What the primaries have answered to each thread.
    pub answers: ArcSwap<Vec<Arc<Answers>>>,
    /// What the latest dashboard that this proxy could follow said.
    pub has_group_users: AtomicBool,
}

impl Health {
    pub(super) fn add_thread(&self, answers: &Arc<Answers>) {
        self.answers.rcu(|known| Vec::from_iter(known.iter().chain([answers]).cloned()));
    }

    /// Whether servers are given this proxy's group users. A dashboard that does so also writes stamps.
    pub fn has_group_users(&self) -> bool {
        self.has_group_users.load(Ordering::Relaxed)
    }

    pub fn is_silent(&self, group: u16, for_longer_than: Duration) -> bool {
        self.silence.load().get(&group).is_some_and(|&silence| silence > for_longer_than)
    }

    /// Waits for an answer that a command can do without, until `group` has been silent for `patience`. That counts
    /// from the probe that it left unanswered, so a group that hangs costs each command next to nothing.
    pub async fn unless_silent<T>(
        &self,
        group: u16,
        patience: Duration,
        answer: impl Future<Output = T>,
    ) -> Option<T> {
        let mut answer = pin!(answer);
        loop {
            match timeout(LOOK_INTERVAL, &mut answer).await {
                Ok(answer) => return Some(answer),
                Err(_) if self.is_silent(group, patience) => return None,
                Err(_) => {}
            }
        }
    }
}
