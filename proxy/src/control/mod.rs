//! The proxy's work outside the request path: following the dashboard and watching servers.

mod dashboard;
mod follower;
mod health;
mod replicas;

use std::sync::Arc;

pub use dashboard::Dashboard;
pub use follower::Follower;
pub use replicas::{FreshReplicas, Replicas};

use crate::shared::Shared;

/// Runs until it is cancelled.
pub async fn run(shared: Arc<Shared>) {
    tokio::join!(
        dashboard::follow(&shared),
        dashboard::measure_load(&shared),
        shared.follower.settle(),
        shared.dashboard.report_scripts(),
        health::watch(&shared),
        replicas::watch(&shared)
    );
}
