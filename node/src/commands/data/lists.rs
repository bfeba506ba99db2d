//! Lists, except for the commands that pop.

use std::ops::Range;

use super::common::{self, Change};
use crate::commands::prelude::*;
use crate::value::{End, Item, List};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Lindex => lindex,
        CommandId::Linsert => linsert,
        CommandId::Llen => llen,
        CommandId::Lpos => lpos,
        CommandId::Lpush => |context, request, reply| push(context, request, End::Front, reply),
        CommandId::Lpushx => |context, request, reply| push_existing(context, request, End::Front, reply),
        CommandId::Lrange => lrange,
        CommandId::Lrem => lrem,
        CommandId::Lset => lset,
        CommandId::Ltrim => ltrim,
        CommandId::Rpush => |context, request, reply| push(context, request, End::Back, reply),
        CommandId::Rpushx => |context, request, reply| push_existing(context, request, End::Back, reply),
        _ => return None,
    })
}

pub fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

/// Only a raised `proto-max-bulk-len` lets such an element in.
pub fn check_element(element: &[u8]) -> Outcome {
    if element.len() > List::ELEMENT_MAX_BYTES { Err(Error::fixed("ERR Element too large")) } else { Ok(()) }
}

#[inline]
fn push(context: &mut Context, request: Request, end: End, reply: &mut Reply) -> Outcome {
    let (key, limits) = (request.arg(1), context.limits());
    request.args().skip(2).try_for_each(check_element)?;
    let list = context.write_or_default::<List>(key)?;
    request.args().skip(2).for_each(|element| list.push(end, element, &limits));
    reply.integer(list.len());
    Change::of(request.len() - 2).record(context, key, Events::LIST, push_event(end));
    Ok(())
}

fn push_existing(context: &mut Context, request: Request, end: End, reply: &mut Reply) -> Outcome {
    if context.exists(request.arg(1)) {
        return push(context, request, end, reply);
    }
    reply.integer(0);
    Ok(())
}

fn llen(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read(request.arg(1))?.map_or(0, List::len));
    Ok(())
}

/// The position that `arg` names, if the list has it.
fn resolve_index(list: &List, arg: &[u8]) -> Outcome<Option<usize>> {
    let index = parse::integer(arg)?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}

fn lindex(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match context.read::<List>(request.arg(1))? {
        Some(list) => {
            reply.bulk_or_null(
                resolve_index(list, request.arg(2))?.and_then(|index| list.iter_from(index).next()),
            );
        }
        None => reply.null(),
    }
    Ok(())
}

fn lset(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, element, limits) = (request.arg(1), request.arg(3), context.limits());
    check_element(element)?;
    let list = context.write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    list.set(resolve_index(list, request.arg(2))?.ok_or(Error::INDEX_OUT_OF_RANGE)?, element, &limits);
    context.changed(key, Events::LIST, "lset");
    reply.ok();
    Ok(())
}

fn linsert(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, pivot, element, limits) =
        (request.arg(1), Item::of(request.arg(3)), request.arg(4), context.limits());
    let distance = parse::choice(request.arg(2), &[("before", 0), ("after", 1)]).ok_or(Error::SYNTAX)?;
    check_element(element)?;
    let Some(list) = context.write::<List>(key)? else {
        reply.integer(0);
        return Ok(());
    };
    let Some(index) = list.items().position(|item| item == pivot) else {
        reply.integer(-1);
        return Ok(());
    };
    list.insert(index + distance, element, &limits);
    reply.integer(list.len());
    context.changed(key, Events::LIST, "linsert");
    Ok(())
}

/// Reads the two indexes of LRANGE and LTRIM, to be resolved once the list's length is known.
fn parse_range(request: Request) -> Outcome<impl Fn(&List) -> Range<usize>> {
    let (start, stop) = (parse::integer(request.arg(2))?, parse::integer(request.arg(3))?);
    Ok(move |list: &List| common::index_range(start, stop, list.len()))
}

fn lrange(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let range_in = parse_range(request)?;
    let Some(list) = context.read::<List>(request.arg(1))? else {
        reply.array(0);
        return Ok(());
    };
    let range = range_in(list);
    reply.array(range.len());
    list.iter_from(range.start).take(range.len()).for_each(|element| reply.bulk(element));
    Ok(())
}

fn ltrim(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, range_in) = (request.arg(1), parse_range(request)?);
    if let Some(list) = context.write::<List>(key)? {
        let (kept, length) = (range_in(list), list.len());
        list.discard(End::Back, length - kept.end);
        list.discard(End::Front, kept.start);
        // Redis publishes the event even when nothing was cut.
        Change::leaving(kept.len(), (length - kept.len()).max(1)).record(context, key, Events::LIST, "ltrim");
    }
    reply.ok();
    Ok(())
}

fn lrem(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, count) = (request.arg(1), parse::integer(request.arg(2))?);
    let end = if count < 0 { End::Back } else { End::Front };
    let limit = common::zero_as_unlimited(count.unsigned_abs() as usize);
    let change = context.write::<List>(key)?.map_or(Change::of(0), |list| {
        let count = list.remove_equal(request.arg(3), end, limit);
        Change::leaving(list.len(), count)
    });
    change.record(context, key, Events::LIST, "lrem");
    reply.integer(change.count);
    Ok(())
}

/// The options of LPOS.
struct Search {
    rank: i64,
    count: Option<usize>,
    depth: usize,
}

impl Search {
    fn parse(request: Request) -> Outcome<Self> {
        let mut search = Self { rank: 1, count: None, depth: usize::MAX };
        let limit = |arg, message| {
            parse::ranged_or(arg, 0..=i64::MAX, message)
                .map(|limit| common::zero_as_unlimited(limit as usize))
        };
        let mut options = Options::new(request, 3);
        while let Some(option) = options.next() {
            let value = options.value()?;
            match &option.to_ascii_lowercase()[..] {
                b"rank" => search.rank = parse::ranged(value, -i64::MAX..=i64::MAX)?,
                b"count" => search.count = Some(limit(value, "ERR COUNT can't be negative")?),
                b"maxlen" => search.depth = limit(value, "ERR MAXLEN can't be negative")?,
                _ => return Err(Error::SYNTAX),
            }
            if search.rank == 0 {
                return Err(Error::fixed(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                     or use negative to start from the end of the list",
                ));
            }
        }
        Ok(search)
    }

    fn run<'a>(&self, indexed: impl Iterator<Item = (usize, Item<'a>)>, needle: Item<'a>) -> Vec<usize> {
        let matches = indexed.take(self.depth).filter(|(_, item)| *item == needle).map(|(index, _)| index);
        matches.skip(self.rank.unsigned_abs() as usize - 1).take(self.count.unwrap_or(1)).collect()
    }
}

fn lpos(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (search, needle) = (Search::parse(request)?, Item::of(request.arg(2)));
    let indexes = match context.read::<List>(request.arg(1))? {
        Some(list) if search.rank > 0 => search.run(list.items().enumerate(), needle),
        Some(list) => search.run((0..list.len()).rev().zip(list.items().rev()), needle),
        None => Vec::new(),
    };
    match search.count {
        Some(_) => reply.array(indexes.len()),
        None if indexes.is_empty() => reply.null(),
        None => {}
    }
    indexes.into_iter().for_each(|index| reply.integer(index));
    Ok(())
}
