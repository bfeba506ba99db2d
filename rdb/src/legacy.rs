//! Redis's in-memory layouts that appear in files and that we only read: ziplists, intsets and zipmaps.

use crate::item::{Item, read_signed};

const END_MARK: u8 = 0xFF;
/// Announces that a size follows in four bytes.
const LONG_SIZE_MARK: u8 = 0xFE;
const ZIPLIST_HEADER_BYTES: usize = 10;

/// The entries of a ziplist, which Redis used up to 6.2, or `None` if it is malformed.
pub fn ziplist(bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    let (header, rest) = bytes.split_first_chunk::<ZIPLIST_HEADER_BYTES>()?;
    let mut unread = rest.strip_suffix(&[END_MARK])?;
    let (mut items, mut previous_bytes) = (Vec::new(), 0);
    while !unread.is_empty() {
        let unread_bytes = unread.len();
        let stated_previous_bytes = match *unread.split_off_first()? {
            LONG_SIZE_MARK => u32::from_le_bytes(take(&mut unread)?) as usize,
            END_MARK => return None,
            short => short.into(),
        };
        if stated_previous_bytes != previous_bytes {
            return None;
        }
        items.push(ziplist_item(&mut unread)?);
        previous_bytes = unread_bytes - unread.len();
    }
    let count = u16::from_le_bytes(*header.last_chunk()?);
    let is_sound = u32::from_le_bytes(*header.first_chunk()?) as usize == bytes.len()
        && (count == u16::MAX || usize::from(count) == items.len());
    is_sound.then_some(items)
}

fn ziplist_item<'a>(unread: &mut &'a [u8]) -> Option<Item<'a>> {
    let tag = *unread.split_off_first()?;
    let mut integer = |width_bytes: usize| Some(Item::Integer(read_signed(unread.split_off(..width_bytes)?)));
    let length_bytes = match tag {
        0x00..0x40 => tag.into(),
        0x40..0x80 => u16::from_be_bytes([tag & 0x3F, *unread.split_off_first()?]).into(),
        0x80..0xC0 => u32::from_be_bytes(take(unread)?) as usize,
        0xFE => return integer(1),
        0xC0 => return integer(2),
        0xF0 => return integer(3),
        0xD0 => return integer(4),
        0xE0 => return integer(8),
        0xF1..=0xFD => return Some(Item::Integer((tag - 0xF1).into())),
        _ => return None,
    };
    unread.split_off(..length_bytes).map(Item::Bytes)
}

/// The members of an intset, or `None` if it is malformed.
pub fn intset(mut bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    let width_bytes = u32::from_le_bytes(take(&mut bytes)?) as usize;
    let count = u32::from_le_bytes(take(&mut bytes)?) as usize;
    let is_sound = matches!(width_bytes, 2 | 4 | 8) && count.checked_mul(width_bytes) == Some(bytes.len());
    is_sound.then(|| bytes.chunks_exact(width_bytes).map(read_signed).map(Item::Integer).collect())
}

/// The fields and values of a zipmap, which Redis used up to 2.4, or `None` if it is malformed.
pub fn zipmap(bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    // The first byte is a count that need not be right.
    let (mut unread, mut items) = (bytes.get(1..)?.strip_suffix(&[END_MARK])?, Vec::new());
    while !unread.is_empty() {
        let length_bytes = match *unread.split_off_first()? {
            LONG_SIZE_MARK => u32::from_le_bytes(take(&mut unread)?) as usize,
            END_MARK => return None,
            short => short.into(),
        };
        let is_value = items.len() % 2 == 1;
        let spare_bytes = if is_value { usize::from(*unread.split_off_first()?) } else { 0 };
        items.push(Item::Bytes(unread.split_off(..length_bytes)?));
        unread.split_off(..spare_bytes)?;
    }
    Some(items)
}

fn take<const N: usize>(unread: &mut &[u8]) -> Option<[u8; N]> {
    unread.split_off(..N)?.try_into().ok()
}
