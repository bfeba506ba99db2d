//! Connections lent to one client at a time.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;

use hashbrown::HashMap;

use super::connection::{Connection, Mode, Spec};
use super::registry::{OwnedConnection, Registry};

/// For one kind of connection to one group.
const MAX_IDLE_CONNECTIONS: usize = 256;
const MAX_IDLE_SECONDS: u64 = 30;

/// Each with the time of its return, oldest first.
type IdleConnections = Vec<(OwnedConnection, u64)>;

#[derive(Default)]
pub struct Pool {
    idle: RefCell<HashMap<(Spec, u16), IdleConnections>>,
}

impl Pool {
    pub fn lend(self: &Rc<Self>, registry: &Registry, spec: Spec, group: u16) -> Borrowed {
        let idle = self.idle.borrow_mut().get_mut(&(spec, group)).and_then(Vec::pop);
        let owned = idle.map_or_else(|| registry.start(spec, group, None, None), |(owned, _)| owned);
        Borrowed { connection: Rc::clone(&owned), pooled: Some((owned, self.clone())) }
    }

    pub fn close_idle(&self, now_seconds: u64) {
        self.idle.borrow_mut().retain(|_, connections| {
            connections.retain(|(_, returned_at)| now_seconds - returned_at <= MAX_IDLE_SECONDS);
            !connections.is_empty()
        });
    }
}

/// A connection that no other client uses. Dropping it gives it back, so its borrower must first undo any state
/// that it left on the socket, or [abort](Connection::abort) it.
pub struct Borrowed {
    connection: Rc<Connection>,
    /// `None` if the connection is the client's own.
    pooled: Option<(OwnedConnection, Rc<Pool>)>,
}

impl Borrowed {
    /// Uses a connection that is private already.
    pub fn own(connection: Rc<Connection>) -> Self {
        Self { connection, pooled: None }
    }
}

impl Deref for Borrowed {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.mode.set(Mode::Plain);
        // With a request outstanding, the next borrower would queue behind it or be failed along with it.
        let Some((owned, pool)) = self.pooled.take().filter(|(it, _)| it.is_open() && it.is_idle()) else {
            return;
        };
        let (mut idle, now_seconds) = (pool.idle.borrow_mut(), owned.context.thread.now_seconds());
        let connections = idle.entry((owned.spec, owned.group)).or_default();
        if connections.len() < MAX_IDLE_CONNECTIONS {
            connections.push((owned, now_seconds));
        }
    }
}
