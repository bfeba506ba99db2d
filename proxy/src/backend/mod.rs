//! One thread's connections to the data servers.
//!
//! A [`Connection`] is pipelined, and keeps the queue of those who await its replies. Most requests share one with
//! every other client of the same database and protocol. Commands that would stall it or leave state on it borrow one
//! from the pool, and clients that are sent messages have their own.

mod busy;
mod changes;
mod connection;
mod driver;
mod durability;
mod echo;
mod handshake;
mod pool;
mod pump;
mod queue;
mod reader;
mod registry;
mod set;
mod state;
mod stopwatch;
mod target;
mod watchdog;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use slotway_coordination::proxy::{Action, Routes};

pub use self::connection::{Connection, Mode, Observer, Spec};
pub use self::durability::replication_marker;
pub use self::pool::Borrowed;
use self::pool::Pool;
use self::registry::{Registry, alive};
pub use self::set::ConnectionSet;
pub use self::target::{Recipient, ReplyTarget, Ticket};
use crate::base::version::Version;
use crate::process::Thread;
use crate::routing::Gate;

pub struct Backends {
    registry: Rc<Registry>,
    pool: Rc<Pool>,
    shared: RefCell<HashMap<Spec, Rc<ConnectionSet>>>,
    /// The sets whose observers hear of changes too.
    observed: RefCell<Vec<Weak<ConnectionSet>>>,
    /// The groups that have restored a DUMP payload of each format.
    pub known_formats: RefCell<HashSet<(u16, [u8; 3])>>,
}

impl Backends {
    pub fn new(thread: Rc<Thread>, gate: Rc<Gate>) -> Self {
        let (pool, shared, observed, known_formats) = Default::default();
        Self { registry: Rc::new(Registry::new(thread, gate)), pool, shared, observed, known_formats }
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
    pub fn borrow(&self, spec: Spec, group: u16) -> Borrowed {
        self.pool.lend(&self.registry, spec, group)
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

    /// Frees the spare capacity of connections that have been idle, or of `all`.
    pub fn shrink(&self, all: bool) {
        self.registry.all().iter().for_each(|connection| connection.shrink(all));
    }

    /// Must be called once a second.
    pub fn sweep(&self) {
        self.pool.close_idle(self.registry.context.thread.now_seconds());
        self.observed.borrow_mut().retain(|set| set.strong_count() > 0);
        self.shrink(false);
    }
}
