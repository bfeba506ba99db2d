//! Which of a thread's clients listen to which name, and the delivery of messages to them.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use slotway_protocol::slot::key_slot;
use slotway_protocol::{Protocol, reply};
use slotway_topology::INTERNAL_PREFIX;

use super::servers::{Name, Servers, Wanted};
use super::subscriber::Subscriber;
use crate::backend::{Backends, Connection};
use crate::base::arguments;
use crate::client::Port;
use crate::peers::{NameKind, Peers};
use crate::process::Thread;
use crate::routing::Gate;
use crate::routing::nodes::Share;

struct Entry {
    /// By client id. Never empty.
    subscribers: HashMap<u64, Rc<Subscriber>>,
    /// The round in which the servers were told of the name.
    round: u64,
}

struct Table {
    thread: Rc<Thread>,
    gate: Rc<Gate>,
    entries: RefCell<[HashMap<Rc<[u8]>, Entry>; 3]>,
    /// The keys whose events the cluster port's clients get.
    share: Cell<Share>,
}

pub struct Channels {
    table: Rc<Table>,
    pub(super) servers: Rc<Servers>,
    pub(super) peers: Arc<Peers>,
}

/// What has to happen before a change may be confirmed. Zero stands for nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Pending {
    /// The servers' answers to this round.
    pub round: u64,
    /// The other proxies' knowing of this change to the counts.
    pub count: u64,
}

/// Whether a message to `name` may come from any group as well as from the one that owns its slot.
pub(super) fn is_everywhere(kind: NameKind, name: &[u8]) -> bool {
    kind == NameKind::Pattern || name.starts_with(b"__key")
}

impl Channels {
    pub fn new(thread: Rc<Thread>, gate: Rc<Gate>, backends: Rc<Backends>, peers: Arc<Peers>) -> Self {
        let (entries, share) = Default::default();
        let table = Rc::new(Table { thread: thread.clone(), gate: gate.clone(), entries, share });
        Self { servers: Servers::start(table.clone(), thread, gate, backends), table, peers }
    }

    pub fn subscriber_count(&self, kind: NameKind, name: &[u8]) -> usize {
        self.table.entries.borrow()[kind as usize].get(name).map_or(0, |entry| entry.subscribers.len())
    }

    /// The names with a subscriber on this thread, for which `holds` is true.
    pub fn names_where(&self, kind: NameKind, holds: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
        self.table.entries.borrow()[kind as usize]
            .keys()
            .filter(|it| holds(it))
            .map(|it| it.to_vec())
            .collect()
    }

    /// Adds a subscriber that does not have `name` yet, and returns the table's own copy of that.
    pub(super) fn add(
        &self,
        kind: NameKind,
        name: &[u8],
        subscriber: &Rc<Subscriber>,
        pending: &mut Pending,
    ) -> Rc<[u8]> {
        let entries = &mut self.table.entries.borrow_mut()[kind as usize];
        let known = entries.get_key_value(name).map(|(name, _)| name.clone());
        if known.is_some() {
            pending.count = self.peers.extra_subscribers.change(kind, name, 1);
        }
        let name = known.unwrap_or_else(|| name.into());
        let new =
            || Entry { subscribers: HashMap::new(), round: self.servers.tell(Some((kind, name.clone()))) };
        let entry = entries.entry(name.clone()).or_insert_with(new);
        entry.subscribers.insert(subscriber.client.id, subscriber.clone());
        pending.round = pending.round.max(entry.round);
        name
    }

    /// Removes a subscriber that has `name`.
    pub(super) fn remove(
        &self,
        kind: NameKind,
        name: Rc<[u8]>,
        subscriber: &Subscriber,
        pending: &mut Pending,
    ) {
        let entries = &mut self.table.entries.borrow_mut()[kind as usize];
        let subscribers = &mut entries.get_mut(&name).expect("it was added").subscribers;
        subscribers.remove(&subscriber.client.id);
        if subscribers.is_empty() {
            entries.remove(&name);
            pending.round = self.servers.tell(Some((kind, name)));
        } else {
            // Each message takes as long as the table is large.
            if subscribers.len() < subscribers.capacity() / 8 {
                subscribers.shrink_to_fit();
            }
            pending.count = self.peers.extra_subscribers.change(kind, &name, -1);
        }
    }

    pub fn set_share(&self, share: Share) {
        self.table.share.set(share);
    }

    /// As in Redis, a subscriber that is no longer allowed one of its channels is disconnected.
    pub fn follow_accounts(&self) {
        self.table.each_subscription(|kind, name, subscriber| {
            if !subscriber.is_allowed(kind, name) {
                subscriber.client.end_login();
            }
        });
    }

