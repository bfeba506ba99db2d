//! The keys that are watched, and the replies that are kept for them.

use hashbrown::{HashMap, HashSet};
use prometheus::IntGauge;
use prometheus::local::LocalIntCounter;
use slotway_protocol::Protocol;
use slotway_topology::INTERNAL_PREFIX;
use slotway_topology::api::HotKey;

use super::Read;
use crate::base::config::Config;
use crate::metrics::CacheMetrics;

/// A watch ends after this long. The server then sees the key being used, and does not evict it as an idle one.
const MAX_AGE_US: u64 = 1_000_000;
/// A key that was changed before it had been of use is not watched again for this long.
const REST_US: u64 = 100_000;
const USEFUL_HITS: u32 = 2;
/// This bounds the time of a sweep.
const MAX_KEYS: usize = 50_000;
const MAX_REPLY_BYTES: usize = 1 << 20;
/// What a key and a reply take beside their own bytes.
const KEY_OVERHEAD_BYTES: usize = 256;
const REPLY_OVERHEAD_BYTES: usize = 96;

/// A database's number, followed by a key.
type Name = Box<[u8]>;

/// A reply, and the number of the sync that it waits for.
type Kept = (Box<[u8]>, u64);

/// One period of watching one key.
pub struct Watch {
    name: Name,
    id: u64,
}

pub(super) enum Found<'a> {
    /// With the number of the sync that it waits for.
    Reply(&'a [u8], u64),
    Watched(Watch),
    /// The caller must ask for the key's TTL, and [confirm](Table::confirm) the watch.
    ToWatch(Watch),
    Nothing,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It has been read once. Most keys under a prefix never get further.
    Seen,
    Unconfirmed,
    Watched,
    Resting,
}

struct Entry {
    state: State,
    /// When that state ends.
    until_us: u64,
    id: u64,
    group: u16,
    times_locked: u32,
    hits: u32,
    /// By protocol, and then by request.
    replies: [HashMap<Box<[u8]>, Kept>; 2],
    reply_bytes: usize,
}

pub(super) struct Table {
    entries: HashMap<Name, Entry>,
    prefixes: Vec<String>,
    /// The requests a second from which this thread takes a key for hot, and the keys that it does.
    hot_rate: Option<u64>,
    hot: HashSet<Name>,
    bytes: usize,
    limit_bytes: usize,
    last_id: u64,
    /// Kept for its memory.
    name: Vec<u8>,
    hits: LocalIntCounter,
    misses: LocalIntCounter,
    invalidations: LocalIntCounter,
    /// With this table's part of it.
    gauge: (IntGauge, i64),
}

impl Entry {
    /// Returns the bytes that this frees.
    fn restart(&mut self, state: State, until_us: u64) -> usize {
        (self.state, self.until_us, self.hits, self.replies) = (state, until_us, 0, Default::default());
        std::mem::take(&mut self.reply_bytes)
    }
}

fn key_bytes(name: &[u8]) -> usize {
    name.len() + KEY_OVERHEAD_BYTES
}

impl Table {
    pub(super) fn new(metrics: &CacheMetrics) -> Self {
        let (entries, prefixes, hot_rate, hot, bytes, limit_bytes, last_id, name) = Default::default();
        let [hits, misses, invalidations] =
            [&metrics.hits, &metrics.misses, &metrics.invalidations].map(|it| it.local());
        let gauge = (metrics.bytes.clone(), 0);
        Self {
            entries,
            prefixes,
            hot_rate,
            hot,
            bytes,
            limit_bytes,
            last_id,
            name,
            hits,
            misses,
            invalidations,
            gauge,
        }
    }

    pub(super) fn reset(&mut self, config: &Config, threads: usize) {
        (self.entries, self.hot, self.bytes) = Default::default();
        self.prefixes.clone_from(&config.cache_prefixes);
        self.hot_rate = Some(config.cache_hot_keys_above.div_ceil(threads as u64)).filter(|rate| *rate > 0);
        self.limit_bytes = config.cache_limit.0 / threads;
        self.publish();
    }

    pub(super) fn sweep(&mut self, now_us: u64, busiest: impl FnOnce() -> Vec<HotKey>) {
        self.publish();
        for (name, entry) in self.entries.extract_if(|_, entry| entry.until_us <= now_us) {
            self.bytes -= key_bytes(&name) + entry.reply_bytes;
        }
        self.entries.shrink_to(self.entries.len() * 2);
        if let Some(rate) = self.hot_rate {
            let hot = busiest().into_iter().filter(|it| it.requests_per_second >= rate);
            self.hot = hot.map(|it| [&[it.database][..], &it.key.0].concat().into()).collect();
        }
    }

    fn publish(&mut self) {
        [&self.hits, &self.misses, &self.invalidations].iter().for_each(|counter| counter.flush());
        let before = std::mem::replace(&mut self.gauge.1, self.bytes as i64);
        self.gauge.0.add(self.gauge.1 - before);
    }

    pub(super) fn count(&mut self, is_hit: bool) {
        if is_hit { self.hits.inc() } else { self.misses.inc() }
    }

