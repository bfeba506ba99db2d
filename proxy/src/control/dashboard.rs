//! Everything the proxy says to the dashboard.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use serde::Serialize;
use serde::de::DeserializeOwned;
use slotway_link::{Address, Backoff, Tls, http};
use slotway_topology::Topology;
use slotway_topology::api::{self, Changed, Script, ScriptsRequest, SyncAnswer, SyncCall, SyncRequest};
use tokio::sync::Notify;

use crate::config::Config;
use crate::fault::{Fault, Outcome, ok};
use crate::metrics;
use crate::shared::Shared;

const SYNC_TIMEOUT: Duration = Duration::from_millis(3 * api::SYNC_HOLD_MS);
/// Most topologies settle within this, and are then acknowledged without a request being abandoned.
const SETTLE_WAIT: Duration = Duration::from_millis(10);
/// A dashboard answers every sync within its hold, so one that has not for this long is lost.
const TOUCH_TIMEOUT: Duration = Duration::from_millis(2 * api::SYNC_HOLD_MS);
const LOAD_INTERVAL: Duration = Duration::from_millis(api::SYNC_HOLD_MS / 2);
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(15);
const WITHDRAW_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(500));
/// Scripts wait here while the dashboard is down. Past this, the oldest are forgotten.
const MAX_UNREPORTED_SCRIPT_BYTES: usize = 32 << 20;
/// JSON can make a script six times longer, and the request must still fit the dashboard's limit.
const SCRIPT_BATCH_BYTES: usize = api::MAX_REQUEST_BYTES / 8;
const SCRIPT_OVERHEAD_BYTES: usize = 64;
/// A longer topology is left out of a sync, which the dashboard would otherwise refuse for ever for its size.
const MAX_SERVING_BY_BYTES: usize = api::MAX_REQUEST_BYTES / 2;

pub struct Dashboard {
    syncs: http::Client,
    changes: http::Client,
    reports: http::Client,
    /// When the latest sync succeeded. `None` if it failed.
    synced_at: ArcSwapOption<Instant>,
    /// What the latest answer that this proxy could follow said.
    has_group_users: AtomicBool,
    /// Goes with the next sync.
    load: ArcSwapOption<api::Load>,
    unreported: Mutex<Unreported>,
    script_seen: Notify,
}

#[derive(Default)]
struct Unreported {
    generation: u64,
    scripts: VecDeque<Script>,
    bytes: usize,
}

impl Unreported {
    fn pop(&mut self) -> Option<Script> {
        self.scripts.pop_front().inspect(|script| self.bytes -= weight(script))
    }

    /// Takes the oldest scripts that fit in one request.
    fn batch(&mut self) -> ScriptsRequest {
        let (mut scripts, before) = (Vec::new(), self.bytes);
        while self
            .scripts
            .front()
            .is_some_and(|next| before - self.bytes + weight(next) <= SCRIPT_BATCH_BYTES)
        {
            scripts.extend(self.pop());
        }
        ScriptsRequest { generation: self.generation, scripts }
    }
}

fn weight(script: &Script) -> usize {
    script.body.0.len() + SCRIPT_OVERHEAD_BYTES
}

impl Dashboard {
    pub fn new(config: &Config, tls: &Tls) -> Self {
        let client = |timeout| {
            tls.dashboard_client(config.dashboard.clone(), timeout).with_token(config.dashboard_token.clone())
        };
        Self {
            syncs: client(SYNC_TIMEOUT),
            changes: client(CHANGE_TIMEOUT),
            reports: client(REPORT_TIMEOUT),
            synced_at: ArcSwapOption::empty(),
            has_group_users: AtomicBool::new(false),
            load: ArcSwapOption::empty(),
            unreported: Mutex::default(),
            script_seen: Notify::new(),
        }
    }

    /// Whether the topology in use was confirmed or delivered a moment ago.
    pub fn is_in_touch(&self) -> bool {
        self.synced_at.load().as_ref().is_some_and(|at| at.elapsed() < TOUCH_TIMEOUT)
    }

    /// Whether servers are given this proxy's group users. A dashboard that does so also writes stamps.
    pub fn has_group_users(&self) -> bool {
        self.has_group_users.load(Ordering::Relaxed)
    }

    /// Says which primaries this proxy suspects, and returns whether that arrived.
    pub(super) async fn report(&self, report: &api::Report) -> bool {
        self.reports.post::<Changed>(api::REPORTS_ROUTE, report).await.is_ok()
    }

    /// Makes a change that must reach every proxy or every server, and answers as a command would.
    pub async fn put(&self, route: &str, body: &impl Serialize) -> Outcome {
        answer(self.changes.put(route, body).await)
    }

    /// Like [`Self::put`], for a change whose answer matters.
    pub async fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T, Fault> {
        self.changes.post(route, body).await.map_err(fault)
    }

    /// See [`Self::put`].
    pub async fn delete(&self, route: &str) -> Outcome {
        answer(self.changes.delete(route).await)
    }

    /// Has the dashboard load a script on the servers that restart or join from now on.
    pub fn remember_script(&self, generation: u64, body: &[u8], pinned: bool) {
        let mut unreported = self.unreported();
        if body.len() > api::MAX_SCRIPT_BYTES || generation != unreported.generation {
            return;
        }
        let script = Script { body: body.into(), pinned };
        unreported.bytes += weight(&script);
        unreported.scripts.push_back(script);
        while unreported.bytes > MAX_UNREPORTED_SCRIPT_BYTES {
            unreported.pop();
        }
        self.script_seen.notify_one();
    }

