//! What operators ask of the dashboard.

pub(crate) mod addresses;
pub(crate) mod check;
pub(crate) mod colocation;
pub(crate) mod copies;
pub(crate) mod departure;
pub(crate) mod fix;
pub(crate) mod groups;
pub(crate) mod lookup;
pub(crate) mod maintenance;
pub(crate) mod policy;
pub(crate) mod recovery;
pub(crate) mod replicas;
pub(crate) mod roles;
pub(crate) mod status;

mod candidates;
mod waiting;

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::config::LiveConfig;
use crate::drivers::proxies::Proxies;
use crate::drivers::servers::Servers;
use crate::state::cluster::Cluster;
use crate::state::events::Events;

/// What an operator's change needs: it is stored, and then awaited at the servers and the proxies.
pub(crate) struct Admin {
    pub(super) cluster: Arc<Cluster>,
    pub(super) events: Arc<Events>,
    config: LiveConfig,
    pub(super) servers: Arc<Servers>,
    pub(super) proxies: Arc<Proxies>,
    /// Held by changes that examine the servers before they commit, so that none sees another half done.
    pub(super) turn: Mutex<()>,
}

impl Admin {
    pub(crate) fn new(proxies: Arc<Proxies>) -> Self {
        let (cluster, events, config, servers) = (
            proxies.cluster.clone(),
            proxies.events.clone(),
            proxies.config.clone(),
            proxies.servers.clone(),
        );
        Self { cluster, events, config, servers, proxies, turn: Mutex::default() }
    }
}
