//! The observers' reports: how a follower makes them, and how the leader counts them.

use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::failover::Tally;
use slotway_coordination::state::State;
use slotway_link::Prober;
use slotway_link::http::Client;
use slotway_topology::api::{self, Changed, Observer, Report};
use slotway_topology::{Group, Topology};
use tokio::sync::watch;

use crate::error::ApiResult;
use crate::{Dashboard, Instance};

/// Takes a report, and returns the current epoch.
pub(crate) fn receive(dashboard: &Dashboard, report: Report) -> ApiResult<u64> {
    let state = dashboard.cluster.state();
    let is_news = dashboard.proxies.observers().receive(&state, report, Instant::now())?;
    if is_news {
        dashboard.failover.wake_all();
    }
    Ok(state.topology.epoch)
}

pub(super) fn tally(dashboard: &Dashboard, state: &State, group: &Group) -> Tally {
    let (down_after, quorum) =
        (super::down_after(dashboard, group), group.quorum.or(dashboard.limits().quorum));
    dashboard.proxies.observers().tally(state, group, down_after, quorum, Instant::now())
}

/// A follower's part: probes the primaries and tells the leader what it finds. It never returns.
pub(crate) async fn observe(
    instance: &Instance,
    address: &str,
    leader: &Client,
    mut topology: watch::Receiver<Arc<Topology>>,
) {
    let mut prober = Prober::new(instance.tls.backend.clone(), instance.config.credentials());
    // The leader has to tell a restart from the run before it, whose probes are lost.
    let name = &format!("{address} {}", crate::util::random_id());
    let reporting = Prober::keep_reporting(prober.suspects(), |suspects| async move {
        let report = Report { observer: Observer::Dashboard(name.clone()), suspects };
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
