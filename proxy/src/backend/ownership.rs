//! Telling what a server says about its own keys from what it says about a job's copies and leftovers.
//!
//! Who owns a key changes at a cut-over, while messages from before it may still be on their way. So each
//! listening lane is sent a PING then, and goes by the old owners until the answer. The cut-over's hold stays
//! on until that has been acknowledged, so no client writes to the new owner before it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::{Backends, Effect, Lane, alive};
use crate::fault::request;
use crate::routes::Routes;

/// A server that is slower than this does not hold up the acknowledgement.
const MAX_WAIT: Duration = Duration::from_millis(500);

impl Lane {
    /// Whether a message that has just been read, about `key`, comes from the group that owned it then.
    pub fn spoke_as_owner(&self, database: u8, key: &[u8]) -> bool {
        match self.earlier_routes.borrow().front() {
            Some(routes) => is_owner(routes, self.group, database, key),
            None => self.is_owner(database, key),
        }
    }

    /// Whether the lane's group owns `key` now.
    pub fn is_owner(&self, database: u8, key: &[u8]) -> bool {
        is_owner(&self.worker.routes(), self.group, database, key)
    }
}

/// Without a job nothing is hidden, since a client may publish to a keyspace channel on any group.
fn is_owner(routes: &Routes, group: u16, database: u8, key: &[u8]) -> bool {
    !routes.topology.is_moving_keys || routes.owner_of_key(database, key).is_ok_and(|owner| owner == group)
}

impl Backends {
    /// Gives a future that is ready once the listening lanes have read all that was sent under `old`.
    pub fn listeners_caught_up(&self, old: &Arc<Routes>, new: &Routes) -> impl Future + use<> {
        let (before, after) = (&old.topology, &new.topology);
        let concerns_all = !after.is_moving_keys || before.colocation != after.colocation;
        let is_concerned = |group| {
            concerns_all || old.group(group).map(|it| &it.slots) != new.group(group).map(|it| &it.slots)
        };
        let mut lanes = if before.is_moving_keys { alive(&self.lanes) } else { Vec::new() };
        lanes.retain(|lane| {
            lane.is_observed() && lane.is_established() && !lane.blocking.get() && is_concerned(lane.group)
        });
        let catching_up = lanes.into_iter().map(|lane| {
            lane.earlier_routes.borrow_mut().push_back(old.clone());
            let answer = lane.call(&request!("PING"), Effect::Read);
            async move {
                let _ = answer.await;
                lane.earlier_routes.borrow_mut().pop_front();
            }
        });
        tokio::time::timeout(MAX_WAIT, tokio::task::spawn_local(join_all(catching_up)))
    }
}
