//! Leading. Everything that the leader does runs on a runtime that belongs to one term, so that losing the
//! lead cancels all of it, spawned tasks and requests included, just as a crash would.

mod term;

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

pub(crate) use term::Term;

use crate::store::Store;
use crate::{Dashboard, Error, Instance, http};

/// Two, so that a long scan of keys does not delay probes and proxies.
const WORKER_THREADS: usize = 2;
/// Limits the last words of a dashboard that is stopping.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// The way into a running term from outside it.
#[derive(Clone)]
pub(crate) struct Leader {
    pub dashboard: Arc<Dashboard>,
    pub router: axum::Router,
    pub runtime: Handle,
}

impl Leader {
    /// Stores what would otherwise be lost by stopping.
    pub(crate) async fn take_leave(&self) {
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, self.dashboard.events.save()).await;
    }
}

/// A running term. Dropping it cancels the term.
pub(crate) struct Tenure {
    pub leader: Leader,
    _runtime: TermRuntime,
}

struct TermRuntime(Option<Runtime>);

impl Drop for TermRuntime {
    fn drop(&mut self) {
        self.0.take().expect("it is dropped once").shutdown_background();
    }
}

impl Tenure {
    /// Reads the store and starts the leader's work.
    pub(crate) async fn begin(
        instance: Arc<Instance>,
        store: Arc<dyn Store>,
        term: Term,
    ) -> Result<Self, Error> {
        let runtime = Builder::new_multi_thread().worker_threads(WORKER_THREADS).enable_all().build()?;
        let (handle, runtime) = (runtime.handle().clone(), TermRuntime(Some(runtime)));
        let opening = handle.spawn(async move { Dashboard::open(&instance, store, term).await });
        let dashboard = opening.await.expect("opening neither panics nor is cancelled")?;
        handle.spawn(crate::lead(dashboard.clone()));
        let leader = Leader { router: http::leader_router(dashboard.clone()), dashboard, runtime: handle };
        Ok(Self { leader, _runtime: runtime })
    }
}
