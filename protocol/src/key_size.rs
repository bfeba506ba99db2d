//! Finding out how much memory keys take, before one command is allowed to read any of them whole.
//!
//! MEMORY USAGE looks at the first few parts of a collection and multiplies, so it can be wrong by any factor.
//! With `SAMPLES 0` it is right, but stops the server for as long as the collection is large. Yet every part takes
//! some memory. So an answer also says how many parts there can be at most, and whether the samples covered them
//! all. If they did not, asking again with enough samples costs less than a DUMP of the size that was claimed.

use std::collections::VecDeque;

/// No server keeps an element of a hash table, or a block of a list or a stream, in less.
const MIN_PART_BYTES: u64 = 8;
/// Enough to settle a key of under a kilobyte with one question.
const FIRST_SAMPLES: u64 = 128;
/// The size of a key that is over the limit is estimated from at least this many parts.
const ESTIMATE_SAMPLES: u64 = 4096;
/// The questions of one round keep a server busy for a few milliseconds, unless a single one needs longer.
const ROUND_SAMPLES: u64 = 128 * 1024;

/// Stands for `MEMORY USAGE key SAMPLES samples`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    /// The key's position among those that are measured.
    pub key: usize,
    samples: u64,
}

impl Question {
    /// The command's last argument.
    pub fn samples(self) -> String {
        self.samples.to_string()
    }
}

/// The measuring of some keys. A size that comes out at or under the limit is exact, and any other is an estimate.
///
/// ```
/// # use slotway_protocol::key_size::KeySizes;
/// # let memory_usage = |_key: &str, _samples: String| Some(5000);
/// let names = ["first", "second"];
/// let mut sizes = KeySizes::new(names.len(), 1 << 20);
/// while let Some(round) = sizes.next_round() {
///     for question in round {
///         sizes.answer(question, memory_usage(names[question.key], question.samples()));
///     }
/// }
/// assert_eq!(sizes.finish(), [Some(5000), Some(5000)]);
/// ```
#[derive(Debug)]
pub struct KeySizes {
    limit_bytes: u64,
    bytes: Vec<Option<u64>>,
    unasked: VecDeque<Question>,
}

impl KeySizes {
    /// For `count` keys. A limit of 0 asks only for estimates.
    pub fn new(count: usize, limit_bytes: u64) -> Self {
        let unasked = (0..count).map(|key| Question { key, samples: FIRST_SAMPLES }).collect();
        Self { limit_bytes, bytes: vec![None; count], unasked }
    }

    /// The questions that may be sent together, or `None` once all is known. Each must be answered before the next
    /// round.
    pub fn next_round(&mut self) -> Option<Vec<Question>> {
        let mut samples = 0_u64;
        let fitting = self.unasked.iter().take_while(|question| {
            samples = samples.saturating_add(question.samples);
            samples <= ROUND_SAMPLES
        });
        let count = fitting.count().max(1);
        (!self.unasked.is_empty()).then(|| self.unasked.drain(..count).collect())
    }

    /// Takes the server's number, or `None` if there is no such key.
    pub fn answer(&mut self, question: Question, bytes: Option<i64>) {
        let bytes = bytes.map(i64::unsigned_abs);
        self.bytes[question.key] = bytes;
        let most_parts = bytes.unwrap_or(0) / MIN_PART_BYTES;
        let samples = match bytes > Some(self.limit_bytes) {
            _ if most_parts < question.samples => return,
            true if question.samples >= ESTIMATE_SAMPLES => return,
            true => ESTIMATE_SAMPLES.min(most_parts + 1),
            false => most_parts + 1,
        };
        // At least doubled, so that a key that keeps growing is not asked about for ever.
        self.unasked.push_back(Question { samples: samples.max(question.samples * 2), ..question });
    }

    /// The bytes of each key, or `None` for one that does not exist.
    pub fn finish(self) -> Vec<Option<u64>> {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT_BYTES: u64 = 1 << 20;

    /// Measures keys that are given as the sizes of their parts. Also returns the most parts that a round visited.
    fn measure(keys: &[Vec<u64>]) -> (Vec<Option<u64>>, usize) {
        let (mut sizes, mut most_visited) = (KeySizes::new(keys.len(), LIMIT_BYTES), 0);
        while let Some(round) = sizes.next_round() {
            let mut visited = 0;
            for question in round {
                let parts = &keys[question.key];
                let seen = &parts[..parts.len().min(question.samples as usize)];
                visited += seen.len();
                let bytes = (seen.iter().sum::<u64>() * parts.len() as u64).checked_div(seen.len() as u64);
                sizes.answer(question, bytes.map(|bytes| bytes as i64));
            }
            most_visited = most_visited.max(visited);
        }
        (sizes.finish(), most_visited)
    }

    #[test]
    fn a_huge_part_is_found_behind_any_number_of_small_ones() {
        for small in [0, 5, 127, 128, 5000, 131_071, 131_072, 200_000] {
            let (sizes, _) = measure(&[[vec![MIN_PART_BYTES; small], vec![500 << 20]].concat()]);
            assert!(sizes[0] > Some(LIMIT_BYTES), "{small}: {sizes:?}");
        }
    }

    #[test]
    fn a_size_within_the_limit_is_exact() {
        let uneven = [vec![10; 3000], vec![900_000]].concat();
        let overestimated = [vec![900_000], vec![10; 3000]].concat();
        let (sizes, _) = measure(&[vec![], vec![50], uneven, overestimated]);
        assert_eq!(sizes, [None, Some(50), Some(930_000), Some(930_000)]);
    }

    #[test]
    fn no_round_visits_many_parts() {
        let keys =
            [vec![vec![16; 3_000_000]], vec![vec![16; 60_000]; 20], vec![vec![16; 200]; 3000]].concat();
        assert!(measure(&keys).1 as u64 <= ROUND_SAMPLES);
    }
}
