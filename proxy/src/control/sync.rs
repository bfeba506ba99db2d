//! Registers with the dashboard, and keeps one request open for the next topology. Each request also acknowledges.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use slotway_link::{Address, http};
use slotway_topology::Topology;
use slotway_topology::api::{self, Load, LoadDetails, SyncAnswer, SyncCall, SyncRequest};

use super::follower::Follower;
use super::load::Meter;
use super::questions;
use crate::dashboard::RETRY;
use crate::worker::Shared;

/// Most topologies settle within this, and are then acknowledged without a request being abandoned.
const SETTLE_WAIT: Duration = Duration::from_millis(10);
const LOAD_INTERVAL: Duration = Duration::from_millis(api::SYNC_HOLD_MS / 2);
/// A longer topology is left out of a sync, which the dashboard would otherwise refuse for ever for its size.
const MAX_SERVING_BY_BYTES: usize = api::MAX_REQUEST_BYTES / 2;

pub(super) async fn keep_syncing(shared: &Shared, follower: &Follower) {
    // Measured apart, so that an acknowledgement never waits for the counting.
    let load = ArcSwapOption::empty();
    let measuring = async {
        let mut meter = Meter::default();
        loop {
            tokio::time::sleep(LOAD_INTERVAL).await;
            load.store(Some(Arc::new(meter.measure(shared).await)));
        }
    };
    tokio::join!(follow(shared, follower, &load), measuring);
}

async fn follow(shared: &Shared, follower: &Follower, load: &ArcSwapOption<(Load, LoadDetails)>) {
    let Shared { process, dashboard, .. } = shared;
    let identity = &process.identity;
    let request = SyncRequest {
        address: identity.address.to_string(),
        admin_address: identity.admin_address.as_ref().map(Address::to_string),
        cluster_address: identity.cluster_address.as_ref().map(Address::to_string),
        secret: identity.secret.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        known_epoch: 0,
        applied_epoch: 0,
        load: None,
        is_leaving: false,
    };
    let mut call = SyncCall {
        request,
        serving_by: None,
        knows_group_users: true,
        progress: None,
        topology_digest: None,
        doubted_groups: Some(Default::default()),
        questions_taken: Some(Vec::new()),
        membership: None,
        zone: identity.zone.clone(),
        policy_epoch: Some(0),
        load_details: None,
    };
    let (mut backoff, mut last_complaint) = (RETRY, None);
    let (mut is_leaving, mut acknowledgements) =
        (process.is_leaving.subscribe(), shared.acknowledgements.subscribe());
    let mut report = shared.locks.report.subscribe();
    loop {
        // One that serves by a released dashboard's topology is like a released proxy, until it has heard of members.
        let routes = follower.routes();
        let knows_locks = routes.members.is_some() || routes.topology.epoch == 0;
        let mut membership = report.borrow_and_update().clone();
        membership.serving_with = call.serving_by.as_ref().and_then(|_| routes.members.clone());
        call.membership = Some(membership).filter(|_| knows_locks);
        let progress = acknowledgements.borrow_and_update().progress().clone();
        // A released dashboard reads only this, and so waits for whole epochs in order.
        call.request.applied_epoch = progress.applied_epoch();
        call.progress = Some(progress);
        call.request.is_leaving = *is_leaving.borrow_and_update();
        (call.request.load, call.load_details) = load.swap(None).map(Arc::unwrap_or_clone).unzip();
        let response = tokio::select! {
            response = dashboard.sync(&identity.id, &call) => response,
            _ = acknowledgements.changed() => continue,
            _ = is_leaving.changed() => continue,
            _ = report.changed(), if call.request.known_epoch > 0 => continue,
        };
        process.metrics.dashboard_up.set(i64::from(response.is_ok()));
        let has_answered = matches!(response, Ok(_) | Err(http::Error::Api { .. }));
        let outcome = match response {
            Ok(answer) => accept(shared, follower, answer, &mut call).await,
            Err(error) => Err(error.to_string()),
        };
        dashboard.set_in_touch(outcome.is_ok());
        if let Err(cause) = outcome {
            if last_complaint.as_ref() != Some(&cause) {
                tracing::warn!(%cause, "cannot follow the dashboard; serving with the last topology");
            }
            last_complaint = Some(cause);
            if has_answered && call.serving_by.is_none() {
                call.serving_by = serving_by(&follower.routes().topology);
            }
            backoff.wait().await;
            continue;
        }
        if last_complaint.take().is_some() {
            tracing::info!("following the dashboard");
        }
        backoff.reset();
        call.serving_by = None;
        let epoch = follower.routes().topology.epoch;
        call.request.known_epoch = epoch;
        let settled = acknowledgements.wait_for(|all| {
            all.progress().has_drained(epoch) && all.progress().behind.values().all(|&from| from + 1 < epoch)
        });
        let _ = tokio::time::timeout(SETTLE_WAIT, settled).await;
    }
}

/// Nothing is taken from a dashboard that cannot be followed, since it does not look after these servers. What is
/// taken is noted in `call`.
async fn accept(
    shared: &Shared,
    follower: &Follower,
    answer: SyncAnswer,
    call: &mut SyncCall,
) -> Result<(), String> {
    // After a failure the next call has no digest, and so gets the whole topology.
    let mut digest = call.topology_digest.take();
    let topology = match answer.change {
        Some(change) => {
            digest = Some(change.digest.clone());
            Some(change.apply(&follower.routes().topology).map_err(|error| error.to_string())?)
        }
        None => answer.response.topology.inspect(|_| digest = None),
    };
    // A change of leader can bring or end the members, with no new epoch.
    let known = follower.routes();
    let has_news = known.members != answer.members || answer.policy.is_some();
    let topology = topology.or_else(|| has_news.then(|| known.topology.clone()));
    topology.iter().try_for_each(|topology| follower.routes().check_successor(topology))?;
    // Before the topology, so that no server that it names is dialled without the group's user.
    shared.process.health.has_group_users.store(answer.has_group_users, Ordering::Relaxed);
    if let Some(topology) = topology {
        let epoch = topology.epoch;
        shared.dashboard.follow_script_generation(topology.script_generation);
        follower.apply(topology, &answer.failover_freezes, answer.members, answer.policy).await;
        shared.process.metrics.epoch.set(epoch as i64);
    }
    call.topology_digest = digest.or_else(|| Some(follower.routes().topology.digest()));
    call.policy_epoch = Some(follower.routes().policy.epoch);
    call.doubted_groups = Some(answer.doubted_groups.clone().unwrap_or_default());
    shared.dashboard.set_doubted_groups(answer.doubted_groups);
    questions::take(shared, answer.questions, call.questions_taken.get_or_insert_default());
    Ok(())
}

/// The topology in use, for a dashboard that may have to recover its store.
fn serving_by(topology: &Topology) -> Option<Topology> {
    let fits = serde_json::to_vec(topology).is_ok_and(|json| json.len() <= MAX_SERVING_BY_BYTES);
    (fits && !topology.groups.is_empty()).then(|| topology.clone())
}
