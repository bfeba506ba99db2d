//! Random elements of hashes, sets and sorted sets.

use std::collections::HashSet;

use crate::commands::prelude::*;
use crate::value::{Element, Hash, Kind, Set, SortedSet};

/// A collection this small may be packed, where each draw walks it; listing it once is then cheaper.
const LISTED_LENGTH_MAX: usize = 512;

/// The reply to an empty string, the least that a drawn element takes.
const ELEMENT_MIN_BYTES: usize = b"$0\r\n\r\n".len();

const TOO_MANY: Error = Error::fixed("ERR count is too large: the reply would exceed proto-max-bulk-len");

/// A collection to draw from. `Detail` is what goes with an element: its value or its score.
pub trait Sampled: Kind {
    type Detail<'a>: Copy;

    /// The option that asks for details, if there is one.
    const DETAIL_OPTION: Option<&'static str>;

    fn length(&self) -> usize;
    fn list(&self) -> Vec<(Element<'_>, Self::Detail<'_>)>;
    fn draw(&self) -> Option<(Element<'_>, Self::Detail<'_>)>;
    fn write_detail(detail: Self::Detail<'_>, reply: &mut Reply);
}

impl Sampled for Hash {
    type Detail<'a> = Element<'a>;
    const DETAIL_OPTION: Option<&'static str> = Some("withvalues");

    fn length(&self) -> usize {
        self.len()
    }

    fn list(&self) -> Vec<(Element<'_>, Element<'_>)> {
        self.iter().collect()
    }

    fn draw(&self) -> Option<(Element<'_>, Element<'_>)> {
        self.random()
    }

    fn write_detail(value: Element<'_>, reply: &mut Reply) {
        reply.bulk(value);
    }
}

impl Sampled for Set {
    type Detail<'a> = ();
    const DETAIL_OPTION: Option<&'static str> = None;

    fn length(&self) -> usize {
        self.len()
    }

    fn list(&self) -> Vec<(Element<'_>, ())> {
        self.iter().map(|member| (member, ())).collect()
    }

    fn draw(&self) -> Option<(Element<'_>, ())> {
        self.random().map(|member| (member, ()))
    }

    fn write_detail((): (), _: &mut Reply) {}
}

impl Sampled for SortedSet {
    type Detail<'a> = f64;
    const DETAIL_OPTION: Option<&'static str> = Some("withscores");

    fn length(&self) -> usize {
        self.len()
    }

    fn list(&self) -> Vec<(Element<'_>, f64)> {
        self.iter().collect()
    }

    fn draw(&self) -> Option<(Element<'_>, f64)> {
        self.random()
    }

    fn write_detail(score: f64, reply: &mut Reply) {
        reply.double(score);
    }
}

/// Up to `count` different elements, in time proportional to `count`.
pub fn distinct<T: Sampled>(collection: &T, count: usize) -> Vec<(Element<'_>, T::Detail<'_>)> {
    let length = collection.length();
    if length > LISTED_LENGTH_MAX && count < length / 3 {
        let mut seen = HashSet::with_capacity(count);
        return std::iter::from_fn(|| collection.draw())
            .filter(|drawn| seen.insert(drawn.0))
            .take(count)
            .collect();
    }
    let mut listed = collection.list();
    if count < length {
        (0..count).for_each(|index| listed.swap(index, fastrand::usize(index..length)));
        listed.truncate(count);
    }
    listed
}

/// HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.
pub fn random_elements<T: Sampled>(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let Some((count, with_details)) = parse_count::<T>(request)? else {
        reply.bulk_or_null(context.read::<T>(request.arg(1))?.and_then(T::draw).map(|(element, _)| element));
        return Ok(());
    };
    let limit_bytes = context.max_bulk_bytes();
    let Some(collection) = context.read::<T>(request.arg(1))? else {
        reply.array(0);
        return Ok(());
    };
    let width = if with_details && !reply.is_resp3() { 2 } else { 1 };
    let write = |(element, detail): (Element<'_>, T::Detail<'_>), reply: &mut Reply| {
        if with_details && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(element);
        if with_details {
            T::write_detail(detail, reply);
        }
    };
    if let Ok(count) = usize::try_from(count) {
        let chosen = distinct(collection, count);
        reply.array(width * chosen.len());
        chosen.into_iter().for_each(|drawn| write(drawn, reply));
        return Ok(());
    }
    // With repeats allowed, nothing but this limit keeps a short request from filling the memory.
    let (count, start) = (count.unsigned_abs() as usize, reply.bytes.len());
    if count > limit_bytes / ELEMENT_MIN_BYTES {
        return Err(TOO_MANY);
    }
    let listed = if collection.length() <= LISTED_LENGTH_MAX { collection.list() } else { Vec::new() };
    reply.array(width * count);
    for _ in 0..count {
        let drawn = fastrand::choice(&listed).copied().or_else(|| collection.draw());
        write(drawn.expect("a stored collection is not empty"), reply);
        if reply.bytes.len() - start > limit_bytes {
            return Err(TOO_MANY);
        }
    }
    Ok(())
}

fn parse_count<T: Sampled>(request: Request) -> Outcome<Option<(i64, bool)>> {
    let Some(count) = request.get(2) else { return Ok(None) };
    let with_details = request.len() > 3;
    if with_details && T::DETAIL_OPTION.is_none() {
        return Err(Error::SYNTAX);
    }
    let count = parse::ranged(count, -i64::MAX..=i64::MAX)?;
    if with_details
        && (request.len() > 4 || !T::DETAIL_OPTION.is_some_and(|option| request.arg_is(3, option)))
    {
        return Err(Error::SYNTAX);
    }
    if with_details && count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    Ok(Some((count, with_details)))
}
