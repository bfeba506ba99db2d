//! The record of refusals that ACL LOG shows.

use std::collections::VecDeque;

use super::Refused;
use crate::Value;

/// A refusal like one of the latest few, within this time, only raises that one's count.
const GROUPING_MS: i64 = 60_000;
const GROUPED_ENTRIES: usize = 10;
/// Longer names of keys, channels and users are cut.
const NAME_BYTES_MAX: usize = 1024;

/// What makes two refusals alike.
#[derive(Clone, PartialEq)]
pub struct LogSubject {
    refused: Refused,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl LogSubject {
    /// `context` is `toplevel`, `multi` or `lua`.
    pub fn new(refused: Refused, context: &'static str, object: &[u8], user: &[u8]) -> Self {
        let cut = |name: &[u8]| name[..name.len().min(NAME_BYTES_MAX)].to_vec();
        Self { refused, context, object: cut(object), user: cut(user) }
    }
}

/// One or more refusals that are alike.
#[derive(Clone)]
pub struct LogEntry {
    pub subject: LogSubject,
    pub id: u64,
    pub count: u64,
    pub created_ms: i64,
    pub updated_ms: i64,
    /// The latest client's line in CLIENT LIST.
    pub client: String,
}

impl LogEntry {
    /// The entry as ACL LOG shows it.
    pub fn describe(&self, now_ms: i64) -> Value {
        let LogSubject { refused, context, object, user } = &self.subject;
        let age_seconds = (now_ms - self.updated_ms).max(0) as f64 / 1000.0;
        let fields = [
            ("count", Value::Integer(self.count as i64)),
            ("reason", Value::bulk(["command", "key", "auth", "channel"][*refused as usize])),
            ("context", Value::bulk(context)),
            ("object", Value::bulk(object)),
            ("username", Value::bulk(user)),
            ("age-seconds", Value::Double(age_seconds.to_string().into_bytes())),
            ("client-info", Value::bulk(&self.client)),
            ("entry-id", Value::Integer(self.id as i64)),
            ("timestamp-created", Value::Integer(self.created_ms)),
            ("timestamp-last-updated", Value::Integer(self.updated_ms)),
        ];
        Value::Map(fields.into_iter().map(|(name, value)| (Value::bulk(name), value)).collect())
    }
}

/// Recent refusals.
#[derive(Default)]
pub struct DenialLog {
    entries: VecDeque<LogEntry>,
    next_id: u64,
}

impl DenialLog {
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Newest first.
    pub fn entries(&self) -> impl Iterator<Item = &LogEntry> {
        self.entries.iter()
    }

    /// Notes a refusal, and forgets the oldest entries beyond `max_entries`.
    pub fn record(&mut self, subject: LogSubject, client: String, now_ms: i64, max_entries: usize) {
        let is_alike =
            |entry: &LogEntry| entry.subject == subject && now_ms - entry.updated_ms <= GROUPING_MS;
        let alike = self.entries.iter().take(GROUPED_ENTRIES).position(is_alike);
        let (id, count, created_ms) = match alike.and_then(|position| self.entries.remove(position)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => (self.next_id, 1, now_ms),
        };
        self.next_id = self.next_id.max(id + 1);
        self.entries.push_front(LogEntry { subject, id, count, created_ms, updated_ms: now_ms, client });
        self.entries.truncate(max_entries);
    }
}
