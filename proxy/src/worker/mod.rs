//! One thread: its parts, put together, and the task that serves each of its clients.

mod arrival;
mod client_task;
mod snapshot;
mod socket;

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotway_coordination::proxy::{Acknowledgements, Routes, Slots};
use slotway_topology::settings::SLOW_LOG_THRESHOLD;
use tokio::sync::{mpsc, watch};

pub use self::arrival::{Arrival, assign, refusal, turn_away};
pub use self::snapshot::{Departure, HandedOverClient, SessionSnapshot, Successor};
use crate::backend::Backends;
use crate::client::{Accounts, Client, Clients, Port, Refusals};
use crate::dashboard::Dashboard;
use crate::execute::recovery::Recovery;
use crate::listeners::Listeners;
use crate::listeners::key_waits::{KeyWaits, Queues};
use crate::locks::{Keeper, Locks, carry_letters};
use crate::peers::{Peers, Post};
use crate::process::{Job, Mailboxes, Process, Thread};
use crate::routing::Gate;
use crate::routing::nodes::Share;
use crate::session::{Caches, Groups, Session};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// What a thread is asked to do.
pub struct Inboxes {
    pub worker: mpsc::Receiver<Job<Worker>>,
    pub clients: mpsc::Receiver<Job<Clients>>,
    pub listeners: mpsc::Receiver<Job<Listeners>>,
}

/// What every worker is started with.
#[derive(Clone)]
pub struct Shared {
    pub process: Arc<Process>,
    pub dashboard: Arc<Dashboard>,
    pub refusals: Arc<Refusals>,
    pub queues: Arc<Queues>,
    pub clients: Mailboxes<Clients>,
    pub listeners: Mailboxes<Listeners>,
    pub peers: Arc<Peers>,
    pub locks: Arc<Locks>,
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
    keeper: Rc<Keeper>,
    caches: Rc<Caches>,
    dashboard: Arc<Dashboard>,
    listeners: Rc<Listeners>,
    /// Where clients go when the proxy stops, if another has taken over.
    successor: Rc<RefCell<Option<Successor>>>,
}

impl Worker {
    /// Serves until the process ends. Must run on a local runtime.
    pub async fn run(shared: Shared, index: usize, inboxes: Inboxes) {
        let Shared {
            process,
            dashboard,
            refusals,
            queues,
            clients,
            listeners,
            peers,
            locks,
            acknowledgements,
            release_free_pages,
        } = shared;
        let thread = Rc::new(Thread::new(process, index));
        let gate = Rc::new(Gate::new(thread.clone()));
        let backends = Rc::new(Backends::new(thread.clone(), gate.clone()));
        let key_waits = KeyWaits::new(queues, thread.clone(), gate.clone(), backends.clone());
        let (keeper, interrupted) = Keeper::new(locks.clone(), gate.clone(), backends.clone());
        let worker = Rc::new(Self {
            keeper: Rc::new(keeper),
            clients: Rc::new(Clients::new(thread.clone(), clients, refusals)),
            listeners: Rc::new(Listeners::new(&thread, &gate, &backends, peers.clone(), listeners)),
            backends: backends.clone(),
            caches: Rc::new(Caches::new(key_waits)),
            successor: Rc::default(),
            thread,
            gate: gate.clone(),
            dashboard,
        });
        worker.follow_config();
        let clients = worker.clients.clone();
        tokio::task::spawn_local(run_jobs(clients.clone(), inboxes.clients));
        tokio::task::spawn_local(run_jobs(worker.listeners.clone(), inboxes.listeners));
        let recovery = Recovery::new({
            let (worker, nowhere) = (worker.clone(), SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)));
            move || {
                worker.new_session(Rc::new(Client::new(&worker.clients, 0, nowhere, nowhere, Port::Plain)))
            }
        });
        tokio::task::spawn_local(worker.keeper.clone().run(index));
        tokio::task::spawn_local(recovery.clone().finish_own(interrupted));
        if worker.thread.index == 0 {
            let (post, inbox) = Post::open(worker.thread.clone(), gate.clone(), &backends);
            tokio::task::spawn_local(peers.run(clients.clone(), gate.clone(), post.clone(), inbox.letters));
            tokio::task::spawn_local(carry_letters(locks, post, inbox.notices));
            tokio::task::spawn_local(recovery.check_groups());
        }
        tokio::task::spawn_local(async move {
            tokio::join!(clients.delayed_flush.run(), clients.paced_flush.run())
        });
        let clients = worker.clients.clone();
        tokio::task::spawn_local(async move {
            clients
                .watch_load()
                .await
                .inspect_err(|error| tracing::error!(%error, "cannot watch for overload"))
        });
        tokio::task::spawn_local(worker.clone().sweep(release_free_pages));
        tokio::task::spawn_local(async move {
            loop {
                let progress = gate.next_progress().await;
                acknowledgements.send_if_modified(|all| all.update(index, progress));
            }
        });
        run_jobs(worker, inboxes.worker).await;
    }

    fn new_session(&self, client: Rc<Client>) -> Session {
        let groups = Groups::new(client, self.gate.clone(), self.backends.clone(), self.keeper.clone());
        Session::new(groups, self.caches.clone(), self.listeners.clone(), self.dashboard.clone())
    }

    /// Switches to the newest settings.
    pub fn follow_config(&self) {
        self.thread.follow_config();
        self.listeners.hot_cache.follow_config(self.listeners.mailboxes.all().len());
        self.clients.all().iter().for_each(|client| client.follow_config());
    }

    /// Switches to a new topology and its users. The gate then says how far that may be acknowledged.
    pub fn follow_topology(&self, new: Arc<Routes>, accounts: &Accounts) {
        let old = self.gate.snapshot();
        let actions = self.gate.follow(new.clone());
        self.keeper.follow();
        self.thread.slow_watch.set_threshold(new.setting(SLOW_LOG_THRESHOLD));
        let own_id = &self.thread.process.identity.id;
        let was_member = old.member_since(own_id).filter(|_| new.members.is_some());
        if was_member.is_some() && was_member != new.member_since(own_id) {
            self.backends.abort_unsent();
        }
        // While there were no members, a transaction across groups took no lock.
        if old.members.is_some() != new.members.is_some() || was_member != new.member_since(own_id) {
            self.gate.locks.count_lock(&Slots::All);
        }
        if new.forgets_scripts(&old) {
            self.caches.scripts.clear();
        }
        if new.topology.script_generation != old.topology.script_generation {
            self.thread.process.scripts.clear();
            self.caches.venues.clear();
        }
        if old.topology.layout_version != new.topology.layout_version {
            self.caches.catalog.clear();
        }
        if old.topology.colocation != new.topology.colocation {
            self.caches.venues.forget_guards();
        }
        for was in old.topology.groups.iter().filter(|was| new.has_failed_over(was)) {
            self.clients.all().iter().for_each(|client| client.writes.doubt(was.id));
        }
        if self.clients.follow_accounts(accounts, old.topology.epoch == 0) {
            self.listeners.channels.follow_accounts();
        }
        self.clients.follow_policy(&new.policy);
        self.listeners.set_share(Share::of_node(&self.thread.process, &new));
        self.backends.follow(&old, &new, actions);
    }

    /// Has each client depart at its next quiet moment, to `successor` if it can.
    pub fn leave(&self, successor: Option<Successor>) {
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
            if let Some(seconds @ 1..) = self.gate.snapshot().setting(slotway_topology::settings::TIMEOUT) {
                self.clients.close_idle(seconds as u64);
            }
            self.listeners.channels.sweep();
            self.listeners.hot_cache.sweep();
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
