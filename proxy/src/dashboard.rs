//! Everything the proxy says to the dashboard.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use serde::Serialize;
use serde::de::DeserializeOwned;
use slotway_link::{Backoff, Tls, http};
use slotway_topology::api::{self, Changed, Script, ScriptsRequest, SyncAnswer, SyncCall};
use tokio::sync::Notify;

use crate::base::config::Config;
use crate::base::fault::{Fault, Outcome, ok};

const SYNC_TIMEOUT: Duration = Duration::from_millis(3 * api::SYNC_HOLD_MS);
/// A dashboard answers every sync within its hold, so one that has not for this long is lost.
const TOUCH_TIMEOUT: Duration = Duration::from_millis(2 * api::SYNC_HOLD_MS);
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(15);
const WITHDRAW_TIMEOUT: Duration = Duration::from_secs(1);
pub const RETRY: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(500));
/// Scripts wait here while the dashboard is down. Past this, the oldest are forgotten.
const MAX_UNREPORTED_SCRIPT_BYTES: usize = 32 << 20;
/// JSON can make a script six times longer, and the request must still fit the dashboard's limit.
const SCRIPT_BATCH_BYTES: usize = api::MAX_REQUEST_BYTES / 8;
const SCRIPT_OVERHEAD_BYTES: usize = 64;

pub struct Dashboard {
    syncs: http::Client,
    changes: http::Client,
    reports: http::Client,
    /// When the latest sync succeeded. `None` if it failed.
    synced_at: ArcSwapOption<Instant>,
    /// As of that sync. A released dashboard does not say.
    doubted_groups: ArcSwapOption<BTreeSet<u16>>,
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
            doubted_groups: ArcSwapOption::empty(),
            unreported: Mutex::default(),
            script_seen: Notify::new(),
        }
    }

    /// Whether the topology in use was confirmed or delivered a moment ago.
    pub fn is_in_touch(&self) -> bool {
        self.synced_at.load().as_ref().is_some_and(|at| at.elapsed() < TOUCH_TIMEOUT)
    }

    /// Registers, acknowledges, and waits a while for the next topology.
    pub async fn sync(&self, proxy_id: &str, call: &SyncCall) -> Result<SyncAnswer, http::Error> {
        self.syncs.post(&api::sync_path(proxy_id), call).await
    }

    /// Notes whether the latest sync gave an answer that this proxy could follow.
    pub fn set_in_touch(&self, is_in_touch: bool) {
        self.synced_at.store(is_in_touch.then(|| Arc::new(Instant::now())));
    }

    /// The groups whose primaries are slow to answer the leader, if it says so.
    pub fn doubted_groups(&self) -> Option<Arc<BTreeSet<u16>>> {
        self.doubted_groups.load_full()
    }

    pub fn set_doubted_groups(&self, groups: Option<BTreeSet<u16>>) {
        self.doubted_groups.store(groups.map(Arc::new));
    }

    /// If that fails, the dashboard names this proxy as one that did not answer.
    pub async fn answer_question(&self, proxy_id: &str, answer: &api::ClientsAnswer) {
        if let Err(error) = self.changes.post::<Changed>(&api::answers_path(proxy_id), answer).await {
            tracing::warn!(%error, "cannot tell the dashboard about this proxy's clients");
        }
    }

    /// Says which primaries this proxy suspects, and returns whether that arrived.
    pub async fn report(&self, report: &api::Report) -> bool {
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

    /// The text of a script that the dashboard remembers, if it can be asked.
    pub async fn find_script(&self, sha1: String) -> Option<Vec<u8>> {
        let question = api::ScriptQuestion { sha1 };
        Some(self.reports.post::<api::ScriptAnswer>(api::FIND_SCRIPT_ROUTE, &question).await.ok()?.body?.0)
    }

    /// SCRIPT FLUSH raises the generation, and ends the scripts that wait. Only a recovered store lowers it.
    pub fn follow_script_generation(&self, generation: u64) {
        let mut unreported = self.unreported();
        if generation > unreported.generation {
            *unreported = Unreported::default();
        }
        unreported.generation = generation;
    }

    pub async fn report_scripts(&self) {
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
