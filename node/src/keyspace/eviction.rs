//! Keeps memory under `maxmemory` by the configured policy.

use super::{Database, Events};
use crate::memory;
use crate::server::Server;
use crate::value::Blob;

/// How many of the stalest keys seen so far are remembered between evictions.
const POOL_KEYS: usize = 16;
/// Eviction yields to clients after this long for each point of `maxmemory-eviction-tenacity`.
const SLICE_US_PER_TENACITY: u64 = 50;
const KEYS_PER_CLOCK_READING: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Policy {
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
    AllKeysLru,
    AllKeysLfu,
    AllKeysRandom,
    #[default]
    NoEviction,
}

impl Policy {
    pub const NAMES: &[(&str, Self)] = &[
        ("volatile-lru", Self::VolatileLru),
        ("volatile-lfu", Self::VolatileLfu),
        ("volatile-random", Self::VolatileRandom),
        ("volatile-ttl", Self::VolatileTtl),
        ("allkeys-lru", Self::AllKeysLru),
        ("allkeys-lfu", Self::AllKeysLfu),
        ("allkeys-random", Self::AllKeysRandom),
        ("noeviction", Self::NoEviction),
    ];

    #[inline]
    pub fn uses_frequency(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    fn takes_any_key(self) -> bool {
        matches!(self, Self::AllKeysLru | Self::AllKeysLfu | Self::AllKeysRandom)
    }

    fn candidate_count(self, database: &Database) -> usize {
        if self.takes_any_key() { database.entries.len() } else { database.deadlines.len() }
    }

    fn sample(self, database: &Database) -> Option<&Blob> {
        if self.takes_any_key() {
            database.entries.random().map(|(key, _)| key)
        } else {
            database.deadlines.random().map(|expiring| database.key_of(expiring))
        }
    }
}

struct Candidate {
    staleness: u64,
    db: usize,
    key: Blob,
}

#[derive(Default)]
pub(crate) struct Eviction {
    /// Stalest last.
    pool: Vec<Candidate>,
    /// A slice ran out while memory was still over the limit.
    pub unfinished: bool,
    /// What the last check before a command found, which holds for all that a script then calls.
    pub is_out_of_memory: bool,
}

impl Server {
    /// Buffers that evictions themselves fill, and memory about to be freed. Counting them would make each
    /// eviction call for another.
    pub fn memory_not_counted_bytes(&self) -> usize {
        self.replica_buffer_bytes() + self.aof_buffer_bytes() + self.background.pending_bytes()
    }

    fn is_over_memory_limit(&self) -> bool {
        let (used_bytes, limit_bytes) = (memory::used_bytes(), self.config.maxmemory_bytes);
        limit_bytes > 0
            && used_bytes > limit_bytes
            && used_bytes.saturating_sub(self.memory_not_counted_bytes()) > limit_bytes
    }

    /// Evicts for one slice, and returns false if memory is over the limit and nothing can be evicted.
    pub fn make_room(&mut self) -> bool {
        self.eviction.unfinished = false;
        let exempt = self.loading.is_some() || (self.is_replica() && self.config.replica_ignores_maxmemory);
        if exempt || !self.is_over_memory_limit() {
            return true;
        }
        if self.writes_are_paused() {
            return true;
        }
        let tenacity = u64::from(self.config.eviction_tenacity);
        let slice_us = if tenacity == 100 { u64::MAX } else { tenacity * SLICE_US_PER_TENACITY };
        let started_us = self.clock.read();
        for evicted in 1.. {
            let Some((db, key)) = self.choose_victim() else { return false };
            self.stats.evicted_keys += 1;
            self.drop_key(db, &key, Events::EVICTED, "evicted");
            self.flush_effects();
            if !self.is_over_memory_limit() {
                break;
            }
            if evicted % KEYS_PER_CLOCK_READING == 0 && self.clock.read() - started_us > slice_us {
                self.eviction.unfinished = true;
                break;
            }
        }
        let elapsed_us = self.clock.read() - started_us;
        self.record_latency("eviction-cycle", elapsed_us);
        true
    }

    fn choose_victim(&mut self) -> Option<(usize, Blob)> {
        let policy = self.config.maxmemory_policy;
        let databases = self.databases.iter().enumerate();
        match policy {
            Policy::NoEviction => None,
            Policy::VolatileTtl => {
                let firsts =
                    databases.filter_map(|(db, database)| Some((db, database.deadlines.earliest()?)));
                firsts
                    .min_by_key(|(_, first)| first.deadline_ms)
                    .map(|(db, first)| (db, self.databases[db].key_of(first).clone()))
            }
            Policy::VolatileRandom | Policy::AllKeysRandom => {
                let total: usize =
                    self.databases.iter().map(|database| policy.candidate_count(database)).sum();
                let mut rank = fastrand::usize(..total.max(1));
                for (db, database) in databases {
                    match rank.checked_sub(policy.candidate_count(database)) {
                        Some(rest) => rank = rest,
                        None => return Some((db, policy.sample(database)?.clone())),
                    }
                }
                None
            }
            _ => self.stalest_key(policy),
        }
    }

    fn stalest_key(&mut self, policy: Policy) -> Option<(usize, Blob)> {
        let meter = self.usage_meter();
        loop {
            self.sample_into_pool(policy);
            if self.eviction.pool.is_empty() {
                return None;
            }
            // A remembered key may since have been used, deleted or made persistent.
            while let Some(Candidate { staleness, db, key }) = self.eviction.pool.pop() {
                let entry = self.databases[db].entries.get(&key);
                let eligible = entry.filter(|entry| policy.takes_any_key() || entry.deadline.is_set());
                if eligible.is_some_and(|entry| meter.staleness(entry.usage) >= staleness) {
                    return Some((db, key));
                }
            }
        }
    }

    fn sample_into_pool(&mut self, policy: Policy) {
        let (meter, pool) = (self.usage_meter(), &mut self.eviction.pool);
        for (db, database) in self.databases.iter().enumerate() {
            for key in (0..self.config.maxmemory_samples).map_while(|_| policy.sample(database)) {
                let staleness = database.entries.get(key).map_or(0, |entry| meter.staleness(entry.usage));
                let position = pool.partition_point(|candidate| candidate.staleness < staleness);
                if position > 0 || pool.len() < POOL_KEYS {
                    pool.insert(position, Candidate { staleness, db, key: key.clone() });
                }
                if pool.len() > POOL_KEYS {
                    pool.remove(0);
                }
            }
        }
    }
}
