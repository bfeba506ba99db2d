//! Which proxies exist, which are live, and which epoch each has applied.
//!
//! A proxy is *live* while it keeps syncing, and is then listed in the topology. It stays *registered*, with
//! users on every server, for much longer: it may be serving clients while cut off from the dashboard.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slotway_link::Address;
use slotway_topology::api::{SYNC_HOLD_MS, Subject, SyncRequest, SyncResponse};
use slotway_topology::{Proxy, access};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::cluster::{Registration, State};
use crate::error::{ApiError, ApiResult};
use crate::events::Kind;
use crate::{Dashboard, fences, front, servers, sha256_hex};

const MAX_REGISTRATIONS: usize = 1024;
const MAX_TEXT_BYTES: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// What this run of the dashboard has heard from each registered proxy.
#[derive(Default)]
pub(crate) struct Presence(watch::Sender<HashMap<String, Heard>>);

#[derive(Clone, Copy, Default)]
struct Heard {
    applied_epoch: u64,
    /// Counted in sweeps rather than by the clock, so that time in which the dashboard was stopped or
    /// starved is not held against a proxy.
    silence: Duration,
}

impl Presence {
    pub(crate) fn applied_epoch(&self, proxy_id: &str) -> u64 {
        self.heard(proxy_id).applied_epoch
    }

    fn heard(&self, proxy_id: &str) -> Heard {
        self.0.borrow().get(proxy_id).copied().unwrap_or_default()
    }

    fn update(&self, proxy_id: &str, change: impl FnOnce(&mut Heard)) {
        self.0.send_modify(|all| change(all.entry(proxy_id.to_owned()).or_default()));
    }
}

/// Answers a proxy's long poll, registering the proxy first if need be.
pub(crate) async fn sync(
    dashboard: &Dashboard,
    proxy_id: &str,
    peer: IpAddr,
    request: SyncRequest,
) -> ApiResult<SyncResponse> {
    let registration = registration(proxy_id, peer, &request)?;
    let state = dashboard.cluster.state();
    let known = state.registrations.get(proxy_id);
    require_same_secret(known, &registration)?;
    // An epoch that this store never reached comes from another one, and acknowledges nothing.
    let applied_epoch = Some(request.applied_epoch).filter(|&epoch| epoch <= state.topology.epoch);
    let heard = Heard { applied_epoch: applied_epoch.unwrap_or(0), silence: Duration::ZERO };
    dashboard.presence.update(proxy_id, |entry| *entry = heard);
    if known != Some(&registration) || !state.is_live(proxy_id) {
        // Before the proxy hears that it may go, so that its Sentinel clients find another at once.
        if request.is_leaving {
            front::avoid(dashboard, &registration.proxy.address).await?;
        }
        dashboard.cluster.commit(|state| register(state, &registration)).await?;
        if !request.is_leaving {
            record(dashboard, Kind::ProxyLive, &registration.proxy, "is live");
        }
    }
    if let Some(load) = request.load {
        dashboard.insight.receive(proxy_id, load);
    }
    fences::readmit(dashboard, proxy_id).await?;
    if known.is_none() || request.known_epoch == 0 {
        dashboard.fleet.settle().await;
        dashboard.presence.update(proxy_id, |entry| entry.silence = Duration::ZERO);
        return Ok(SyncResponse { topology: Some(dashboard.cluster.state().topology.clone()) });
    }
    let mut states = dashboard.cluster.subscribe();
    let news = states.wait_for(|state| state.topology.epoch != request.known_epoch);
    let news = timeout(Duration::from_millis(SYNC_HOLD_MS), news).await;
    Ok(SyncResponse { topology: news.ok().and_then(Result::ok).map(|state| state.topology.clone()) })
}

