//! The commands that take elements off a list's ends, and their blocking forms.

use super::common::{self, Change, MultiPop};
use super::lists::push_event;
use crate::commands::prelude::*;
use crate::value::{Blob, End, List};

const ENDS: &[(&str, End)] = &[("left", End::Front), ("right", End::Back)];

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Blmove | CommandId::Brpoplpush | CommandId::Lmove | CommandId::Rpoplpush => move_element,
        CommandId::Blmpop => {
            |context, request, reply| pop_first(context, MultiPop::counted(request, true, ENDS)?, reply)
        }
        CommandId::Blpop => {
            |context, request, reply| pop_first(context, MultiPop::single(request, End::Front), reply)
        }
        CommandId::Brpop => {
            |context, request, reply| pop_first(context, MultiPop::single(request, End::Back), reply)
        }
        CommandId::Lmpop => {
            |context, request, reply| pop_first(context, MultiPop::counted(request, false, ENDS)?, reply)
        }
        CommandId::Lpop => |context, request, reply| pop(context, request, End::Front, reply),
        CommandId::Rpop => |context, request, reply| pop(context, request, End::Back, reply),
        _ => return None,
    })
}

fn pop_event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// Answers with one element, or with an array of up to `count`, and removes them.
#[inline]
fn take(list: &mut List, end: End, count: Option<usize>, reply: &mut Reply) -> Change {
    let taken_count = count.map_or(1, |count| count.min(list.len()));
    if count.is_some() {
        reply.array(taken_count);
    }
    for _ in 0..taken_count {
        reply.bulk_or_null(list.peek(end));
        list.discard(end, 1);
    }
    Change::leaving(list.len(), taken_count)
}

#[inline]
fn pop(context: &mut Context, request: Request, end: End, reply: &mut Reply) -> Outcome {
    if request.len() > 3 {
        return Err(common::arity(context));
    }
    let (key, count) = (request.arg(1), request.get(2).map(parse::count).transpose()?);
    match context.write::<List>(key)? {
        Some(list) => take(list, end, count, reply).record(context, key, Events::LIST, pop_event(end)),
        None if count.is_some() => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

fn pop_first(context: &mut Context, pop: MultiPop, reply: &mut Reply) -> Outcome {
    let Some(key) = pop.ready_key::<List>(context, reply)? else { return Ok(()) };
    reply.array(2);
    reply.bulk(key);
    let change = take(context.write(key)?.expect("the key was just found"), pop.end, pop.count, reply);
    change.record(context, key, Events::LIST, pop_event(pop.end));
    pop.propagate(context, if pop.end == End::Front { "LPOP" } else { "RPOP" }, key, change.count);
    Ok(())
}

fn move_element(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (id, source, target, limits) =
        (context.command().id, request.arg(1), request.arg(2), context.limits());
    let names_ends = matches!(id, CommandId::Lmove | CommandId::Blmove);
    let blocks = matches!(id, CommandId::Blmove | CommandId::Brpoplpush);
    let end_at = |position| parse::choice(request.arg(position), ENDS).ok_or(Error::SYNTAX);
    let (from, to) = if names_ends { (end_at(3)?, end_at(4)?) } else { (End::Back, End::Front) };
    let last = request.len() - 1;
    let deadline_ms =
        if blocks { parse::timeout_seconds(request.arg(last), context.now_ms())? } else { None };

    let Some(element) = context.write::<List>(source)?.and_then(|list| list.peek(from)).map(Blob::from)
    else {
        if blocks && context.can_block() {
            context.block([source], common::wait_for::<List>(deadline_ms));
        } else {
            reply.null();
        }
        return Ok(());
    };
    context.write::<List>(target)?;
    // The source stays stored even if this empties it, since it may be the target too.
    let list = context.write::<List>(source)?.expect("the source was just found");
    list.discard(from, 1);
    let remaining = list.len() + usize::from(source == target);
    context.write_or_default::<List>(target)?.push(to, &element, &limits);
    context.changed(target, Events::LIST, push_event(to));
    Change::leaving(remaining, 1).record(context, source, Events::LIST, pop_event(from));
    if blocks {
        let name: &[u8] = if names_ends { b"LMOVE" } else { b"RPOPLPUSH" };
        context
            .propagate(&std::iter::once(name).chain(request.args().take(last).skip(1)).collect::<Vec<_>>());
    }
    reply.bulk(element);
    Ok(())
}
