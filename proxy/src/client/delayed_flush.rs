//! Sends the first replies of a batch when the last ones are slow to come.
//!
//! A client is normally written to once, when its batch is complete. One timer for the whole thread
//! bounds how long a ready reply waits for that.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;

/// A reply waits between one and two of these.
const TICK: Duration = Duration::from_millis(5);

pub struct DelayedFlush<C> {
    clients: RefCell<Vec<Rc<C>>>,
    tick: Cell<u32>,
    first_added: Notify,
}

/// A client whose output can be held back.
pub trait Flushable {
    fn delay(&self) -> &Delay;

    /// The delay has become overdue.
    fn flush_now(&self);
}

impl<C> Default for DelayedFlush<C> {
    fn default() -> Self {
        Self { clients: RefCell::default(), tick: Cell::new(0), first_added: Notify::new() }
    }
}

/// How long one client's output has been held back.
#[derive(Default)]
pub struct Delay {
    /// The tick at which output began to wait.
    since: Cell<Option<u32>>,
    listed: Cell<bool>,
    overdue: Cell<bool>,
    /// Whether it waits in a [`super::paced_flush::PacedFlush`].
    pub(super) has_turn: Cell<bool>,
}

impl Delay {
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

impl<C: Flushable> DelayedFlush<C> {
    /// Notes that `client` has output which is being held back.
    #[inline]
    pub fn watch(&self, client: &Rc<C>) {
        if client.delay().since.get().is_some() {
            return;
        }
        client.delay().since.set(Some(self.tick.get()));
        if !client.delay().listed.replace(true) {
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
                let since = client.delay().since.get();
                if since.is_some_and(|since| since != ended) {
                    client.delay().overdue.set(true);
                    client.flush_now();
                }
                client.delay().listed.set(since == Some(ended));
                client.delay().listed.get()
            });
        }
    }
}
