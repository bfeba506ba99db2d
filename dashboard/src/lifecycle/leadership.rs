//! Leading. Everything that the leader does runs on a runtime that belongs to one term, so that losing the
//! lead cancels all of it, spawned tasks and requests included, just as a crash would.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use slotway_coordination::events::Kind;
use slotway_link::http::{Client, Url};
use slotway_link::{Address, Tls};
use slotway_topology::api::Subject;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::state::term::Term;

use crate::store::Store;
use crate::{Dashboard, Error, Instance, http};

/// Two, so that a long scan of keys does not delay probes and proxies.
const WORKER_THREADS: usize = 2;
/// Limits the last words of a dashboard that is stopping.
pub(super) const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// As long as the most patient admin command waits. A change of leader ends the wait sooner.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(3600);

/// What this dashboard is doing now.
#[derive(Clone)]
pub(crate) enum Role {
    /// It knows of no leader, for this reason.
    Waiting(String),
    Leading(Leader),
    Following(Arc<Remote>),
}

impl Role {
    pub(crate) fn leader(&self) -> Option<&Leader> {
        match self {
            Self::Leading(leader) if !leader.dashboard.term.has_lapsed() => Some(leader),
            _ => None,
        }
    }

    /// Why this dashboard cannot serve the API, unless it can.
    pub(crate) fn obstacle(&self) -> Option<String> {
        match self {
            Self::Waiting(cause) => Some(cause.clone()),
            Self::Leading(_) => self.leader().is_none().then(|| "its lease has run out".into()),
            Self::Following(remote) if remote.answers.load(Ordering::Relaxed) => None,
            Self::Following(remote) => Some(format!("the leader at {} does not answer", remote.address)),
        }
    }
}

/// Another dashboard, which leads.
pub(crate) struct Remote {
    pub address: Address,
    pub client: Client,
    pub answers: AtomicBool,
}

impl Remote {
    /// Dashboards have TLS all or none, so that what arrived encrypted is never passed on in the clear.
    pub(super) fn new(address: Address, tls: &Tls) -> Self {
        let url = Url { address: address.clone(), is_tls: tls.server.is_some() };
        let client = tls.dashboard_client(vec![url], FORWARD_TIMEOUT);
        Self { address, client, answers: AtomicBool::new(false) }
    }
}

/// The way into a running term from outside it.
#[derive(Clone)]
pub(crate) struct Leader {
    pub dashboard: Arc<Dashboard>,
    pub router: axum::Router,
    pub runtime: Handle,
}

/// A running term. Dropping it cancels the term.
pub(crate) struct Tenure(Option<Runtime>);

impl Drop for Tenure {
    fn drop(&mut self) {
        self.0.take().expect("it is dropped once").shutdown_background();
    }
}

impl Tenure {
    /// Reads the store, starts the leader's work and has requests brought to it.
    pub(crate) async fn begin(
        instance: Arc<Instance>,
        store: Arc<dyn Store>,
        term: Term,
    ) -> Result<Self, Error> {
        let runtime = Builder::new_multi_thread().worker_threads(WORKER_THREADS).enable_all().build()?;
        let (runtime, tenure) = (runtime.handle().clone(), Self(Some(runtime)));
        let (shared, is_elected) = (instance.clone(), term.is_elected());
        let opening = runtime.spawn(async move { Dashboard::open(&shared, store, term).await });
        let dashboard = opening.await.expect("opening neither panics nor is cancelled")?;
        if is_elected {
            let subject = Subject::Dashboard { address: instance.member.address.clone() };
            dashboard.events.record(Kind::Elected, subject, "took the lead");
        }
        runtime.spawn(crate::lead(dashboard.clone()));
        instance.terms_begun.fetch_add(1, Ordering::Relaxed);
        instance.leaders_seen.fetch_add(1, Ordering::Relaxed);
        let router = http::leader_router(dashboard.clone());
        instance.role.send_replace(Role::Leading(Leader { dashboard, router, runtime }));
        Ok(tenure)
    }
}

/// Stores what would otherwise be lost by stopping.
pub(crate) async fn take_leave(instance: &Instance) {
    let leader = instance.role.borrow().leader().cloned();
    if let Some(Leader { dashboard, .. }) = leader {
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, dashboard.events.save()).await;
    }
}
