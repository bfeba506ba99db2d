//! The values that keys hold, and the data structures behind them. Nothing here does I/O.

mod blob;
mod dict;
mod element;
mod hash;
mod integer_set;
mod limits;
mod list;
mod packed;
mod rank_tree;
mod set;
mod sorted_set;
pub mod stream;
#[cfg(test)]
pub(crate) mod tests;

pub use slotway_compute::hyperloglog;
pub use slotway_rdb::listpack;

pub use blob::Blob;
pub use dict::{Dict, Entry, KeyHash};
pub use element::{Element, Item};
pub use hash::Hash;
pub use limits::EncodingLimits;
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;

/// What a key holds.
#[derive(Clone)]
pub enum Value {
    /// A string, which may serve as a counter, a bitmap or a HyperLogLog.
    String(Blob),
    /// A list.
    List(Box<List>),
    /// A hash.
    Hash(Hash),
    /// A set.
    Set(Box<Set>),
    /// A sorted set, which may serve as a geographic index.
    SortedSet(SortedSet),
    /// A stream with its consumer groups.
    Stream(Box<Stream>),
}

// A short key, its value and eight bytes of bookkeeping then fill one 64-byte dictionary entry.
const _: () = assert!(size_of::<Value>() <= 24);

impl Value {
    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::String(_) => Blob::NAME,
            Self::List(_) => List::NAME,
            Self::Hash(_) => Hash::NAME,
            Self::Set(_) => Set::NAME,
            Self::SortedSet(_) => SortedSet::NAME,
            Self::Stream(_) => Stream::NAME,
        }
    }

    /// The name that OBJECT ENCODING gives: that of Redis's encoding for the same value.
    pub fn encoding_name(&self) -> &'static str {
        match self {
            Self::String(string) => string.encoding_name(),
            Self::List(list) => list.encoding_name(),
            Self::Hash(hash) => hash.encoding_name(),
            Self::Set(set) => set.encoding_name(),
            Self::SortedSet(sorted_set) => sorted_set.encoding_name(),
            Self::Stream(_) => "stream",
        }
    }

    /// The number of elements, which is 1 for a string. It tells how long freeing the value takes.
    pub fn element_count(&self) -> usize {
        match self {
            Self::String(_) => 1,
            Self::List(list) => list.len(),
            Self::Hash(hash) => hash.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(sorted_set) => sorted_set.len(),
            Self::Stream(stream) => stream.log.len(),
        }
    }

    /// Whether this is a collection whose key must go because it has no elements. Streams stay.
    pub fn is_empty_collection(&self) -> bool {
        !matches!(self, Self::Stream(_)) && self.element_count() == 0
    }

    /// An estimate of the bytes allocated, from `samples` elements, or from all if that is 0.
    pub fn heap_bytes(&self, samples: usize) -> usize {
        match self {
            Self::String(string) => string.heap_bytes(),
            Self::List(list) => size_of::<List>() + list.heap_bytes(samples),
            Self::Hash(hash) => hash.heap_bytes(samples),
            Self::Set(set) => size_of::<Set>() + set.heap_bytes(samples),
            Self::SortedSet(sorted_set) => sorted_set.heap_bytes(samples),
            Self::Stream(stream) => size_of::<Stream>() + stream.heap_bytes(samples),
        }
    }
}

/// Estimates the sum of `count` sizes from the first `samples` of them, or adds all if that is 0.
fn extrapolate(sizes: impl Iterator<Item = usize>, count: usize, samples: usize) -> usize {
    if samples == 0 || samples >= count {
        return sizes.sum();
    }
    (sizes.take(samples).sum::<usize>() as u128 * count as u128 / samples as u128) as usize
}

/// One of the types that a [`Value`] can hold, so that look-ups can be generic over them.
pub trait Kind: Default + Into<Value> + 'static {
    /// The name that TYPE gives.
    const NAME: &'static str;

    /// The value as this type, or `None` if it has another.
    fn of(value: &Value) -> Option<&Self>;

    /// The same, for changing.
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! kinds {
    ($($variant:ident($kind:ty) $name:literal,)*) => {$(
        impl Kind for $kind {
            const NAME: &'static str = $name;

            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }
        }

        impl From<$kind> for Value {
            #[inline]
            fn from(inner: $kind) -> Self {
                Self::$variant(inner.into())
            }
        }
    )*};
}

kinds! {
    String(Blob) "string",
    List(List) "list",
    Hash(Hash) "hash",
    Set(Set) "set",
    SortedSet(SortedSet) "zset",
    Stream(Stream) "stream",
}
