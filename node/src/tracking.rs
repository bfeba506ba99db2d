//! Client-side caching: remembers who read which key, and tells them when it changes.

use std::collections::{BTreeMap, BTreeSet};

use slotway_protocol::Request;
use slotway_protocol::command::{Command, Group};

use crate::client::ClientKey;
use crate::reply::Reply;
use crate::server::Server;
use crate::value::{Blob, Dict, Entry};

/// The channel on which RESP2 clients receive redirected invalidations.
const CHANNEL: &str = "__redis__:invalidate";
/// At most this many keys are forgotten in one go when the table is over its limit.
const FORGOTTEN_KEYS_PER_TURN: usize = 1000;

/// How one client tracks.
#[derive(Clone, Default)]
pub(crate) struct TrackingOptions {
    /// The id of the client that is told instead.
    pub redirect: Option<u64>,
    pub redirect_broken: bool,
    pub broadcast: bool,
    pub prefixes: BTreeSet<Blob>,
    pub opt_in: bool,
    pub opt_out: bool,
    pub no_loop: bool,
    /// CLIENT CACHING reversed the default for the next command or transaction.
    pub caching: bool,
}

impl TrackingOptions {
    pub fn command_ended(&mut self, in_transaction: bool, command: Option<&Command>) {
        self.caching &= in_transaction || command.is_some_and(|command| command.name.starts_with("client|"));
    }
}

#[derive(Default)]
struct Broadcast {
    clients: BTreeSet<ClientKey>,
    /// Keys changed in this round, each with the id of its writer if there was just one.
    changed: BTreeMap<Blob, Option<u64>>,
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// Sorted client ids by key name, whatever the database. Ids of clients that left are dropped on use.
    readers: Dict<Vec<u64>>,
    broadcasts: BTreeMap<Blob, Broadcast>,
    clients: BTreeSet<ClientKey>,
    pub item_count: usize,
}

impl Tracking {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.clients.is_empty()
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    pub fn prefix_count(&self) -> usize {
        self.broadcasts.len()
    }
}

impl Server {
    /// Turns tracking on, or changes it. Prefixes add to those the client has.
    pub fn start_tracking(&mut self, key: ClientKey, mut options: TrackingOptions) {
        if options.broadcast && options.prefixes.is_empty() {
            options.prefixes.insert(Blob::default());
        }
        for prefix in &options.prefixes {
            self.tracking.broadcasts.entry(prefix.clone()).or_default().clients.insert(key);
        }
        options.prefixes.extend(self.clients[key].tracking.take().into_iter().flat_map(|old| old.prefixes));
        self.clients[key].tracking = Some(Box::new(options));
        self.tracking.clients.insert(key);
    }

    pub fn stop_tracking(&mut self, key: ClientKey) {
        let Some(options) = self.clients[key].tracking.take() else { return };
        let broadcasts = &mut self.tracking.broadcasts;
        for prefix in &options.prefixes {
            if broadcasts.get_mut(prefix).is_some_and(|it| it.clients.remove(&key) && it.clients.is_empty()) {
                broadcasts.remove(prefix);
            }
        }
        self.tracking.clients.remove(&key);
        if self.tracking.clients.is_empty() {
            self.forget_readers();
        }
    }

    fn forget_readers(&mut self) {
        let readers = std::mem::take(&mut self.tracking.readers);
        self.tracking.item_count = 0;
        if !readers.is_empty() {
            self.background.free(readers.table_bytes(), 0, readers);
        }
    }

    pub fn track_keys_read(&mut self, key: ClientKey, command: &Command, request: Request<'_>) {
        let client = &self.clients[key];
        let Some(options) = &client.tracking else { return };
        let is_cached = if options.opt_in { options.caching } else { !(options.opt_out && options.caching) };
        // A script's own reads are tracked one by one, whichever keys it declared.
        if options.broadcast || !is_cached || command.group == Group::Scripting {
            return;
        }
        for position in command.keys(&request) {
            let ids = match self.tracking.readers.entry(request.arg(position)) {
                Entry::Occupied(ids) => ids,
                Entry::Vacant(place) => place.insert(Vec::with_capacity(1)),
            };
            if let Err(place) = ids.binary_search(&client.id) {
                ids.insert(place, client.id);
                self.tracking.item_count += 1;
            }
        }
        self.limit_tracked_keys();
    }

