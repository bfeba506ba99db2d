//! The state of each connection.

mod describe;
mod encrypted;
mod output;
mod socket;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use slotway_protocol::RequestScanner;
use slotway_protocol::command::Command;

pub(crate) use encrypted::Encrypted;
pub(crate) use output::OutputQueue;
pub(crate) use socket::{Addresses, Socket};

use crate::acl::SharedUser;
use crate::blocking::Blocked;
use crate::replication::Announcement;
use crate::reply::Reply;
use crate::tracking::TrackingOptions;
use crate::transaction::{Transaction, WatchedKey};
use crate::value::Blob;

/// A reply buffer this long is queued whole and a new one begun, so that none is copied as it grows.
const SEALED_BYTES: usize = 256 * 1024;

/// A client's place in [`Clients`]. It is reused once the client has gone; ids are not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientKey(pub usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Normal,
    /// Our primary, whose commands are obeyed and not answered.
    Primary,
    Replica,
    /// Replays the append-only file.
    Loader,
}

/// The classes of CLIENT LIST TYPE and of `client-output-buffer-limit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Normal,
    Replica,
    PubSub,
    Primary,
}

impl Class {
    pub const NAMES: &[(&str, Self)] = &[
        ("normal", Self::Normal),
        ("slave", Self::Replica),
        ("pubsub", Self::PubSub),
        ("replica", Self::Replica),
        ("master", Self::Primary),
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Life {
    #[default]
    Open,
    /// Reads nothing more, and closes once its replies are sent.
    Draining,
    /// Waits only to be removed, which cannot happen while it or a list that holds it is in use.
    Closed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    #[default]
    On,
    Off,
    SkipNext,
    Skip,
}

/// Bytes received and not yet run.
#[derive(Default)]
pub(crate) struct Input {
    pub bytes: Vec<u8>,
    /// How many of `bytes` have been run.
    pub consumed: usize,
    pub scanner: RequestScanner,
}

impl Input {
    pub fn pending_bytes(&self) -> usize {
        self.bytes.len() - self.consumed
    }

    /// Leaves room for at least `bytes` more. The buffer at most doubles, so it follows what has arrived rather
    /// than a length that was merely announced, and it stops near the end of a large argument.
    #[inline]
    pub fn make_room(&mut self, bytes: usize) {
        if self.consumed > self.pending_bytes() {
            self.bytes.drain(..std::mem::take(&mut self.consumed));
        }
        let held_bytes = self.bytes.len();
        if self.bytes.capacity() - held_bytes < bytes {
            let awaited_bytes = self.scanner.needed_bytes().saturating_sub(self.pending_bytes());
            self.bytes.reserve_exact(bytes + awaited_bytes.clamp(held_bytes / 4, held_bytes));
        }
    }
}

/// Where a client stands with the event loop.
#[derive(Default)]
pub(crate) struct Scheduling {
    /// The socket may hold more; readiness is reported only on change, so this must be remembered.
    pub readable: bool,
    /// The peer has closed its side, so a short read does not mean that the socket is drained.
    pub hung_up: bool,
    pub queued_to_run: bool,
    pub queued_to_flush: bool,
    /// One of its commands is on the stack.
    pub running: bool,
    /// Its next command waits for a pause, a script or the disk.
    pub postponed: bool,
}

#[derive(Default)]
pub(crate) struct Client {
    pub id: u64,
    /// `None` for the loader.
    pub socket: Option<Socket>,
    pub addresses: Addresses,
    pub role: Role,
    pub life: Life,
    pub scheduling: Scheduling,
    pub input: Input,
    /// The newest output. While the client runs, its replies go to a buffer on the stack and this one
    /// collects the messages pushed to it, which so never land inside a reply.
    pub reply: Reply,
    /// Older output, sent first.
    pub queued: OutputQueue,
    pub reply_mode: ReplyMode,
    pub over_soft_limit_since_ms: Option<u64>,
    pub db: usize,
    /// `None` may do anything.
    pub user: Option<SharedUser>,
    pub authenticated: bool,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub created_ms: u64,
    pub active_ms: u64,
    pub last_command: Option<&'static Command>,
    pub transaction: Option<Transaction>,
    pub watched: Vec<WatchedKey>,
    pub watch_broken: bool,
    pub blocked: Option<Box<Blocked>>,
    /// Indexed by [`crate::pubsub::Scope`].
    pub subscriptions: [BTreeSet<Blob>; 3],
    pub tracking: Option<Box<TrackingOptions>>,
    pub monitors: bool,
    pub no_evict: bool,
    pub no_touch: bool,
    pub announcement: Announcement,
    /// The replication offset after its last command, which WAIT waits for.
    pub write_offset: u64,
    /// The position in the append-only file after its last write.
    pub log_position: u64,
}

impl Client {
    #[inline]
    pub fn is_replaying(&self) -> bool {
        matches!(self.role, Role::Primary | Role::Loader)
    }

    /// Whether its next request may be run now.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.life == Life::Open && self.blocked.is_none() && !self.scheduling.postponed
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    pub fn class(&self) -> Class {
        match self.role {
            Role::Primary => Class::Primary,
            Role::Replica => Class::Replica,
            _ if self.is_subscribed() => Class::PubSub,
            _ => Class::Normal,
        }
    }

    pub fn output_bytes(&self) -> usize {
        self.queued.len() + self.reply.bytes.len()
    }

    /// The memory that its buffers hold.
    pub fn memory_bytes(&self) -> usize {
        let queued_requests = self.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        let input = self.input.bytes.capacity() + self.input.scanner.allocated_bytes();
        size_of::<Self>() + input + queued_requests + self.queued.len() + self.reply.bytes.capacity()
    }

    /// Whether `reply` has grown enough to be moved to the queue.
    #[inline]
    pub fn is_due_for_sealing(reply: &Reply) -> bool {
        reply.bytes.len() >= SEALED_BYTES
    }
}

/// Every connection, by place and by id.
#[derive(Default)]
pub(crate) struct Clients {
    slots: slab::Slab<Box<Client>>,
    by_id: BTreeMap<u64, ClientKey>,
    last_id: u64,
}

impl Clients {
    pub fn insert(&mut self, mut client: Client) -> ClientKey {
        self.last_id += 1;
        client.id = self.last_id;
        let key = ClientKey(self.slots.insert(Box::new(client)));
        self.by_id.insert(self.last_id, key);
        key
    }

    pub fn remove(&mut self, key: ClientKey) -> Box<Client> {
        let client = self.slots.remove(key.0);
        self.by_id.remove(&client.id);
        client
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get_mut(&mut self, key: ClientKey) -> Option<&mut Client> {
        self.slots.get_mut(key.0).map(|client| &mut **client)
    }

    /// The client with `id`, unless it has been closed.
    pub fn find(&self, id: u64) -> Option<ClientKey> {
        self.by_id.get(&id).copied().filter(|&key| self[key].life != Life::Closed)
    }

    /// The open connections, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (ClientKey, &Client)> {
        let clients = self.by_id.values().map(|&key| (key, &self[key]));
        clients.filter(|(_, client)| client.life != Life::Closed && client.socket.is_some())
    }

    /// The open connections for which `chosen` holds.
    pub fn select(&self, mut chosen: impl FnMut(&Client) -> bool) -> Vec<ClientKey> {
        self.iter().filter(|(_, client)| chosen(client)).map(|(key, _)| key).collect()
    }
}

impl Index<ClientKey> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, key: ClientKey) -> &Client {
        &self.slots[key.0]
    }
}

impl IndexMut<ClientKey> for Clients {
    #[inline]
    fn index_mut(&mut self, key: ClientKey) -> &mut Client {
        &mut self.slots[key.0]
    }
}
