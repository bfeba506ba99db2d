//! Reads a list, set, hash or sorted set in any encoding.

use std::io::Read;

use crate::error::{Cause, Result};
use crate::format::{Kind, Type, kind};
use crate::item::Item;
use crate::legacy;
use crate::listpack::Items;
use crate::source::Source;

/// A piece ends at either limit, unless it is stored as one string.
const PIECE_ELEMENTS: u64 = 1024;
const PIECE_BYTES: usize = 1 << 20;

/// Some of a collection's elements, in the order in which they are stored.
pub enum Piece<'a> {
    /// Of a list or a set.
    Members(&'a [Item<'a>]),
    /// A hash's fields and values. If they can expire, each has its Unix time in ms, or 0.
    Fields(&'a [[Item<'a>; 2]], &'a [i64]),
    /// A sorted set's members, and the score of each.
    Scored(&'a [Item<'a>], &'a [f64]),
}

/// Splits a string that holds many elements, or returns `None` if it is malformed.
type Unpack = fn(&[u8]) -> Option<Vec<Item<'_>>>;

fn listpack(bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    Items::checked(bytes).map(Iterator::collect)
}

/// Gives `take` each piece of the collection that `kind` announced. There may be none, or an empty one.
pub fn read_collection<R: Read>(
    source: &mut Source<R>,
    kind: Kind,
    take: &mut dyn FnMut(Piece<'_>) -> std::result::Result<(), Cause>,
) -> Result<()> {
    let has_earliest = matches!(kind.byte, kind::EXPIRING_HASH | kind::EXPIRING_HASH_LISTPACK);
    let earliest_ms = if has_earliest { source.time_ms()? } else { 0 };
    let mut reader = Reader { source, kind, take, earliest_ms, scores: Vec::new(), expiries_ms: Vec::new() };
    match kind.byte {
        kind::LIST_ZIPLISTS => (0..reader.source.length()?).try_for_each(|_| reader.packed(legacy::ziplist)),
        kind::LIST_LISTPACKS => {
            (0..reader.source.length()?).try_for_each(|_| match reader.source.length()? {
                kind::PLAIN_CHUNK => reader.packed(|bytes| Some(vec![Item::Bytes(bytes)])),
                kind::PACKED_CHUNK => reader.packed(listpack),
                _ => Err(reader.source.damaged("an unknown kind of list chunk")),
            })
        }
        kind::LIST_ZIPLIST | kind::SORTED_SET_ZIPLIST | kind::HASH_ZIPLIST => reader.packed(legacy::ziplist),
        kind::SET_INTEGERS => reader.packed(legacy::intset),
        kind::HASH_ZIPMAP => reader.packed(legacy::zipmap),
        kind::SET_LISTPACK
        | kind::SORTED_SET_LISTPACK
        | kind::HASH_LISTPACK
        | kind::EXPIRING_HASH_LISTPACK_FIRST
        | kind::EXPIRING_HASH_LISTPACK => reader.packed(listpack),
        _ => reader.counted(),
    }
}

struct Reader<'a, R> {
    source: &'a mut Source<R>,
    kind: Kind,
    take: &'a mut dyn FnMut(Piece<'_>) -> std::result::Result<(), Cause>,
    /// The earliest time at which a field expires.
    earliest_ms: i64,
    /// Those of the piece that is being read.
    scores: Vec<f64>,
    expiries_ms: Vec<i64>,
}

