//! Whether this dashboard leads or follows, and so where its requests go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use slotway_link::http::{Client, Url};
use slotway_link::{Address, Tls};
use tokio::runtime::Handle;

use super::Dashboard;

/// The longest that any admin command waits. A change of leader ends the wait sooner.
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
            Self::Leading(leader) if !leader.dashboard.cluster.term.has_lapsed() => Some(leader),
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
    pub(crate) fn new(address: Address, tls: &Tls) -> Self {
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