    fn choose(&mut self, database: u8, key: &[u8]) {
        self.name.clear();
        self.name.push(database);
        self.name.extend_from_slice(key);
    }

    #[inline]
    pub(super) fn is_wanted(&mut self, database: u8, key: &[u8]) -> bool {
        let is_wanted = self.prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
            || (!self.hot.is_empty() && {
                self.choose(database, key);
                self.hot.contains(&self.name[..])
            });
        is_wanted && !key.starts_with(INTERNAL_PREFIX)
    }

    pub(super) fn holds(&mut self, database: u8, key: &[u8]) -> bool {
        self.choose(database, key);
        self.entries.get(&self.name[..]).is_some_and(|entry| entry.reply_bytes > 0)
    }

    /// `times_locked` is that of the key's slot.
    pub(super) fn find(&mut self, read: &Read<'_>, times_locked: u32, now_us: u64) -> Found<'_> {
        self.choose(read.database, read.request.arg(1));
        let (name, group, until_us) = (&self.name[..], read.group, now_us + MAX_AGE_US);
        if !self.entries.contains_key(name) {
            if self.entries.len() < MAX_KEYS && self.bytes + key_bytes(name) <= self.limit_bytes {
                let (state, (id, hits, replies, reply_bytes)) = (State::Seen, Default::default());
                let entry = Entry { state, until_us, id, group, times_locked, hits, replies, reply_bytes };
                self.entries.insert(name.into(), entry);
                self.bytes += key_bytes(name);
            }
            return Found::Nothing;
        }
        let entry = self.entries.get_mut(name).expect("it was just found");
        let is_current =
            now_us < entry.until_us && (entry.group, entry.times_locked) == (group, times_locked);
        if !is_current || entry.state == State::Seen {
            self.bytes -= entry.restart(State::Unconfirmed, until_us);
            self.last_id += 1;
            (entry.id, entry.group, entry.times_locked) = (self.last_id, group, times_locked);
            return Found::ToWatch(Watch { name: name.into(), id: entry.id });
        }
        match entry.replies[read.protocol as usize].get(read.request.bytes()) {
            Some((reply, sync)) => {
                entry.hits = entry.hits.saturating_add(1);
                Found::Reply(reply, *sync)
            }
            None if entry.state == State::Watched => {
                Found::Watched(Watch { name: name.into(), id: entry.id })
            }
            None => Found::Nothing,
        }
    }

    /// Takes note of the reply to a PTTL that was sent no earlier than `sent_us`.
    pub(super) fn confirm(&mut self, watch: &Watch, ttl_ms: Option<i64>, sent_us: u64) {
        let entry = self
            .entries
            .get_mut(&watch.name)
            .filter(|it| it.id == watch.id && it.state == State::Unconfirmed);
        if let Some((entry, ttl_ms)) = entry.zip(ttl_ms) {
            // The server's clock goes in whole milliseconds.
            let left_us =
                u64::try_from(ttl_ms).map_or(u64::MAX, |ms| ms.saturating_sub(1).saturating_mul(1000));
            (entry.state, entry.until_us) = (State::Watched, sent_us + left_us.min(MAX_AGE_US));
        }
    }

    /// `sync` gives the number of a sync that has yet to begin.
    pub(super) fn keep(
        &mut self,
        watch: &Watch,
        (protocol, request): &(Protocol, Box<[u8]>),
        reply: &[u8],
        sync: impl FnOnce() -> u64,
    ) {
        let bytes = request.len() + reply.len() + REPLY_OVERHEAD_BYTES;
        let entry =
            self.entries.get_mut(&watch.name).filter(|it| it.id == watch.id && it.state == State::Watched);
        if let Some(entry) =
            entry.filter(|_| bytes <= MAX_REPLY_BYTES && self.bytes + bytes <= self.limit_bytes)
            && !entry.replies[*protocol as usize].contains_key(request)
        {
            entry.replies[*protocol as usize].insert(request.clone(), (reply.into(), sync()));
            entry.reply_bytes += bytes;
            self.bytes += bytes;
        }
    }

    pub(super) fn invalidate(&mut self, database: u8, key: &[u8]) {
        self.choose(database, key);
        let entry = self.entries.get_mut(&self.name[..]);
        let Some(entry) = entry.filter(|it| matches!(it.state, State::Unconfirmed | State::Watched)) else {
            return;
        };
        self.invalidations.inc();
        self.bytes -= match entry.hits {
            USEFUL_HITS.. => entry.restart(State::Seen, entry.until_us),
            _ => entry.restart(State::Resting, entry.until_us.saturating_sub(MAX_AGE_US) + REST_US),
        };
    }

    /// Forgets a database's keys on a group, or on every group.
    pub(super) fn invalidate_all(&mut self, database: u8, group: Option<u16>) {
        let is_concerned =
            |name: &Name, entry: &mut Entry| name[0] == database && group.is_none_or(|it| it == entry.group);
        for (name, entry) in self.entries.extract_if(is_concerned) {
            self.invalidations.inc_by((entry.state == State::Watched).into());
            self.bytes -= key_bytes(&name) + entry.reply_bytes;
        }
    }
}
