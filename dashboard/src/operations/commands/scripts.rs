//! The scripts that proxies report, and SCRIPT FLUSH for the whole cluster.

use slotway_coordination::presence::Need;
use slotway_topology::api::ScriptsRequest;

use crate::Dashboard;
use crate::drivers::servers::Servers;
use crate::error::ApiResult;

/// Stores the scripts and waits for the monitors to load them on every server.
pub(crate) async fn remember(servers: &Servers, request: ScriptsRequest) -> ApiResult<u64> {
    let state = servers.scripts.remember(&servers.cluster, request.generation, request.scripts).await?;
    if request.generation == state.topology.script_generation {
        servers.settle().await;
    }
    Ok(state.topology.epoch)
}

pub(crate) async fn flush(dashboard: &Dashboard) -> ApiResult<u64> {
    let epoch = dashboard.servers.scripts.flush(&dashboard.cluster).await?;
    tokio::join!(dashboard.servers.settle(), dashboard.proxies.announce(Need::epoch(epoch)));
    Ok(epoch)
}
