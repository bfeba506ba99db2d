//! What every part of a proxy may know of its process and its thread. Nothing here leads to a client or a server.

pub mod batching;
pub mod budgets;

mod health;
mod mailboxes;
mod thread;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use slotway_link::{Address, Credentials, Tls};
use slotway_topology::access::{Role, user_name};
use slotway_topology::policy::Policy;
use tokio::sync::{Notify, watch};

pub use self::health::{FreshReplica, FreshReplicas, Health};
pub use self::mailboxes::{Job, Mailboxes};
pub use self::thread::Thread;
use crate::base::config::Config;
use crate::metrics::Metrics;
use crate::scripting::{KnownScripts, Runners};

/// Who this process is. It has no `Debug`, so that the secret cannot reach a log.
pub struct Identity {
    /// Random for each process.
    pub id: String,
    /// The password of this proxy's users on the data servers.
    pub secret: String,
    pub zone: Option<String>,
    /// The addresses that others should use.
    pub address: Address,
    pub cluster_address: Option<Address>,
    pub admin_address: Option<Address>,
}

impl Identity {
    /// Whether the server at `address` is in this proxy's zone, if both zones are known.
    pub fn is_near(&self, policy: &Policy, address: &str) -> Option<bool> {
        Some(self.zone.as_deref()? == policy.zone(address)?)
    }

    /// How the proxy logs in to ask a server about itself.
    pub fn probe_credentials(&self) -> Credentials {
        Credentials { user: Some(user_name(&self.id, Role::Data)), password: self.secret.clone() }
    }
}

pub struct Process {
    /// The newest settings. Threads take their own copy when told that they changed.
    pub settings: ArcSwap<Config>,
    pub tls: Tls,
    pub identity: Identity,
    pub started: Instant,
    pub metrics: Metrics,
    pub health: Health,
    pub budgets: budgets::Budgets,
    pub scripts: KnownScripts,
    pub script_runners: Runners,
    /// Whether the proxy is stopping, and wants no new clients.
    pub is_leaving: watch::Sender<bool>,
    /// Notified when the buffers have come near their limit.
    pub memory_is_short: Notify,
    serial: AtomicU64,
}

impl Process {
    pub fn new(config: Config, tls: Tls, identity: Identity) -> Self {
        Self {
            settings: ArcSwap::from_pointee(config),
            tls,
            identity,
            started: Instant::now(),
            metrics: Metrics::new(),
            health: Health::default(),
            budgets: Default::default(),
            scripts: KnownScripts::default(),
            script_runners: Runners::default(),
            is_leaving: watch::Sender::new(false),
            memory_is_short: Notify::new(),
            // Client ids come from here. Each process starts at a random point, too far from any other's for them to
            // meet, and within what JavaScript counts exactly.
            serial: AtomicU64::new(fastrand::u64(1 << 36..1 << 52)),
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.settings.load_full()
    }

    /// A number that this process has not used before.
    pub fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }
}

pub fn now_unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}
