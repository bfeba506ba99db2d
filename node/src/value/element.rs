//! Elements as collections store them and as they hand them out.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

pub use slotway_rdb::{Item, read_signed, signed_width_bytes};

use super::Blob;

/// The length of `i64::MIN` in decimal.
const DIGITS_MAX: usize = 20;

/// The text of an element: borrowed from its collection, or the digits of a stored integer.
#[derive(Clone, Copy)]
pub struct Element<'a>(Text<'a>);

#[derive(Clone, Copy)]
enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits { length: u8, digits: [u8; DIGITS_MAX] },
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Text::Borrowed(bytes))
    }
}

impl<'a> From<&'a Blob> for Element<'a> {
    #[inline]
    fn from(blob: &'a Blob) -> Self {
        Self(Text::Borrowed(blob))
    }
}

impl From<i64> for Element<'_> {
    fn from(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(number).as_bytes();
        let mut digits = [0; DIGITS_MAX];
        digits[..text.len()].copy_from_slice(text);
        Self(Text::Digits { length: text.len() as u8, digits })
    }
}

impl<'a> From<Item<'a>> for Element<'a> {
    #[inline]
    fn from(item: Item<'a>) -> Self {
        match item {
            Item::Bytes(bytes) => bytes.into(),
            Item::Integer(number) => number.into(),
        }
    }
}

impl From<Element<'_>> for Blob {
    fn from(element: Element<'_>) -> Self {
        (*element).into()
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Text::Borrowed(bytes) => bytes,
            Text::Digits { length, digits } => &digits[..usize::from(*length)],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl Hash for Element<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Element<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}
