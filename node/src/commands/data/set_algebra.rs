//! Intersections, unions and differences of sets.

use super::common;
use super::sets::write_members;
use crate::commands::prelude::*;
use crate::value::{Element, EncodingLimits, Set};

/// Computes a result from operands, where `None` is a missing key.
type Operation = fn(Vec<Option<&Set>>, &EncodingLimits) -> Set;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Sdiff => |context, request, reply| answer(context, request, difference, reply),
        CommandId::Sdiffstore => |context, request, reply| store(context, request, difference, reply),
        CommandId::Sinter => sinter,
        CommandId::Sintercard => sintercard,
        CommandId::Sinterstore => |context, request, reply| store(context, request, intersection, reply),
        CommandId::Sunion => |context, request, reply| answer(context, request, union, reply),
        CommandId::Sunionstore => |context, request, reply| store(context, request, union, reply),
        _ => return None,
    })
}

fn answer(context: &mut Context, request: Request, operation: Operation, reply: &mut Reply) -> Outcome {
    let limits = context.limits();
    write_members(Some(&operation(common::read_all(context, request.args().skip(1))?, &limits)), reply);
    Ok(())
}

fn store(context: &mut Context, request: Request, operation: Operation, reply: &mut Reply) -> Outcome {
    let limits = context.limits();
    let result = operation(common::read_all(context, request.args().skip(2))?, &limits);
    common::store_counted(context, request.arg(1), result.into(), reply);
    Ok(())
}

fn sinter(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let members = common_members(common::read_all(context, request.args().skip(1))?);
    let header = reply.defer();
    let count = members.map(|member| reply.bulk(member)).count();
    reply.close_set(header, count);
    Ok(())
}

fn sintercard(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key_count = common::key_count(request.arg(1))?;
    if key_count > request.len() - 2 {
        return Err(Error::fixed("ERR Number of keys can't be greater than number of args"));
    }
    let (mut options, mut limit) = (Options::new(request, 2 + key_count), usize::MAX);
    while options.accept("limit") {
        limit = common::cardinality_limit(options.value()?)?;
    }
    if options.remaining() > 0 {
        return Err(Error::SYNTAX);
    }
    let operands = common::read_all(context, request.args().skip(2).take(key_count))?;
    reply.integer(common_members(operands).take(limit).count());
    Ok(())
}

/// Walks the smallest operand, and asks the others from small to large so that most members fail early.
fn common_members(operands: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<&Set> = operands.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn gather<'a>(members: impl Iterator<Item = Element<'a>>, limits: &EncodingLimits) -> Set {
    let mut result = Set::default();
    members.for_each(|member| _ = result.insert(&member, limits));
    result
}

fn intersection(operands: Vec<Option<&Set>>, limits: &EncodingLimits) -> Set {
    gather(common_members(operands), limits)
}

fn union(operands: Vec<Option<&Set>>, limits: &EncodingLimits) -> Set {
    gather(operands.into_iter().flatten().flat_map(Set::iter), limits)
}

fn difference(operands: Vec<Option<&Set>>, limits: &EncodingLimits) -> Set {
    let Some(first) = operands[0] else { return Set::default() };
    // Asking a set costs a look-up for each candidate, so the many small ones are merged into one first.
    let (mut excluded, small): (Vec<&Set>, Vec<&Set>) =
        operands[1..].iter().flatten().partition(|set| set.len() >= first.len() / 2);
    let merged = gather(small.into_iter().flat_map(Set::iter), limits);
    excluded.push(&merged);
    gather(first.iter().filter(|member| !excluded.iter().any(|set| set.contains(member))), limits)
}
