//! Which proxies exist, which are live, and which epoch each has applied.
//!
//! A proxy is *live* while it keeps syncing, and is then listed in the topology. It stays *registered*, with
//! users on every server, for much longer: it may be serving clients while cut off from the dashboard.

pub(crate) mod calls;
pub(crate) mod fences;
pub(crate) mod holds;
pub(crate) mod sentinel_proxy;
pub(crate) mod traffic;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slotway_coordination::events::Kind;
use slotway_coordination::state::{Registration, State};
use slotway_link::Address;
use slotway_topology::api::{SYNC_HOLD_MS, Subject, SyncAnswer, SyncCall, SyncRequest, SyncResponse};
use slotway_topology::{Proxy, Topology, access};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::Dashboard;
use crate::config::Limits;
use crate::error::{ApiError, ApiResult};
use crate::util::sha256_hex;

const MAX_REGISTRATIONS: usize = 1024;
const MAX_TEXT_BYTES: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// How often the servers are asked whether a silent proxy is still connected.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// What this run of the dashboard has heard from each registered proxy.
#[derive(Default)]
pub(crate) struct Presence(watch::Sender<HashMap<String, Heard>>);

#[derive(Clone, Copy, Default)]
struct Heard {
    applied_epoch: u64,
    /// Counted in sweeps rather than by the clock, so that time in which the dashboard was stopped or
    /// starved is not held against a proxy.
    silence: Duration,
    /// For how long it has been behind the epoch without getting any further, counted in the same way.
    stall: Duration,
    /// Whether it is silent, and was found to have no connection to any server.
    has_vanished: bool,
}

impl Presence {
    pub(crate) fn applied_epoch(&self, proxy_id: &str) -> u64 {
        self.heard(proxy_id).applied_epoch
    }

    /// Whether the proxy keeps calling, and does not catch up.
    pub(crate) fn is_stuck(&self, proxy_id: &str, limits: Limits) -> bool {
        let heard = self.heard(proxy_id);
        heard.stall >= heard.silence + limits.proxy_timeout
    }

