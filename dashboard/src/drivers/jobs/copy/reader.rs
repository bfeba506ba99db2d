//! Reading whole keys from a server, many at a time.

use bytes::Bytes;
use slotway_protocol::key_size::KeySizes;
use slotway_protocol::{Value, reply};

use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::wire::{Endpoint, Wire};

/// A key that takes more memory than this is read in pieces. Its DUMP would take over ten milliseconds.
pub(crate) const LARGE_KEY_BYTES: u64 = 1 << 20;
/// The most keys in one step, which keeps a server busy for a millisecond or two.
pub(crate) const STEP_KEYS: usize = 512;
/// A step ends with the key that takes it past this.
pub(crate) const STEP_BYTES: u64 = 1 << 20;

/// What an element of a collection is taken to need, on a server that does not say.
const GUESSED_ELEMENT_BYTES: u64 = 100;
pub(crate) const PROBE_KEY: &[u8] = b"__slotway__:probe";

/// A key as DUMP gave it.
pub(crate) struct Dumped {
    /// The whole reply.
    pub payload: Bytes,
    /// 0 if there is none.
    pub deadline_unix_ms: u64,
}

pub(crate) struct KeyReader {
    pub wire: Wire,
    /// Redis 6.2 tells only how long a key has left.
    tells_deadlines: bool,
    pub has_field_deadlines: bool,
    /// MEMORY USAGE came with Redis 4.
    pub tells_sizes: bool,
    /// SMISMEMBER and ZMSCORE came with Redis 6.2.
    pub reads_many_members: bool,
}

impl KeyReader {
    pub(crate) async fn connect(endpoint: Endpoint<'_>) -> Outcome<Self> {
        let mut wire = endpoint.connect().await?;
        wire.push(&[b"PEXPIRETIME", PROBE_KEY]);
        wire.push(&[b"HPEXPIRETIME", PROBE_KEY, b"FIELDS", b"1", b"field"]);
        wire.push(&[b"MEMORY", b"USAGE", PROBE_KEY]);
        wire.push(&[b"ZMSCORE", PROBE_KEY, b"member"]);
        let mut known = [false; 4];
        for is_known in &mut known {
            *is_known = !wire.any_reply().await?.starts_with(b"-ERR unknown command");
        }
        let [tells_deadlines, has_field_deadlines, tells_sizes, reads_many_members] = known;
        Ok(Self { wire, tells_deadlines, has_field_deadlines, tells_sizes, reads_many_members })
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
        if !self.tells_sizes {
            return self.guess_sizes(names).await;
        }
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

    /// Goes by the length of a string, and by the number of a collection's elements.
    async fn guess_sizes(&mut self, names: &[&[u8]]) -> Outcome<Vec<Option<u64>>> {
        names.iter().for_each(|name| self.wire.push(&[b"TYPE", name]));
        let mut kinds = Vec::with_capacity(names.len());
        for _ in names {
            kinds.push(KeyType::named(&Value::decode(&self.wire.reply().await?).unwrap_or(Value::Null)));
        }
        for (name, kind) in names.iter().zip(&kinds) {
            self.wire.push(&[kind.map_or(b"EXISTS", KeyType::length_command), name]);
        }
        let mut sizes = Vec::with_capacity(names.len());
        for (name, kind) in names.iter().zip(kinds) {
            // One that has changed its type meanwhile is in the feed.
            let length = reply::integer(&self.wire.any_reply().await?).map_or(0, i64::unsigned_abs);
            let bytes = if kind == Some(KeyType::String) { length } else { length * GUESSED_ELEMENT_BYTES };
            sizes.push(
                (kind.is_some() || length > 0).then_some(name.len() as u64 + GUESSED_ELEMENT_BYTES + bytes),
            );
        }
        Ok(sizes)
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
        Ok(self.deadlines(&[name]).await?[0])
    }

    pub(crate) async fn deadlines(&mut self, names: &[&[u8]]) -> Outcome<Vec<Option<u64>>> {
        self.ask_deadlines(names);
        self.read_deadlines(names.len()).await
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