    /// Must be called once a second.
    pub fn sweep(&self) {
        for entries in &mut *self.table.entries.borrow_mut() {
            if entries.len() < entries.capacity() / 8 {
                entries.shrink_to_fit();
            }
        }
        self.servers.sweep(self.table.entries.borrow().iter().all(HashMap::is_empty));
    }
}

impl Subscriber {
    pub(super) fn is_allowed(&self, kind: NameKind, name: &[u8]) -> bool {
        let account = self.client.login.account();
        !account.is_limited
            || self.handover.borrow().as_ref().is_some_and(|handover| *handover.marker_channel == *name)
            || account.user.may_subscribe(name, kind == NameKind::Pattern)
    }
}

/// The database and the key that a keyspace event is about.
fn subject<'a>(channel: &'a [u8], payload: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let event = channel.strip_prefix(b"__keyevent@");
    let rest = event.or_else(|| channel.strip_prefix(b"__keyspace@"))?;
    let end = memchr::memmem::find(rest, b"__:")?;
    Some((&rest[..end], if event.is_some() { payload } else { &rest[end + 3..] }))
}

impl Table {
    fn each_subscription(&self, mut visit: impl FnMut(NameKind, &[u8], &Subscriber)) {
        for (kind, entries) in NameKind::ALL.into_iter().zip(&*self.entries.borrow()) {
            for (name, entry) in entries {
                entry.subscribers.values().for_each(|subscriber| visit(kind, name, subscriber));
            }
        }
    }

    /// Gives `None` if the message is for nobody, or is about Slotway's own keys or channels, or a job's copying.
    fn pass_on(&self, connection: &Connection, kind: NameKind, push: &[u8]) -> Option<()> {
        let mut fields = reply::elements(push)?.skip(1).map(reply::string);
        let (name, entries) = (fields.next()??, self.entries.borrow());
        let channel = if kind == NameKind::Pattern { fields.next()?? } else { name };
        let subscribers = entries[kind as usize].get(name)?.subscribers.values();
        if channel.starts_with(INTERNAL_PREFIX) {
            subscribers
                .filter(|_| kind == NameKind::Channel)
                .for_each(|it| it.note_marker(connection.group, channel));
            return None;
        }
        let mut is_for_nodes = true;
        if let Some((database, key)) = subject(channel, fields.next()??) {
            let is_copy = arguments::database(database).is_ok_and(|at| !connection.spoke_as_owner(at, key));
            if is_copy || key.starts_with(INTERNAL_PREFIX) {
                return None;
            }
            is_for_nodes = self.share.get().has_key(key);
        }
        let as_array = OnceCell::new();
        for Subscriber { client, .. } in subscribers.map(|it| &**it).filter(|it| it.hears(connection.group)) {
            let protocol = client.profile.borrow().protocol;
            match protocol {
                _ if !is_for_nodes && client.port == Port::Cluster => {}
                Protocol::Resp3 => client.push(push),
                Protocol::Resp2 => client.push(as_array.get_or_init(|| [b"*", &push[1..]].concat())),
            }
        }
        Some(())
    }
}

impl Wanted for Table {
    fn names(&self) -> Vec<Name> {
        let entries = self.entries.borrow();
        let of_kind = |kind| entries[kind as usize].keys().map(move |name| (kind, name.clone()));
        NameKind::ALL.into_iter().flat_map(of_kind).collect()
    }

    fn has(&self, (kind, name): &Name) -> bool {
        self.entries.borrow()[*kind as usize].contains_key(name)
    }

    fn deliver(&self, connection: &Connection, kind: NameKind, push: &[u8]) {
        self.pass_on(connection, kind, push);
    }

    fn messages_were_lost(&self, group: u16) {
        let (routes, mut closed) = (self.gate.routes(), 0);
        self.each_subscription(|kind, name, Subscriber { client, .. }| {
            if !client.is_closed() && (is_everywhere(kind, name) || routes.owner(key_slot(name)) == Ok(group))
            {
                client.close();
                closed += 1;
            }
        });
        let group = routes.group(group).map(|group| &group.name);
        tracing::warn!(
            group,
            subscribers = closed,
            "a server cut off this proxy's messages, so their subscribers were closed: check its client-output-buffer-limit"
        );
        self.thread
            .process
            .metrics
            .evicted_clients
            .with_label_values(&["client-output-buffer-limit"])
            .inc_by(closed);
    }
}
