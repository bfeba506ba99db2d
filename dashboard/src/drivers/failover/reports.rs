//! The observers' reports: how a follower makes them, and how the leader counts them.

use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::failover::{Phase, Tally};
use slotway_coordination::state::State;
use slotway_link::Prober;
use slotway_link::http::Client;
use slotway_topology::api::{self, Changed, GroupHealth, Observer, Report};
use slotway_topology::{Group, Topology};
use tokio::sync::watch;

use crate::drivers::proxies::Proxies;
use crate::error::ApiResult;

/// Takes a report, and returns the current epoch.
pub(crate) fn receive(proxies: &Proxies, report: Report) -> ApiResult<u64> {
    let state = proxies.cluster.state();
    let is_news = proxies.observers().receive(&state, report, Instant::now())?;
    if is_news {
        state.topology.groups.iter().for_each(|group| proxies.servers.news_signal(group.id).notify_one());
    }
    Ok(state.topology.epoch)
}

pub(super) fn tally(proxies: &Proxies, state: &State, group: &Group) -> Tally {
    let (down_after, quorum) =
        (proxies.config.down_after(group), group.quorum.or(proxies.config.limits().quorum));
    proxies.observers().tally(state, group, down_after, quorum, Instant::now())
}

/// A follower's part: probes the primaries and tells the leader what it finds. It never returns.
pub(crate) async fn observe(
    mut prober: Prober,
    address: &str,
    leader: &Client,
    mut topology: watch::Receiver<Arc<Topology>>,
) {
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

pub(crate) fn health(proxies: &Proxies, state: &State, group: &Group) -> GroupHealth {
    let (tally, phase) = (tally(proxies, state, group), state.record(group.id).phase);
    GroupHealth {
        group: group.name.clone(),
        subjectively_down: tally.leader_suspects,
        observers: tally.observers,
        accusers: tally.accusers(),
        quorum: tally.quorum,
        down_after_ms: proxies.config.down_after(group).as_millis() as u64,
        in_progress: phase.is_changing(),
        obstacle: if let Phase::Down { obstacle } = phase { Some(obstacle) } else { None },
    }
}
