//! One thread: its parts, put together, and the task that serves each of its clients.

mod arrival;
mod client_task;
mod snapshot;
mod socket;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::proxy::{Acknowledgements, Routes};
use tokio::sync::{mpsc, watch};

pub use self::arrival::{Arrival, assign};
pub use self::snapshot::{HandedOverClient, SessionSnapshot};
use crate::backend::Backends;
use crate::client::{Accounts, Client, Clients, Refusals};
use crate::dashboard::Dashboard;
use crate::process::{Job, Mailboxes, Process, Thread};
use crate::routing::Gate;
use crate::session::{Caches, Groups, Session};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Where clients go when the proxy stops, if another has taken over.
type Successor = RefCell<Option<mpsc::Sender<HandedOverClient>>>;

/// What every worker is started with.
#[derive(Clone)]
pub struct Shared {
    pub process: Arc<Process>,
    pub dashboard: Arc<Dashboard>,
    pub refusals: Arc<Refusals>,
    pub clients: Mailboxes<Clients>,
    pub acknowledgements: watch::Sender<Acknowledgements>,
    /// Has the allocator give back what a burst took.
    pub release_free_pages: fn(),
}

/// Everything here is reached from one thread only, so nothing is locked. No borrow is held across an await.
pub struct Worker {
    pub clients: Rc<Clients>,
    pub gate: Rc<Gate>,
    thread: Rc<Thread>,
    backends: Rc<Backends>,
    caches: Rc<Caches>,
    dashboard: Arc<Dashboard>,
    successor: Rc<Successor>,
}

impl Worker {
    /// Serves until the process ends. Must run on a local runtime.
    pub async fn run(
        shared: Shared,
        index: usize,
        jobs: mpsc::Receiver<Job<Self>>,
        client_jobs: mpsc::Receiver<Job<Clients>>,
    ) {
        let Shared { process, dashboard, refusals, clients, acknowledgements, release_free_pages } = shared;
        let thread = Rc::new(Thread::new(process, index));
        let gate = Rc::new(Gate::new(thread.clone()));
        let worker = Rc::new(Self {
            clients: Rc::new(Clients::new(thread.clone(), clients, refusals)),
            backends: Rc::new(Backends::new(thread.clone(), gate.clone())),
            caches: Rc::default(),
            successor: Rc::default(),
            thread,
            gate: gate.clone(),
            dashboard,
        });
        let clients = worker.clients.clone();
        tokio::task::spawn_local(run_jobs(clients.clone(), client_jobs));
        tokio::task::spawn_local(async move { clients.delayed_flush.run().await });
        tokio::task::spawn_local(worker.clone().sweep(release_free_pages));
        tokio::task::spawn_local(async move {
            loop {
                let progress = gate.next_progress().await;
                acknowledgements.send_if_modified(|all| all.update(index, progress));
            }
        });
        run_jobs(worker, jobs).await;
    }

    fn new_session(&self, client: Rc<Client>) -> Session {
        let groups = Groups::new(client, self.gate.clone(), self.backends.clone());
        Session::new(groups, self.caches.clone(), self.dashboard.clone())
    }

    /// Switches to the newest settings.
    pub fn follow_config(&self) {
        self.thread.follow_config();
        self.clients.all().iter().for_each(|client| client.follow_config());
    }

    /// Switches to a new topology and its users. The gate then says how far that may be acknowledged.
    pub fn follow_topology(&self, new: Arc<Routes>, accounts: &Accounts) {
        let old = self.gate.snapshot();
        let actions = self.gate.follow(new.clone());
        if new.forgets_scripts(&old) {
            self.caches.scripts.clear();
        }
        if old.topology.layout_version != new.topology.layout_version {
            self.caches.catalog.clear();
        }
        for was in old.topology.groups.iter().filter(|was| new.has_failed_over(was)) {
            self.clients.all().iter().for_each(|client| client.writes.doubt(was.id));
        }
        self.clients.follow_accounts(accounts, old.topology.epoch == 0);
        self.backends.follow(&old, &new, actions);
    }

    /// Has each client depart at its next quiet moment, to `successor` if it can.
    pub fn leave(&self, successor: Option<mpsc::Sender<HandedOverClient>>) {
        self.successor.replace(successor);
        self.clients.leave();
    }

    /// Frees the capacity that buffers keep for their next burst.
    pub fn release_spare_memory(&self) {
        self.backends.shrink(true);
        self.clients.all().iter().for_each(|client| client.shrink());
    }

    async fn sweep(self: Rc<Self>, release_free_pages: fn()) {
        let mut interval =
            tokio::time::interval_at(tokio::time::Instant::now() + SWEEP_INTERVAL, SWEEP_INTERVAL);
        loop {
            interval.tick().await;
            self.thread.count_second();
            self.clients.shrink_rested();
            self.backends.sweep();
            self.clients.enforce_total_limit();
            release_free_pages();
        }
    }
}

async fn run_jobs<T>(own: Rc<T>, mut jobs: mpsc::Receiver<Job<T>>) {
    while let Some(job) = jobs.recv().await {
        job(&own);
    }
}