fn parse_score(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

impl<R: Read> Reader<'_, R> {
    /// Reads one string that holds elements.
    fn packed(&mut self, unpack: Unpack) -> Result<()> {
        let bytes = self.source.string()?;
        let mut items =
            unpack(&bytes).ok_or_else(|| self.source.damaged("a malformed listpack, ziplist or intset"))?;
        let width = match self.kind.of_type {
            Type::SortedSet => 2,
            Type::Hash if self.kind.byte >= kind::EXPIRING_HASH_FIRST => 3,
            _ => return self.hand_over(&items),
        };
        if items.len() % width != 0 {
            return Err(self.source.damaged("a field or member without its value"));
        }
        // The last item of each element is a number, which is handed over apart.
        for last in items.chunks(width).map(|element| element[width - 1]) {
            match (width, last) {
                (2, Item::Bytes(text)) => self.scores.push(parse_score(text)),
                (2, Item::Integer(number)) => self.scores.push(number as f64),
                (_, Item::Integer(expiry_ms @ 0..)) => self.expiries_ms.push(expiry_ms),
                _ => return Err(self.source.damaged("a field with an invalid expiry time")),
            }
        }
        let mut places = (0..width).cycle();
        items.retain(|_| places.next() != Some(width - 1));
        self.hand_over(&items)
    }

    /// Reads a count, and then that many elements.
    fn counted(&mut self) -> Result<()> {
        let (mut left, mut bytes, mut ends) = (self.source.length()?, Vec::new(), vec![0]);
        while left > 0 {
            for _ in 0..left.min(PIECE_ELEMENTS) {
                self.read_element(&mut bytes, &mut ends)?;
                left -= 1;
                if bytes.len() >= PIECE_BYTES {
                    break;
                }
            }
            self.hand_over(&Vec::from_iter(
                ends.windows(2).map(|pair| Item::Bytes(&bytes[pair[0]..pair[1]])),
            ))?;
            bytes.clear();
            ends.truncate(1);
        }
        Ok(())
    }

    fn read_element(&mut self, bytes: &mut Vec<u8>, ends: &mut Vec<usize>) -> Result<()> {
        let (source, is_valkeys) = (&mut *self.source, self.kind.since.is_valkeys());
        if self.kind.byte >= kind::EXPIRING_HASH_FIRST && !is_valkeys {
            // One more than the time since the earliest, so that 0 can stand for none.
            let origin_ms =
                if self.kind.byte == kind::EXPIRING_HASH { self.earliest_ms.max(1) - 1 } else { 0 };
            let expiry_ms = match source.length()? {
                0 => Some(0),
                since_ms => origin_ms.checked_add_unsigned(since_ms),
            };
            self.expiries_ms
                .push(expiry_ms.ok_or_else(|| source.damaged("a field with an invalid expiry time"))?);
        }
        for _ in 0..if self.kind.of_type == Type::Hash { 2 } else { 1 } {
            source.string_into(bytes)?;
            ends.push(bytes.len());
        }
        match self.kind.byte {
            kind::SORTED_SET => self.scores.push(f64::from_le_bytes(source.array()?)),
            kind::SORTED_SET_TEXT => self.scores.push(match source.byte()? {
                253 => f64::NAN,
                254 => f64::INFINITY,
                255 => f64::NEG_INFINITY,
                length_bytes => parse_score(&source.bytes(length_bytes.into())?),
            }),
            // Valkey has -1 for none, and 0 is a time.
            _ if is_valkeys => self.expiries_ms.push(match source.time_ms()? {
                -1 => 0,
                expiry_ms => expiry_ms.max(1),
            }),
            _ => {}
        }
        Ok(())
    }

    fn hand_over(&mut self, items: &[Item<'_>]) -> Result<()> {
        let piece = match (self.kind.of_type, items.as_chunks()) {
            (Type::Hash, (pairs, [])) => Piece::Fields(pairs, &self.expiries_ms),
            (Type::Hash, _) => return Err(self.source.damaged("a field or member without its value")),
            (Type::SortedSet, _) if self.scores.iter().any(|score| score.is_nan()) => {
                return Err(self.source.damaged("an invalid score"));
            }
            (Type::SortedSet, _) => Piece::Scored(items, &self.scores),
            _ => Piece::Members(items),
        };
        (self.take)(piece).map_err(|cause| self.source.error(cause))?;
        self.scores.clear();
        self.expiries_ms.clear();
        Ok(())
    }
}
