//! Wakes clients that are blocked on keys in several groups.
//!
//! Blocking on each group would take an element from each. Instead a thread has the servers tell it when
//! the keys change (CLIENT TRACKING), and the woken client tries again without blocking. Of the clients
//! that compete for one key's elements only the longest waiting is woken, and it wakes the next as it leaves.

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, Group, Route};
use slotway_protocol::{OwnedRequest, Request};
use tokio::sync::Notify;

use super::invalidation::Invalidation;
use crate::backend::{Backends, Connection, ConnectionSet, Observer, Spec};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, checked, request};

#[derive(Default)]
pub struct KeyWaits {
    queues: Rc<Queues>,
    /// Tracking goes by a key's name alone, so one connection to each group serves every database.
    connections: OnceCell<Rc<ConnectionSet>>,
}

#[derive(Default)]
struct Queues(RefCell<HashMap<Vec<u8>, VecDeque<Rc<Signal>>>>);

struct Signal {
    /// Waiters with the same database and type want the same elements. Readers of a stream do not compete.
    contest: Option<(u8, Group)>,
    changed: Notify,
}

/// A client's place in the queues of its keys, until it is dropped.
pub struct KeyWaiter {
    queues: Rc<Queues>,
    connections: Rc<ConnectionSet>,
    signal: Rc<Signal>,
    database: u8,
    keys: Vec<Vec<u8>>,
}

impl KeyWaiter {
    pub fn new(
        waits: &KeyWaits,
        backends: &Backends,
        database: u8,
        command: &Command,
        request: Request<'_>,
    ) -> Self {
        let queues = waits.queues.clone();
        let connections =
            waits.connections.get_or_init(|| backends.observed(Spec::LISTENING, queues.clone(), false));
        let sources = if command.route == Route::Transfer { 1 } else { usize::MAX };
        let keys: Vec<_> =
            command.keys(&request).take(sources).map(|position| request.arg(position).to_vec()).collect();
        let contest = (command.group != Group::Stream).then_some((database, command.group));
        let signal = Rc::new(Signal { contest, changed: Notify::new() });
        for key in &keys {
            queues.0.borrow_mut().entry(key.clone()).or_default().push_back(signal.clone());
        }
        Self { queues, connections: connections.clone(), signal, database, keys }
    }

    /// Has the servers report the next change of each key. Look at the keys only after this.
    pub async fn arm(&self, routes: &Routes) -> Result<(), Fault> {
        let mut calls = Vec::new();
        for key in &self.keys {
            calls.push(
                self.connections
                    .to(routes.owner_of_key(self.database, key)?)
                    .call(&request!("EXISTS", key), Effect::Read),
            );
        }
        for call in calls {
            checked(call.await?)?;
        }
        Ok(())
    }

    /// Waits for a reason to look again, which may have come since the last look began.
    pub async fn changed(&self) {
        self.signal.changed.notified().await;
    }
}

impl Drop for KeyWaiter {
    fn drop(&mut self) {
        let mut queues = self.queues.0.borrow_mut();
        for key in &self.keys {
            let Some(queue) = queues.get_mut(key) else { continue };
            queue.retain(|signal| !Rc::ptr_eq(signal, &self.signal));
            // There may be more to take, and a change that was reported to this waiter is reported no more.
            if let Some(next) =
                queue.iter().find(|signal| signal.contest.is_some() && signal.contest == self.signal.contest)
            {
                next.changed.notify_one();
            }
            if queue.is_empty() {
                queues.remove(key);
            }
        }
    }
}

fn wake(queue: &VecDeque<Rc<Signal>>) {
    let mut served = Vec::new();
    for signal in queue {
        if signal.contest.is_none_or(|contest| !served.contains(&contest)) {
            served.extend(signal.contest);
            signal.changed.notify_one();
        }
    }
}

impl Observer for Queues {
    fn setup(&self, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&["CLIENT", "TRACKING", "ON"]))
    }

    fn notice(&self, _connection: &Connection, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(keys)) => {
                let queues = self.0.borrow();
                keys.into_iter().filter_map(|key| queues.get(key)).for_each(wake);
            }
            Some(Invalidation::Everything) => self.missed(),
            None => {}
        }
        message[0] == b'>'
    }

    fn missed(&self) {
        self.0.borrow().values().for_each(wake);
    }
}
