//! Reading whole keys from a server, many at a time.

use bytes::Bytes;
use slotway_protocol::key_size::KeySizes;
use slotway_protocol::reply;

use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::wire::{Endpoint, Wire};

/// A key that takes more memory than this is read in pieces. Its DUMP would take over ten milliseconds.
pub(crate) const LARGE_KEY_BYTES: u64 = 1 << 20;
/// The most keys in one step, which keeps a server busy for a millisecond or two.
pub(crate) const STEP_KEYS: usize = 512;
/// A step ends with the key that takes it past this.
pub(crate) const STEP_BYTES: u64 = 1 << 20;

const PROBE_KEY: &[u8] = b"__slotway__:probe";

/// A key as DUMP gave it.
pub(crate) struct Dumped {
    /// The whole reply, ready to be an argument.
    pub payload: Bytes,
    /// 0 if there is none.
    pub deadline_unix_ms: u64,
}

pub(crate) struct KeyReader {
    pub wire: Wire,
    /// Redis 6.2 tells only how long a key has left.
    tells_deadlines: bool,
    pub has_field_deadlines: bool,
}

impl KeyReader {
    pub(crate) async fn connect(endpoint: Endpoint<'_>) -> Outcome<Self> {
        let mut wire = endpoint.connect().await?;
        wire.push(&[b"PEXPIRETIME", PROBE_KEY]);
        wire.push(&[b"HPEXPIRETIME", PROBE_KEY, b"FIELDS", b"1", b"field"]);
        let is_known = |reply: Bytes| !reply.starts_with(b"-ERR unknown command");
        let tells_deadlines = is_known(wire.any_reply().await?);
        Ok(Self { has_field_deadlines: is_known(wire.any_reply().await?), tells_deadlines, wire })
    }

    /// The memory that each key takes, or `None` for one that does not exist. Up to [`LARGE_KEY_BYTES`] it is exact.
    pub(crate) async fn sizes(&mut self, names: &[&[u8]]) -> Outcome<Vec<Option<u64>>> {
        self.measure(names, LARGE_KEY_BYTES).await
    }

    /// Cheaper than [`Self::sizes`], but no proof that a key is small.
    pub(crate) async fn estimates(&mut self, names: &[&[u8]]) -> Outcome<Vec<Option<u64>>> {
        self.measure(names, 0).await
    }

    async fn measure(&mut self, names: &[&[u8]], limit_bytes: u64) -> Outcome<Vec<Option<u64>>> {
        let mut sizes = KeySizes::new(names.len(), limit_bytes);
        while let Some(round) = sizes.next_round() {
            for question in &round {
                let samples = question.samples();
                self.wire.push(&[b"MEMORY", b"USAGE", names[question.key], b"SAMPLES", samples.as_bytes()]);
            }
            for question in round {
                sizes.answer(question, reply::integer(&self.wire.reply().await?));
            }
        }
        Ok(sizes.finish())
    }

    pub(crate) async fn exist(&mut self, names: &[&[u8]]) -> Outcome<Vec<bool>> {
        names.iter().for_each(|name| self.wire.push(&[b"EXISTS", name]));
        let mut found = Vec::with_capacity(names.len());
        for _ in names {
            found.push(reply::integer(&self.wire.reply().await?) == Some(1));
        }
        Ok(found)
    }

    /// Each key's payload and deadline. A key that changes between the two is in the feed.
    pub(crate) async fn dump(&mut self, names: &[&[u8]]) -> Outcome<Vec<Option<Dumped>>> {
        names.iter().for_each(|name| self.wire.push(&[b"DUMP", name]));
        let mut payloads = Vec::with_capacity(names.len());
        self.ask_deadlines(names);
        for _ in names {
            payloads.push(self.wire.reply().await?);
        }
        let keys = payloads.into_iter().zip(self.read_deadlines(names.len()).await?);
        let present = keys.map(|(payload, deadline)| {
            Some(Dumped { deadline_unix_ms: deadline.filter(|_| !reply::is_null(&payload))?, payload })
        });
        Ok(present.collect())
    }

    /// A key's deadline, 0 if it has none, or `None` if it does not exist.
    pub(crate) async fn deadline(&mut self, name: &[u8]) -> Outcome<Option<u64>> {
        self.ask_deadlines(&[name]);
        Ok(self.read_deadlines(1).await?[0])
    }

    fn ask_deadlines(&mut self, names: &[&[u8]]) {
        let command: &[u8] = if self.tells_deadlines { b"PEXPIRETIME" } else { b"PTTL" };
        names.iter().for_each(|name| self.wire.push(&[command, name]));
        if !self.tells_deadlines {
            // Asked last, so that no deadline comes out earlier than it is.
            self.wire.push(&[b"TIME"]);
        }
    }

    async fn read_deadlines(&mut self, count: usize) -> Outcome<Vec<Option<u64>>> {
        let mut answers = Vec::with_capacity(count);
        for _ in 0..count {
            answers
                .push(reply::integer(&self.wire.reply().await?).ok_or_else(|| self.wire.malformed("PTTL"))?);
        }
        let origin_ms = if self.tells_deadlines { 0 } else { self.wire.time_reply().await? };
        let deadline = |answer: i64| match answer {
            -1 => Some(0),
            ..0 => None,
            _ => Some(origin_ms.saturating_add(answer as u64).min(i64::MAX as u64)),
        };
        Ok(answers.into_iter().map(deadline).collect())
    }
}

/// Cuts `items` into runs that each end with the item that takes them to `limit_bytes`.
pub(crate) fn by_size<T>(items: &[T], limit_bytes: u64, size: fn(&T) -> u64) -> Vec<&[T]> {
    let mut run_bytes = 0;
    let ends_run = |item: &T| {
        run_bytes = if run_bytes >= limit_bytes { 0 } else { run_bytes } + size(item);
        run_bytes >= limit_bytes
    };
    items.split_inclusive(ends_run).collect()
}