fn registration(proxy_id: &str, peer: IpAddr, request: &SyncRequest) -> ApiResult<Registration> {
    if !access::is_proxy_id(proxy_id) {
        return Err(ApiError::Invalid("a proxy's id is 1 to 64 letters and digits".into()));
    }
    let is_plain = |text: &str| {
        (1..=MAX_TEXT_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
    };
    if !is_plain(&request.secret) || !is_plain(&request.version) {
        let message = format!("a proxy's secret and version are 1 to {MAX_TEXT_BYTES} visible characters");
        return Err(ApiError::Invalid(message));
    }
    let reachable = |text: &String| reachable_address(text, peer);
    Ok(Registration {
        proxy: Proxy {
            id: proxy_id.to_owned(),
            address: reachable(&request.address)?,
            cluster_address: request.cluster_address.as_ref().map(reachable).transpose()?,
            is_leaving: request.is_leaving,
        },
        admin_address: request.admin_address.as_ref().map(reachable).transpose()?,
        version: request.version.clone(),
        secret_sha256: sha256_hex(request.secret.as_bytes()),
    })
}

/// A proxy that listens on every interface is listed under the address from which it called.
fn reachable_address(text: &str, peer: IpAddr) -> ApiResult<String> {
    let address = text.parse::<Address>().map_err(|error| ApiError::Invalid(error.to_string()))?;
    if address.host().len() > MAX_TEXT_BYTES {
        return Err(ApiError::Invalid(format!("a host name has at most {MAX_TEXT_BYTES} bytes")));
    }
    if address.host().parse::<IpAddr>().is_ok_and(|host| host.is_unspecified()) {
        return Ok(SocketAddr::new(peer.to_canonical(), address.port()).to_string());
    }
    Ok(address.to_string())
}

fn require_same_secret(known: Option<&Registration>, offered: &Registration) -> ApiResult<()> {
    if known.is_some_and(|known| known.secret_sha256 != offered.secret_sha256) {
        return Err(ApiError::Conflict(format!("another proxy has the id {}", offered.proxy.id)));
    }
    Ok(())
}

fn register(state: &mut State, registration: &Registration) -> ApiResult<()> {
    let id = &registration.proxy.id;
    require_same_secret(state.registrations.get(id), registration)?;
    state.registrations.insert(id.clone(), registration.clone());
    if state.registrations.len() > MAX_REGISTRATIONS {
        return Err(ApiError::Conflict(format!("a cluster has at most {MAX_REGISTRATIONS} proxies")));
    }
    let live = &mut state.topology.proxies;
    match live.binary_search_by(|proxy| proxy.id.cmp(id)) {
        Ok(position) => live[position] = registration.proxy.clone(),
        Err(position) => live.insert(position, registration.proxy.clone()),
    }
    Ok(())
}

/// Forgets a proxy that is exiting. The monitors then remove its users.
pub(crate) async fn withdraw(dashboard: &Dashboard, proxy_id: &str) -> ApiResult<u64> {
    let mut registration = None;
    let withdrawn = dashboard.cluster.commit(|state| {
        state.topology.proxies.retain(|proxy| proxy.id != proxy_id);
        registration = state.registrations.remove(proxy_id);
        Ok(())
    });
    let epoch = withdrawn.await?.topology.epoch;
    if let Some(registration) = registration {
        record(dashboard, Kind::ProxyGone, &registration.proxy, "has left");
    }
    Ok(epoch)
}

fn record(dashboard: &Dashboard, kind: Kind, proxy: &Proxy, what: &str) {
    let subject = Subject::Proxy { address: proxy.address.clone() };
    dashboard.events.record(kind, subject, format!("proxy {} {what}", proxy.id));
}

/// Waits until every live proxy has applied `epoch`, and returns those that had not when `patience` ran out.
pub(crate) async fn acknowledged(dashboard: &Dashboard, epoch: u64, patience: Duration) -> Vec<Proxy> {
    acknowledged_unless(dashboard, epoch, patience, |_| false).await
}

/// [`acknowledged`], leaving out the proxies whose ids are `excused`.
pub(crate) async fn acknowledged_unless(
    dashboard: &Dashboard,
    epoch: u64,
    patience: Duration,
    excused: impl Fn(&str) -> bool,
) -> Vec<Proxy> {
    let behind = || {
        let mut live = dashboard.cluster.state().topology.proxies.clone();
        live.retain(|proxy| dashboard.presence.applied_epoch(&proxy.id) < epoch && !excused(&proxy.id));
        live
    };
    // Every sweep touches the presence too, which is how a proxy that has left is noticed here.
    let mut presence = dashboard.presence.0.subscribe();
    let _ =
        timeout(patience, async { while !behind().is_empty() && presence.changed().await.is_ok() {} }).await;
    behind()
}

/// [`acknowledged`] for a change that is in no hurry: it outlasts a dead proxy, which stops being live.
pub(crate) async fn stragglers(dashboard: &Dashboard, epoch: u64) -> Vec<Proxy> {
    acknowledged(dashboard, epoch, 2 * dashboard.limits().proxy_timeout).await
}

/// Waits for acknowledgements of a change that stands whether or not every proxy gives one.
pub(crate) async fn announce(dashboard: &Dashboard, epoch: u64) {
    for proxy in stragglers(dashboard, epoch).await {
        tracing::warn!(proxy = %proxy.id, address = %proxy.address, epoch, "proxy has not acknowledged");
    }
}

/// Takes silent proxies out of the topology and, much later, forgets them. It never returns.
pub(crate) async fn sweep(dashboard: &Dashboard) {
    let mut failing = false;
    loop {
        sleep(SWEEP_INTERVAL).await;
        let state = dashboard.cluster.state();
        dashboard.presence.0.send_modify(|all| {
            for id in state.registrations.keys() {
                all.entry(id.clone()).or_default();
            }
            all.values_mut().for_each(|heard| heard.silence += SWEEP_INTERVAL);
            // An unregistered entry may be a proxy whose registration is being stored.
            let timeout = dashboard.limits().proxy_timeout;
            all.retain(|id, heard| state.registrations.contains_key(id) || heard.silence < timeout);
        });
        let outcome = drop_silent(dashboard, &state).await;
        if let (Err(error), false) = (&outcome, failing) {
            tracing::warn!(%error, "cannot record that a proxy is silent");
        }
        failing = outcome.is_err();
    }
}

async fn drop_silent(dashboard: &Dashboard, state: &State) -> ApiResult<()> {
    let (limits, presence) = (dashboard.limits(), &dashboard.presence);
    let is_silent = |id: &String| presence.heard(id).silence >= limits.proxy_timeout;
    let is_expired = |id: &String| presence.heard(id).silence >= limits.proxy_expiry;
    let mut expired: HashSet<_> = state.registrations.keys().filter(|id| is_expired(id)).collect();
    if !expired.is_empty() {
        let connected = servers::connected_proxies(dashboard).await;
        let may_be_serving = |id: &&String| connected.as_ref().map_or(true, |ids| ids.contains(*id));
        for id in expired.extract_if(may_be_serving) {
            presence.update(id, |heard| heard.silence = heard.silence.min(limits.proxy_timeout));
        }
    }
    let silent: Vec<_> = state.topology.proxies.iter().filter(|proxy| is_silent(&proxy.id)).collect();
    if expired.is_empty() && silent.is_empty() {
        return Ok(());
    }
    // Silence is looked at again inside the commit, since a proxy may have called meanwhile.
    let dropped = dashboard.cluster.commit(|state| {
        state.topology.proxies.retain(|proxy| !is_silent(&proxy.id));
        state.registrations.retain(|id, _| !(expired.contains(id) && is_expired(id)));
        Ok(())
    });
    let after = dropped.await?;
    for proxy in silent.iter().filter(|proxy| !after.is_live(&proxy.id)) {
        record(dashboard, Kind::ProxyGone, proxy, "is silent");
    }
    Ok(())
}
