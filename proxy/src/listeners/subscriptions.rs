//! One client's subscriptions.
//!
//! A subscriber is subscribed on every group, by connections of its own. A message is published on exactly one, so
//! it arrives once wherever it came from (PUBLISH, a script or a keyspace event), and that server's count of
//! receivers is the true count over all proxies.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use slotway_protocol::{Protocol, encode, reply};
use slotway_topology::INTERNAL_PREFIX;

use crate::backend::{Backends, Connection, ConnectionSet, Observer, ReplyTarget, Spec};
use crate::base::arguments;
use crate::base::effect::Effect;
use crate::base::fault::{build, request};
use crate::client::Client;

/// What a name costs beyond its bytes, as counted toward `subscriber_buffer_limit`.
const NAME_OVERHEAD_BYTES: usize = 64;

/// In the order of `Profile::subscriptions`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameKind {
    Channel,
    Pattern,
    ShardChannel,
}

impl NameKind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The commands that subscribe and unsubscribe.
    pub fn commands(self) -> [&'static str; 2] {
        match self {
            Self::Channel => ["SUBSCRIBE", "UNSUBSCRIBE"],
            Self::Pattern => ["PSUBSCRIBE", "PUNSUBSCRIBE"],
            Self::ShardChannel => ["SSUBSCRIBE", "SUNSUBSCRIBE"],
        }
    }
}

type Names = [BTreeSet<Vec<u8>>; 3];

/// The connections stay when the last subscription ends, since a client that subscribed once usually does again.
pub struct Subscriptions {
    pub connections: Rc<ConnectionSet>,
    subscriber: Rc<Subscriber>,
}

struct Subscriber {
    client: Rc<Client>,
    /// A socket that opens later starts from these.
    names: RefCell<Names>,
    /// Those whose removal has not been confirmed to the client, and whose messages it therefore still gets.
    leaving: RefCell<Names>,
    name_bytes: Cell<usize>,
}

fn weight(name: &[u8]) -> usize {
    name.len() + NAME_OVERHEAD_BYTES
}

impl Subscriptions {
    pub fn new(client: &Rc<Client>, backends: &Backends) -> Self {
        let (names, leaving, name_bytes) = Default::default();
        let subscriber = Rc::new(Subscriber { client: client.clone(), names, leaving, name_bytes });
        Self { connections: backends.observed(Spec::LISTENING, subscriber.clone(), true), subscriber }
    }

    pub fn is_active(&self) -> bool {
        self.subscriber.names.borrow().iter().any(|names| !names.is_empty())
    }

    pub fn names(&self, kind: NameKind) -> Vec<Vec<u8>> {
        self.subscriber.names.borrow()[kind as usize].iter().cloned().collect()
    }

    /// What the names would count toward the limit, with `more`.
    pub fn bytes_with(&self, more: &[Vec<u8>]) -> usize {
        self.subscriber.name_bytes.get() + more.iter().map(|name| weight(name)).sum::<usize>()
    }

    /// Adds or removes a name. Telling the servers is left to the caller.
    pub fn change(&self, kind: NameKind, name: &[u8], adding: bool) {
        let Subscriber { client, names, leaving, name_bytes } = &*self.subscriber;
        let mut names = names.borrow_mut();
        if adding && names[kind as usize].insert(name.into()) {
            name_bytes.update(|bytes| bytes + weight(name));
        } else if !adding && names[kind as usize].remove(name) {
            name_bytes.update(|bytes| bytes - weight(name));
            leaving.borrow_mut()[kind as usize].insert(name.into());
        }
        client.profile.borrow_mut().subscriptions = names.each_ref().map(BTreeSet::len);
    }

    /// From now on the client gets no message for a name that was removed, even from a group that is slow to hear.
    pub fn confirm(&self) {
        self.subscriber.leaving.take();
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.subscriber.names.take();
        self.confirm();
    }
}

impl Subscriber {
    /// Whether a push is a message that the client has asked for, and not about Slotway's own keys or channels, or a
    /// job's copying.
    fn wants(&self, connection: &Connection, push: &[u8]) -> Option<bool> {
        let mut fields = reply::elements(push)?.map(reply::string);
        let kind = match fields.next()?? {
            b"message" => NameKind::Channel,
            b"pmessage" => NameKind::Pattern,
            b"smessage" => NameKind::ShardChannel,
            _ => return Some(false),
        };
        let name = fields.next()??;
        if ![&self.names, &self.leaving].iter().any(|names| names.borrow()[kind as usize].contains(name)) {
            return Some(false);
        }
        let channel = if kind == NameKind::Pattern { fields.next()?? } else { name };
        let event = channel.strip_prefix(b"__keyevent@");
        let Some(rest) = event.or_else(|| channel.strip_prefix(b"__keyspace@")) else {
            return Some(!channel.starts_with(INTERNAL_PREFIX));
        };
        let Some(end) = memchr::memmem::find(rest, b"__:") else { return Some(true) };
        let key = if event.is_some() { fields.next()?? } else { &rest[end + 3..] };
        let is_owner = arguments::database(&rest[..end])
            .map_or(true, |database| connection.spoke_as_owner(database, key));
        Some(is_owner && !key.starts_with(INTERNAL_PREFIX))
    }
}

impl Observer for Subscriber {
    fn connected(&self, connection: &Connection) {
        for (kind, names) in NameKind::ALL.iter().zip(&*self.names.borrow()).filter(|(_, it)| !it.is_empty())
        {
            let args: Vec<&[u8]> =
                [kind.commands()[0].as_bytes()].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
            let subscribe = build(|out| encode::command(out, &args));
            connection.send(&[&subscribe, &request!("PING")], 0, Effect::Read, ReplyTarget::Nobody);
        }
    }

    /// As in Redis, a subscriber that is no longer allowed one of its channels is disconnected.
    fn followed(&self) {
        let (account, names) = (self.client.login.account(), self.names.borrow());
        let is_forbidden = |(kind, names): (&NameKind, &BTreeSet<Vec<u8>>)| {
            names.iter().any(|name| !account.user.may_subscribe(name, *kind == NameKind::Pattern))
        };
        if account.is_limited && NameKind::ALL.iter().zip(&*names).any(is_forbidden) {
            self.client.end_login();
        }
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        if message[0] != b'>' {
            return false;
        }
        if self.wants(connection, message) == Some(true) {
            let protocol = self.client.profile.borrow().protocol;
            match protocol {
                Protocol::Resp3 => self.client.push(message),
                Protocol::Resp2 => self.client.push(&[b"*", &message[1..]].concat()),
            }
        }
        true
    }
}
