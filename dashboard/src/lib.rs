//! Slotway's control plane.
//!
//! The dashboard keeps the cluster's state in a store (`store`), changes it in one place (`cluster`), hands
//! it to the proxies (`proxies`) and keeps every data server in line with it (`servers`). Changes are stored
//! first and carried out afterwards by tasks that compare what is with what should be, so a crash at any
//! point leaves work that the next start finishes. Several dashboards can share a store in etcd, and
//! take turns at all this (`leadership`).

mod config;
mod drivers;
mod error;
mod http;
mod lifecycle;
mod operations;
mod sentinel;
mod state;
mod store;
mod util;
mod webhook;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

pub use config::Config;
#[doc(hidden)]
pub use drivers::jobs::read_change_feed;
pub use lifecycle::run;
pub use store::{Copied, EtcdAccess, StoreError, copy_store};

use drivers::failover::{self, Failover};
use drivers::jobs;
use drivers::proxies::{self, Presence, calls, sentinel_proxy};
use drivers::servers::{self, Servers};
use lifecycle::Instance;
use operations::commands::pause;
use operations::{admin, auth, insight, problems};
use state::cluster::Cluster;
use state::events::Events;
use state::freshness;
use state::scripts::Scripts;
use state::term::Term;
use store::{FolderStore, Store};

/// Why the dashboard could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What the leader's tasks and requests share. Each term reads its own from the store.
struct Dashboard {
    /// The settings at the start. Those that can change are read from [`Self::limits`].
    config: Config,
    /// The settings since the latest reload.
    configs: tokio::sync::watch::Receiver<Config>,
    term: Term,
    members: tokio::sync::watch::Receiver<Vec<slotway_topology::api::Member>>,
    events: Events,
    keeper: auth::keyring::Keeper,
    retries: http::Retries,
    cluster: Cluster,
    presence: Presence,
    witnesses: calls::Witnesses,
    problems: problems::Known,
    scripts: Scripts,
    servers: Servers,
    failover: Failover,
    jobs: jobs::Jobs,
    insight: insight::Insight,
    /// Held by changes that examine the servers before they commit, so that none sees another half done.
    admin_turn: tokio::sync::Mutex<()>,
}

impl Dashboard {
    fn limits(&self) -> config::Limits {
        self.configs.borrow().limits()
    }

    async fn open(instance: &Instance, store: Arc<dyn Store>, term: Term) -> Result<Arc<Self>, StoreError> {
        let config = instance.config.clone();
        let cluster = Cluster::open(store.clone()).await?;
        let state = cluster.state();
        cluster.freshness.begin_checking();
        let dashboard = Arc::new(Self {
            scripts: Scripts::open(store.clone(), state.topology.script_generation).await?,
            events: Events::open(store.clone(), instance.live_events.clone()).await?,
            keeper: auth::keyring::Keeper::open(instance.guard.clone(), store.clone()).await?,
            retries: http::Retries::open(store.clone()).await?,
            servers: Servers::new(
                instance.tls.backend.clone(),
                config.credentials(),
                cluster.subscribe(),
                term.clone(),
            ),
            members: instance.members.subscribe(),
            presence: Presence::default(),
            witnesses: calls::Witnesses::default(),
            problems: problems::Known::default(),
            failover: Failover::default(),
            jobs: jobs::Jobs::default(),
            insight: insight::Insight::default(),
            admin_turn: tokio::sync::Mutex::default(),
            configs: instance.configs.clone(),
            config,
            term,
            cluster,
        });
        servers::monitor_only(&dashboard, state.topology.servers());
        Ok(dashboard)
    }
}

/// The leader's standing work, which runs until its term is cancelled.
async fn lead(dashboard: Arc<Dashboard>) {
    tokio::select! {
        () = dashboard.events.keep_saving() => {}
        () = freshness::check(&dashboard) => {}
        () = problems::keep_announcing(&dashboard) => {}
        () = admin::departure::finish_interrupted(&dashboard) => {}
        () = failover::run(&dashboard) => {}
        () = sentinel_proxy::run(&dashboard) => {}
        () = insight::run(&dashboard) => {}
        () = jobs::run(&dashboard) => {}
        () = proxies::sweep(&dashboard) => {}
        () = pause::expire(&dashboard) => {}
    }
}

/// Gives servers new addresses in the store of a dashboard that is not running. `moves` maps old to new;
/// an old address that no group lists is passed over.
pub async fn readdress(folder: &Path, moves: &HashMap<String, String>) -> Result<(), Error> {
    let cluster = Cluster::open(Arc::new(FolderStore::open(folder)?)).await?;
    let moved = cluster.commit(|state| {
        state.readdress(|address| moves.get(address).unwrap_or(address).clone());
        Ok(())
    });
    moved.await.map(drop).map_err(|error| Error::Config(error.to_string()))
}
