//! Who gets a reply.

use std::rc::Rc;

use tokio::sync::oneshot;

use crate::base::buffer::Buffer;
use crate::base::fault::{Fault, Outcome};
use crate::metrics::senders::Origin;

/// A reply's place in its recipient's order.
#[derive(Clone, Copy, Debug)]
pub struct Ticket(pub u32);

impl Ticket {
    /// The place `count` after this one.
    #[inline]
    pub fn plus(self, count: usize) -> Self {
        Self(self.0.wrapping_add(count as u32))
    }
}

/// Has many requests in flight, and puts their replies in order itself.
pub trait Recipient {
    fn deliver(self: Rc<Self>, ticket: Ticket, reply: &[u8]);

    /// [`Self::deliver`] without a copy.
    fn deliver_large(self: Rc<Self>, ticket: Ticket, reply: Buffer);

    /// See [`ReplyTarget::origin`].
    fn origin(&self) -> Option<Origin> {
        None
    }

    /// The same for all recipients that pass replies on to one client.
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

type Callback = dyn FnOnce(&[u8]);

pub struct Caller {
    sender: oneshot::Sender<Outcome>,
    /// On whose behalf the call is made.
    client: Option<Rc<dyn Recipient>>,
}

pub enum ReplyTarget {
    Recipient(Rc<dyn Recipient>, Ticket),
    Call(Box<Caller>),
    /// Is dropped once every earlier request on its connection has ended, however that was.
    Drain(#[expect(dead_code, reason = "its receiver waits for the drop")] oneshot::Sender<()>),
    /// Is called with the server's reply, before the next is read. It must not use the connection.
    OnReply(Box<Callback>),
    Nobody,
}

impl ReplyTarget {
    /// A target whose reply the future gives.
    pub fn call(client: Option<Rc<dyn Recipient>>) -> (Self, impl Future<Output = Outcome>) {
        let (target, receiver) = Self::channel(client);
        (target, async { receiver.await.expect("a connection answers or fails every request") })
    }

    /// [`Self::call`] for a request that may not be sent at all.
    pub fn channel(client: Option<Rc<dyn Recipient>>) -> (Self, oneshot::Receiver<Outcome>) {
        let (sender, receiver) = oneshot::channel();
        (Self::Call(Box::new(Caller { sender, client })), receiver)
    }

    /// The client that the slow log should name.
    pub(super) fn origin(&self) -> Option<Origin> {
        match self {
            Self::Recipient(recipient, _) => recipient.origin(),
            Self::Call(caller) => caller.client.as_ref()?.origin(),
            _ => None,
        }
    }

    pub fn on_reply(take: impl FnOnce(&[u8]) + 'static) -> Self {
        Self::OnReply(Box::new(take))
    }

    /// Whether a client waits for the reply.
    pub(super) fn is_awaited(&self) -> bool {
        matches!(self, Self::Recipient(..) | Self::Call(_))
    }

    /// The same for all requests of one recipient.
    pub(super) fn recipient_id(&self) -> Option<usize> {
        if let Self::Recipient(recipient, _) = self { Some(recipient.id()) } else { None }
    }

    #[inline(always)]
    pub(super) fn deliver(self, reply: &[u8]) {
        match self {
            Self::Recipient(recipient, ticket) => recipient.deliver(ticket, reply),
            Self::Call(caller) => drop(caller.sender.send(Ok(reply.to_vec()))),
            Self::OnReply(take) => take(reply),
            Self::Drain(_) | Self::Nobody => {}
        }
    }

    pub(super) fn fail(self, fault: &Fault) {
        match self {
            Self::Call(caller) => drop(caller.sender.send(Err(fault.clone()))),
            Self::OnReply(_) => {}
            target => target.deliver(&fault.reply()),
        }
    }
}
