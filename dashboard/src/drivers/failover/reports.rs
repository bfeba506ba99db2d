//! The observers' reports: how a follower makes them, and how the leader counts them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use slotway_coordination::failover::Tally;
use slotway_coordination::state::State;
use slotway_link::http::Client;
use slotway_link::{Prober, Suspects, Suspicion};
use slotway_topology::api::{self, Changed, Observer, Report};
use slotway_topology::{Group, Topology};
use tokio::sync::watch;

use crate::error::{ApiError, ApiResult};
use crate::{Dashboard, Instance};

/// An observer renews its report every second. One that has stopped abstains.
const REPORT_LIFETIME: Duration = Duration::from_millis(2500);
const MAX_FOLLOWERS: usize = 64;
const MAX_ADDRESS_BYTES: usize = 300;

#[derive(Default)]
pub(super) struct Reports(Mutex<Received>);

#[derive(Default)]
struct Received {
    own: Suspects,
    others: HashMap<Observer, (Instant, Suspects)>,
}

impl Reports {
    pub(super) fn set_own(&self, suspects: Suspects) {
        self.received().own = suspects;
    }

    fn received(&self) -> MutexGuard<'_, Received> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Takes a report, and returns the current epoch.
pub(crate) fn receive(dashboard: &Dashboard, Report { observer, suspects }: Report) -> ApiResult<u64> {
    let state = dashboard.cluster.state();
    let mut suspects: Suspects =
        suspects.into_iter().map(|(address, down)| (address, Suspicion::new(down))).collect();
    suspects.retain(|address, _| state.topology.group_of_server(address).is_some());
    let mut received = dashboard.failover.reports.received();
    received.others.retain(|_, (heard_at, _)| heard_at.elapsed() < dashboard.limits().proxy_timeout);
    let followers =
        received.others.keys().filter(|other| matches!(other, Observer::Dashboard(_)) && **other != observer);
    match &observer {
        Observer::Proxy(id) if !state.registrations.contains_key(id) => {
            return Err(ApiError::NotFound("that proxy is not registered".into()));
        }
        Observer::Dashboard(address) if address.len() > MAX_ADDRESS_BYTES => {
            return Err(ApiError::Invalid(format!("an address has at most {MAX_ADDRESS_BYTES} bytes")));
        }
        Observer::Dashboard(_) if followers.count() >= MAX_FOLLOWERS => {
            return Err(ApiError::Conflict(format!("at most {MAX_FOLLOWERS} dashboards can follow")));
        }
        _ => {}
    }
    let earlier = received.others.insert(observer, (Instant::now(), suspects.clone()));
    drop(received);
    if earlier.map(|(_, earlier)| earlier).unwrap_or_default() != suspects {
        dashboard.failover.wake_all();
    }
    Ok(state.topology.epoch)
}

/// Counts the opinions of the leader, the live proxies and the followers that have reported lately.
pub(super) fn tally(dashboard: &Dashboard, state: &State, group: &Group) -> Tally {
    let received = dashboard.failover.reports.received();
    let own = received.own.get(&group.primary);
    let (mut observers, mut opinions) = (1 + state.topology.proxies.len(), Vec::new());
    for (observer, (heard_at, suspects)) in &received.others {
        let is_live = match observer {
            Observer::Proxy(id) => state.is_live(id),
            Observer::Dashboard(_) => heard_at.elapsed() < dashboard.limits().proxy_timeout,
        };
        observers += usize::from(is_live && matches!(observer, Observer::Dashboard(_)));
        opinions
            .push(suspects.get(&group.primary).filter(|_| is_live && heard_at.elapsed() < REPORT_LIFETIME));
    }
    let quorum = group.quorum.or(dashboard.limits().quorum).map(usize::from);
    Tally::count(own.copied(), opinions.into_iter().flatten().copied(), observers, quorum)
}

/// A follower's part: probes the primaries and tells the leader what it finds. It never returns.
pub(crate) async fn observe(
    instance: &Instance,
    address: &str,
    leader: &Client,
    mut topology: watch::Receiver<Arc<Topology>>,
) {
    let mut prober = Prober::new(instance.tls.backend.clone(), instance.config.credentials());
    let reporting = Prober::keep_reporting(prober.suspects(), |suspects| async move {
        let report = Report { observer: Observer::Dashboard(address.to_owned()), suspects };
        leader.post::<Changed>(api::REPORTS_ROUTE, &report).await.is_ok()
    });
    let following = async {
        prober.watch_only(topology.borrow_and_update().primaries());
        while topology.changed().await.is_ok() {
            prober.watch_only(topology.borrow_and_update().primaries());
        }
    };
    tokio::join!(reporting, following);
}
