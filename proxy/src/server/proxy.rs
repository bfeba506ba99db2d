//! Starts the worker threads.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::locks::Table;
use slotway_coordination::proxy::Acknowledgements;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::watch;

use crate::control::Follower;
use crate::dashboard::Dashboard;
use crate::locks::Locks;
use crate::process::{Mailboxes, Process, batching};
use crate::worker::{Inboxes, Shared, Worker};

/// How many tasks a worker runs before it looks for more I/O. High, so that every ready client is read
/// before the backends are written to.
const TASKS_PER_POLL: u32 = 4096;
const LOOK_INTERVAL: Duration = Duration::from_millis(2);
/// How long a proxy whose clients have gone waits for what they have left unfinished.
const LAST_TRANSACTIONS_WAIT: Duration = Duration::from_secs(1);

/// A new proxy that takes longer to join is waiting for a group that is down, which is no reason not to be ready.
const JOINING_WAIT: Duration = Duration::from_secs(5);

/// A running proxy, as its main thread sees it.
pub struct Proxy {
    pub shared: Shared,
    pub follower: Follower,
}

impl Proxy {
    /// Waits until it can route, and the other proxies know that it may have clients.
    pub async fn until_joined(&self) {
        self.follower.first_topology().await;
        self.shared.peers.extra_subscribers.until_current().await;
        while self.shared.locks.read(Table::is_joining) {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    /// Whether it has yet to learn which slots are locked, and can be expected to do so soon.
    pub fn is_joining(&self) -> bool {
        // The workers have the first topology a moment before its time is noted.
        self.follower.first_topology_at().is_none_or(|at| at.elapsed() < JOINING_WAIT)
            && self.shared.locks.read(|table| table.is_joining() || table.has_doubt())
    }

    /// Waits for its transactions across groups to end, and returns whether they have.
    pub async fn finish_transactions(&self) -> bool {
        let finished = async {
            while self.shared.locks.read(Table::has_own_locks) {
                tokio::time::sleep(LOOK_INTERVAL).await;
            }
        };
        tokio::time::timeout(LAST_TRANSACTIONS_WAIT, finished).await.is_ok()
    }

    pub fn start(process: Process, release_free_pages: fn()) -> io::Result<Arc<Self>> {
        let config = process.config();
        let threads =
            config.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let ((workers, jobs), (clients, client_jobs)) = (Mailboxes::new(threads), Mailboxes::new(threads));
        let (listeners, listener_jobs) = Mailboxes::new(threads);
        let locks = Arc::new(Locks::new(&process.identity.id, threads));
        let shared = Shared {
            locks: locks.clone(),
            dashboard: Arc::new(Dashboard::new(&config, &process.tls)),
            process: Arc::new(process),
            refusals: Arc::default(),
            queues: Arc::default(),
            clients,
            listeners,
            peers: Arc::default(),
            acknowledgements: watch::Sender::new(Acknowledgements::new(threads)),
            release_free_pages,
        };
        for (index, ((worker, clients), listeners)) in
            jobs.into_iter().zip(client_jobs).zip(listener_jobs).enumerate()
        {
            let inboxes = Inboxes { worker, clients, listeners };
            let (shared, (report, started)) = (shared.clone(), std::sync::mpsc::channel());
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                let mut builder = Builder::new_current_thread();
                if shared.process.config().adaptive_batching {
                    builder
                        .on_thread_park(batching::before_waiting)
                        .on_thread_unpark(batching::after_waiting);
                }
                match builder.enable_all().event_interval(TASKS_PER_POLL).build_local(LocalOptions::default())
                {
                    Ok(runtime) => {
                        drop(report);
                        runtime.block_on(Worker::run(shared, index, inboxes));
                    }
                    Err(error) => drop(report.send(error)),
                }
            })?;
            if let Ok(error) = started.recv() {
                return Err(error);
            }
        }
        Ok(Arc::new(Self { shared, follower: Follower::new(workers, locks) }))
    }
}
