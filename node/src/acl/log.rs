//! The record of refusals that ACL LOG shows.

use std::collections::VecDeque;

use super::Refused;
use crate::client::ClientKey;
use crate::context::Origin;
use crate::reply::Reply;
use crate::server::Server;

/// A refusal like one of the latest few, within this time, only raises that one's count.
const GROUPING_MS: i64 = 60_000;
const GROUPED_ENTRIES: usize = 10;
/// Longer names of keys, channels and users are cut.
const NAME_BYTES_MAX: usize = 1024;

#[derive(PartialEq)]
struct Subject {
    refused: Refused,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

struct Entry {
    subject: Subject,
    id: u64,
    count: u64,
    created_ms: i64,
    updated_ms: i64,
    client: String,
}

/// Newest first.
#[derive(Default)]
pub(crate) struct DenialLog {
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl DenialLog {
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn report(&self, count: usize, now_ms: i64, reply: &mut Reply) {
        reply.array(count.min(self.entries.len()));
        for entry @ Entry { subject, .. } in self.entries.iter().take(count) {
            reply.map(10);
            reply.named("count").integer(entry.count);
            reply.named("reason").bulk(["command", "key", "auth", "channel"][subject.refused as usize]);
            reply.named("context").bulk(subject.context);
            reply.named("object").bulk(&subject.object);
            reply.named("username").bulk(&subject.user);
            reply.named("age-seconds").double((now_ms - entry.updated_ms) as f64 / 1000.0);
            reply.named("client-info").bulk(&entry.client);
            reply.named("entry-id").integer(entry.id);
            reply.named("timestamp-created").integer(entry.created_ms);
            reply.named("timestamp-last-updated").integer(entry.updated_ms);
        }
    }
}

impl Server {
    pub(super) fn log_denial(
        &mut self,
        key: ClientKey,
        refused: Refused,
        origin: Origin,
        object: &[u8],
        user: &[u8],
    ) {
        self.stats.acl_denials[refused as usize] += 1;
        let context = match origin {
            Origin::Direct | Origin::Retry => "toplevel",
            Origin::Transaction => "multi",
            Origin::Script => "lua",
        };
        let cut = |name: &[u8]| name[..name.len().min(NAME_BYTES_MAX)].to_vec();
        let subject = Subject { refused, context, object: cut(object), user: cut(user) };
        let (now_ms, log) = (self.clock.now_ms, &mut self.acl.log);
        let is_alike = |entry: &Entry| entry.subject == subject && now_ms - entry.updated_ms <= GROUPING_MS;
        let alike = log.entries.iter().take(GROUPED_ENTRIES).position(is_alike);
        let (id, count, created_ms) = match alike.and_then(|position| log.entries.remove(position)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => (log.next_id, 1, now_ms),
        };
        log.next_id = log.next_id.max(id + 1);
        let client = self.clients[key].describe(&self.clock);
        log.entries.push_front(Entry { subject, id, count, created_ms, updated_ms: now_ms, client });
        log.entries.truncate(self.config.acl_log_length);
    }
}
