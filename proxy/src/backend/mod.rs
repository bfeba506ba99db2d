//! One thread's connections to the data servers.
//!
//! A [`Connection`] is pipelined, and keeps the queue of those who await its replies. Most requests share one with
//! every other client of the same database and protocol. Commands that would stall it or leave state on it borrow one
//! from the pool, and what servers send unasked comes on connections with an [`Observer`].

mod busy;
mod changes;
mod connection;
mod driver;
mod durability;
mod echo;
mod handshake;
mod keepalive;
mod lost_sockets;
mod pool;
mod pump;
mod queue;
mod reader;
mod registry;
mod set;
mod shared_wait;
mod state;
mod stopwatch;
mod target;
mod watchdog;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use hashbrown::{HashMap, HashSet};
use slotway_coordination::proxy::{Action, Routes};

pub use self::connection::{Connection, Mode, Observer, Spec};
pub use self::durability::replication_marker;
use self::pool::Pool;
pub use self::pool::{Borrowed, NotLent, Purpose};
use self::registry::{Registry, alive};
pub use self::set::ConnectionSet;
use self::shared_wait::SharedWait;
pub use self::target::{Recipient, ReplyTarget, Ticket};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, checked};
use crate::base::version::Version;
use crate::process::Thread;
use crate::routing::Gate;

pub struct Backends {
    registry: Rc<Registry>,
    /// Both by group.
    pools: RefCell<HashMap<u16, Rc<Pool>>>,
    shared_waits: RefCell<HashMap<u16, Rc<SharedWait>>>,
    shared: RefCell<HashMap<Spec, Rc<ConnectionSet>>>,
    /// The sets whose observers hear of changes too.
    observed: RefCell<Vec<Weak<ConnectionSet>>>,
    /// The groups that have restored a DUMP payload of each format.
    pub known_formats: RefCell<HashSet<(u16, [u8; 3])>>,
}

impl Backends {
    pub fn new(thread: Rc<Thread>, gate: Rc<Gate>) -> Self {
        let (pools, shared_waits, shared, observed, known_formats) = Default::default();
        Self {
            registry: Rc::new(Registry::new(thread, gate)),
            pools,
            shared_waits,
            shared,
            observed,
            known_formats,
        }
    }

    /// The connections that all of this thread's clients with `spec` share.
    pub fn shared(&self, spec: Spec) -> Rc<ConnectionSet> {
        let new = || Rc::new(ConnectionSet::new(self.registry.clone(), spec, None, false));
        self.shared.borrow_mut().entry(spec).or_insert_with(new).clone()
    }

    /// Connections of its own for `observer`: to groups as they are used, or `everywhere`, later groups included.
    pub fn observed(&self, spec: Spec, observer: Rc<dyn Observer>, everywhere: bool) -> Rc<ConnectionSet> {
        let set = Rc::new(ConnectionSet::new(self.registry.clone(), spec, Some(observer), everywhere));
        self.observed.borrow_mut().push(Rc::downgrade(&set));
        set
    }

    /// A connection that no other client uses.
    pub async fn borrow(&self, spec: Spec, group: u16, purpose: Purpose) -> Result<Borrowed, NotLent> {
        let new = || Rc::new(Pool::new(self.registry.clone(), group));
        let pool = self.pools.borrow_mut().entry(group).or_insert_with(new).clone();
        Box::pin(pool.lend(spec, purpose)).await
    }

    /// For a WAIT that could not borrow a connection.
    pub fn shared_wait(&self, group: u16) -> Rc<SharedWait> {
        let new = || Rc::new(SharedWait::new(self.registry.start(Spec::INITIAL, group, None, None)));
        self.shared_waits.borrow_mut().entry(group).or_insert_with(new).clone()
    }

    /// The version of a group's primary, if it has been dialled.
    pub fn version(&self, group: u16) -> Option<Version> {
        self.registry.context.versions.borrow().get(&group).copied()
    }

    /// Turns to the servers of `new`, and begins the `actions` that the gate has asked for because of it.
    pub fn follow(&self, old: &Arc<Routes>, new: &Routes, actions: Vec<Action>) {
        if old.topology.layout_version != new.topology.layout_version {
            self.known_formats.take();
        }
        self.registry.follow(old, new);
        let keys_moved = !new.losses_since(old).is_empty();
        alive(&self.observed).iter().for_each(|set| set.follow(keys_moved));
        changes::carry_out(&self.registry, old, new, actions);
    }

    /// For each of the `groups` on which a request may still run, a future that is ready once none of those can.
    pub fn drain(self: &Rc<Self>, groups: &HashSet<u16>) -> HashMap<u16, LocalBoxFuture<'static, ()>> {
        let lost = groups.iter().filter(|&&group| self.registry.context.lost_sockets.has_any(group));
        let mut drains: HashMap<u16, Vec<_>> = lost.map(|&group| (group, Vec::new())).collect();
        for connection in self.registry.all() {
            let may_use_keys =
                !connection.is_idle() && !connection.is_blocking() && !connection.carries_pushes;
            if may_use_keys && groups.contains(&connection.group) {
                drains.entry(connection.group).or_default().push(changes::drain(connection));
            }
        }
        let wait = |(group, drains): (u16, Vec<_>)| {
            let backends = self.clone();
            let wait = async move {
                join_all(drains).await;
                // A server that cannot be told cannot run the lock's own requests either.
                let _ = backends.close_lost_sockets(group).await;
            };
            (group, wait.boxed_local())
        };
        drains.into_iter().map(wait).collect()
    }

    /// Makes sure that no write whose outcome is unknown runs on a group from now on.
    pub async fn close_lost_sockets(&self, group: u16) -> Result<(), Fault> {
        let lost = &self.registry.context.lost_sockets;
        let kills = lost.kills(group);
        let kill = |kill: &Vec<u8>| self.shared(Spec::CONTROL).to(group).call(kill, Effect::Read);
        for outcome in join_all(kills.iter().map(kill)).await {
            if let Some(fault) = outcome.and_then(checked).err().filter(Fault::may_pass) {
                return Err(fault);
            }
        }
        lost.forget(group, &kills);
        Ok(())
    }

    /// Fails the requests that wait for a socket. They were admitted before this proxy was fenced, and the slots that
    /// they need may be locked by the time that it is let back in.
    pub fn abort_unsent(&self) {
        self.registry.all().iter().filter(|it| !it.is_open() && !it.is_idle()).for_each(|it| it.abort());
    }

    /// Frees the spare capacity of connections that have been idle, or of `all`.
    pub fn shrink(&self, all: bool) {
        self.registry.all().iter().for_each(|connection| connection.shrink(all));
    }

    /// Must be called once a second.
    pub fn sweep(&self) {
        self.pools.borrow_mut().retain(|_, pool| pool.sweep());
        self.shared_waits.borrow_mut().retain(|_, shared| Rc::strong_count(shared) > 1);
        self.observed.borrow_mut().retain(|set| set.strong_count() > 0);
        self.shrink(false);
    }
}
