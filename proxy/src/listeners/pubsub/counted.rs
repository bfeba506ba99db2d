//! Adds the subscribers that a server does not know of to its count of a message's receivers.

use std::rc::Rc;

use slotway_protocol::reply;

use crate::backend::{Recipient, ReplyTarget, Ticket};
use crate::base::buffer::Buffer;
use crate::base::fault::{Reply, flatten, integer};
use crate::metrics::senders::Origin;

struct Counting {
    client: Rc<dyn Recipient>,
    extra: u64,
}

/// If the server counts nobody, the `extra` ones are those of a proxy that has just died.
pub fn add_receivers(count: &[u8], extra: u64) -> Reply {
    match reply::integer(count) {
        Some(counted @ 1..) => flatten(integer(counted as u64 + extra)),
        _ => count.to_vec(),
    }
}

/// A target that does so for the reply to a PUBLISH, on its way to a client.
pub fn counting(target: ReplyTarget, extra: u64) -> ReplyTarget {
    match target {
        ReplyTarget::Recipient(client, ticket) if extra > 0 => {
            ReplyTarget::Recipient(Rc::new(Counting { client, extra }), ticket)
        }
        target => target,
    }
}

impl Recipient for Counting {
    fn origin(&self) -> Option<Origin> {
        self.client.origin()
    }

    fn deliver(self: Rc<Self>, ticket: Ticket, reply: &[u8]) {
        self.client.clone().deliver(ticket, &add_receivers(reply, self.extra));
    }

    fn deliver_large(self: Rc<Self>, ticket: Ticket, reply: Buffer) {
        self.deliver(ticket, reply.as_slice());
    }
}
