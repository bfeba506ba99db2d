//! CLIENT PAUSE for the whole cluster. The proxies do the pausing; the topology tells them to.

use std::time::Duration;

use slotway_topology::Pause;
use slotway_topology::api::PauseRequest;

use crate::drivers::proxies::Proxies;
use crate::error::ApiResult;
use crate::state::cluster::Cluster;
use crate::util::now_unix_ms;

const EXPIRY_INTERVAL: Duration = Duration::from_millis(100);

/// Starts a pause, or extends and tightens the one in force.
pub(crate) async fn start(proxies: &Proxies, request: PauseRequest) -> ApiResult<u64> {
    let started = proxies.cluster.update(|state| {
        let running = state.topology.pause.filter(|pause| !is_over(pause));
        let until_unix_ms = now_unix_ms().saturating_add(request.duration_ms);
        state.topology.pause = Some(Pause {
            id: state.topology.epoch,
            writes_only: request.writes_only && running.is_none_or(|pause| pause.writes_only),
            until_unix_ms: until_unix_ms.max(running.map_or(0, |pause| pause.until_unix_ms)),
        });
    });
    let epoch = started.await?.topology.epoch;
    proxies.announce_to_running(epoch).await;
    Ok(epoch)
}

/// Ends the pause early.
pub(crate) async fn end(proxies: &Proxies) -> ApiResult<u64> {
    let epoch = clear_if(&proxies.cluster, |_| true).await?;
    proxies.announce_to_running(epoch).await;
    Ok(epoch)
}

/// Takes pauses that are over out of the topology, which also releases a proxy whose clock is behind. It
/// never returns.
pub(crate) async fn expire(cluster: &Cluster) {
    loop {
        tokio::time::sleep(EXPIRY_INTERVAL).await;
        if cluster.state().topology.pause.as_ref().is_some_and(is_over)
            && let Err(error) = clear_if(cluster, is_over).await
        {
            tracing::debug!(%error, "cannot record the end of a pause");
        }
    }
}

async fn clear_if(cluster: &Cluster, condition: fn(&Pause) -> bool) -> ApiResult<u64> {
    let cleared = cluster.update(|state| _ = state.topology.pause.take_if(|pause| condition(pause)));
    Ok(cleared.await?.topology.epoch)
}

fn is_over(pause: &Pause) -> bool {
    pause.until_unix_ms <= now_unix_ms()
}
