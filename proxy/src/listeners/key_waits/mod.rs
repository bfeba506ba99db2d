//! Keeps blocked clients waiting in the proxy, so that none of them has a connection to a server.
//!
//! The process has one [queue](queue) of [waiters](waiter) for each awaited key. The thread that made a queue runs its
//! [dealer](dealer), which has the key's server [report](reports) the next change (CLIENT TRACKING). It then pops for the
//! first waiters without blocking, and asks for the next report, all in one round trip. Proxies that wait for the same
//! key race for its elements, and one that keeps losing asks the others for a [turn](turns).

mod bell;
mod dealer;
mod place;
mod queue;
mod reports;
mod round;
mod turns;
mod waiter;

use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
use slotway_protocol::Request;
use slotway_protocol::command::Command;

use self::dealer::Dealer;
pub use self::place::Place;
use self::queue::Queue;
pub use self::queue::{Name, Outlook};
use self::reports::Reports;
pub use self::reports::{channel, look_again_request};
use self::waiter::Waiter;
pub use self::waiter::{Arrival, Event};
use crate::backend::Backends;
use crate::client::Client;
use crate::process::Thread;
use crate::routing::Gate;

/// All the queues of a process. Locks are taken in this order: these, one queue, one waiter.
#[derive(Default)]
pub struct Queues(Mutex<HashMap<Name, Arc<Queue>>>);

impl Queues {
    /// Forgets a queue that nobody has used since this was last called for it. Returns whether it did.
    fn close_if_unused(&self, queue: &Queue) -> bool {
        let mut queues = lock(&self.0);
        queue.take_unused() && queues.remove(&queue.name).is_some()
    }
}

/// One thread's way to the queues.
pub struct KeyWaits(Rc<Home>);

/// What a thread's dealers share.
struct Home {
    queues: Arc<Queues>,
    thread: Rc<Thread>,
    gate: Rc<Gate>,
    backends: Rc<Backends>,
    reports: Reports,
}

impl KeyWaits {
    pub fn new(queues: Arc<Queues>, thread: Rc<Thread>, gate: Rc<Gate>, backends: Rc<Backends>) -> Self {
        Self(Rc::new(Home { queues, thread, gate, backends, reports: Reports::default() }))
    }

    /// What a newcomer can expect of each of these keys.
    pub fn outlooks(&self, names: &[Name]) -> Vec<Outlook> {
        let queues = lock(&self.0.queues.0);
        names.iter().map(|name| queues.get(name).map_or(Outlook::Unknown, |it| it.outlook())).collect()
    }

    /// Puts a client in the queue of each name. Unless it `has_tried` its command itself, it first learns what its keys
    /// hold, in their order, as if it had.
    pub fn join(
        &self,
        client: &Client,
        arrival: Arrival,
        names: Vec<Name>,
        (command, request): (&'static Command, Request<'_>),
        has_tried: bool,
    ) -> Place {
        let (presence, request) = (client.show_presence(!has_tried), request.to_owned());
        let mut all = lock(&self.0.queues.0);
        let open = |name: Name| match all.get(&name) {
            Some(queue) => queue.clone(),
            None => {
                let queue = Arc::new(Queue::new(name.clone()));
                all.insert(name, queue.clone());
                Dealer::start(&self.0, queue.clone());
                queue
            }
        };
        let queues = Vec::from_iter(names.into_iter().map(open));
        let bells = queues.iter().map(|queue| queue.bell.clone()).collect();
        Place::take(Waiter::new(arrival, command, request, presence, bells, has_tried), queues)
    }
}

/// A panic ends the process, so no lock is ever found poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
