//! Subscriptions and the delivery of messages.

use std::collections::{BTreeSet, HashMap};

use slotway_protocol::glob;

use crate::client::{Client, ClientKey};
use crate::server::Server;
use crate::value::Blob;

/// The three separate namespaces of subscriptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Channel,
    Pattern,
    Shard,
}

impl Scope {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// The number that confirmations report: shard channels are counted apart from the rest.
    pub fn count(self, client: &Client) -> usize {
        let [channels, patterns, shard_channels] = client.subscriptions.each_ref().map(BTreeSet::len);
        if self == Self::Shard { shard_channels } else { channels + patterns }
    }
}

#[derive(Default)]
pub(crate) struct PubSub([HashMap<Blob, BTreeSet<ClientKey>>; 3]);

impl PubSub {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(HashMap::is_empty)
    }

    /// The names that have subscribers.
    pub fn names(&self, scope: Scope) -> impl ExactSizeIterator<Item = &Blob> {
        self.0[scope as usize].keys()
    }

    pub fn subscriber_count(&self, scope: Scope, name: &[u8]) -> usize {
        self.0[scope as usize].get(name).map_or(0, BTreeSet::len)
    }
}

impl Server {
    pub fn subscribe(&mut self, key: ClientKey, scope: Scope, name: &[u8]) {
        if self.clients[key].subscriptions[scope as usize].insert(name.into()) {
            self.pubsub.0[scope as usize].entry(name.into()).or_default().insert(key);
        }
    }

    pub fn unsubscribe(&mut self, key: ClientKey, scope: Scope, name: &[u8]) {
        let names = &mut self.pubsub.0[scope as usize];
        if self.clients[key].subscriptions[scope as usize].remove(name)
            && names
                .get_mut(name)
                .is_some_and(|subscribers| subscribers.remove(&key) && subscribers.is_empty())
        {
            names.remove(name);
        }
    }

    pub fn unsubscribe_from_everything(&mut self, key: ClientKey) {
        for scope in Scope::ALL {
            while let Some(name) = self.clients[key].subscriptions[scope as usize].first().cloned() {
                self.unsubscribe(key, scope, &name);
            }
        }
    }

    /// Delivers `message` and returns the number of deliveries. Patterns match only plain channels.
    pub fn publish(&mut self, scope: Scope, channel: &[u8], message: &[u8]) -> usize {
        // Delivery can close a slow subscriber but never unsubscribes one, so the lists can be set aside.
        let pubsub = std::mem::take(&mut self.pubsub);
        let kind: &[u8] = if scope == Scope::Shard { b"smessage" } else { b"message" };
        let mut deliveries = 0;
        if let Some(subscribers) = pubsub.0[scope as usize].get(channel) {
            deliveries += self.deliver(subscribers, &[kind, channel, message]);
        }
        for (pattern, subscribers) in &pubsub.0[Scope::Pattern as usize] {
            if scope == Scope::Channel && glob::matches(pattern, channel) {
                deliveries += self.deliver(subscribers, &[b"pmessage", pattern, channel, message]);
            }
        }
        self.pubsub = pubsub;
        deliveries
    }

    fn deliver(&mut self, subscribers: &BTreeSet<ClientKey>, parts: &[&[u8]]) -> usize {
        for &subscriber in subscribers {
            self.push_to(subscriber, |reply| {
                reply.push(parts.len());
                parts.iter().for_each(|part| reply.bulk(part));
            });
        }
        subscribers.len()
    }
}
