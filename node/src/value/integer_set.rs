//! A sorted array of integers, all as wide as the widest needs.

use super::element::{read_signed, signed_width_bytes};

/// The encoding of a small set whose members are all integers.
#[derive(Clone)]
pub struct IntegerSet {
    bytes: Box<[u8]>,
    width_bytes: u8,
}

impl Default for IntegerSet {
    fn default() -> Self {
        Self { bytes: Box::default(), width_bytes: 1 }
    }
}

fn pack(numbers: impl Iterator<Item = i64>, width_bytes: usize) -> Box<[u8]> {
    numbers.flat_map(|number| number.to_le_bytes().into_iter().take(width_bytes)).collect()
}

impl IntegerSet {
    /// Builds a set in one pass, or returns `None` if a number repeats.
    pub fn collect(mut numbers: Vec<i64>) -> Option<Self> {
        numbers.sort_unstable();
        let width_bytes = numbers.iter().copied().map(signed_width_bytes).max().unwrap_or(1);
        let is_distinct = numbers.windows(2).all(|pair| pair[0] != pair[1]);
        is_distinct
            .then(|| Self { bytes: pack(numbers.into_iter(), width_bytes), width_bytes: width_bytes as u8 })
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.bytes.len() / usize::from(self.width_bytes)
    }

    /// The member at `index` in ascending order.
    pub fn get(&self, index: usize) -> i64 {
        let width_bytes = usize::from(self.width_bytes);
        read_signed(&self.bytes[index * width_bytes..][..width_bytes])
    }

    /// Every member in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = i64> + Clone {
        self.bytes.chunks_exact(self.width_bytes.into()).map(read_signed)
    }

    /// Whether `number` is a member.
    pub fn contains(&self, number: i64) -> bool {
        self.search(number).is_ok()
    }

    /// Adds `number` and returns whether it is new.
    pub fn insert(&mut self, number: i64) -> bool {
        let Err(index) = self.search(number) else { return false };
        let width_bytes = signed_width_bytes(number).max(self.width_bytes.into());
        if width_bytes > self.width_bytes.into() {
            self.bytes = pack(self.iter(), width_bytes);
            self.width_bytes = width_bytes as u8;
        }
        let (before, after) = self.bytes.split_at(index * width_bytes);
        self.bytes = [before, &number.to_le_bytes()[..width_bytes], after].concat().into();
        true
    }

    /// Removes `number` and returns whether it was there.
    pub fn remove(&mut self, number: i64) -> bool {
        let Ok(index) = self.search(number) else { return false };
        let width_bytes = usize::from(self.width_bytes);
        let (before, rest) = self.bytes.split_at(index * width_bytes);
        self.bytes = [before, &rest[width_bytes..]].concat().into();
        true
    }

    /// The size of the allocation.
    pub fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn search(&self, number: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&number) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}
