//! Intersections, unions and differences of sorted sets, where a plain set counts as scoring 1.

use std::collections::HashMap;

use either::Either;

use super::super::common;
use super::write_scored;
use crate::commands::prelude::*;
use crate::value::{Element, Set, SortedSet, Value};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Zdiff | CommandId::Zinter | CommandId::Zintercard | CommandId::Zunion => answer,
        CommandId::Zdiffstore | CommandId::Zinterstore | CommandId::Zunionstore => store,
        _ => return None,
    })
}

type Scored<'a> = (Element<'a>, f64);

#[derive(Clone, Copy)]
enum Members<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Members<'a> {
    fn of(value: Option<&'a Value>) -> Outcome<Self> {
        match value {
            None => Ok(Self::Missing),
            Some(Value::Set(set)) => Ok(Self::Plain(set)),
            Some(Value::SortedSet(sorted_set)) => Ok(Self::Sorted(sorted_set)),
            Some(_) => Err(Error::WRONG_TYPE),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(sorted_set) => sorted_set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(sorted_set) => sorted_set.score(member),
        }
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let members = match self {
            Self::Missing => None,
            Self::Plain(set) => Some(Either::Left(set.iter().map(|member| (member, 1.0)))),
            Self::Sorted(sorted_set) => Some(Either::Right(sorted_set.iter())),
        };
        members.into_iter().flatten()
    }
}

/// Opposite infinities, or an infinity with a weight of zero, make zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: &[(&str, Aggregate)] = &[
    ("sum", |total, score| zero_if_nan(total + score)),
    ("min", |least, score| if score < least { score } else { least }),
    ("max", |most, score| if score > most { score } else { most }),
];

struct Combination<'a> {
    id: CommandId,
    /// With their weights.
    operands: Vec<(Members<'a>, f64)>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Combination<'a> {
    fn parse(context: &'a mut Context, request: Request, count_position: usize) -> Outcome<Self> {
        let (command, key_count) = (context.command(), parse::integer(request.arg(count_position))?);
        if key_count < 1 {
            return Err(Error::new(format!(
                "ERR at least 1 input key is needed for '{}' command",
                command.name
            )));
        }
        let options_position = count_position + 1 + key_count as usize;
        if options_position > request.len() {
            return Err(Error::SYNTAX);
        }
        let keys = request.args().take(options_position).skip(count_position + 1);
        for key in keys.clone() {
            Members::of(context.read_value(key))?;
        }
        let context = &*context;
        let operands =
            keys.map(|key| Ok((Members::of(context.peek_value(key))?, 1.0))).collect::<Outcome<_>>()?;
        let mut combination = Self {
            id: command.id,
            operands,
            aggregate: AGGREGATES[0].1,
            with_scores: false,
            limit: usize::MAX,
        };
        combination.parse_options(Options::new(request, options_position), count_position == 2)?;
        Ok(combination)
    }

    fn is_difference(&self) -> bool {
        matches!(self.id, CommandId::Zdiff | CommandId::Zdiffstore)
    }

    fn parse_options(&mut self, mut options: Options, stores: bool) -> Outcome {
        let counts = self.id == CommandId::Zintercard;
        let weighs = !counts && !self.is_difference();
        while let Some(option) = options.next() {
            if weighs && parse::is(option, "weights") && options.remaining() >= self.operands.len() {
                for ((_, weight), arg) in self.operands.iter_mut().zip(&mut options) {
                    *weight =
                        parse::double(arg).map_err(|_| Error::fixed("ERR weight value is not a float"))?;
                }
            } else if weighs && parse::is(option, "aggregate") {
                self.aggregate = parse::choice(options.value()?, AGGREGATES).ok_or(Error::SYNTAX)?;
            } else if !stores && !counts && parse::is(option, "withscores") {
                self.with_scores = true;
            } else if counts && parse::is(option, "limit") {
                self.limit = common::cardinality_limit(options.value()?)?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(())
    }

    /// The members of the result, in no order.
    fn compute(&mut self) -> Vec<Scored<'a>> {
        if self.is_difference() {
            return self.difference();
        }
        // Redis adds scores from the smallest operand to the largest, and rounding depends on the order.
        self.operands.sort_by_key(|(members, _)| members.len());
        match self.id {
            CommandId::Zunion | CommandId::Zunionstore => self.union(),
            _ => self.intersection(),
        }
    }

    fn intersection(&self) -> Vec<Scored<'a>> {
        let (smallest, weight) = self.operands[0];
        let common = smallest.iter().filter_map(|(member, score)| {
            let total =
                self.operands[1..].iter().try_fold(zero_if_nan(score * weight), |total, (other, weight)| {
                    Some((self.aggregate)(total, other.score(&member)? * weight))
                });
            Some((member, total?))
        });
        common.take(self.limit).collect()
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let mut totals = HashMap::with_capacity(self.operands.last().map_or(0, |(largest, _)| largest.len()));
        for (members, weight) in &self.operands {
            for (member, score) in members.iter() {
                let score = zero_if_nan(score * weight);
                totals
                    .entry(member)
                    .and_modify(|total| *total = (self.aggregate)(*total, score))
                    .or_insert(score);
            }
        }
        totals.into_iter().collect()
    }

    fn difference(&self) -> Vec<Scored<'a>> {
        let first = self.operands[0].0;
        // Asking an operand costs a look-up for each candidate, so the many small ones are merged first.
        let (large, small): (Vec<_>, Vec<_>) = self.operands[1..]
            .iter()
            .map(|(members, _)| *members)
            .partition(|members| members.len() >= first.len() / 2);
        let merged: HashMap<_, _> = small.into_iter().flat_map(Members::iter).collect();
        let is_excluded =
            |member| merged.contains_key(&member) || large.iter().any(|other| other.score(&member).is_some());
        first.iter().filter(|&(member, _)| !is_excluded(member)).collect()
    }
}

fn answer(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let mut combination = Combination::parse(context, request, 1)?;
    let mut members = combination.compute();
    if combination.id == CommandId::Zintercard {
        reply.integer(members.len());
    } else {
        members.sort_unstable_by(SortedSet::compare);
        write_scored(members.len(), members.into_iter(), combination.with_scores, reply);
    }
    Ok(())
}

fn store(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let limits = context.limits();
    let members = Combination::parse(context, request, 2)?.compute();
    let result = SortedSet::collect(members, &limits).expect("members are distinct");
    common::store_counted(context, request.arg(1), result.into(), reply);
    Ok(())
}
