//! Which proxy the cluster's name stands for on the Sentinel port.
//!
//! The choice is stored, so that every dashboard gives the same answer. It changes only when that proxy is
//! lost, since each change makes clients reconnect.

use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::events::Kind;
use slotway_link::{DialError, Stream, dial};
use slotway_topology::api::{Member, Subject};
use tokio::io::AsyncReadExt;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Proxies;
use crate::error::ApiResult;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const DIAL_TIMEOUT: Duration = Duration::from_millis(500);

/// Never returns.
pub(crate) async fn run(proxies: &Proxies, members: watch::Receiver<Vec<Member>>) {
    // An idle connection to the chosen proxy. Its closing gives away a death long before the proxy's silence.
    let mut idle_connection = None;
    loop {
        sleep(LOOK_INTERVAL).await;
        if !members.borrow().iter().any(|member| member.sentinel_address.is_some()) {
            idle_connection = None;
        } else if !is_usable(proxies, &mut idle_connection).await
            && let Err(error) = choose_another(proxies).await
        {
            tracing::debug!(%error, "cannot record the proxy for Sentinel clients");
        }
    }
}

async fn is_usable(proxies: &Proxies, idle_connection: &mut Option<Stream>) -> bool {
    let state = proxies.cluster.state();
    let is_live = |address: &&String| state.topology.proxies.iter().any(|proxy| proxy.address == **address);
    let Some(address) = state.front_proxy.as_ref().filter(is_live) else {
        *idle_connection = None;
        return false;
    };
    if let Some(stream) = idle_connection
        && timeout(Duration::ZERO, stream.read_u8()).await.is_err()
    {
        return true;
    }
    let outcome = connect(address).await;
    let is_dead = matches!(outcome, Err(DialError::Refused));
    *idle_connection = outcome.ok();
    !is_dead
}

/// Chooses another proxy if the one at `address` is the choice.
pub(crate) async fn avoid(proxies: &Proxies, address: &str) -> ApiResult<()> {
    if proxies.cluster.state().front_proxy.as_deref() == Some(address) {
        choose_another(proxies).await?;
    }
    Ok(())
}

/// Takes a live proxy that does not refuse connections. If there is none, the choice stays as it is.
async fn choose_another(proxies: &Proxies) -> ApiResult<()> {
    let state = proxies.cluster.state();
    let live = state.topology.proxies.iter().filter(|proxy| !proxy.is_leaving).map(|proxy| &proxy.address);
    let others = live.filter(|address| state.front_proxy.as_ref() != Some(address));
    let answers = join_all(others.map(async |address| (connect(address).await.err(), address))).await;
    let usable = answers.into_iter().filter(|(error, _)| !matches!(error, Some(DialError::Refused)));
    let Some((_, to)) = usable.min_by_key(|(error, _)| error.is_some()) else { return Ok(()) };
    proxies.cluster.update(|state| state.front_proxy = Some(to.clone())).await?;
    if let Some(from) = state.front_proxy.clone() {
        let text = format!("Sentinel clients go to the proxy at {to}, since the one at {from} is lost");
        let subject =
            Subject::Switch { group: proxies.config.now().cluster_name.clone(), from, to: to.clone() };
        proxies.events.record(Kind::SwitchPrimary, subject, text);
    }
    Ok(())
}

async fn connect(address: &str) -> Result<Stream, DialError> {
    let address = address.parse().map_err(|error| DialError::Unresolved(std::io::Error::other(error)))?;
    dial(&address, DIAL_TIMEOUT).await
}
