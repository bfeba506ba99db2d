//! Putting right what can be put right without losing data, and reporting the rest.

use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_topology::api::{CheckReport, Problem, ServerState, Severity, Stops, WithProblems};
use tokio::time::{Instant, sleep};

use super::{Admin, check, departure, status};
use crate::error::ApiResult;
use crate::operations::problems::{Kind, Problems};

/// Long enough for a failover or a small sync. A large one goes on, and is reported.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Roles are corrected all the time, but users, credentials, settings and scripts are given to each run of a
/// server only once. This gives them again, in case somebody has changed them on the server itself.
pub(crate) async fn fix(admin: &Admin, known: &Problems) -> ApiResult<WithProblems<CheckReport>> {
    admin.cluster.freshness.require_current().await?;
    let noted = take_note(admin, known).await?;
    for departure in &admin.cluster.state().departures {
        departure::finish_or_forget(&admin.servers, departure).await;
    }
    admin.servers.repairs.fetch_add(1, Ordering::Relaxed);
    admin.servers.settle().await;
    let deadline = Instant::now() + REPAIR_TIMEOUT;
    while is_mending(admin) && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
    let mut report = check::check(admin, known).await;
    report.problems.extend(noted);
    Ok(report)
}

/// Takes off the list what is past and cannot be mended, and returns it to be shown one last time.
async fn take_note(admin: &Admin, known: &Problems) -> ApiResult<Vec<Problem>> {
    admin.proxies.look_for_silent().await;
    let mut past = known.list();
    known.announce(&past);
    past.retain(|it| {
        [Kind::LessData, Kind::ProxyVanished, Kind::RoleChanged].iter().any(|kind| kind.is_of(it))
    });
    admin.proxies.forget_vanished().await?;
    let cleared = admin.cluster.update(|state| {
        let shown = past.iter().filter(|it| Kind::LessData.is_of(it)).filter_map(|it| it.group.as_deref());
        for group in shown.filter_map(|name| state.topology.group(name)) {
            state.records.entry(group.id).or_default().shortfall = None;
        }
    });
    cleared.await?;
    let noted = |problem| Problem {
        severity: Severity::Warning,
        stops: Stops::Nothing,
        next_step: "This is not reported again".into(),
        ..problem
    };
    Ok(past.into_iter().map(noted).collect())
}

fn is_mending(admin: &Admin) -> bool {
    let status = status::status(&admin.proxies, &[]);
    let is_up = |name: &str| status.groups.iter().any(|group| group.name == name && !group.down);
    status.health.iter().any(|health| health.in_progress)
        || status.servers.iter().any(|server| server.state == ServerState::Syncing && is_up(&server.group))
}
