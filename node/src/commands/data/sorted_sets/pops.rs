//! The commands that take the lowest or highest members, and their blocking forms.

use super::super::common::{Change, MultiPop};
use crate::commands::prelude::*;
use crate::value::{Element, End, SortedSet};

const ENDS: &[(&str, End)] = &[("min", End::Front), ("max", End::Back)];

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Bzmpop | CommandId::Zmpop => |context, request, reply| {
            pop_first(
                context,
                MultiPop::counted(request, context.command().id == CommandId::Bzmpop, ENDS)?,
                reply,
            )
        },
        CommandId::Bzpopmax => {
            |context, request, reply| pop_first(context, MultiPop::single(request, End::Back), reply)
        }
        CommandId::Bzpopmin => {
            |context, request, reply| pop_first(context, MultiPop::single(request, End::Front), reply)
        }
        CommandId::Zpopmax => |context, request, reply| pop(context, request, End::Back, reply),
        CommandId::Zpopmin => |context, request, reply| pop(context, request, End::Front, reply),
        _ => return None,
    })
}

fn event(end: End) -> &'static str {
    if end == End::Front { "zpopmin" } else { "zpopmax" }
}

/// Writes `count` members with their scores, as pairs if `nested`, and removes them.
fn take(sorted_set: &mut SortedSet, end: End, count: usize, nested: bool, reply: &mut Reply) -> Change {
    let write = |(member, score): (Element<'_>, f64)| {
        if nested {
            reply.array(2);
        }
        reply.bulk(member);
        reply.double(score);
    };
    let ranks = if end == End::Front { 0..count } else { sorted_set.len() - count..sorted_set.len() };
    match end {
        End::Front => sorted_set.range(ranks.clone()).for_each(write),
        End::Back => sorted_set.range(ranks.clone()).rev().for_each(write),
    }
    sorted_set.remove_range(ranks);
    Change::leaving(sorted_set.len(), count)
}

fn pop(context: &mut Context, request: Request, end: End, reply: &mut Reply) -> Outcome {
    if request.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let (key, count) = (request.arg(1), request.get(2).map(parse::count).transpose()?);
    let Some(sorted_set) = context.write::<SortedSet>(key)? else {
        reply.array(0);
        return Ok(());
    };
    let nested = count.is_some() && reply.is_resp3();
    let count = count.unwrap_or(1).min(sorted_set.len());
    reply.array(if nested { count } else { 2 * count });
    take(sorted_set, end, count, nested, reply).record(context, key, Events::ZSET, event(end));
    Ok(())
}

fn pop_first(context: &mut Context, pop: MultiPop, reply: &mut Reply) -> Outcome {
    let Some(key) = pop.ready_key::<SortedSet>(context, reply)? else { return Ok(()) };
    let sorted_set = context.write::<SortedSet>(key)?.expect("the key was just found");
    let (count, nested) = (pop.count.unwrap_or(1).min(sorted_set.len()), pop.count.is_some());
    reply.array(if nested { 2 } else { 3 });
    reply.bulk(key);
    if nested {
        reply.array(count);
    }
    take(sorted_set, pop.end, count, nested, reply).record(context, key, Events::ZSET, event(pop.end));
    pop.propagate(context, if pop.end == End::Front { "ZPOPMIN" } else { "ZPOPMAX" }, key, count);
    Ok(())
}