    /// SCRIPT FLUSH raises the generation, and ends the scripts that wait. Only a recovered store lowers it.
    pub(super) fn follow_script_generation(&self, generation: u64) {
        let mut unreported = self.unreported();
        if generation > unreported.generation {
            *unreported = Unreported::default();
        }
        unreported.generation = generation;
    }

    pub(super) async fn report_scripts(&self) {
        loop {
            let batch = self.unreported().batch();
            if batch.scripts.is_empty() {
                self.script_seen.notified().await;
                continue;
            }
            let mut backoff = RETRY;
            while let Err(error) = self.changes.post::<Changed>(api::SCRIPTS_ROUTE, &batch).await {
                if matches!(&error, http::Error::Api { code, .. } if code != api::code::UNAVAILABLE) {
                    tracing::warn!(%error, "the dashboard will not remember some scripts");
                    break;
                }
                backoff.wait().await;
            }
        }
    }

    /// Tells the dashboard that this proxy is gone. If that fails, it will notice by itself.
    pub async fn withdraw(&self, proxy_id: &str) {
        let path = api::proxy_path(proxy_id);
        let _ = tokio::time::timeout(WITHDRAW_TIMEOUT, self.changes.delete::<Changed>(&path)).await;
    }

    fn unreported(&self) -> MutexGuard<'_, Unreported> {
        self.unreported.lock().expect("no thread panics while it holds the lock")
    }
}

fn answer(result: Result<Changed, http::Error>) -> Outcome {
    result.map_err(fault).and(ok())
}

fn fault(error: http::Error) -> Fault {
    match error {
        http::Error::Api { code, message, .. } if code == api::code::SERVER_REFUSED => Fault::new(message),
        http::Error::Api { message, .. } => Fault::new(format!("ERR {message}")),
        http::Error::Unreachable(_) => {
            Fault::unavailable(format_args!("this command needs the dashboard: {error}"))
        }
        error => Fault::in_doubt(error),
    }
}

/// Apart from [`follow`], so that an acknowledgement never waits for the counting.
pub(super) async fn measure_load(shared: &Shared) {
    loop {
        tokio::time::sleep(LOAD_INTERVAL).await;
        shared.dashboard.load.store(Some(Arc::new(metrics::load(shared).await)));
    }
}

/// Registers, then keeps one request open for the next topology. Each request acknowledges the last.
pub(super) async fn follow(shared: &Shared) {
    let identity = &shared.identity;
    let path = api::sync_path(&identity.id);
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
    let mut call = SyncCall { request, serving_by: None, knows_group_users: true, progress: None };
    let (mut backoff, mut last_complaint) = (RETRY, None);
    let mut is_leaving = shared.is_leaving.subscribe();
    let mut applied = shared.follower.applied.subscribe();
    loop {
        call.request.applied_epoch = *applied.borrow_and_update();
        call.request.is_leaving = *is_leaving.borrow_and_update();
        call.request.load = shared.dashboard.load.swap(None).map(Arc::unwrap_or_clone);
        let response = tokio::select! {
            response = shared.dashboard.syncs.post::<SyncAnswer>(&path, &call) => response,
            _ = applied.changed() => continue,
            _ = is_leaving.changed() => continue,
        };
        shared.metrics.dashboard_up.set(i64::from(response.is_ok()));
        let has_answered = matches!(response, Ok(_) | Err(http::Error::Api { .. }));
        let outcome = match response {
            Ok(answer) => accept(shared, answer).await,
            Err(error) => Err(error.to_string()),
        };
        shared.dashboard.synced_at.store(outcome.is_ok().then(|| Arc::new(Instant::now())));
        if let Err(cause) = outcome {
            if last_complaint.as_ref() != Some(&cause) {
                tracing::warn!(%cause, "cannot follow the dashboard; serving with the last topology");
            }
            last_complaint = Some(cause);
            if has_answered && call.serving_by.is_none() {
                call.serving_by = serving_by(shared);
            }
            backoff.wait().await;
            continue;
        }
        if last_complaint.take().is_some() {
            tracing::info!("following the dashboard");
        }
        backoff.reset();
        call.serving_by = None;
        call.request.known_epoch = shared.routes.load().topology.epoch;
        let settled = applied.wait_for(|&epoch| epoch == call.request.known_epoch);
        let _ = tokio::time::timeout(SETTLE_WAIT, settled).await;
    }
}

/// Nothing is taken from a dashboard that cannot be followed, since it does not look after these servers.
async fn accept(shared: &Shared, answer: SyncAnswer) -> Result<(), String> {
    let topology = answer.response.topology;
    topology.iter().try_for_each(|topology| shared.follower.check(shared, topology))?;
    // Before the topology, so that no server that it names is dialled without the group's user.
    shared.dashboard.has_group_users.store(answer.has_group_users, Ordering::Relaxed);
    if let Some(topology) = topology {
        shared.follower.apply(shared, topology).await;
    }
    Ok(())
}

/// The topology in use, for a dashboard that may have to recover its store.
fn serving_by(shared: &Shared) -> Option<Topology> {
    let topology = &shared.routes.load().topology;
    let fits = serde_json::to_vec(topology).is_ok_and(|json| json.len() <= MAX_SERVING_BY_BYTES);
    (fits && !topology.groups.is_empty()).then(|| topology.clone())
}
