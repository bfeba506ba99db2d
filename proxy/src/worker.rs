//! One thread's clients and backend connections.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use crate::backend::Backends;
use crate::buffer::Buffer;
use crate::client::{Client, Laggards};
use crate::commands::{Catalog, SeenScripts};
use crate::config::Config;
use crate::leases::Leases;
use crate::memory;
use crate::metrics::{HotKeys, Tally};
use crate::restart::Parcel;
use crate::routes::Routes;
use crate::shared::{Job, Shared};
use crate::spread::{KeyWaits, Splitter};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Everything here is reached from one thread only, so nothing is locked. No borrow is held across an await.
pub struct Worker {
    pub shared: Arc<Shared>,
    /// This worker's position in [`Shared::mailboxes`].
    pub index: usize,
    pub backends: Backends,
    pub laggards: Laggards,
    pub leases: Leases,
    pub catalog: Catalog,
    pub scripts: SeenScripts,
    pub key_waits: KeyWaits,
    pub tally: Tally,
    pub hot_keys: HotKeys,
    pub splitter: RefCell<Splitter>,
    /// Where reads land when their connection has nothing left over.
    pub scratch: RefCell<Buffer>,
    config: RefCell<Rc<Config>>,
    is_leaving: Cell<bool>,
    successor: RefCell<Option<mpsc::Sender<Parcel>>>,
    routes: RefCell<Arc<Routes>>,
    routes_changed: Notify,
    /// How many topologies still wait for earlier work to end.
    draining: Cell<usize>,
    clients: RefCell<HashMap<u64, Rc<Client>>>,
    /// Counts sweeps: a clock in seconds that costs nothing to read.
    sweeps: Cell<u64>,
}

impl Worker {
    /// Serves until the process ends. Must run on a local runtime.
    pub async fn run(shared: Arc<Shared>, index: usize, mut mailbox: mpsc::Receiver<Job>) {
        let worker = Rc::new(Self {
            routes: RefCell::new(shared.routes.load_full()),
            config: RefCell::new(Rc::new(Config::clone(&shared.config()))),
            is_leaving: Cell::new(false),
            successor: RefCell::new(None),
            shared,
            index,
            backends: Backends::default(),
            laggards: Laggards::default(),
            leases: Leases::default(),
            catalog: Catalog::default(),
            scripts: SeenScripts::default(),
            key_waits: KeyWaits::default(),
            tally: Tally::default(),
            hot_keys: HotKeys::default(),
            splitter: RefCell::default(),
            scratch: RefCell::default(),
            routes_changed: Notify::new(),
            draining: Cell::new(0),
            clients: RefCell::default(),
            sweeps: Cell::new(0),
        });
        let flusher = worker.clone();
        tokio::task::spawn_local(async move { flusher.laggards.run().await });
        tokio::task::spawn_local(worker.clone().sweep());
        while let Some(job) = mailbox.recv().await {
            job(&worker);
        }
    }

