//! A connection to each group, all of one kind.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::try_join_all;
use hashbrown::HashMap;

use super::connection::{Connection, Observer, ReplicaTarget, Spec};
use super::registry::{OwnedConnection, Registry};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};

pub struct ConnectionSet {
    registry: Rc<Registry>,
    spec: Spec,
    observer: Option<Rc<dyn Observer>>,
    /// Whether it has a connection to every group, needed or not.
    everywhere: bool,
    /// By group id.
    primaries: RefCell<Vec<Option<OwnedConnection>>>,
    replicas: RefCell<HashMap<Arc<str>, OwnedConnection>>,
}

impl ConnectionSet {
    pub(super) fn new(
        registry: Rc<Registry>,
        spec: Spec,
        observer: Option<Rc<dyn Observer>>,
        everywhere: bool,
    ) -> Self {
        let (primaries, replicas) = Default::default();
        let set = Self { registry, spec, observer, everywhere, primaries, replicas };
        set.cover();
        set
    }

    /// The connection to the primary of `group`.
    #[inline]
    pub fn to(&self, group: u16) -> Rc<Connection> {
        if let Some(Some(connection)) = self.primaries.borrow().get(usize::from(group)) {
            return Rc::clone(connection);
        }
        self.start(group)
    }

    #[cold]
    fn start(&self, group: u16) -> Rc<Connection> {
        let (mut connections, index) = (self.primaries.borrow_mut(), usize::from(group));
        if connections.len() <= index {
            connections.resize_with(index + 1, || None);
        }
        Rc::clone(connections[index].insert(self.registry.start(
            self.spec,
            group,
            self.observer.clone(),
            None,
        )))
    }

    /// The connection to a replica of `group`. What it cannot answer goes to the primary.
    pub fn to_replica(&self, group: u16, address: &Arc<str>) -> Rc<Connection> {
        let mut connections = self.replicas.borrow_mut();
        if let Some(connection) = connections.get(address).filter(|connection| connection.group == group) {
            return Rc::clone(connection);
        }
        let routes = self.registry.context.gate.routes();
        connections.retain(|address, _| routes.topology.group_of_server(address).is_some());
        let target = ReplicaTarget { address: address.clone(), fallback: self.to(group) };
        let connection = self.registry.start(self.spec, group, None, Some(target));
        Rc::clone(connections.entry(address.clone()).insert(connection).get())
    }

    /// The connections to primaries that have been started, to groups that exist.
    pub fn started(&self) -> Vec<Rc<Connection>> {
        let (connections, routes) = (self.primaries.borrow(), self.registry.context.gate.routes());
        let existing = connections.iter().flatten().filter(|it| routes.group(it.group).is_some());
        existing.map(|connection| Rc::clone(connection)).collect()
    }

    /// Waits until each started connection is set up and has read what its server had sent, or says why one is not.
    pub async fn set_up(&self) -> Result<(), Fault> {
        let ping = async |connection: Rc<Connection>| {
            let answer = connection.call(&request!("PING"), Effect::Read);
            connection.unless_out_of_service(async { answer.await.map(drop) }).await
        };
        try_join_all(self.started().into_iter().map(ping)).await.map(drop)
    }

    pub(super) fn follow(&self, keys_moved: bool) {
        self.cover();
        self.observer.iter().filter(|_| keys_moved).for_each(|observer| observer.missed());
    }

    fn cover(&self) {
        for group in self.registry.context.gate.routes().topology.groups.iter().filter(|_| self.everywhere) {
            self.to(group.id);
        }
    }
}
