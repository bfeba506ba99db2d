//! Counting things that clients choose, in bounded memory.

use std::collections::HashMap;
use std::hash::Hash;

const MAX_ENTRIES: usize = 16_384;

/// When it is full, the rarer half is forgotten. A frequent thing stays, and its count is at most a little low.
pub(super) struct Counts<T>(HashMap<T, u64>);

impl<T> Default for Counts<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Eq + Hash + Ord> Counts<T> {
    pub(super) fn add(&mut self, thing: T, amount: u64) {
        *self.0.entry(thing).or_default() += amount;
        if self.0.len() > MAX_ENTRIES {
            let median = *Vec::from_iter(self.0.values().copied()).select_nth_unstable(MAX_ENTRIES / 2).1;
            self.0.retain(|_, count| *count > median);
        }
    }

    pub(super) fn get(&self, thing: &T) -> u64 {
        self.0.get(thing).copied().unwrap_or(0)
    }

    /// The most frequent first.
    pub(super) fn ranked(self) -> impl Iterator<Item = (T, u64)> {
        let mut all = Vec::from_iter(self.0);
        all.sort_by(|one, other| other.1.cmp(&one.1).then_with(|| one.0.cmp(&other.0)));
        all.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frequent_thing_outlasts_any_number_of_rare_ones() {
        let mut counts = Counts::default();
        (1..100_000).for_each(|number| counts.add(if number % 100 == 0 { 0 } else { number }, 1));
        assert!(counts.0.len() <= MAX_ENTRIES);
        assert_eq!(counts.ranked().next(), Some((0, 999)));
    }
}
