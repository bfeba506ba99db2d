//! The byte string that holds keys, members and string values.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use slotway_protocol::number::parse_i64;

/// What fits in 24 bytes beside the variant's tag and a length.
const INLINE_MAX_BYTES: usize = 22;

/// The longest string that Redis calls `embstr`.
const EMBEDDED_MAX_BYTES: usize = 44;

/// A growing string doubles up to this much spare room, and then grows in steps of it.
const SPARE_MAX_BYTES: usize = 1 << 20;

/// A byte string of 24 bytes that needs no allocation while it is short.
#[derive(Clone)]
pub struct Blob(Storage);

#[derive(Clone)]
enum Storage {
    Inline {
        length: u8,
        bytes: [u8; INLINE_MAX_BYTES],
    },
    Exact(Box<[u8]>),
    Shared(Arc<[u8]>),
    #[expect(clippy::box_collection, reason = "an unboxed vector would widen every blob")]
    Editable(Box<Vec<u8>>),
}

impl Blob {
    /// A blob whose clones share their bytes, for a member that two indexes hold.
    pub fn shared(bytes: &[u8]) -> Self {
        if bytes.len() <= INLINE_MAX_BYTES { bytes.into() } else { Self(Storage::Shared(bytes.into())) }
    }

    /// A blob that counts as edited in place, which Redis calls `raw` at any length.
    pub fn editable(bytes: Vec<u8>) -> Self {
        Self(Storage::Editable(Box::new(bytes)))
    }

    /// The bytes, for editing in place.
    pub fn make_mut(&mut self) -> &mut Vec<u8> {
        if !matches!(self.0, Storage::Editable(_)) {
            *self = Self::editable(match std::mem::take(self).0 {
                Storage::Exact(bytes) => bytes.into_vec(),
                other => Self(other).to_vec(),
            });
        }
        match &mut self.0 {
            Storage::Editable(bytes) => bytes,
            _ => unreachable!("the blob was just made editable"),
        }
    }

    /// The bytes for editing, padded with zeros to at least `length_bytes`.
    pub fn padded_mut(&mut self, length_bytes: usize) -> &mut [u8] {
        let bytes = self.make_mut();
        if length_bytes > bytes.capacity() {
            let spare_bytes = bytes.len().min(SPARE_MAX_BYTES);
            bytes.reserve_exact(length_bytes - bytes.len() + spare_bytes);
        }
        if length_bytes > bytes.len() {
            bytes.resize(length_bytes, 0);
        }
        bytes
    }

    /// The name that OBJECT ENCODING gives a string with this content and history.
    pub fn encoding_name(&self) -> &'static str {
        if matches!(self.0, Storage::Editable(_)) || self.len() > EMBEDDED_MAX_BYTES {
            "raw"
        } else if parse_i64(self).is_some() {
            "int"
        } else {
            "embstr"
        }
    }

    /// The bytes allocated outside the blob itself.
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Storage::Inline { .. } => 0,
            Storage::Exact(bytes) => bytes.len(),
            Storage::Shared(bytes) => 2 * size_of::<usize>() + bytes.len(),
            Storage::Editable(bytes) => size_of::<Vec<u8>>() + bytes.capacity(),
        }
    }
}

impl Default for Blob {
    fn default() -> Self {
        Self(Storage::Inline { length: 0, bytes: [0; INLINE_MAX_BYTES] })
    }
}

impl From<&[u8]> for Blob {
    #[inline]
    fn from(source: &[u8]) -> Self {
        if source.len() > INLINE_MAX_BYTES {
            return Self(Storage::Exact(source.into()));
        }
        let mut bytes = [0; INLINE_MAX_BYTES];
        bytes[..source.len()].copy_from_slice(source);
        Self(Storage::Inline { length: source.len() as u8, bytes })
    }
}

impl From<Vec<u8>> for Blob {
    fn from(source: Vec<u8>) -> Self {
        if source.len() > INLINE_MAX_BYTES { Self(Storage::Exact(source.into())) } else { source[..].into() }
    }
}

impl From<i64> for Blob {
    #[inline]
    fn from(number: i64) -> Self {
        itoa::Buffer::new().format(number).as_bytes().into()
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Inline { length, bytes } => &bytes[..usize::from(*length)],
            Storage::Exact(bytes) => bytes,
            Storage::Shared(bytes) => bytes,
            Storage::Editable(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Blob {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Blob {}

impl PartialOrd for Blob {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Blob {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}