    #[inline]
    pub fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }

    /// Switches to the newest settings.
    pub fn follow_config(&self) {
        self.config.replace(Rc::new(Config::clone(&self.shared.config())));
        for client in self.clients() {
            client.follow_config();
        }
    }

    /// Has each client depart at its next quiet moment, to `successor` if it can.
    pub fn leave(&self, successor: Option<mpsc::Sender<Parcel>>) {
        self.is_leaving.set(true);
        self.successor.replace(successor);
        self.clients.borrow().values().for_each(|client| client.wake());
    }

    #[inline]
    pub fn is_leaving(&self) -> bool {
        self.is_leaving.get()
    }

    pub fn successor(&self) -> Option<mpsc::Sender<Parcel>> {
        self.successor.borrow().clone()
    }

    /// The routes for a stretch of work that does not await.
    #[inline]
    pub fn routes(&self) -> Ref<'_, Routes> {
        Ref::map(self.routes.borrow(), |routes| &**routes)
    }

    /// The routes for work that awaits.
    pub fn snapshot(&self) -> Arc<Routes> {
        self.routes.borrow().clone()
    }

    /// Waits until this worker follows routes other than `routes`.
    pub async fn routes_changed(&self, routes: &Routes) {
        self.routes_until(|current| !std::ptr::eq(current, routes)).await;
    }

    /// Waits until this worker follows routes for which `holds` is true.
    pub async fn routes_until(&self, holds: impl Fn(&Routes) -> bool) {
        while !holds(&self.routes()) {
            self.routes_changed.notified().await;
        }
    }

    /// Switches to the newest topology. The task ends when that may be acknowledged.
    pub fn follow_topology(self: &Rc<Self>) -> JoinHandle<()> {
        let new = self.shared.routes.load_full();
        let old = self.routes.replace(new.clone());
        if new.forgets_scripts(&old) {
            self.scripts.clear();
        }
        if old.topology.layout_version != new.topology.layout_version {
            self.catalog.clear();
        }
        for was in old.topology.groups.iter().filter(|was| new.has_failed_over(was)) {
            self.clients.borrow().values().for_each(|client| client.writes.doubt(was.id));
        }
        crate::acl::follow(self, &old, &new);
        self.backends.follow(&old, &new);

        // Slots move only once they are drained or this proxy is fenced. In the second case what it has
        // queued for their old owner must not be sent when it is let back in.
        let drained = self.draining.get() == 0;
        self.backends.abort_busy(&if drained { new.surprised_groups(&old) } else { new.losing_groups(&old) });
        let unsettled = new.unsettled_groups(&old);
        let leases = if unsettled.is_empty() {
            Vec::new()
        } else {
            self.leases.using(|slot| new.disturbs(&old, slot))
        };
        let replies = self.backends.drain(&unsettled);
        let listeners = self.backends.listeners_caught_up(&old, &new);
        let (worker, drains) = (self.clone(), usize::from(!unsettled.is_empty()));
        self.draining.update(|draining| draining + drains);
        self.routes_changed.notify_waiters();
        tokio::task::spawn_local(async move {
            replies.await;
            worker.leases.all_ended(leases).await;
            worker.draining.update(|draining| draining - drains);
            listeners.await;
            worker.backends.listeners_reconnected(&old, &new).await;
        })
    }

    pub fn add_client(&self, client: Rc<Client>) {
        self.clients.borrow_mut().insert(client.id, client);
    }

    pub fn remove_client(&self, id: u64) {
        self.clients.borrow_mut().remove(&id);
    }

    pub fn client(&self, id: u64) -> Option<Rc<Client>> {
        self.clients.borrow().get(&id).cloned()
    }

    pub fn clients(&self) -> Vec<Rc<Client>> {
        self.clients.borrow().values().cloned().collect()
    }

    /// Whole seconds since this worker started.
    #[inline]
    pub fn now_seconds(&self) -> u64 {
        self.sweeps.get()
    }

    /// Frees the capacity that buffers keep for their next burst.
    pub fn release_spare_memory(&self) {
        self.backends.shrink(true);
        self.clients.borrow().values().for_each(|client| client.shrink());
    }

    async fn sweep(self: Rc<Self>) {
        let mut interval =
            tokio::time::interval_at(tokio::time::Instant::now() + SWEEP_INTERVAL, SWEEP_INTERVAL);
        loop {
            interval.tick().await;
            self.sweeps.update(|sweeps| sweeps + 1);
            self.hot_keys.advance();
            // Once, when a client has just been idle for a whole interval.
            let rested = |client: &&Rc<Client>| self.now_seconds() - client.active_at.get() == 2;
            self.clients.borrow().values().filter(rested).for_each(|client| client.shrink());
            self.backends.sweep(self.now_seconds());
            memory::enforce_limit(&self);
            (self.shared.release_free_pages)();
        }
    }
}
