//! The proxy's work outside the request path: following the dashboard and watching servers.

mod follower;
mod health;
mod load;
mod memory;
mod questions;
mod replicas;
mod sync;

pub use follower::Follower;

use crate::worker::Shared;

/// Runs until it is cancelled.
pub async fn run(shared: &Shared, follower: &Follower) {
    tokio::join!(
        sync::keep_syncing(shared, follower),
        shared.dashboard.report_scripts(),
        health::watch(&shared.process, &shared.dashboard, follower),
        replicas::watch(&shared.process, follower),
        memory::keep_within_limit(&shared.process, &follower.workers),
    );
}
