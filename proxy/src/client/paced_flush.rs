//! Writes to a crowd of subscribers in turns, so that other clients' requests are read in between.
//!
//! Each write is a system call, and a message to 20,000 subscribers would keep the thread from everything else for a
//! quarter of a second. Messages that arrive while a subscriber waits for its turn go out in the same write.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tokio::sync::Notify;

use super::delayed_flush::Flushable;

const CLIENTS_PER_TURN: usize = 256;

pub struct PacedFlush<C> {
    clients: RefCell<VecDeque<Rc<C>>>,
    first_added: Notify,
}

impl<C> Default for PacedFlush<C> {
    fn default() -> Self {
        Self { clients: RefCell::default(), first_added: Notify::new() }
    }
}

impl<C: Flushable> PacedFlush<C> {
    /// Notes that `client` has a message to be written.
    pub fn add(&self, client: &Rc<C>) {
        if !client.delay().has_turn.replace(true) {
            let mut clients = self.clients.borrow_mut();
            if clients.is_empty() {
                self.first_added.notify_one();
            }
            clients.push_back(client.clone());
        }
    }

    pub async fn run(&self) {
        loop {
            self.first_added.notified().await;
            while self.give_turns() {
                // This lets the clients write, and has the thread look at its sockets.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns whether any clients are left.
    fn give_turns(&self) -> bool {
        let mut clients = self.clients.borrow_mut();
        let count = clients.len().min(CLIENTS_PER_TURN);
        for client in clients.drain(..count) {
            client.delay().has_turn.set(false);
            client.flush_now();
        }
        !clients.is_empty()
    }
}
