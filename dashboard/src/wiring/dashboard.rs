//! The parts of one term, put together. Only the HTTP handlers and the start of a term see all of them.

use std::sync::Arc;

use slotway_topology::api::Member;
use tokio::sync::watch;

use crate::drivers::backups::Backups;
use crate::drivers::jobs::Jobs;
use crate::drivers::proxies::Proxies;
use crate::drivers::servers::Servers;
use crate::operations::admin::Admin;
use crate::operations::auth::manager::CredentialManager;
use crate::operations::clients::Clients;
use crate::operations::insight::Insight;
use crate::operations::problems::Problems;
use crate::state::cluster::Cluster;
use crate::state::events::Events;

/// Each term reads its own from the store.
pub(crate) struct Dashboard {
    /// Every dashboard on the store, the leader first.
    pub members: watch::Receiver<Vec<Member>>,
    pub cluster: Arc<Cluster>,
    pub events: Arc<Events>,
    pub servers: Arc<Servers>,
    pub proxies: Arc<Proxies>,
    pub jobs: Arc<Jobs>,
    pub backups: Backups,
    pub admin: Admin,
    pub credentials: CredentialManager,
    pub clients: Clients,
    pub insight: Insight,
    pub problems: Problems,
}
