//! Starts a thread's connections, and knows all that are running.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::{Rc, Weak};

use slotway_coordination::proxy::Routes;

use super::connection::{Connection, Context, Observer, ReplicaTarget, Spec};
use super::driver;
use crate::process::Thread;
use crate::routing::Gate;

pub struct Registry {
    pub(super) context: Context,
    connections: RefCell<Vec<Weak<Connection>>>,
}

/// Keeps a connection running.
pub struct OwnedConnection(Rc<Connection>);

impl Registry {
    pub fn new(thread: Rc<Thread>, gate: Rc<Gate>) -> Self {
        let (echo, lost_sockets, versions, connections) = Default::default();
        Self { context: Context { thread, gate, echo, lost_sockets, versions }, connections }
    }

    pub(super) fn start(
        &self,
        spec: Spec,
        group: u16,
        observer: Option<Rc<dyn Observer>>,
        replica: Option<ReplicaTarget>,
    ) -> OwnedConnection {
        let connection = Rc::new(Connection::new(self.context.clone(), spec, group, observer, replica));
        self.connections.borrow_mut().push(Rc::downgrade(&connection));
        tokio::task::spawn_local(driver::drive(connection.clone()));
        OwnedConnection(connection)
    }

    pub fn all(&self) -> Vec<Rc<Connection>> {
        alive(&self.connections)
    }

    pub fn follow(&self, old: &Routes, new: &Routes) {
        // The id of a removed group may be given to a new one, even between two topologies that this proxy sees.
        self.context.versions.borrow_mut().retain(|&id, _| {
            let both = old.group(id).zip(new.group(id));
            both.is_some_and(|(was, is)| was.servers().any(|server| is.servers().any(|it| it == server)))
        });
        self.all().iter().for_each(|connection| connection.follow(old, new));
    }
}

impl Deref for OwnedConnection {
    type Target = Rc<Connection>;

    fn deref(&self) -> &Rc<Connection> {
        &self.0
    }
}

impl Drop for OwnedConnection {
    fn drop(&mut self) {
        self.is_owned.set(false);
        self.wake();
    }
}

/// Forgets the dead, and returns the rest so that they can be called without the list borrowed.
pub fn alive<T>(list: &RefCell<Vec<Weak<T>>>) -> Vec<Rc<T>> {
    let mut list = list.borrow_mut();
    list.retain(|item| item.strong_count() > 0);
    list.iter().filter_map(Weak::upgrade).collect()
}
