//! Starts the worker threads.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use slotway_coordination::proxy::Acknowledgements;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::watch;

use crate::control::Follower;
use crate::dashboard::Dashboard;
use crate::process::{Mailboxes, Process, batching};
use crate::worker::{Shared, Worker};

/// How many tasks a worker runs before it looks for more I/O. High, so that every ready client is read
/// before the backends are written to.
const TASKS_PER_POLL: u32 = 4096;

/// A running proxy, as its main thread sees it.
pub struct Proxy {
    pub shared: Shared,
    pub follower: Follower,
}

impl Proxy {
    pub fn start(process: Process, release_free_pages: fn()) -> io::Result<Arc<Self>> {
        let config = process.config();
        let threads =
            config.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let ((workers, jobs), (clients, client_jobs)) = (Mailboxes::new(threads), Mailboxes::new(threads));
        let shared = Shared {
            dashboard: Arc::new(Dashboard::new(&config, &process.tls)),
            process: Arc::new(process),
            refusals: Arc::default(),
            clients,
            acknowledgements: watch::Sender::new(Acknowledgements::new(threads)),
            release_free_pages,
        };
        for (index, (jobs, client_jobs)) in jobs.into_iter().zip(client_jobs).enumerate() {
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
                        runtime.block_on(Worker::run(shared, index, jobs, client_jobs));
                    }
                    Err(error) => drop(report.send(error)),
                }
            })?;
            if let Ok(error) = started.recv() {
                return Err(error);
            }
        }
        Ok(Arc::new(Self { shared, follower: Follower::new(workers) }))
    }
}
