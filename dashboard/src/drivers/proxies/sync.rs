//! A proxy's calls: the long poll for the next topology, and its goodbye.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::events::Kind;
use slotway_coordination::pace;
use slotway_coordination::state::{Owner, Registration, State};
use slotway_link::Address;
use slotway_topology::api::{ProxyProgress, SYNC_HOLD_MS, SyncAnswer, SyncCall, SyncRequest, SyncResponse};
use slotway_topology::policy::check_zone;
use slotway_topology::{Proxy, access};
use tokio::time::sleep;

use super::{Proxies, sentinel_proxy};
use crate::error::{ApiError, ApiResult};
use crate::util::{lock, sha256_hex};

const MAX_TEXT_BYTES: usize = 256;

/// Answers a proxy's long poll, registering the proxy first if need be.
pub(crate) async fn sync(
    proxies: &Proxies,
    proxy_id: &str,
    peer: IpAddr,
    call: SyncCall,
) -> ApiResult<SyncAnswer> {
    let SyncCall {
        request,
        serving_by,
        knows_group_users,
        progress,
        topology_digest,
        doubted_groups,
        questions_taken,
        membership,
        zone,
        policy_epoch,
        load_details,
    } = call;
    let (cluster, known_epoch) = (&proxies.cluster, request.known_epoch);
    let answer = |state: &Arc<State>, is_news: bool| {
        let update = is_news.then(|| proxies.updates.update(state, topology_digest.as_deref()));
        let (topology, change) = update.unwrap_or_default();
        SyncAnswer {
            response: SyncResponse { topology },
            has_group_users: knows_group_users,
            failover_freezes: state.freezes_of(Owner::Failover),
            change,
            doubted_groups: doubted_groups.is_some().then(|| proxies.doubted_groups.borrow().clone()),
            questions: questions_taken.as_ref().map(|_| proxies.questions.open(proxy_id)).unwrap_or_default(),
            members: questions_taken.is_some().then(|| state.members()),
            policy: policy_epoch.filter(|known| *known != state.policy.epoch).map(|_| state.policy.clone()),
        }
    };
    zone.as_deref().map(check_zone).transpose().map_err(ApiError::Invalid)?;
    let registration = Registration { zone, ..registration(proxy_id, peer, &request, membership.is_some())? };
    let membership = membership.unwrap_or_default();
    let state = cluster.state();
    state.require_same_secret(&registration)?;
    // Under a new leader, the proxy has a topology that this term has not sent.
    proxies.updates.remember(&state);
    let own_cluster = serving_by.as_ref().map(|topology| topology.cluster_id == state.topology.cluster_id);
    proxies.calls.hear(&registration, known_epoch, serving_by, membership.serving_with.clone());
    let is_ours = is_of_this_cluster(proxies, &state, &registration.proxy, known_epoch, own_cluster).await;
    let progress = progress.unwrap_or_else(|| ProxyProgress::of_applied_epoch(request.applied_epoch));
    // An epoch that this store never reached acknowledges nothing. A store that is behind waits for nothing, though.
    let is_believed = progress.epoch <= state.topology.epoch || cluster.freshness.evidence().is_some();
    proxies.hear(proxy_id, (is_ours && is_believed).then_some(progress));
    cluster.freshness.require_current().await?;
    if !is_ours {
        // It may be following a store that never had groups, and will then take this topology and call again.
        withdraw_registration(proxies, proxy_id, "serves another cluster").await?;
        return Ok(answer(&cluster.state(), true));
    }
    let known = state.registrations.get(proxy_id);
    if known != Some(&registration) || !state.is_live(proxy_id) {
        // Before the proxy hears that it may go, so that its Sentinel clients find another at once.
        if request.is_leaving {
            sentinel_proxy::avoid(proxies, &registration.proxy.address).await?;
        }
        let register = |state: &mut State| {
            state.register(&registration, known_epoch)?;
            state.join(proxy_id, membership.is_listening);
            Ok(())
        };
        cluster.commit(register).await?;
        if !request.is_leaving {
            proxies.record_presence(Kind::ProxyLive, &registration.proxy, "is live");
        }
    }
    if let Some(load) = request.load {
        lock(&proxies.traffic).receive(proxy_id, load, load_details, Instant::now());
    }
    proxies.readmit(&registration.proxy).await?;
    proxies.review_members(proxy_id, &membership).await?;
    if known.is_none() || known_epoch == 0 {
        proxies.servers.settle().await;
        // The time that this took is not the proxy's silence.
        proxies.presence.send_modify(|presence| presence.excuse_silence(proxy_id));
        return Ok(answer(&cluster.state(), true));
    }
    let mut states = cluster.subscribe();
    let known_doubts =
        doubted_groups.as_ref().filter(|_| pace::relies_on_leader(state.topology.proxies.len()));
    tokio::select! {
        _ = states.wait_for(|state| state.topology.epoch != known_epoch) => {}
        () = proxies.next_doubt(known_doubts) => {}
        () = proxies.questions.next(proxy_id, questions_taken.as_deref()) => {}
        () = sleep(Duration::from_millis(SYNC_HOLD_MS)) => {}
    }
    let state = cluster.state();
    Ok(answer(&state, state.topology.epoch != known_epoch))
}

impl Proxies {
    /// Waits until a group is doubted that is not among the `known`. Without those it never returns.
    async fn next_doubt(&self, known: Option<&BTreeSet<u16>>) {
        let Some(known) = known else { return std::future::pending().await };
        let _ = self.doubted_groups.subscribe().wait_for(|doubted| !doubted.is_subset(known)).await;
    }

    fn hear(&self, proxy_id: &str, progress: Option<ProxyProgress>) {
        self.presence.send_modify(|presence| presence.hear(proxy_id, progress));
        self.observers().hear(proxy_id, Instant::now());
    }
}

/// A proxy that is ahead of the store either shows that the store is old, or has called the wrong dashboard. Only
/// one that is known to serve this cluster is believed, since a store that is behind fails nothing over.
async fn is_of_this_cluster(
    proxies: &Proxies,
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
    proxies.servers.first_probes().await;
    let has_users = |address: &String| {
        proxies.servers.observation(address).admitted.is_some_and(|ids| ids.contains(&proxy.id))
    };
    let is_ours = says_so
        .unwrap_or_else(|| state.registrations.contains_key(&proxy.id) || topology.servers().any(has_users));
    // Read again, since `recover` may have run meanwhile.
    let stored_epoch = proxies.cluster.state().topology.epoch;
    if is_ours && epoch > stored_epoch {
        proxies
            .cluster
            .freshness
            .fall_behind(format!("it is at epoch {stored_epoch}, and a proxy had a later one"));
    }
    is_ours
}

fn registration(
    proxy_id: &str,
    peer: IpAddr,
    request: &SyncRequest,
    knows_locks: bool,
) -> ApiResult<Registration> {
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
        knows_locks,
        zone: None,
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

/// Forgets a proxy that is exiting. The monitors then remove its users.
pub(crate) async fn withdraw(proxies: &Proxies, proxy_id: &str) -> ApiResult<u64> {
    proxies.calls.forget(proxy_id);
    withdraw_registration(proxies, proxy_id, "has left").await
}

async fn withdraw_registration(proxies: &Proxies, proxy_id: &str, why: &str) -> ApiResult<u64> {
    let mut registration = None;
    let withdrawn = proxies.cluster.update(|state| registration = state.withdraw(proxy_id));
    let epoch = withdrawn.await?.topology.epoch;
    if let Some(registration) = registration {
        proxies.record_presence(Kind::ProxyGone, &registration.proxy, why);
    }
    Ok(epoch)
}
