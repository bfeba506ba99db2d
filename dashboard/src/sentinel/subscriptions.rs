//! The channels and patterns that one client listens to.

use std::collections::BTreeSet;

use slotway_protocol::{Value, glob};

const MAX_SUBSCRIPTIONS: usize = 256;

#[derive(Default)]
pub(super) struct Subscriptions {
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
}

impl Subscriptions {
    pub(super) fn count(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    /// Runs `subscribe`, `unsubscribe` or their forms for patterns, and returns the confirmations.
    pub(super) fn change(&mut self, command: &str, names: &[Vec<u8>]) -> Vec<Value> {
        let (is_pattern, is_leaving) = (command.starts_with('p'), command.ends_with("unsubscribe"));
        if !is_leaving && self.count() + names.len() > MAX_SUBSCRIPTIONS {
            return vec![Value::Error(
                format!("ERR a client has at most {MAX_SUBSCRIPTIONS} subscriptions").into(),
            )];
        }
        let confirmation =
            |name, count: usize| Value::Push(vec![Value::bulk(command), name, Value::Integer(count as i64)]);
        let names =
            if names.is_empty() { self.set(is_pattern).iter().cloned().collect() } else { names.to_vec() };
        if names.is_empty() {
            return vec![confirmation(Value::Null, self.count())];
        }
        let confirmations = names.into_iter().map(|name| {
            let set = self.set(is_pattern);
            if is_leaving {
                set.remove(&name)
            } else {
                set.insert(name.clone())
            };
            confirmation(Value::Bulk(name), self.count())
        });
        confirmations.collect()
    }

    /// What the client is sent when `payload` is published on `channel`.
    pub(super) fn deliveries(&self, channel: &str, payload: &str) -> Vec<Value> {
        let push = |head: &[&[u8]]| {
            Value::Push(
                head.iter().chain(&[channel.as_bytes(), payload.as_bytes()]).map(Value::bulk).collect(),
            )
        };
        let exact = self.channels.contains(channel.as_bytes()).then(|| push(&[b"message"]));
        let matching = self.patterns.iter().filter(|pattern| glob::matches(pattern, channel.as_bytes()));
        exact.into_iter().chain(matching.map(|pattern| push(&[b"pmessage", pattern]))).collect()
    }

    fn set(&mut self, is_pattern: bool) -> &mut BTreeSet<Vec<u8>> {
        if is_pattern { &mut self.patterns } else { &mut self.channels }
    }
}
