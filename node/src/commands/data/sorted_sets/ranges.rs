//! Ranges of a sorted set by rank, score or member. Each is first resolved to ranks.

use std::ops::Range;

use super::super::common::{self, Change};
use super::write_scored;
use crate::commands::prelude::*;
use crate::value::SortedSet;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Zcount => |context, request, reply| count(context, request, By::Score, reply),
        CommandId::Zlexcount => |context, request, reply| count(context, request, By::Member, reply),
        CommandId::Zrange
        | CommandId::Zrangebylex
        | CommandId::Zrangebyscore
        | CommandId::Zrevrange
        | CommandId::Zrevrangebylex
        | CommandId::Zrevrangebyscore => zrange,
        CommandId::Zrangestore => zrangestore,
        CommandId::Zremrangebylex => |context, request, reply| remove(context, request, By::Member, reply),
        CommandId::Zremrangebyrank => |context, request, reply| remove(context, request, By::Rank, reply),
        CommandId::Zremrangebyscore => |context, request, reply| remove(context, request, By::Score, reply),
        _ => return None,
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

/// A place between two members: just before or just after those that equal a bound.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    End,
    Score { score: f64, after: bool },
    Member { member: &'a [u8], after: bool },
}

impl<'a> Cut<'a> {
    /// An upper bound cuts after its equals unless it is exclusive; a lower bound the other way round.
    fn parse(arg: &'a [u8], by: By, is_upper: bool) -> Outcome<Self> {
        let (text, after) = arg.strip_prefix(b"(").map_or((arg, is_upper), |text| (text, !is_upper));
        if by == By::Score {
            let score = common::lenient_double(text).ok_or(Error::fixed("ERR min or max is not a float"))?;
            return Ok(Self::Score { score, after });
        }
        match arg {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'(' | b'[', member @ ..] => Ok(Self::Member { member, after }),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    fn rank_in(self, sorted_set: &SortedSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => sorted_set.len(),
            Self::Score { score, after } => {
                sorted_set.partition_point(|_, other| other < score || (after && other == score))
            }
            Self::Member { member, after } => {
                sorted_set.partition_point(|other, _| other < member || (after && other == member))
            }
        }
    }
}

enum Bounds<'a> {
    Ranks(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    fn parse(lower: &'a [u8], upper: &'a [u8], by: By) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(parse::integer(lower)?, parse::integer(upper)?),
            _ => Self::Cuts(Cut::parse(lower, by, false)?, Cut::parse(upper, by, true)?),
        })
    }

    fn ranks_in(&self, sorted_set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks(start, stop) => common::index_range(start, stop, sorted_set.len()),
            Self::Cuts(lower, upper) => {
                let start = lower.rank_in(sorted_set);
                start..upper.rank_in(sorted_set).max(start)
            }
        }
    }
}

/// A request of the ZRANGE family.
struct Query<'a> {
    bounds: Bounds<'a>,
    reversed: bool,
    with_scores: bool,
    offset: i64,
    limit: i64,
}

impl<'a> Query<'a> {
    fn parse(id: CommandId, request: Request<'a>) -> Outcome<Self> {
        // What the command's name settles cannot be given as an option.
        let (mut by, mut reversed) = match id {
            CommandId::Zrangebylex => (Some(By::Member), Some(false)),
            CommandId::Zrangebyscore => (Some(By::Score), Some(false)),
            CommandId::Zrevrange => (Some(By::Rank), Some(true)),
            CommandId::Zrevrangebylex => (Some(By::Member), Some(true)),
            CommandId::Zrevrangebyscore => (Some(By::Score), Some(true)),
            _ => (None, None),
        };
        let stores = id == CommandId::Zrangestore;
        let first = 2 + usize::from(stores);
        let (mut with_scores, mut offset, mut limit) = (false, 0, -1);
        let mut options = Options::new(request, first + 2);
        while let Some(option) = options.next() {
            if !stores && parse::is(option, "withscores") {
                with_scores = true;
            } else if parse::is(option, "limit") && options.remaining() >= 2 {
                (offset, limit) = (parse::integer(options.value()?)?, parse::integer(options.value()?)?);
            } else if reversed.is_none() && parse::is(option, "rev") {
                reversed = Some(true);
            } else {
                let chosen = parse::choice(option, &[("bylex", By::Member), ("byscore", By::Score)]);
                by = Some(chosen.filter(|_| by.is_none()).ok_or(Error::SYNTAX)?);
            }
        }
        let (by, reversed) = (by.unwrap_or(By::Rank), reversed.unwrap_or(false));
        if limit != -1 && by == By::Rank {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if with_scores && by == By::Member {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let swapped = usize::from(reversed && by != By::Rank);
        let bounds = Bounds::parse(request.arg(first + swapped), request.arg(first + 1 - swapped), by)?;
        Ok(Self { bounds, reversed, with_scores, offset, limit })
    }

    /// The ranks to answer with, counted from the lowest whatever the direction.
    fn ranks_in(&self, sorted_set: &SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks_in(sorted_set);
        if let Bounds::Ranks(..) = self.bounds {
            let length = sorted_set.len();
            return if self.reversed { length - ranks.end..length - ranks.start } else { ranks };
        }
        // A negative offset skips everything and a negative limit keeps everything.
        let or_all = |number: i64| usize::try_from(number).unwrap_or(usize::MAX);
        let skipped = or_all(self.offset).min(ranks.len());
        let count = or_all(self.limit).min(ranks.len() - skipped);
        let start = if self.reversed { ranks.end - skipped - count } else { ranks.start + skipped };
        start..start + count
    }
}

fn zrange(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let query = Query::parse(context.command().id, request)?;
    let Some(sorted_set) = context.read::<SortedSet>(request.arg(1))? else {
        reply.array(0);
        return Ok(());
    };
    let ranks = query.ranks_in(sorted_set);
    let (count, members) = (ranks.len(), sorted_set.range(ranks));
    if query.reversed {
        write_scored(count, members.rev(), query.with_scores, reply);
    } else {
        write_scored(count, members, query.with_scores, reply);
    }
    Ok(())
}

fn zrangestore(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (query, limits) = (Query::parse(CommandId::Zrangestore, request)?, context.limits());
    let result = context.read::<SortedSet>(request.arg(2))?.map(|source| {
        SortedSet::collect(source.range(query.ranks_in(source)).collect(), &limits)
            .expect("members are distinct")
    });
    common::store_counted(context, request.arg(1), result.unwrap_or_default().into(), reply);
    Ok(())
}

fn count(context: &mut Context, request: Request, by: By, reply: &mut Reply) -> Outcome {
    let bounds = Bounds::parse(request.arg(2), request.arg(3), by)?;
    reply.integer(context.read(request.arg(1))?.map_or(0, |sorted_set| bounds.ranks_in(sorted_set).len()));
    Ok(())
}

fn remove(context: &mut Context, request: Request, by: By, reply: &mut Reply) -> Outcome {
    let (key, bounds) = (request.arg(1), Bounds::parse(request.arg(2), request.arg(3), by)?);
    let change = context.write::<SortedSet>(key)?.map_or(Change::of(0), |sorted_set| {
        let ranks = bounds.ranks_in(sorted_set);
        sorted_set.remove_range(ranks.clone());
        Change::leaving(sorted_set.len(), ranks.len())
    });
    change.record(context, key, Events::ZSET, context.command().name);
    reply.integer(change.count);
    Ok(())
}
