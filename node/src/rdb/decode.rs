//! Reads a value in any encoding.

use std::io::Read;

use super::error::{Cause, Error};
use super::source::{Result, Source};
use super::{kind, legacy, stream};
use crate::value::listpack::Items;
use crate::value::{Blob, Element, EncodingLimits, End, Hash, Item, List, Set, SortedSet, Value};

/// This many elements of a collection are gathered and packed in one pass; any more are added one by one.
const BATCH_ELEMENTS: u64 = 1024;

const REPEATED: &str = "a repeated field or member";
const INVALID_SCORE: &str = "an invalid score";

/// Splits a string that holds a whole collection, or returns `None` if it is malformed.
type Unpack = fn(&[u8]) -> Option<Vec<Item<'_>>>;

fn listpack(bytes: &[u8]) -> Option<Vec<Item<'_>>> {
    Items::checked(bytes).map(Iterator::collect)
}

/// Reads the value that the byte `kind` announced. A collection may turn out empty.
pub fn value<R: Read>(source: &mut Source<R>, kind: u8, limits: &EncodingLimits) -> Result<Value> {
    let mut decoder = Decoder { source, limits };
    Ok(match kind {
        kind::STRING => decoder.source.blob()?.into(),
        kind::LIST | kind::LIST_ZIPLIST | kind::LIST_ZIPLISTS | kind::LIST_LISTPACKS => {
            decoder.list(kind)?.into()
        }
        kind::SET => decoder.set()?.into(),
        kind::SET_INTEGERS => decoder.packed_set(legacy::intset)?.into(),
        kind::SET_LISTPACK => decoder.packed_set(listpack)?.into(),
        kind::HASH => decoder.hash()?.into(),
        kind::HASH_ZIPLIST => decoder.packed_hash(legacy::ziplist)?.into(),
        kind::HASH_LISTPACK => decoder.packed_hash(listpack)?.into(),
        kind::SORTED_SET => decoder.sorted_set(|source| source.array().map(f64::from_le_bytes))?.into(),
        kind::SORTED_SET_TEXT => decoder.sorted_set(text_score)?.into(),
        kind::SORTED_SET_ZIPLIST => decoder.packed_sorted_set(legacy::ziplist)?.into(),
        kind::SORTED_SET_LISTPACK => decoder.packed_sorted_set(listpack)?.into(),
        kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 => stream::read(decoder.source, kind)?.into(),
        _ => unreachable!("`check_kind` passed"),
    })
}

/// Refuses a type byte, just read, that [`value`] cannot take.
pub fn check_kind<R: Read>(source: &Source<R>, kind: u8) -> Result<()> {
    let cause = match kind {
        kind::STRING..=kind::SORTED_SET | kind::LIST_ZIPLIST..=kind::STREAM_3 => return Ok(()),
        kind::MODULE_DRAFT | kind::MODULE => Cause::Module,
        _ => Cause::UnknownType(kind),
    };
    Err(Error::new(source.offset() - 1, cause))
}

fn parse_score(text: &[u8]) -> f64 {
    std::str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

fn text_score<R: Read>(source: &mut Source<R>) -> Result<f64> {
    Ok(match source.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        length_bytes => parse_score(&source.bytes(length_bytes.into())?),
    })
}

struct Decoder<'a, R> {
    source: &'a mut Source<R>,
    limits: &'a EncodingLimits,
}