    pub(crate) fn has_vanished(&self, proxy_id: &str) -> bool {
        self.heard(proxy_id).has_vanished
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
    SyncCall { request, serving_by, knows_group_users, .. }: SyncCall,
) -> ApiResult<SyncAnswer> {
    let topology = next_topology(dashboard, proxy_id, peer, request, serving_by).await?;
    let response = SyncResponse { topology };
    Ok(SyncAnswer { response, has_group_users: knows_group_users, failover_freezes: Vec::new() })
}

async fn next_topology(
    dashboard: &Dashboard,
    proxy_id: &str,
    peer: IpAddr,
    request: SyncRequest,
    serving_by: Option<Topology>,
) -> ApiResult<Option<Topology>> {
    let registration = registration(proxy_id, peer, &request)?;
    let state = dashboard.cluster.state();
    let known = state.registrations.get(proxy_id);
    require_same_secret(known, &registration)?;
    let own_cluster = serving_by.as_ref().map(|topology| topology.cluster_id == state.topology.cluster_id);
    dashboard.witnesses.hear(&registration, request.known_epoch, serving_by);
    let is_stranger =
        !is_of_this_cluster(dashboard, &state, &registration.proxy, request.known_epoch, own_cluster).await;
    // An epoch that this store never reached acknowledges nothing. A store that is behind waits for nothing, though.
    let is_behind = dashboard.cluster.freshness.evidence().is_some();
    let applied_epoch =
        Some(request.applied_epoch).filter(|&epoch| epoch <= state.topology.epoch || is_behind);
    dashboard.presence.update(proxy_id, |heard| {
        let applied_epoch = applied_epoch.unwrap_or(0);
        let stall = if applied_epoch > heard.applied_epoch { Duration::ZERO } else { heard.stall };
        *heard = Heard { applied_epoch, stall, ..Heard::default() };
    });
    dashboard.cluster.freshness.require_current().await?;
    if is_stranger {
        // It may be following a store that never had groups, and will then take this topology and call again.
        withdraw_registration(dashboard, proxy_id, "serves another cluster").await?;
        return Ok(Some(dashboard.cluster.state().topology.clone()));
    }
    if known != Some(&registration) || !state.is_live(proxy_id) {
        // Before the proxy hears that it may go, so that its Sentinel clients find another at once.
        if request.is_leaving {
            sentinel_proxy::avoid(dashboard, &registration.proxy.address).await?;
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
        dashboard.servers.settle().await;
        dashboard.presence.update(proxy_id, |entry| entry.silence = Duration::ZERO);
        return Ok(Some(dashboard.cluster.state().topology.clone()));
    }
    let mut states = dashboard.cluster.subscribe();
    let news = states.wait_for(|state| state.topology.epoch != request.known_epoch);
    let news = timeout(Duration::from_millis(SYNC_HOLD_MS), news).await;
    Ok(news.ok().and_then(Result::ok).map(|state| state.topology.clone()))
}

/// A proxy that is ahead of the store either shows that the store is old, or has called the wrong dashboard. Only
/// one that is known to serve this cluster is believed, since a store that is behind fails nothing over.
async fn is_of_this_cluster(
    dashboard: &Dashboard,
    state: &State,
    proxy: &Proxy,
    epoch: u64,
    says_so: Option<bool>,
) -> bool {
    let topology = &state.topology;
    // A store without groups has nothing to be wrong about, and `recover` will need the proxy.
    if topology.groups.is_empty() || (epoch <= topology.epoch && says_so != Some(false)) {
        return true;
    }
    dashboard.servers.first_probes().await;
    let has_users = |address: &String| {
        dashboard.servers.observation(address).admitted.is_some_and(|ids| ids.contains(&proxy.id))
    };
    let is_ours = says_so
        .unwrap_or_else(|| state.registrations.contains_key(&proxy.id) || topology.servers().any(has_users));
    // Read again, since `recover` may have run meanwhile.
    let stored_epoch = dashboard.cluster.state().topology.epoch;
    if is_ours && epoch > stored_epoch {
        dashboard
            .cluster
            .freshness
            .fall_behind(format!("it is at epoch {stored_epoch}, and a proxy had a later one"));
    }
    is_ours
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
    dashboard.witnesses.forget(proxy_id);
    withdraw_registration(dashboard, proxy_id, "has left").await
}

/// Forgets the proxies that have vanished, ahead of their expiry.
pub(crate) async fn forget_vanished(dashboard: &Dashboard) -> ApiResult<()> {
    let forgotten = dashboard.cluster.commit(|state| {
        let live = &state.topology.proxies;
        state
            .registrations
            .retain(|id, _| live.iter().any(|it| it.id == *id) || !dashboard.presence.has_vanished(id));
        Ok(())
    });
    forgotten.await.map(drop)
}

/// Finds out which of the silent proxies have vanished, rather than been cut off from the dashboard.
pub(crate) async fn look_for_silent(dashboard: &Dashboard) {
    let (state, presence) = (dashboard.cluster.state(), &dashboard.presence);
    let is_in_doubt = |id: &&String| !state.is_live(id) && !presence.has_vanished(id);
    let in_doubt: Vec<_> = state.registrations.keys().filter(is_in_doubt).collect();
    if in_doubt.is_empty() {
        return;
    }
    let Ok(connected) = dashboard.servers.connected_proxies().await else { return };
    for id in in_doubt.into_iter().filter(|id| !connected.contains(*id)) {
        presence.update(id, |heard| heard.has_vanished = !heard.silence.is_zero());
    }
}

async fn withdraw_registration(dashboard: &Dashboard, proxy_id: &str, why: &str) -> ApiResult<u64> {
    let mut registration = None;
    let withdrawn = dashboard.cluster.commit(|state| {
        state.topology.proxies.retain(|proxy| proxy.id != proxy_id);
        registration = state.registrations.remove(proxy_id);
        Ok(())
    });
    let epoch = withdrawn.await?.topology.epoch;
    if let Some(registration) = registration {
        record(dashboard, Kind::ProxyGone, &registration.proxy, why);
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
    let looking = async {
        loop {
            sleep(LOOK_INTERVAL).await;
            look_for_silent(dashboard).await;
        }
    };
    tokio::join!(count_silence(dashboard), looking);
}

async fn count_silence(dashboard: &Dashboard) {
    let mut failing = false;
    loop {
        sleep(SWEEP_INTERVAL).await;
        let state = dashboard.cluster.state();
        dashboard.presence.0.send_modify(|all| {
            for id in state.registrations.keys() {
                all.entry(id.clone()).or_default();
            }
            for heard in all.values_mut() {
                heard.silence += SWEEP_INTERVAL;
                let is_behind = heard.applied_epoch < state.topology.epoch;
                heard.stall = if is_behind { heard.stall + SWEEP_INTERVAL } else { Duration::ZERO };
            }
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
        let connected = dashboard.servers.connected_proxies().await;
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
