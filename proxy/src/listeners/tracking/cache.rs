//! What the proxy knows of one client's cache, apart from its keys.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashSet;

use super::options::TrackingOptions;
use super::recipient::Recipient;
use crate::backend::Ticket;
use crate::client::Client;
use crate::peers::Peers;

pub struct Cache {
    /// Never used again, so that what the client read before it last turned tracking on is forgotten.
    pub id: u64,
    pub client: Rc<Client>,
    pub options: RefCell<TrackingOptions>,
    /// The groups that it has read from since it was last told to flush, and the place after its latest read.
    pub groups: RefCell<HashSet<u16>>,
    pub last_read: Cell<Ticket>,
    /// Whether its CLIENT TRACKING ON has yet to be answered.
    pub is_starting: Cell<bool>,
    recipient: Rc<Recipient>,
}

impl Cache {
    pub fn new(id: u64, client: &Rc<Client>, peers: &Arc<Peers>) -> Self {
        let (options, groups, is_starting) = Default::default();
        let (recipient, last_read) =
            (Recipient::new(client, peers), Cell::new(client.replies.borrow().next_place()));
        Self { id, client: client.clone(), options, groups, last_read, is_starting, recipient }
    }

    pub fn is_broadcast(&self) -> bool {
        self.options.borrow().broadcast
    }

    /// Whether it takes the next reply, which CLIENT CACHING may have made an exception to its mode.
    pub fn takes_reply(&self, is_exception: bool) -> bool {
        let options = self.options.borrow();
        !options.broadcast && options.opt_in == is_exception
    }

    pub fn awaits_reply_before(&self, place: Ticket) -> bool {
        self.client.replies.borrow().owes_before(place)
    }

    /// Whether it may hold something of `group`, or of any group.
    pub fn may_hold(&self, group: Option<u16>) -> bool {
        let groups = self.groups.borrow();
        self.is_broadcast() || group.map_or(!groups.is_empty(), |group| groups.contains(&group))
    }

    /// `None` stands for every key.
    pub fn invalidate(&self, keys: Option<&[&[u8]]>) {
        self.recipient.tell(self.options.borrow().redirect, keys);
    }
}
