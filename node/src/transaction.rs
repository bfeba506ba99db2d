//! The state of MULTI and WATCH.

use std::collections::{BTreeMap, HashMap};

use slotway_protocol::command::Command;
use slotway_protocol::{OwnedRequest, Request};

use crate::client::ClientKey;
use crate::reply::Reply;
use crate::server::{Needs, Server};
use crate::value::Blob;

#[derive(Default)]
pub(crate) struct Transaction {
    pub queued: Vec<(&'static Command, OwnedRequest)>,
    pub needs: Needs,
    /// Counts toward `client-query-buffer-limit`.
    pub bytes: usize,
    /// A command was refused, so EXEC will be.
    pub is_aborted: bool,
}

impl Transaction {
    pub fn abort(&mut self) {
        (self.is_aborted, self.queued, self.bytes) = (true, Vec::new(), 0);
    }
}

pub(crate) struct WatchedKey {
    db: usize,
    name: Blob,
}

struct Watcher {
    client: ClientKey,
    /// The key had expired without being deleted yet, so its deletion is no change.
    saw_it_expired: bool,
}

/// Watchers by database and key; no map or list is left empty.
#[derive(Default)]
pub(crate) struct Watches(BTreeMap<usize, HashMap<Blob, Vec<Watcher>>>);

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.0.values().map(HashMap::len).sum()
    }
}

impl Server {
    pub fn queue_in_transaction(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        request: Request<'_>,
        reply: &mut Reply,
    ) {
        let transaction = self.clients[key].transaction.as_mut().expect("only a client in MULTI queues");
        if !transaction.is_aborted {
            let owned = request.to_owned();
            transaction.bytes += owned.allocated_bytes() + size_of::<(&Command, OwnedRequest)>();
            transaction.needs = transaction.needs.with(Needs::of(command, &request));
            transaction.queued.push((command, owned));
        }
        reply.raw(b"+QUEUED\r\n");
    }

    pub fn discard_transaction(&mut self, key: ClientKey) {
        self.clients[key].transaction = None;
        self.unwatch(key);
    }

    pub fn watch(&mut self, client: ClientKey, name: &[u8]) {
        let db = self.clients[client].db;
        let watchers = self.watches.0.entry(db).or_default().entry(name.into()).or_default();
        if watchers.iter().all(|watcher| watcher.client != client) {
            let saw_it_expired = self.databases[db].is_expired(name, self.clock.now_ms);
            watchers.push(Watcher { client, saw_it_expired });
            self.clients[client].watched.push(WatchedKey { db, name: name.into() });
        }
    }

    pub fn unwatch(&mut self, client: ClientKey) {
        self.clients[client].watch_broken = false;
        for WatchedKey { db, name } in std::mem::take(&mut self.clients[client].watched) {
            let keys = self.watches.0.get_mut(&db).expect("a watched key is listed");
            let watchers = keys.get_mut(&name).expect("a watched key is listed");
            watchers.retain(|watcher| watcher.client != client);
            if watchers.is_empty() {
                keys.remove(&name);
            }
            if keys.is_empty() {
                self.watches.0.remove(&db);
            }
        }
    }

    /// Whether a key the client watches has changed, or has expired without being deleted yet.
    pub fn watch_is_broken(&self, client: ClientKey) -> bool {
        let has_expired = |WatchedKey { db, name }: &WatchedKey| {
            self.databases[*db].is_expired(name, self.clock.now_ms)
                && self.watches.0[db][name].iter().any(|it| it.client == client && !it.saw_it_expired)
        };
        self.clients[client].watch_broken || self.clients[client].watched.iter().any(has_expired)
    }

    pub fn break_watches(&mut self, db: usize, name: &[u8]) {
        for watcher in self.watches.0.get_mut(&db).and_then(|keys| keys.get_mut(name)).into_iter().flatten() {
            if !std::mem::take(&mut watcher.saw_it_expired) || self.databases[db].entries.contains(name) {
                self.clients[watcher.client].watch_broken = true;
            }
        }
    }

    /// Breaks the watches in `db` on keys that are alive in any of the databases about to be flushed or swapped.
    pub fn break_watches_in(&mut self, db: usize, affected: &[usize]) {
        for (name, watchers) in self.watches.0.get(&db).into_iter().flatten() {
            for watcher in watchers {
                let matters = |&index: &usize| {
                    let database = &self.databases[index];
                    let was_dead = watcher.saw_it_expired && database.is_expired(name, self.clock.now_ms);
                    database.entries.contains(name) && !was_dead
                };
                self.clients[watcher.client].watch_broken |= affected.iter().any(matters);
            }
        }
    }
}
