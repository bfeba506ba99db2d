//! Putting right what can be put right without losing data, and reporting the rest.

use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_topology::api::{CheckReport, ServerState};
use tokio::time::{Instant, sleep};

use super::{check, status};
use crate::Dashboard;

/// Long enough for a failover or a small sync. A large one goes on, and is reported.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Roles are corrected all the time, but users, credentials, settings and scripts are given to each run of a
/// server only once. This gives them again, in case somebody has changed them on the server itself.
pub(crate) async fn fix(dashboard: &Dashboard) -> CheckReport {
    dashboard.fleet.repairs.fetch_add(1, Ordering::Relaxed);
    dashboard.fleet.settle().await;
    let deadline = Instant::now() + PATIENCE;
    while is_mending(dashboard) && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
    check::check(dashboard).await
}

fn is_mending(dashboard: &Dashboard) -> bool {
    let status = status::status(dashboard);
    let is_up = |name: &str| status.groups.iter().any(|group| group.name == name && !group.down);
    status.health.iter().any(|health| health.in_progress)
        || status.servers.iter().any(|server| server.state == ServerState::Syncing && is_up(&server.group))
}
