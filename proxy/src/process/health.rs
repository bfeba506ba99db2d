//! What the proxy's probes have found out about the servers, for every thread to read.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::time::timeout;

/// Even a silent group is given this long, in case it has just come back.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);

/// For each group, the replicas that may serve reads and until when.
pub type FreshReplicas = HashMap<u16, Vec<(Arc<str>, Instant)>>;

#[derive(Default)]
pub struct Health {
    pub fresh_replicas: ArcSwap<FreshReplicas>,
    /// Whether any client has sent READONLY. Until then only the replicas of groups that opted in are probed.
    pub wants_replicas: AtomicBool,
    /// For how long each group's primary has answered no probe.
    pub silence: ArcSwap<HashMap<u16, Duration>>,
    /// What the latest dashboard that this proxy could follow said.
    pub has_group_users: AtomicBool,
}

impl Health {
    /// Whether servers are given this proxy's group users. A dashboard that does so also writes stamps.
    pub fn has_group_users(&self) -> bool {
        self.has_group_users.load(Ordering::Relaxed)
    }

    pub fn is_silent(&self, group: u16, for_longer_than: Duration) -> bool {
        self.silence.load().get(&group).is_some_and(|&silence| silence > for_longer_than)
    }

    /// Waits for an answer that a command can do without, until `group` has been silent for `patience`. That counts
    /// from the last probe that it answered, so a group that hangs costs each command next to nothing.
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
