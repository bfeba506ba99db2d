//! The scripts that proxies report, and SCRIPT FLUSH for the whole cluster.

use slotway_topology::api::ScriptsRequest;

use crate::drivers::proxies::Proxies;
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

pub(crate) async fn flush(proxies: &Proxies) -> ApiResult<u64> {
    let epoch = proxies.servers.scripts.flush(&proxies.cluster).await?;
    tokio::join!(proxies.servers.settle(), proxies.announce_to_running(epoch));
    Ok(epoch)
}
