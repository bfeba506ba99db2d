//! HyperLogLog sketches, byte for byte in Redis's string format.
//!
//! A 16-byte header holds a signature, the encoding and a cached count. The 16,384 registers follow, as
//! six bits each (dense) or as runs (sparse). Clients can write any bytes there, so nothing is assumed.

mod estimate;
mod sparse;

use std::ops::{Deref, DerefMut};

pub use self::estimate::estimate;
use self::sparse::Raised;

const INDEX_BITS: u32 = 14;
/// The number of registers.
pub const REGISTER_COUNT: usize = 1 << INDEX_BITS;
const REGISTER_BITS: usize = 6;
const REGISTER_MASK: u16 = (1 << REGISTER_BITS) - 1;

const SIGNATURE: &[u8] = b"HYLL";
const ENCODING_OFFSET: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE_OFFSET: usize = 8;
const HEADER_BYTES: usize = 16;
/// In the cached count's last byte.
const STALE_FLAG: u8 = 0x80;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTER_COUNT * REGISTER_BITS / 8;

/// One byte for each register.
pub type Registers = [u8; REGISTER_COUNT];

/// The runs of a sparse sketch do not add up to its registers.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// A string with a sound header.
pub struct Sketch<B>(B);

/// The string of a sketch that has seen nothing.
pub fn empty() -> Vec<u8> {
    let mut bytes = vec![0; HEADER_BYTES];
    bytes[..SIGNATURE.len()].copy_from_slice(SIGNATURE);
    bytes[ENCODING_OFFSET] = SPARSE;
    bytes[HEADER_BYTES - 1] = STALE_FLAG;
    sparse::append_zeros(&mut bytes, REGISTER_COUNT);
    bytes
}

/// MurmurHash64A with Redis's seed.
fn hash(bytes: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut state = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    for &word in words {
        let mixed = fold(u64::from_le_bytes(word).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
        state = (state ^ mixed).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        state = (state ^ word).wrapping_mul(MULTIPLIER);
    }
    fold(fold(state).wrapping_mul(MULTIPLIER))
}

/// Raises one register of a dense body and says whether it was lower.
fn raise_dense(body: &mut [u8], index: usize, value: u8) -> bool {
    let (offset, shift) = (index * REGISTER_BITS / 8, index * REGISTER_BITS % 8);
    let window = u16::from_le_bytes([body[offset], body.get(offset + 1).copied().unwrap_or(0)]);
    let is_lower = window >> shift & REGISTER_MASK < value.into();
    if is_lower {
        let window = window & !(REGISTER_MASK << shift) | u16::from(value) << shift;
        body[offset..].iter_mut().zip(window.to_le_bytes()).for_each(|(byte, new)| *byte = new);
    }
    is_lower
}

impl<B: Deref<Target: AsRef<[u8]>>> Sketch<B> {
    /// Takes `bytes` as a sketch if their header says so.
    pub fn new(bytes: B) -> Option<Self> {
        let string = (*bytes).as_ref();
        let is_sound = string.len() >= HEADER_BYTES
            && string.starts_with(SIGNATURE)
            && (string[ENCODING_OFFSET] == SPARSE
                || (string[ENCODING_OFFSET] == DENSE && string.len() == DENSE_BYTES));
        is_sound.then_some(Self(bytes))
    }

    fn bytes(&self) -> &[u8] {
        (*self.0).as_ref()
    }

    /// Whether every register has its own six bits.
    pub fn is_dense(&self) -> bool {
        self.bytes()[ENCODING_OFFSET] == DENSE
    }

    /// The last estimate, unless a register has changed since.
    pub fn cached_count(&self) -> Option<i64> {
        let cache = self.bytes()[CACHE_OFFSET..].first_chunk()?;
        Some(i64::from_le_bytes(*cache)).filter(|&count| count >= 0)
    }

    /// Raises each of `registers` to this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Corrupt> {
        let body = &self.bytes()[HEADER_BYTES..];
        if !self.is_dense() {
            return sparse::merge_into(body, registers);
        }
        for (four, &[low, middle, high]) in
            registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0)
        {
            let bits = u32::from_le_bytes([low, middle, high, 0]);
            for (position, register) in four.iter_mut().enumerate() {
                *register = (*register).max((bits >> (position * REGISTER_BITS)) as u8 & REGISTER_MASK as u8);
            }
        }
        Ok(())
    }

    /// The registers.
    pub fn registers(&self) -> Result<Box<Registers>, Corrupt> {
        let mut registers = Box::new([0; REGISTER_COUNT]);
        self.merge_into(&mut registers).map(|()| registers)
    }

    /// The runs of a sparse sketch, as PFDEBUG DECODE lists them.
    pub fn describe_runs(&self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(&self.bytes()[HEADER_BYTES..]))
    }
}

