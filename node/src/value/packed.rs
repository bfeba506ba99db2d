//! The single allocation that holds a small hash, set or sorted set.
//!
//! It is a two-byte count followed by items, each a tag and a payload. It is only read forwards, so
//! an item is a byte shorter than in a listpack, and the header five.

use std::ops::Range;

use super::element::{Item, read_signed, signed_width_bytes};

const COUNT_BYTES: usize = 2;

/// Tags below this are the length of the text that follows.
const SMALL_INTEGER_TAG: u8 = 0x80;
/// This tag and the next seven announce an integer of one to eight bytes.
const INTEGER_TAG: u8 = 0xF0;
/// Text with a four-byte length.
const LONG_TEXT_TAG: u8 = 0xF8;

/// Whatever the settings allow, a packed collection holds no more items than its count can express,
const ITEMS_MAX: usize = u16::MAX as usize;
/// and no item longer than this.
const ITEM_MAX_BYTES: usize = 1 << 20;

/// A sequence of items with no spare room.
#[derive(Clone, Default)]
pub struct Packed(Box<[u8]>);

/// An item ready to be written: its tag and any number, and then any text.
struct Encoded<'a> {
    head: [u8; 9],
    head_bytes: usize,
    text: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    fn new(item: Item<'a>) -> Self {
        let (tag, number, number_bytes, text): (u8, i64, usize, &[u8]) = match item {
            Item::Bytes(text) if text.len() < SMALL_INTEGER_TAG.into() => (text.len() as u8, 0, 0, text),
            Item::Bytes(text) => (LONG_TEXT_TAG, text.len() as i64, 4, text),
            Item::Integer(number) if (0..(INTEGER_TAG - SMALL_INTEGER_TAG).into()).contains(&number) => {
                (SMALL_INTEGER_TAG + number as u8, 0, 0, &[])
            }
            Item::Integer(number) => {
                let width_bytes = signed_width_bytes(number);
                (INTEGER_TAG + width_bytes as u8 - 1, number, width_bytes, &[])
            }
        };
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&number.to_le_bytes());
        Self { head, head_bytes: 1 + number_bytes, text }
    }

    fn size_bytes(&self) -> usize {
        self.head_bytes + self.text.len()
    }
}

/// Reads items in order and knows its offset, which [`Packed::splice`] takes.
#[derive(Clone)]
pub struct Cursor<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl Cursor<'_> {
    /// Where the next item starts.
    pub fn offset(&self) -> usize {
        self.offset
    }
}

impl<'a> Iterator for Cursor<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let (&tag, rest) = self.bytes[self.offset..].split_first()?;
        let (item, payload_bytes) = match tag {
            ..SMALL_INTEGER_TAG => (Item::Bytes(&rest[..tag.into()]), tag.into()),
            SMALL_INTEGER_TAG..INTEGER_TAG => (Item::Integer((tag - SMALL_INTEGER_TAG).into()), 0),
            INTEGER_TAG..LONG_TEXT_TAG => {
                let width_bytes = usize::from(tag - INTEGER_TAG) + 1;
                (Item::Integer(read_signed(&rest[..width_bytes])), width_bytes)
            }
            LONG_TEXT_TAG.. => {
                let end = 4 + read_signed(&rest[..4]) as usize;
                (Item::Bytes(&rest[4..end]), end)
            }
        };
        self.offset += 1 + payload_bytes;
        Some(item)
    }
}

impl Packed {
    /// Whether the format can hold `count` items, one of them `item_bytes` long.
    pub fn can_hold(count: usize, item_bytes: usize) -> bool {
        count <= ITEMS_MAX && item_bytes <= ITEM_MAX_BYTES
    }

    /// Packs `items`, which the format can hold.
    pub fn collect<'a>(items: impl Iterator<Item = Item<'a>> + Clone) -> Self {
        let items = items.map(Encoded::new);
        let (count, size_bytes) =
            items.clone().fold((0_u16, 0), |sum, item| (sum.0 + 1, sum.1 + item.size_bytes()));
        let mut bytes = Vec::with_capacity(COUNT_BYTES + size_bytes);
        bytes.extend(count.to_le_bytes());
        for item in items {
            bytes.extend_from_slice(&item.head[..item.head_bytes]);
            bytes.extend_from_slice(item.text);
        }
        Self(bytes.into())
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |&count| u16::from_le_bytes(count).into())
    }

    /// The size of the allocation.
    pub fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    /// Every item, from the first.
    #[inline]
    pub fn items(&self) -> Cursor<'_> {
        Cursor { bytes: self.0.get(COUNT_BYTES..).unwrap_or_default(), offset: 0 }
    }

    /// The items two by two.
    pub fn pairs(&self) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        let mut items = self.items();
        std::iter::from_fn(move || Some((items.next()?, items.next()?)))
    }

    /// Looks for `needle` among every `STRIDE`th item. Returns its offset and a cursor just past it.
    #[inline]
    pub fn find<const STRIDE: usize>(&self, needle: &[u8]) -> Option<(usize, Cursor<'_>)> {
        let needle = Item::of(needle);
        let mut cursor = self.items();
        loop {
            let offset = cursor.offset;
            let found = match (cursor.next()?, needle) {
                // Fields tend to share a prefix, so the last byte rules out most without a call.
                (Item::Bytes(text), Item::Bytes(needle)) => text.last() == needle.last() && text == needle,
                (item, needle) => item == needle,
            };
            if found {
                return Some((offset, cursor));
            }
            for _ in 1..STRIDE {
                cursor.next();
            }
        }
    }

    /// Adds items at the end.
    pub fn append<const N: usize>(&mut self, items: [Item<'_>; N]) {
        let end = self.0.len().saturating_sub(COUNT_BYTES);
        self.splice(end..end, 0, items);
    }

    /// Replaces the `removed_count` items between two cursor offsets with `items`.
    pub fn splice<const N: usize>(&mut self, range: Range<usize>, removed_count: usize, items: [Item; N]) {
        let count = u16::try_from(self.len() - removed_count + N).expect("callers ask `can_hold` first");
        let items = items.map(Encoded::new);
        let added_bytes: usize = items.iter().map(Encoded::size_bytes).sum();
        let mut bytes = std::mem::take(&mut self.0).into_vec();
        let old_bytes = bytes.len().max(COUNT_BYTES);
        let new_bytes = old_bytes - range.len() + added_bytes;
        if new_bytes > bytes.len() {
            bytes.reserve_exact(new_bytes - bytes.len());
            bytes.resize(new_bytes, 0);
        }
        let mut at = COUNT_BYTES + range.start;
        if added_bytes != range.len() {
            bytes.copy_within(COUNT_BYTES + range.end..old_bytes, at + added_bytes);
        }
        for item in &items {
            for part in [&item.head[..item.head_bytes], item.text] {
                bytes[at..at + part.len()].copy_from_slice(part);
                at += part.len();
            }
        }
        bytes[..COUNT_BYTES].copy_from_slice(&count.to_le_bytes());
        bytes.truncate(new_bytes);
        self.0 = bytes.into_boxed_slice();
    }
}

/// Whether no two of `names` are equal.
pub fn are_distinct<'a>(names: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut names: Vec<_> = names.collect();
    names.sort_unstable();
    names.windows(2).all(|pair| pair[0] != pair[1])
}
