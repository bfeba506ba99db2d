//! The parts of one term, put together. Only the HTTP handlers and the start of a term see all of them.

use std::sync::Arc;

use slotway_topology::api::Member;
use tokio::sync::watch;

use crate::config::{Config, Limits, LiveConfig};
use crate::drivers::failover::Failover;
use crate::drivers::jobs;
use crate::drivers::proxies::{Proxies, calls};
use crate::drivers::servers::Servers;
use crate::operations::auth::manager::CredentialManager;
use crate::operations::{insight, problems};
use crate::state::cluster::Cluster;
use crate::state::events::Events;

/// What the leader's tasks and requests share. Each term reads its own from the store.
pub(crate) struct Dashboard {
    /// The settings at the start. Those that can change are read from [`Self::limits`].
    pub config: Config,
    /// The settings since the latest reload.
    pub configs: watch::Receiver<Config>,
    pub live_config: LiveConfig,
    pub members: watch::Receiver<Vec<Member>>,
    pub events: Arc<Events>,
    pub credentials: CredentialManager,

    pub cluster: Arc<Cluster>,
    pub proxies: Arc<Proxies>,
    pub witnesses: calls::Witnesses,
    pub problems: problems::Known,

    pub servers: Arc<Servers>,
    pub failover: Failover,
    pub jobs: jobs::Jobs,
    pub insight: insight::Insight,
    /// Held by changes that examine the servers before they commit, so that none sees another half done.
    pub admin_turn: tokio::sync::Mutex<()>,
}

impl Dashboard {
    pub(crate) fn limits(&self) -> Limits {
        self.live_config.limits()
    }
}
