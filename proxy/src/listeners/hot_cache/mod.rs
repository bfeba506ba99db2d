//! Answers reads of hot keys without asking their server.
//!
//! A key is first *watched*: its TTL is read on a tracked connection, so the server reports its next change. The reply to a
//! client's later read is then kept in the `table`, whatever its protocol.
//!
//! A report may still be on its way. But a PING on the tracked connection is answered behind every earlier report, which is
//! a *sync* (`source`). A kept reply is used only after a sync that began:
//!
//! - after it was kept, so that all kept replies of a group are of one moment;
//! - after the client last heard from the group, so that the client never goes back in time;
//! - at most [`MAX_STALENESS`] ago.
//!
//! A transaction across groups locks its slots on every proxy, and that ends the watch on their keys.

mod source;
mod table;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashMap;
use slotway_protocol::command::{Command, CommandId, Group};
use slotway_protocol::{Protocol, Request, reply};

use self::source::{Source, Tracker};
pub use self::table::Watch;
use self::table::{Found, Table};
use crate::backend::{Backends, ConnectionSet, Recipient, ReplyTarget, Spec, Ticket};
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::request;
use crate::metrics::senders::Origin;
use crate::process::Thread;
use crate::routing::Gate;

/// How long after a write by another client the old value may still be served.
const MAX_STALENESS: Duration = Duration::from_millis(100);

/// One thread's.
pub struct HotCache {
    thread: Rc<Thread>,
    gate: Rc<Gate>,
    backends: Rc<Backends>,
    is_on: Cell<bool>,
    table: Rc<RefCell<Table>>,
    /// By database.
    tracked: RefCell<HashMap<u8, Rc<ConnectionSet>>>,
    /// By database and group.
    sources: RefCell<HashMap<(u8, u16), Rc<Source>>>,
}

/// A read of one key, which the gate has admitted.
pub struct Read<'a> {
    pub command: &'a Command,
    pub request: &'a Request<'a>,
    pub database: u8,
    pub protocol: Protocol,
    pub group: u16,
}

pub enum Lookup {
    /// The reply has been given.
    Hit,
    /// There is a reply, which can be given after [`HotCache::sync`].
    NeedsSync,
    /// The server has to be asked. With a watch, its reply [may be kept](HotCache::keeping).
    Miss(Option<Watch>),
}

/// Whether the reply depends on nothing but the value of the first argument's key.
#[inline]
pub fn is_cacheable(command: &Command) -> bool {
    use CommandId::*;
    matches!(
        command.id,
        Get | Getrange
            | Getbit
            | Strlen
            | Bitcount
            | Hget
            | Hmget
            | Hgetall
            | Hkeys
            | Hvals
            | Hlen
            | Hexists
            | Lrange
            | Lindex
            | Llen
            | Smembers
            | Sismember
            | Smismember
            | Scard
            | Zrange
            | Zrevrange
            | Zrangebyscore
            | Zrevrangebyscore
            | Zscore
            | Zmscore
            | Zrank
            | Zrevrank
            | Zcard
            | Zcount
    )
}

impl HotCache {
    pub fn new(thread: Rc<Thread>, gate: Rc<Gate>, backends: Rc<Backends>) -> Self {
        let table = Rc::new(RefCell::new(Table::new(&thread.process.metrics.cache)));
        let (is_on, tracked, sources) = Default::default();
        Self { thread, gate, backends, is_on, table, tracked, sources }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.get()
    }

    /// Starts afresh with the settings, as one of so many `threads`.
    pub fn follow_config(&self, threads: usize) {
        let config = self.thread.config();
        self.is_on.set(config.caches_hot_keys());
        self.table.borrow_mut().reset(&config, threads);
        drop((self.sources.take(), self.tracked.take()));
    }

    /// Must be called once a second.
    pub fn sweep(&self) {
        if self.is_on() {
            self.table.borrow_mut().sweep(self.thread.tally.tick(), || {
                self.thread.hot_keys.busiest().into_iter().map(|(hot, _)| hot).collect()
            });
            let routes = self.gate.routes();
            self.sources.borrow_mut().retain(|(_, group), _| routes.group(*group).is_some());
        }
    }

