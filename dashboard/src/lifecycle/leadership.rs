//! Leading. Everything that the leader does runs on a runtime that belongs to one term, so that losing the
//! lead cancels all of it, spawned tasks and requests included, just as a crash would.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_coordination::events::Kind;
use slotway_topology::api::{Member, Subject};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::config::LiveConfig;
use crate::drivers::backups::Backups;
use crate::drivers::failover;
use crate::drivers::jobs::{self, Jobs};
use crate::drivers::proxies::{Proxies, sentinel_proxy};
use crate::drivers::servers::{Servers, monitor_only};
use crate::error::Error;
use crate::http::{self, IdempotencyKeys};
use crate::operations::admin::{self, Admin};
use crate::operations::auth::manager::CredentialManager;
use crate::operations::clients::Clients;
use crate::operations::commands::pause;
use crate::operations::insight::{self, Insight};
use crate::operations::problems::Problems;
use crate::state::cluster::Cluster;
use crate::state::events::Events;
use crate::state::scripts::Scripts;
use crate::state::term::Term;
use crate::store::{Store, StoreResult};
use crate::wiring::{Dashboard, Instance, Leader, Role};

/// Two, so that a long scan of keys does not delay probes and proxies.
const WORKER_THREADS: usize = 2;
/// Limits each step of stopping.
pub(super) const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// A running term. Dropping it cancels the term.
pub(crate) struct RunningTerm(Option<Runtime>);

impl Drop for RunningTerm {
    fn drop(&mut self) {
        self.0.take().expect("it is dropped once").shutdown_background();
    }
}

impl RunningTerm {
    /// Reads the store, starts the leader's work and has requests brought to it.
    pub(crate) async fn begin(
        instance: Arc<Instance>,
        store: Arc<dyn Store>,
        term: Term,
    ) -> Result<Self, Error> {
        let runtime = Builder::new_multi_thread().worker_threads(WORKER_THREADS).enable_all().build()?;
        let (runtime, running) = (runtime.handle().clone(), Self(Some(runtime)));
        let (shared, is_elected) = (instance.clone(), term.is_elected());
        let opening = runtime.spawn(async move {
            let keys = IdempotencyKeys::open(store.clone()).await?;
            StoreResult::Ok((open(&shared, store, term).await?, keys))
        });
        let (dashboard, keys) = opening.await.expect("opening neither panics nor is cancelled")?;
        let subject = Subject::Dashboard { address: instance.member.address.clone() };
        if is_elected {
            dashboard.events.record(Kind::Elected, subject, "took the lead");
        } else if !dashboard.cluster.state().topology.groups.is_empty() {
            let text = format!("has started, as version {}", instance.member.version);
            dashboard.events.record(Kind::DashboardStarted, subject, text);
        }
        runtime.spawn(lead(dashboard.clone()));
        instance.terms_begun.fetch_add(1, Ordering::Relaxed);
        instance.leaders_seen.fetch_add(1, Ordering::Relaxed);
        let router = http::leader_router(dashboard.clone(), keys);
        instance.role.send_replace(Role::Leading(Leader { dashboard, router, runtime }));
        Ok(running)
    }
}

/// Stores what would otherwise be lost by stopping.
pub(crate) async fn save_events(instance: &Instance) {
    let leader = instance.role.borrow().leader().cloned();
    if let Some(Leader { dashboard, .. }) = leader {
        let _ = tokio::time::timeout(STOP_TIMEOUT, dashboard.events.save()).await;
    }
}

/// Reads the store, and starts a monitor for each server.
async fn open(instance: &Instance, store: Arc<dyn Store>, term: Term) -> StoreResult<Arc<Dashboard>> {
    let config = LiveConfig(instance.configs.clone());
    let cluster = Arc::new(Cluster::open(store.clone(), term).await?);
    let state = cluster.state();
    cluster.freshness.begin_checking();
    let scripts = Scripts::open(store.clone(), state.topology.script_generation).await?;
    let events = Arc::new(Events::open(store.clone(), instance.live_events.clone()).await?);
    let credentials =
        CredentialManager::open(instance.authenticator.clone(), store, cluster.clone(), events.clone())
            .await?;
    let dialer = instance.tls.backend.clone();
    let servers = Arc::new(Servers::new(cluster.clone(), events.clone(), config, scripts, dialer));
    monitor_only(&servers, state.topology.servers());
    let proxies = Arc::new(Proxies::new(servers.clone(), events.clone()));
    Ok(Arc::new(Dashboard {
        members: instance.members.subscribe(),
        jobs: Arc::new(Jobs::new(proxies.clone())),
        backups: Backups::new(proxies.clone()),
        admin: Admin::new(proxies.clone()),
        clients: Clients::new(proxies.clone()),
        insight: Insight::new(proxies.clone()),
        problems: Problems::new(proxies.clone(), instance.compaction_refusal.subscribe()),
        cluster,
        events,
        servers,
        proxies,
        credentials,
    }))
}

/// The leader's background work, which runs until its term is cancelled.
async fn lead(dashboard: Arc<Dashboard>) {
    tokio::select! {
        () = dashboard.events.keep_saving() => {}
        () = record_followers(&dashboard.events, dashboard.members.clone()) => {}
        () = async { dashboard.servers.check_store().await; std::future::pending().await } => {}
        () = dashboard.problems.keep_announcing() => {}
        () = admin::departure::finish_interrupted(&dashboard.servers) => {}
        () = failover::run(dashboard.proxies.clone()) => {}
        () = sentinel_proxy::run(&dashboard.proxies, dashboard.members.clone()) => {}
        () = insight::run(&dashboard.insight) => {}
        () = jobs::run(&dashboard.jobs) => {}
        () = dashboard.backups.run() => {}
        () = dashboard.proxies.sweep() => {}
        () = pause::expire(&dashboard.cluster) => {}
    }
}

/// Records each dashboard that comes or goes. It never returns.
async fn record_followers(events: &Events, mut members: watch::Receiver<Vec<Member>>) {
    let mut known = members.borrow_and_update().clone();
    while members.changed().await.is_ok() {
        let current = members.borrow_and_update().clone();
        let subject = |member: &Member| Subject::Dashboard { address: member.address.clone() };
        for gone in known.iter().filter(|member| !current.contains(member)) {
            events.record(Kind::DashboardGone, subject(gone), "has stopped, or cannot reach the store");
        }
        for new in current.iter().filter(|member| !known.contains(member)) {
            events.record(
                Kind::DashboardStarted,
                subject(new),
                format!("has started, as version {}", new.version),
            );
        }
        known = current;
    }
    std::future::pending().await
}