    pub fn invalidate(&mut self, name: &[u8], by: Option<ClientKey>) {
        let writer = by.map(|key| self.clients[key].id);
        for (_, broadcast) in
            self.tracking.broadcasts.iter_mut().filter(|(prefix, _)| name.starts_with(prefix))
        {
            let only_writer = broadcast.changed.entry(name.into()).or_insert(writer);
            *only_writer = only_writer.filter(|&id| Some(id) == writer);
        }
        self.tell_readers(name, writer);
    }

    fn tell_readers(&mut self, name: &[u8], writer: Option<u64>) {
        for id in self.tracking.readers.remove(name).unwrap_or_default() {
            self.tracking.item_count -= 1;
            let Some(key) = self.clients.find(id) else { continue };
            let options = self.clients[key].tracking.as_ref();
            if options.is_some_and(|options| !(options.broadcast || options.no_loop && writer == Some(id))) {
                self.send_invalidation(key, |reply| reply.bulks([name]));
            }
        }
    }

    /// Tells every tracking client to drop its whole cache.
    pub fn invalidate_everything(&mut self) {
        for key in self.tracking.clients.clone() {
            self.send_invalidation(key, Reply::null);
        }
        self.forget_readers();
    }

    /// Sends each prefix's changed keys in one message.
    pub fn broadcast_invalidations(&mut self) {
        let broadcasts =
            self.tracking.broadcasts.values_mut().filter(|broadcast| !broadcast.changed.is_empty());
        let due: Vec<_> =
            broadcasts.map(|it| (it.clients.clone(), std::mem::take(&mut it.changed))).collect();
        for (clients, changed) in due {
            for key in clients {
                let client = &self.clients[key];
                let own =
                    client.tracking.as_ref().is_some_and(|options| options.no_loop).then_some(client.id);
                let names = changed
                    .iter()
                    .filter(|(_, writer)| own.is_none() || **writer != own)
                    .map(|(name, _)| name);
                if names.clone().next().is_some() {
                    self.send_invalidation(key, |reply| reply.bulks(names));
                }
            }
        }
    }

    /// Forgets random keys while there are more than `tracking-table-max-keys`, as if they had changed.
    pub fn limit_tracked_keys(&mut self) {
        let limit = self.config.tracking_max_keys;
        let excess = if limit == 0 { 0 } else { self.tracking.readers.len().saturating_sub(limit) };
        for _ in 0..excess.min(FORGOTTEN_KEYS_PER_TURN) {
            let name = self.tracking.readers.random().expect("the table is over its limit").0.clone();
            self.tell_readers(&name, None);
        }
    }

    fn send_invalidation(&mut self, key: ClientKey, write_keys: impl FnOnce(&mut Reply)) {
        let redirect = self.clients[key].tracking.as_ref().and_then(|options| options.redirect);
        let target = match redirect.map(|id| (id, self.clients.find(id))) {
            None => key,
            Some((_, Some(target))) => target,
            Some((id, None)) => return self.report_broken_redirect(key, id),
        };
        let client = &self.clients[target];
        let header: &[&str] = match client.reply.is_resp3() {
            true => &["invalidate"],
            false if redirect.is_some() && client.is_subscribed() => &["message", CHANNEL],
            // RESP2 has no way to send this to a connection that expects replies.
            false => return,
        };
        self.push_to(target, |reply| {
            reply.push(header.len() + 1);
            header.iter().for_each(|word| reply.bulk(word));
            write_keys(reply);
        });
    }

    fn report_broken_redirect(&mut self, key: ClientKey, id: u64) {
        let client = &mut self.clients[key];
        client.tracking.iter_mut().for_each(|options| options.redirect_broken = true);
        if client.reply.is_resp3() {
            self.push_to(key, |reply| {
                reply.push(2);
                reply.bulk("tracking-redir-broken");
                reply.integer(id);
            });
        }
    }
}
