//! A client as a receiver of messages.

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashSet;
use tokio::sync::Notify;

use crate::client::Client;

pub struct Subscriber {
    pub client: Rc<Client>,
    pub handover: RefCell<Option<Rc<Handover>>>,
}

/// In a takeover both proxies are subscribed for a moment. The new one then publishes a marker on every group. What a
/// group sent before its marker is the old proxy's to deliver, and what it sent after is the new one's.
pub struct Handover {
    pub marker_channel: Rc<[u8]>,
    pub is_arriving: bool,
    /// The groups whose marker has come.
    pub marked: RefCell<HashSet<u16>>,
    pub marker_came: Notify,
}

impl Subscriber {
    /// Whether this proxy delivers what `group` sends now.
    #[inline]
    pub fn hears(&self, group: u16) -> bool {
        self.handover.borrow().as_ref().is_none_or(|it| it.marked.borrow().contains(&group) == it.is_arriving)
    }

    /// Takes a message on one of Slotway's own channels.
    pub fn note_marker(&self, group: u16, channel: &[u8]) {
        if let Some(handover) = self.handover.borrow().as_ref().filter(|it| *it.marker_channel == *channel) {
            handover.marked.borrow_mut().insert(group);
            handover.marker_came.notify_one();
        }
    }
}
