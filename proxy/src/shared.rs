//! What all of a proxy's threads have in common.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use slotway_link::{Address, Credentials, Tls};
use slotway_topology::access::{Role, user_name};
use tokio::sync::{mpsc, oneshot, watch};

use crate::acl::Gate;
use crate::config::Config;
use crate::control::{Dashboard, Follower, Replicas};
use crate::metrics::Metrics;
use crate::routes::Routes;
use crate::worker::Worker;

/// Something for a worker to do on its own thread.
pub type Job = Box<dyn FnOnce(&Rc<Worker>) + Send>;

/// Who this process is. It has no `Debug`, so that the secret cannot reach a log.
pub struct Identity {
    /// Random for each process.
    pub id: String,
    /// The password of this proxy's users on the data servers.
    pub secret: String,
    /// The addresses that others should use.
    pub address: Address,
    pub cluster_address: Option<Address>,
    pub admin_address: Option<Address>,
}

impl Identity {
    /// How the proxy logs in to ask a server about itself.
    pub fn probe_credentials(&self) -> Credentials {
        Credentials { user: Some(user_name(&self.id, Role::Data)), password: self.secret.clone() }
    }
}

pub struct Shared {
    /// The newest settings. Workers take their own copy when told that they changed.
    pub settings: ArcSwap<Config>,
    pub tls: Tls,
    pub identity: Identity,
    pub started: Instant,
    /// The newest topology. Workers take their own reference when told that it changed.
    pub routes: ArcSwap<Routes>,
    pub gate: Gate,
    /// Whether the proxy is stopping, and wants no new clients.
    pub is_leaving: watch::Sender<bool>,
    pub metrics: Metrics,
    pub dashboard: Dashboard,
    pub follower: Follower,
    pub replicas: Replicas,
    pub mailboxes: Vec<mpsc::Sender<Job>>,
    pub release_free_pages: fn(),
    pub serial: AtomicU64,
}

impl Shared {
    pub fn config(&self) -> Arc<Config> {
        self.settings.load_full()
    }

    /// Runs `question` on every worker's thread and gathers the answers.
    pub async fn ask_all<T: Send + 'static>(
        &self,
        question: impl Fn(&Rc<Worker>) -> T + Send + Sync + 'static,
    ) -> Vec<T> {
        let question = Arc::new(question);
        let mut pending = Vec::new();
        for mailbox in &self.mailboxes {
            let (question, (sender, receiver)) = (question.clone(), oneshot::channel());
            let job: Job = Box::new(move |worker| drop(sender.send(question(worker))));
            if mailbox.send(job).await.is_ok() {
                pending.push(receiver);
            }
        }
        let mut answers = Vec::new();
        for receiver in pending {
            answers.extend(receiver.await);
        }
        answers
    }

    /// A number that this process has not used before.
    pub fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }
}
