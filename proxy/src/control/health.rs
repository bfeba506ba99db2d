//! The proxy as an observer: it probes every primary, and tells the dashboard which ones it suspects.
//!
//! It also stands in for the fence that an unreachable primary cannot be given. A failover begins by taking the
//! replicas away from the old primary. So a proxy that has lost the dashboard and sees a primary lose a replica
//! has to assume that the primary is being replaced, and stops writing to it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use slotway_link::Lookout;
use slotway_topology::Group;
use slotway_topology::api::{Observer, Report};

use crate::shared::Shared;

const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// Covers the dashboard's noticing, a little after the proxy, that a replica is gone.
const LOSS_MARGIN: Duration = Duration::from_secs(2);

/// Runs until it is cancelled.
pub(super) async fn watch(shared: &Shared) {
    shared.follower.first_topology().await;
    let mut lookout = Lookout::new(shared.tls.backend.clone(), Some(shared.identity.probe_credentials()));
    let reporting = Lookout::keep_reporting(lookout.suspects(), |suspects| async move {
        shared.metrics.suspected_primaries.set(suspects.len() as i64);
        shared
            .dashboard
            .report(&Report { observer: Observer::Proxy(shared.identity.id.clone()), suspects })
            .await
    });
    tokio::join!(reporting, guard_writes(shared, &mut lookout));
}

async fn guard_writes(shared: &Shared, lookout: &mut Lookout) {
    let mut followings = HashMap::<String, Following>::new();
    loop {
        // Read before the topology: a dashboard that is heard again has by then had its say.
        let has_dashboard = shared.dashboard.is_in_touch();
        let routes = shared.routes.load_full();
        lookout.watch_only(routes.topology.primaries());
        let (mut earlier, mut cut_off) = (std::mem::take(&mut followings), Vec::new());
        for (group, (primary, down_after)) in routes.topology.groups.iter().zip(routes.topology.primaries()) {
            let mut following = earlier.remove(primary).unwrap_or_default();
            let in_touch = lookout.replication(primary).map(|info| info.replicas_in_touch());
            following.update(in_touch, group.replicas.len(), Instant::now());
            if has_dashboard {
                following.forget_loss_older_than(
                    Group::max_disconnection(down_after) + LOSS_MARGIN,
                    Instant::now(),
                );
            } else if following.lost_at.is_some() {
                cut_off.push(group.id);
                if !routes.cut_off.contains(&group.id) {
                    tracing::warn!(
                        group = group.name,
                        "a primary lost a replica and no dashboard answers: holding writes"
                    );
                }
            }
            followings.insert(primary.clone(), following);
        }
        shared.metrics.cut_off_groups.set(cut_off.len() as i64);
        shared.follower.set_cut_off(shared, cut_off).await;
        tokio::time::sleep(REVIEW_INTERVAL).await;
    }
}

/// How many listed replicas a primary has, and how many it had.
#[derive(Default)]
struct Following {
    current: usize,
    expected: usize,
    /// When it last lost one, while it has fewer than expected.
    lost_at: Option<Instant>,
}

impl Following {
    /// `in_touch` is `None` if the primary did not say.
    fn update(&mut self, in_touch: Option<usize>, listed: usize, now: Instant) {
        let before = self.current;
        self.current = in_touch.unwrap_or(before).min(listed);
        self.expected = self.expected.clamp(self.current, listed);
        let lost_at = if self.current < before { Some(now) } else { self.lost_at };
        self.lost_at = lost_at.filter(|_| self.current < self.expected);
    }

    /// A replica that a dashboard has seen to be gone for long enough is no longer promoted.
    fn forget_loss_older_than(&mut self, age: Duration, now: Instant) {
        if self.lost_at.take_if(|lost_at| now - *lost_at > age).is_some() {
            self.expected = self.current;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The state after each of these: how many replicas are in touch, and how many are listed.
    fn after(probes: &[(Option<usize>, usize)], now: Instant) -> Following {
        let mut following = Following::default();
        probes.iter().for_each(|&(in_touch, listed)| following.update(in_touch, listed, now));
        following
    }

    #[test]
    fn only_the_loss_of_a_listed_replica_counts() {
        let has_loss = |probes: &[_]| after(probes, Instant::now()).lost_at.is_some();
        assert!(has_loss(&[(Some(2), 2), (Some(1), 2), (None, 2)]));
        assert!(!has_loss(&[(Some(2), 2), (Some(1), 2), (Some(2), 2)]), "it came back");
        assert!(!has_loss(&[(Some(1), 2), (None, 2), (Some(1), 2)]), "it was never there");
        assert!(!has_loss(&[(Some(2), 2), (Some(1), 2), (Some(1), 1)]), "it was removed");
        assert!(!has_loss(&[(Some(2), 1), (Some(1), 1)]), "it was not listed");
    }

    #[test]
    fn an_old_loss_is_forgotten() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut following = after(&[(Some(1), 1), (Some(0), 1)], start);
        following.forget_loss_older_than(second, start + second);
        assert!(following.lost_at.is_some());
        following.forget_loss_older_than(second, start + 2 * second);
        following.update(Some(0), 1, start + 2 * second);
        assert!(following.lost_at.is_none());
    }
}