impl<B: DerefMut<Target = Vec<u8>>> Sketch<B> {
    /// Observes `element` and says whether a register changed.
    pub fn add(&mut self, element: &[u8], sparse_max_bytes: usize) -> Result<bool, Corrupt> {
        let hash = hash(element);
        let rank = (hash >> INDEX_BITS | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1;
        self.raise(hash as usize % REGISTER_COUNT, rank, sparse_max_bytes)
    }

    /// Raises each register to the one in `registers`.
    pub fn raise_all(&mut self, registers: &Registers, sparse_max_bytes: usize) -> Result<(), Corrupt> {
        self.0[HEADER_BYTES - 1] |= STALE_FLAG;
        let mut occupied = registers.iter().enumerate().filter(|&(_, &value)| value > 0);
        occupied.try_for_each(|(index, &value)| self.raise(index, value, sparse_max_bytes).map(drop))
    }

    fn raise(&mut self, index: usize, value: u8, sparse_max_bytes: usize) -> Result<bool, Corrupt> {
        let changed = if self.is_dense() {
            raise_dense(&mut self.0[HEADER_BYTES..], index, value)
        } else {
            match sparse::raise(&mut self.0, index, value, sparse_max_bytes)? {
                Raised::Yes => true,
                Raised::No => false,
                Raised::NeedsDense => return self.make_dense().and_then(|()| self.raise(index, value, 0)),
            }
        };
        if changed {
            self.0[HEADER_BYTES - 1] |= STALE_FLAG;
        }
        Ok(changed)
    }

    /// Switches to the dense encoding.
    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        if self.is_dense() {
            return Ok(());
        }
        let mut dense = vec![0; DENSE_BYTES];
        dense[..HEADER_BYTES].copy_from_slice(&self.0[..HEADER_BYTES]);
        dense[ENCODING_OFFSET] = DENSE;
        for (index, &value) in self.registers()?.iter().enumerate() {
            raise_dense(&mut dense[HEADER_BYTES..], index, value);
        }
        *self.0 = dense;
        Ok(())
    }

    /// Estimates the number of distinct elements and keeps the result in the header.
    pub fn count_and_cache(&mut self) -> Result<i64, Corrupt> {
        let count = estimate(&*self.registers()?);
        self.0[CACHE_OFFSET..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        Ok(count)
    }
}

/// Feeds random elements to a sparse and a dense sketch, and checks that they agree and are accurate.
pub fn self_test() -> Result<(), String> {
    let (mut sparse_bytes, mut dense_bytes, seed) = (empty(), empty(), fastrand::u64(..));
    let (mut sparse, mut dense) = (Sketch(&mut sparse_bytes), Sketch(&mut dense_bytes));
    let corrupt = |Corrupt| "a sketch became corrupt".to_owned();
    for count in 1..=100_000_i64 {
        let element = (seed ^ count as u64).to_le_bytes();
        sparse.add(&element, 3000).and(dense.add(&element, 0)).map_err(corrupt)?;
        if count.count_ones() == 1 {
            let estimate = dense.count_and_cache().map_err(corrupt)?;
            // A twentieth is six standard errors, and small counts can lose a few to collisions.
            if sparse.count_and_cache() != Ok(estimate) || (estimate - count).abs() > 4 + count / 20 {
                return Err(format!("estimated {estimate} for {count} elements with seed {seed}"));
            }
        }
    }
    Ok(())
}