impl<R: Read> Decoder<'_, R> {
    fn unpack<'a>(&self, bytes: &'a [u8], unpack: Unpack) -> Result<Vec<Item<'a>>> {
        unpack(bytes).ok_or_else(|| self.source.damaged("a malformed listpack, ziplist or intset"))
    }

    fn packed_elements(&mut self, unpack: Unpack) -> Result<Vec<Blob>> {
        let bytes = self.source.string()?;
        Ok(self.unpack(&bytes, unpack)?.into_iter().map(|item| Element::from(item).into()).collect())
    }

    fn pairs<'a>(&self, elements: &'a [Blob]) -> Result<&'a [[Blob; 2]]> {
        match elements.as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(self.source.damaged("a field or member without its value")),
        }
    }

    /// Reads a count and then that many elements. `collect` and `insert` report repeats.
    fn counted<E, C>(
        &mut self,
        read: impl Fn(&mut Source<R>) -> Result<E>,
        collect: impl FnOnce(Vec<E>, &EncodingLimits) -> Option<C>,
        insert: impl Fn(&mut C, E, &EncodingLimits) -> bool,
    ) -> Result<C> {
        let count = self.source.length()?;
        let batch = (0..count.min(BATCH_ELEMENTS)).map(|_| read(self.source)).collect::<Result<_>>()?;
        let mut collection = collect(batch, self.limits).ok_or_else(|| self.source.damaged(REPEATED))?;
        for _ in BATCH_ELEMENTS..count {
            if !insert(&mut collection, read(self.source)?, self.limits) {
                return Err(self.source.damaged(REPEATED));
            }
        }
        Ok(collection)
    }

    fn list(&mut self, kind: u8) -> Result<List> {
        let mut list = List::default();
        for _ in 0..if kind == kind::LIST_ZIPLIST { 1 } else { self.source.length()? } {
            let unpack: Option<Unpack> = match kind {
                kind::LIST => None,
                kind::LIST_LISTPACKS => match self.source.length()? {
                    kind::PLAIN_CHUNK => None,
                    kind::PACKED_CHUNK => Some(listpack),
                    _ => return Err(self.source.damaged("an unknown kind of list chunk")),
                },
                _ => Some(legacy::ziplist),
            };
            let bytes = self.source.blob()?;
            if bytes.len() > List::ELEMENT_MAX_BYTES {
                return Err(self.source.damaged("a list element of 4 GiB or more"));
            }
            let Some(unpack) = unpack else {
                list.push(End::Back, &bytes, self.limits);
                continue;
            };
            for item in self.unpack(&bytes, unpack)? {
                list.push_item(End::Back, item.integer().map_or(item, Item::Integer), self.limits);
            }
        }
        Ok(list)
    }

    fn set(&mut self) -> Result<Set> {
        self.counted(
            Source::blob,
            |members, limits| Set::collect(&members, limits),
            |set, member, limits| set.insert(&member, limits),
        )
    }

    fn packed_set(&mut self, unpack: Unpack) -> Result<Set> {
        Set::collect(&self.packed_elements(unpack)?, self.limits).ok_or_else(|| self.source.damaged(REPEATED))
    }

    fn hash(&mut self) -> Result<Hash> {
        self.counted(
            |source| Ok([source.blob()?, source.blob()?]),
            |pairs, limits| Hash::collect(&pairs, limits),
            |hash, [field, value], limits| hash.insert(&field, &value, limits),
        )
    }

    fn packed_hash(&mut self, unpack: Unpack) -> Result<Hash> {
        let elements = self.packed_elements(unpack)?;
        Hash::collect(self.pairs(&elements)?, self.limits).ok_or_else(|| self.source.damaged(REPEATED))
    }

    fn sorted_set(&mut self, read_score: fn(&mut Source<R>) -> Result<f64>) -> Result<SortedSet> {
        self.counted(
            |source| match (source.blob()?, read_score(source)?) {
                (_, score) if score.is_nan() => Err(source.damaged(INVALID_SCORE)),
                scored => Ok(scored),
            },
            SortedSet::collect,
            |sorted_set, (member, score), limits| sorted_set.insert(&member, score, limits).is_none(),
        )
    }

    fn packed_sorted_set(&mut self, unpack: Unpack) -> Result<SortedSet> {
        let elements = self.packed_elements(unpack)?;
        let pairs = self.pairs(&elements)?.iter();
        let scored: Vec<_> = pairs.map(|[member, score]| (member, parse_score(score))).collect();
        if scored.iter().any(|(_, score)| score.is_nan()) {
            return Err(self.source.damaged(INVALID_SCORE));
        }
        SortedSet::collect(scored, self.limits).ok_or_else(|| self.source.damaged(REPEATED))
    }
}