    /// `is_synced` says that the client has heard nothing from the group since it last waited for a sync.
    pub fn look_up(&self, read: &Read<'_>, is_synced: bool, answer: impl FnOnce(&[u8])) -> Lookup {
        let (key, now_us, mut table) =
            (read.request.arg(1), self.thread.tally.now_us(), self.table.borrow_mut());
        if !table.is_wanted(read.database, key) {
            return Lookup::Miss(None);
        }
        let source = self.source(read.database, read.group);
        // A field that expires is reported only when the server gets round to it.
        if source.is_stalled(now_us) || (read.command.group == Group::Hash && source.may_expire_fields()) {
            table.count(false);
            return Lookup::Miss(None);
        }
        let times_locked = self.gate.locks.times_locked(self.gate.routes().slot(read.database, key));
        let lookup = match table.find(read, times_locked, now_us) {
            Found::Reply(reply, sync) if is_synced && source.vouches(sync, now_us) => {
                answer(reply);
                Lookup::Hit
            }
            Found::Reply(..) => return Lookup::NeedsSync,
            Found::Watched(watch) => Lookup::Miss(Some(watch)),
            Found::ToWatch(watch) => {
                let table = self.table.clone();
                let note = move |ttl: &[u8]| table.borrow_mut().confirm(&watch, reply::integer(ttl), now_us);
                source.connection.send(
                    &[&request!("PTTL", key)],
                    0,
                    Effect::Read,
                    ReplyTarget::on_reply(note),
                );
                Lookup::Miss(None)
            }
            Found::Nothing => Lookup::Miss(None),
        };
        table.count(matches!(lookup, Lookup::Hit));
        lookup
    }

    /// Counts a read that [needed a sync](Lookup::NeedsSync) and went to the server instead.
    pub fn count_miss(&self) {
        self.table.borrow_mut().count(false);
    }

    /// Whether reads of a key are being answered here.
    pub fn holds(&self, database: u8, key: &[u8]) -> bool {
        self.is_on() && self.table.borrow_mut().holds(database, key)
    }

    /// Waits until every change that the group has made so far is known, or returns false if that takes too long.
    pub async fn sync(&self, database: u8, group: u16) -> bool {
        self.source(database, group).sync().await
    }

    /// A target that also keeps the reply to `read`.
    pub fn keeping(&self, target: ReplyTarget, watch: Watch, read: &Read<'_>) -> ReplyTarget {
        let ReplyTarget::Recipient(client, ticket) = target else { return target };
        let (table, source) = (self.table.clone(), self.source(read.database, read.group));
        let request = (read.protocol, read.request.bytes().into());
        ReplyTarget::Recipient(Rc::new(Keeping { client, table, source, watch, request }), ticket)
    }

    fn source(&self, database: u8, group: u16) -> Rc<Source> {
        let new = || {
            let new_set = || {
                let tracker = Rc::new(Tracker { table: self.table.clone(), database });
                self.backends.observed(Spec { database, ..Spec::LISTENING }, tracker, false)
            };
            let connection = self.tracked.borrow_mut().entry(database).or_insert_with(new_set).to(group);
            Source::new(self.thread.clone(), connection)
        };
        self.sources.borrow_mut().entry((database, group)).or_insert_with(new).clone()
    }
}

struct Keeping {
    client: Rc<dyn Recipient>,
    table: Rc<RefCell<Table>>,
    source: Rc<Source>,
    watch: Watch,
    request: (Protocol, Box<[u8]>),
}

impl Recipient for Keeping {
    fn origin(&self) -> Option<Origin> {
        self.client.origin()
    }

    fn deliver(self: Rc<Self>, ticket: Ticket, reply: &[u8]) {
        if !reply::is_error(reply) {
            self.table.borrow_mut().keep(&self.watch, &self.request, reply, || self.source.ask());
        }
        self.client.clone().deliver(ticket, reply);
    }

    fn deliver_large(self: Rc<Self>, ticket: Ticket, reply: Buffer) {
        self.client.clone().deliver_large(ticket, reply);
    }

    fn id(&self) -> usize {
        self.client.id()
    }
}
