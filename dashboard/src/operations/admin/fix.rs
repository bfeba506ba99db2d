//! Putting right what can be put right without losing data, and reporting the rest.

use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_topology::api::{CheckReport, Problem, ServerState, Severity, WithProblems};
use tokio::time::{Instant, sleep};

use super::{check, departure, status};
use crate::Dashboard;
use crate::error::ApiResult;
use crate::operations::problems::{self, Kind};

/// Long enough for a failover or a small sync. A large one goes on, and is reported.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Roles are corrected all the time, but users, credentials, settings and scripts are given to each run of a
/// server only once. This gives them again, in case somebody has changed them on the server itself.
pub(crate) async fn fix(dashboard: &Dashboard) -> ApiResult<WithProblems<CheckReport>> {
    dashboard.cluster.freshness.require_current().await?;
    let noted = take_note(dashboard).await?;
    for departure in &dashboard.cluster.state().departures {
        departure::finish_or_forget(dashboard, departure).await;
    }
    dashboard.servers.repairs.fetch_add(1, Ordering::Relaxed);
    dashboard.servers.settle().await;
    let deadline = Instant::now() + PATIENCE;
    while is_mending(dashboard) && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
    let mut report = check::check(dashboard).await;
    report.problems.extend(noted);
    Ok(report)
}

/// Takes off the list what is past and cannot be mended, and returns it to be shown one last time.
async fn take_note(dashboard: &Dashboard) -> ApiResult<Vec<Problem>> {
    dashboard.proxies.look_for_silent().await;
    let mut past = problems::list(dashboard);
    problems::announce(dashboard, &past);
    past.retain(|it| {
        [Kind::LessData, Kind::ProxyVanished, Kind::RoleChanged].iter().any(|kind| kind.is_of(it))
    });
    dashboard.proxies.forget_vanished().await?;
    let cleared = dashboard.cluster.commit(|state| {
        let shown = past.iter().filter(|it| Kind::LessData.is_of(it)).filter_map(|it| it.group.as_deref());
        for group in shown.filter_map(|name| state.topology.group(name)) {
            state.records.entry(group.id).or_default().shortfall = None;
        }
        Ok(())
    });
    cleared.await?;
    let noted = |problem| Problem {
        severity: Severity::Warning,
        next_step: "This is not reported again".into(),
        ..problem
    };
    Ok(past.into_iter().map(noted).collect())
}

fn is_mending(dashboard: &Dashboard) -> bool {
    let status = status::status(dashboard);
    let is_up = |name: &str| status.groups.iter().any(|group| group.name == name && !group.down);
    status.health.iter().any(|health| health.in_progress)
        || status.servers.iter().any(|server| server.state == ServerState::Syncing && is_up(&server.group))
}
