//! Finds the busiest keys from a sample of the requests.
//!
//! Each second starts by taking every request, and takes fewer the more there are. So a quiet proxy counts
//! exactly, and a busy one pays for a few thousand samples a second.

use std::cell::{Cell, RefCell};
use std::hash::Hash;

use hashbrown::HashMap;
use slotway_topology::Blob;
use slotway_topology::api::{HotKey, MAX_HOT_KEY_BYTES, MAX_HOT_KEYS};

/// After this many samples, the gaps between them become twice as long.
const SAMPLES_PER_GAP: u32 = 256;
/// A window that counts this many keys forgets the less busy half.
const MAX_COUNTED_KEYS: usize = 1024;
const WINDOW_SECONDS: u64 = 5;

/// Estimated requests and the key's slot, by the database's number followed by the key.
type Counts = HashMap<Vec<u8>, (u64, u16)>;

/// A hot key and its slot, which a shortened name does not give.
pub type Placed = (HotKey, u16);

#[derive(Default)]
pub struct HotKeys {
    /// How many requests to pass over before the next sample.
    countdown: Cell<u32>,
    samples: RefCell<Samples>,
}

#[derive(Default)]
struct Samples {
    taken_this_second: u32,
    /// The requests that were passed over before the next sample.
    passed_over: u32,
    current: Counts,
    current_seconds: u64,
    previous: Option<Counts>,
    name: Vec<u8>,
}

impl HotKeys {
    /// Whether this request is to be [recorded](Self::record).
    #[inline]
    pub fn is_due(&self) -> bool {
        self.countdown.replace(self.countdown.get().saturating_sub(1)) == 0
    }

    /// Counts the keys of a request that was due. Of very many, every so many stand for the rest. Each that is
    /// counted is also shown to `visit`, with the number of requests that it stands for. That returns its slot.
    #[cold]
    pub fn record<'a>(
        &self,
        database: u8,
        count: usize,
        keys: impl Iterator<Item = &'a [u8]>,
        visit: impl Fn(&[u8], u64) -> u16,
    ) {
        let samples = &mut *self.samples.borrow_mut();
        let stride = count.div_ceil(MAX_HOT_KEYS).max(1);
        let weight = (u64::from(samples.passed_over) + 1) * stride as u64;
        for key in keys.skip(fastrand::usize(..stride)).step_by(stride) {
            samples.count(database, key, weight, visit(key, weight));
        }
        samples.taken_this_second += count.div_ceil(stride).max(1) as u32;
        // Random gaps, or a workload that repeats itself would always show the same key.
        let mean_gap = 1_u32 << (samples.taken_this_second / SAMPLES_PER_GAP).min(20);
        samples.passed_over = fastrand::u32(..2 * mean_gap - 1);
        self.countdown.set(samples.passed_over);
    }

    /// Must be called once a second.
    pub fn advance(&self) {
        let samples = &mut *self.samples.borrow_mut();
        (samples.taken_this_second, samples.passed_over) = (0, 0);
        self.countdown.set(0);
        samples.current_seconds += 1;
        if samples.current_seconds == WINDOW_SECONDS {
            (samples.previous, samples.current_seconds) = (Some(std::mem::take(&mut samples.current)), 0);
        }
    }

    /// This thread's busiest keys of the last five to ten seconds.
    pub fn busiest(&self) -> Vec<Placed> {
        let samples = self.samples.borrow();
        let seconds = samples.current_seconds + samples.previous.as_ref().map_or(0, |_| WINDOW_SECONDS);
        let counts = samples.current.iter().chain(samples.previous.iter().flatten());
        let describe = |(name, (count, slot)): (&Vec<u8>, (u64, u16))| {
            let requests_per_second = count.div_ceil(seconds.max(1));
            (HotKey { database: name[0], key: Blob::from(&name[1..]), requests_per_second }, slot)
        };
        top(counts.map(|(name, count)| (name, *count))).map(describe).collect()
    }
}

impl Samples {
    fn count(&mut self, database: u8, key: &[u8], weight: u64, slot: u16) {
        let shortened = (key.len() > MAX_HOT_KEY_BYTES).then(|| Blob::shortened(key, MAX_HOT_KEY_BYTES));
        self.name.clear();
        self.name.push(database);
        self.name.extend_from_slice(shortened.as_ref().map_or(key, |name| &name.0));
        let entry = self.current.entry_ref(self.name.as_slice()).or_default();
        *entry = (entry.0 + weight, slot);
        if self.current.len() >= MAX_COUNTED_KEYS {
            let mut counts: Vec<u64> = self.current.values().map(|(count, _)| *count).collect();
            let median = *counts.select_nth_unstable(MAX_COUNTED_KEYS / 2).1;
            self.current.retain(|_, (count, _)| *count > median);
        }
    }
}

/// The busiest keys over all threads.
pub fn merge(threads: impl Iterator<Item = Vec<Placed>>) -> Vec<Placed> {
    let rates =
        threads.flatten().map(|(hot, slot)| ((hot.database, hot.key), (hot.requests_per_second, slot)));
    top(rates)
        .map(|((database, key), (requests_per_second, slot))| {
            (HotKey { database, key, requests_per_second }, slot)
        })
        .collect()
}

/// Adds up each key's counts, and keeps the highest. The slot that comes first is kept.
fn top<K: Ord + Hash>(
    counts: impl Iterator<Item = (K, (u64, u16))>,
) -> impl Iterator<Item = (K, (u64, u16))> {
    let mut sums = HashMap::new();
    counts.for_each(|(key, (count, slot))| sums.entry(key).or_insert((0, slot)).0 += count);
    let mut sums: Vec<_> = sums.into_iter().collect();
    sums.sort_unstable_by(|one, other| other.1.0.cmp(&one.1.0).then_with(|| one.0.cmp(&other.0)));
    sums.into_iter().take(MAX_HOT_KEYS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_key_is_found_among_a_million_others_from_few_samples() {
        fastrand::seed(1);
        let (hot_keys, mut samples) = (HotKeys::default(), 0);
        for _ in 0..WINDOW_SECONDS {
            for number in 0..200_000_u32 {
                if hot_keys.is_due() {
                    let cold = number.to_be_bytes();
                    hot_keys.record(
                        3,
                        1,
                        [if number % 10 == 0 { &b"hot"[..] } else { &cold }].into_iter(),
                        |_, _| 0,
                    );
                    samples += 1;
                }
            }
            hot_keys.advance();
        }
        let (busiest, _) = &merge([hot_keys.busiest(), hot_keys.busiest()].into_iter())[0];
        assert_eq!((busiest.database, &busiest.key.0[..]), (3, &b"hot"[..]));
        assert!((32_000..48_000).contains(&busiest.requests_per_second), "{busiest:?}");
        assert!(samples < 15_000, "{samples}");

        (0..2 * WINDOW_SECONDS).for_each(|_| hot_keys.advance());
        assert_eq!(hot_keys.busiest(), []);
    }
}
