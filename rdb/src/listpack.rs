//! Redis's listpack entries, which can be read in both directions.
//!
//! The node's lists and streams keep their elements in this form. Their blocks then fill up exactly where Redis's
//! do, which approximate trimming makes visible, and a snapshot can copy them as they are.

use crate::item::{Item, read_signed, signed_width_bytes};

/// What a whole listpack has before its entries: its size and their count.
pub const HEADER_BYTES: usize = 6;
/// The header and the end mark.
pub const FRAME_BYTES: usize = HEADER_BYTES + 1;

const END_MARK: u8 = 0xFF;
/// The count in the header of a listpack with too many entries to say.
const UNKNOWN_COUNT: u16 = u16::MAX;

/// An entry ready to be written.
pub struct Encoded<'a> {
    head: [u8; 9],
    head_bytes: usize,
    text: &'a [u8],
}

impl<'a> Encoded<'a> {
    /// Chooses the shortest encoding of `item`.
    #[inline]
    pub fn new(item: Item<'a>) -> Self {
        let (tag, number, number_bytes, text): (u8, i64, usize, &[u8]) = match item {
            Item::Bytes(text) => match text.len() {
                length @ ..64 => (0x80 | length as u8, 0, 0, text),
                length @ ..4096 => (0xE0 | (length >> 8) as u8, length as i64, 1, text),
                length => (0xF0, u32::try_from(length).expect("elements are below 4 GiB").into(), 4, text),
            },
            Item::Integer(number @ 0..128) => (number as u8, 0, 0, &[]),
            Item::Integer(number @ -4096..4096) => (0xC0 | (number >> 8) as u8 & 0x1F, number, 1, &[]),
            Item::Integer(number) => match signed_width_bytes(number) {
                width_bytes @ ..=4 => (0xEF + width_bytes as u8, number, width_bytes, &[]),
                _ => (0xF4, number, 8, &[]),
            },
        };
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&number.to_le_bytes());
        Self { head, head_bytes: 1 + number_bytes, text }
    }

    /// The size of the whole entry.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        let body_bytes = self.head_bytes + self.text.len();
        body_bytes + trailer_bytes(body_bytes)
    }

    /// Fills `target`, which is [`Self::size_bytes`] long.
    #[inline]
    pub fn write(&self, target: &mut [u8]) {
        let body_bytes = self.head_bytes + self.text.len();
        let (body, trailer) = target.split_at_mut(body_bytes);
        body[..self.head_bytes].copy_from_slice(&self.head[..self.head_bytes]);
        body[self.head_bytes..].copy_from_slice(self.text);
        let last = trailer.len() - 1;
        for (index, byte) in trailer.iter_mut().enumerate() {
            *byte = (body_bytes >> (7 * (last - index))) as u8 & 0x7F | if index == 0 { 0 } else { 0x80 };
        }
    }

    /// Adds the entry to the end of `entries`.
    #[inline]
    pub fn append_to(&self, entries: &mut Vec<u8>) {
        let start = entries.len();
        entries.resize(start + self.size_bytes(), 0);
        self.write(&mut entries[start..]);
    }
}

/// The size of the backwards length after an entry. The odd bounds are part of the format.
#[inline]
fn trailer_bytes(body_bytes: usize) -> usize {
    match body_bytes {
        ..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// Decodes the entry that `bytes` starts with and gives its size, or `None` if there is none.
#[inline]
fn decode(bytes: &[u8]) -> Option<(Item<'_>, usize)> {
    let text = |start: usize, length: usize| {
        let end = start.checked_add(length)?;
        Some((Item::Bytes(bytes.get(start..end)?), end))
    };
    let integer = |end: usize| Some((Item::Integer(read_signed(bytes.get(1..end)?)), end));
    let tag = *bytes.first()?;
    let (item, body_bytes) = match tag {
        0x00..0x80 => (Item::Integer(tag.into()), 1),
        0x80..0xC0 => text(1, (tag & 0x3F).into())?,
        0xC0..0xE0 => (Item::Integer((i16::from_be_bytes([tag, *bytes.get(1)?]) << 3 >> 3).into()), 2),
        0xE0..0xF0 => text(2, u16::from_be_bytes([tag & 0x0F, *bytes.get(1)?]).into())?,
        0xF0 => text(5, u32::from_le_bytes(*bytes[1..].first_chunk()?) as usize)?,
        0xF1..=0xF3 => integer(usize::from(tag - 0xEE))?,
        0xF4 => integer(9)?,
        _ => return None,
    };
    Some((item, body_bytes + trailer_bytes(body_bytes)))
}

/// The size of the entry that `bytes` ends with, by its trailer.
#[inline]
fn last_entry_bytes(bytes: &[u8]) -> Option<usize> {
    let mut body_bytes = 0;
    for (index, &byte) in bytes.iter().rev().take(5).enumerate() {
        body_bytes |= usize::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            return Some(body_bytes + index + 1);
        }
    }
    None
}

/// The entries in a run of well-formed bytes.
#[derive(Clone, Default)]
pub struct Items<'a>(&'a [u8]);

impl<'a> Items<'a> {
    /// Reads `entries`, which this module wrote or checked.
    pub fn new(entries: &'a [u8]) -> Self {
        Self(entries)
    }

    /// Checks a whole listpack from outside, and returns its entries if it is sound.
    pub fn checked(listpack: &'a [u8]) -> Option<Self> {
        let (size_bytes, rest) = listpack.split_first_chunk()?;
        let (stated_count, rest) = rest.split_first_chunk()?;
        let entries = rest.strip_suffix(&[END_MARK])?;
        let (mut unread, mut count) = (entries, 0_usize);
        while !unread.is_empty() {
            let (entry, rest) = unread.split_at_checked(decode(unread)?.1)?;
            if last_entry_bytes(entry)? != entry.len() {
                return None;
            }
            (unread, count) = (rest, count + 1);
        }
        let stated_count = u16::from_le_bytes(*stated_count);
        let sound = u32::from_le_bytes(*size_bytes) as usize == listpack.len()
            && (stated_count == UNKNOWN_COUNT || usize::from(stated_count) == count);
        sound.then_some(Self(entries))
    }

    /// The entries not yet read from either end.
    pub fn unread(&self) -> &'a [u8] {
        self.0
    }

    /// Takes the next `count` entries, or `None` if there are fewer.
    pub fn split_off(&mut self, count: usize) -> Option<Self> {
        let all = self.0;
        if count > 0 {
            self.nth(count - 1)?;
        }
        Some(Self(&all[..all.len() - self.0.len()]))
    }

    /// The next entry, if it is an integer.
    pub fn next_integer(&mut self) -> Option<i64> {
        self.next()?.integer()
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let (item, size_bytes) = decode(self.0)?;
        self.0 = &self.0[size_bytes..];
        Some(item)
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (rest, entry) = self.0.split_at(self.0.len() - last_entry_bytes(self.0)?);
        self.0 = rest;
        Some(decode(entry)?.0)
    }
}

/// Replaces the content of `listpack` with a whole listpack of the `count` entries in `parts`.
pub fn frame(parts: &[&[u8]], count: usize, listpack: &mut Vec<u8>) {
    let size_bytes = FRAME_BYTES + parts.iter().map(|part| part.len()).sum::<usize>();
    listpack.clear();
    listpack.extend(u32::try_from(size_bytes).expect("blocks are below 4 GiB").to_le_bytes());
    listpack.extend(u16::try_from(count).unwrap_or(UNKNOWN_COUNT).to_le_bytes());
    parts.iter().for_each(|part| listpack.extend_from_slice(part));
    listpack.push(END_MARK);
}
