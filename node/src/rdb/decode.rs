//! Builds a value from any encoding.

use std::borrow::Cow;
use std::io::Read;

use slotway_rdb::{Cause, Kind, Piece, Result, Source, Type, read_collection};

use super::stream;
use crate::value::{Blob, Element, EncodingLimits, End, Hash, Item, List, Set, SortedSet, Value};

const REPEATED: Cause = Cause::Damaged("a repeated field or member");

/// Reads a string, with no allocation but the blob's own.
pub fn blob<R: Read>(source: &mut Source<R>) -> Result<Blob> {
    Ok(match source.passing_string()? {
        Cow::Borrowed(bytes) => bytes.into(),
        Cow::Owned(bytes) => bytes.into(),
    })
}

/// Reads the value that `kind` announced. A collection may turn out empty.
pub fn value<R: Read>(source: &mut Source<R>, kind: Kind, limits: &EncodingLimits) -> Result<Value> {
    match kind.of_type {
        Type::String => return Ok(blob(source)?.into()),
        Type::Stream => return Ok(stream::read(source, kind)?.into()),
        _ => {}
    }
    // The first piece is packed in one pass, and any more are added element by element.
    let (mut list, mut set, mut hash, mut sorted_set) =
        (List::default(), None::<Set>, None::<Hash>, None::<SortedSet>);
    read_collection(source, kind, &mut |piece| {
        let are_new = match piece {
            Piece::Members(items) if kind.of_type == Type::List => return push_all(&mut list, items, limits),
            Piece::Members(items) => {
                let mut members = items.iter().map(|&item| Element::from(item));
                match &mut set {
                    Some(set) => members.all(|member| set.insert(&member, limits)),
                    None => keep(&mut set, Set::collect(&Vec::from_iter(members), limits)),
                }
            }
            Piece::Fields(_, expiries_ms) if expiries_ms.iter().any(|&expiry_ms| expiry_ms > 0) => {
                return Err(Cause::Unrepresentable("hash fields that expire"));
            }
            Piece::Fields(pairs, _) => {
                let mut pairs = pairs.iter().map(|pair| pair.map(Element::from));
                match &mut hash {
                    Some(hash) => pairs.all(|[field, value]| hash.insert(&field, &value, limits)),
                    None => keep(
                        &mut hash,
                        Hash::collect(&Vec::from_iter(pairs.map(|it| it.map(Blob::from))), limits),
                    ),
                }
            }
            Piece::Scored(items, scores) => {
                let mut scored = items.iter().map(|&item| Element::from(item)).zip(scores.iter().copied());
                match &mut sorted_set {
                    Some(all) => scored.all(|(member, score)| all.insert(&member, score, limits).is_none()),
                    None => keep(&mut sorted_set, SortedSet::collect(scored.collect(), limits)),
                }
            }
        };
        if are_new { Ok(()) } else { Err(REPEATED) }
    })?;
    let collected = set.map(Value::from).or(hash.map(Value::from)).or(sorted_set.map(Value::from));
    Ok(collected.unwrap_or_else(|| list.into()))
}

/// Returns whether there is one to keep.
fn keep<T>(place: &mut Option<T>, collected: Option<T>) -> bool {
    *place = collected;
    place.is_some()
}

fn push_all(list: &mut List, items: &[Item<'_>], limits: &EncodingLimits) -> std::result::Result<(), Cause> {
    for &item in items {
        if matches!(item, Item::Bytes(bytes) if bytes.len() > List::ELEMENT_MAX_BYTES) {
            return Err(Cause::Damaged("a list element of 4 GiB or more"));
        }
        list.push_item(End::Back, item.integer().map_or(item, Item::Integer), limits);
    }
    Ok(())
}
