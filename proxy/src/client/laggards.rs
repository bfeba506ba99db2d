//! Sends the first replies of a batch when the last ones are slow to come.
//!
//! A client is normally written to once, when its batch is complete. One timer for the whole thread
//! bounds how long a ready reply waits for that.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;

use super::Client;

/// A reply waits between one and two of these.
const TICK: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Laggards {
    clients: RefCell<Vec<Rc<Client>>>,
    tick: Cell<u32>,
    first_added: Notify,
}

/// A client's standing with [`Laggards`].
#[derive(Default)]
pub struct Lag {
    /// The tick at which output began to wait.
    since: Cell<Option<u32>>,
    listed: Cell<bool>,
    overdue: Cell<bool>,
}

impl Lag {
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.overdue.get()
    }

    pub fn expire(&self) {
        self.overdue.set(true);
    }

    #[inline]
    pub fn clear(&self) {
        self.since.set(None);
        self.overdue.set(false);
    }
}

impl Laggards {
    /// Notes that `client` has output which is being held back.
    #[inline]
    pub fn watch(&self, client: &Rc<Client>) {
        if client.lag.since.get().is_some() {
            return;
        }
        client.lag.since.set(Some(self.tick.get()));
        if !client.lag.listed.replace(true) {
            let mut clients = self.clients.borrow_mut();
            if clients.is_empty() {
                self.first_added.notify_one();
            }
            clients.push(client.clone());
        }
    }

    pub async fn run(&self) {
        loop {
            if self.clients.borrow().is_empty() {
                self.first_added.notified().await;
            }
            tokio::time::sleep(TICK).await;
            let ended = self.tick.replace(self.tick.get().wrapping_add(1));
            self.clients.borrow_mut().retain(|client| {
                let since = client.lag.since.get();
                if since.is_some_and(|since| since != ended) {
                    client.lag.overdue.set(true);
                    client.wake();
                }
                client.lag.listed.set(since == Some(ended));
                client.lag.listed.get()
            });
        }
    }
}
