//! Sorted sets: adding, removing and looking up single members.

mod algebra;
mod pops;
mod ranges;

use super::common::{self, Change};
use super::sampling;
use crate::commands::prelude::*;
use crate::value::{EncodingLimits, SortedSet};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Zadd | CommandId::Zincrby => zadd,
        CommandId::Zcard => zcard,
        CommandId::Zmscore | CommandId::Zscore => scores,
        CommandId::Zrandmember => sampling::random_elements::<SortedSet>,
        CommandId::Zrank | CommandId::Zrevrank => rank,
        CommandId::Zrem => zrem,
        CommandId::Zscan => zscan,
        _ => return algebra::handler(id).or(pops::handler(id)).or(ranges::handler(id)),
    })
}

/// Writes `count` members. With scores, RESP2 gets one flat array and RESP3 an array of pairs.
fn write_scored<M: AsRef<[u8]>>(
    count: usize,
    members: impl Iterator<Item = (M, f64)>,
    with_scores: bool,
    reply: &mut Reply,
) {
    let nested = with_scores && reply.is_resp3();
    reply.array(if with_scores && !nested { 2 * count } else { count });
    for (member, score) in members {
        if nested {
            reply.array(2);
        }
        reply.bulk(member);
        if with_scores {
            reply.double(score);
        }
    }
}

/// The flags of ZADD, some of which GEOADD shares.
#[derive(Clone, Copy, Default)]
pub struct Addition {
    pub only_new: bool,
    pub only_existing: bool,
    pub counts_updates: bool,
    only_greater: bool,
    only_less: bool,
    increments: bool,
}

impl Addition {
    /// Takes NX, XX or CH from the front of `options`, and says whether one was there.
    pub fn take_shared_flag(&mut self, options: &mut Options) -> bool {
        take_flag(
            options,
            [("nx", &mut self.only_new), ("xx", &mut self.only_existing), ("ch", &mut self.counts_updates)],
        )
    }

    fn take_own_flag(&mut self, options: &mut Options) -> bool {
        take_flag(
            options,
            [("gt", &mut self.only_greater), ("lt", &mut self.only_less), ("incr", &mut self.increments)],
        )
    }

    fn check(self, argument_count: usize) -> Outcome {
        let conditions = [self.only_new, self.only_greater, self.only_less];
        Err(if argument_count == 0 || !argument_count.is_multiple_of(2) {
            Error::SYNTAX
        } else if self.only_new && self.only_existing {
            Error::fixed("ERR XX and NX options at the same time are not compatible")
        } else if conditions.into_iter().filter(|&given| given).count() > 1 {
            Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
        } else if self.increments && argument_count > 2 {
            Error::fixed("ERR INCR option supports a single increment-element pair")
        } else {
            return Ok(());
        })
    }

    /// Applies one pair. Returns the member's old and new score, or `None` if a condition kept it out.
    #[inline]
    fn apply(
        self,
        sorted_set: &mut SortedSet,
        (member, mut score): (&[u8], f64),
        limits: &EncodingLimits,
    ) -> Outcome<Option<(Option<f64>, f64)>> {
        if self.only_new || self.only_existing || self.only_greater || self.only_less || self.increments {
            match sorted_set.score(member) {
                None if self.only_existing => return Ok(None),
                None => {}
                Some(_) if self.only_new => return Ok(None),
                Some(current) => {
                    if self.increments {
                        score += current;
                    }
                    if score.is_nan() {
                        return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
                    }
                    if (self.only_greater && score <= current) || (self.only_less && score >= current) {
                        return Ok(None);
                    }
                }
            }
        }
        Ok(Some((sorted_set.insert(member, score, limits), score)))
    }

    /// Adds the members and answers as ZADD does.
    pub fn run(
        self,
        context: &mut Context,
        key: &[u8],
        members: &[(&[u8], f64)],
        reply: &mut Reply,
    ) -> Outcome {
        let limits = context.limits();
        let (mut added_count, mut changed_count, mut last_score) = (0, 0, None);
        let sorted_set =
            if self.only_existing { context.write(key)? } else { Some(context.write_or_default(key)?) };
        if let Some(sorted_set) = sorted_set {
            for &scored in members {
                let Some((old_score, score)) = self.apply(sorted_set, scored, &limits)? else { continue };
                added_count += usize::from(old_score.is_none());
                changed_count += usize::from(old_score != Some(score));
                last_score = Some(score);
            }
        }
        Change::of(changed_count).record(
            context,
            key,
            Events::ZSET,
            if self.increments { "zincr" } else { "zadd" },
        );
        if self.increments {
            write_score(last_score, reply);
        } else {
            reply.integer(if self.counts_updates { changed_count } else { added_count });
        }
        Ok(())
    }
}

#[inline]
fn take_flag(options: &mut Options, flags: [(&str, &mut bool); 3]) -> bool {
    flags.into_iter().find(|(word, _)| options.accept(word)).map(|(_, flag)| *flag = true).is_some()
}

fn write_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zadd(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let mut addition =
        Addition { increments: context.command().id == CommandId::Zincrby, ..Addition::default() };
    let mut options = Options::new(request, 2);
    while addition.take_shared_flag(&mut options) || addition.take_own_flag(&mut options) {}
    addition.check(options.remaining())?;
    let pairs = common::pairs(request, options.position);
    let members: Vec<_> =
        pairs.map(|(score, member)| Ok((member, parse::double(score)?))).collect::<Outcome<_>>()?;
    addition.run(context, request.arg(1), &members, reply)
}

fn zrem(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let change = context.write::<SortedSet>(key)?.map_or(Change::of(0), |sorted_set| {
        let count = request.args().skip(2).filter_map(|member| sorted_set.remove(member)).count();
        Change::leaving(sorted_set.len(), count)
    });
    change.record(context, key, Events::ZSET, "zrem");
    reply.integer(change.count);
    Ok(())
}

fn zcard(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read(request.arg(1))?.map_or(0, SortedSet::len));
    Ok(())
}

fn scores(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if context.command().id == CommandId::Zmscore {
        reply.array(request.len() - 2);
    }
    let sorted_set = context.read::<SortedSet>(request.arg(1))?;
    for member in request.args().skip(2) {
        write_score(sorted_set.and_then(|sorted_set| sorted_set.score(member)), reply);
    }
    Ok(())
}

fn rank(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let with_score = match request.len() {
        3 => false,
        4 if request.arg_is(3, "withscore") => true,
        4 => return Err(Error::SYNTAX),
        _ => return Err(common::arity(context)),
    };
    let reversed = context.command().id == CommandId::Zrevrank;
    let found = context.read::<SortedSet>(request.arg(1))?.and_then(|sorted_set| {
        let (rank, score) = sorted_set.rank(request.arg(2))?;
        Some((if reversed { sorted_set.len() - 1 - rank } else { rank }, score))
    });
    match (found, with_score) {
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.integer(rank);
            reply.double(score);
        }
        (Some((rank, _)), false) => reply.integer(rank),
        (None, true) => reply.null_array(),
        (None, false) => reply.null(),
    }
    Ok(())
}

fn zscan(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    common::scan(context, request, reply, |sorted_set: &SortedSet, cursor, count, page| {
        sorted_set.scan(cursor, count, |member, score| page.offer(&member, Some(&DoubleText::new(score))))
    })
}
