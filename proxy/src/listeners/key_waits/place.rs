//! A client's place in the queues of its keys.

use std::sync::Arc;

use super::queue::Queue;
use super::waiter::{Entry, Event, Waiter};

/// Its client must [`Self::leave`], unless an event has ended the wait.
pub struct Place {
    waiter: Arc<Waiter>,
    queues: Vec<Arc<Queue>>,
}

impl Place {
    pub(super) fn take(waiter: Arc<Waiter>, queues: Vec<Arc<Queue>>) -> Self {
        let is_newcomer = waiter.presence.is_arriving();
        for (position, queue) in queues.iter().enumerate() {
            queue.add(Entry { waiter: waiter.clone(), position }, is_newcomer);
        }
        Self { waiter, queues }
    }

    pub async fn event(&self) -> Event {
        self.waiter.event().await
    }

    /// Waits until each key has been found empty since the command came. Only then may it time out.
    pub async fn checked(&self) {
        self.waiter.checked().await;
    }

    /// Ends an [`Event::Turn`] that took nothing.
    pub fn go_on(&self) {
        self.waiter.release();
    }

    /// Stops waiting. If something is being taken for the client just now, this gives the outcome of that.
    pub async fn leave(self) -> Option<Event> {
        self.waiter.end();
        self.waiter.settled().await
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.waiter.end();
        self.waiter.presence.mark_arrived();
        self.queues.iter().for_each(|queue| queue.remove(self.waiter.arrival));
    }
}
