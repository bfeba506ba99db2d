//! Sets, except for their algebra.

use super::common::{self, Change};
use super::sampling;
use crate::commands::prelude::*;
use crate::value::{Blob, Set};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Sadd => sadd,
        CommandId::Scard => scard,
        CommandId::Sismember | CommandId::Smismember => contains,
        CommandId::Smembers => smembers,
        CommandId::Smove => smove,
        CommandId::Spop => spop,
        CommandId::Srandmember => sampling::random_elements::<Set>,
        CommandId::Srem => srem,
        CommandId::Sscan => sscan,
        _ => return None,
    })
}

pub fn write_members(set: Option<&Set>, reply: &mut Reply) {
    reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| reply.bulk(member));
}

fn smembers(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    write_members(context.read(request.arg(1))?, reply);
    Ok(())
}

fn scard(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read(request.arg(1))?.map_or(0, Set::len));
    Ok(())
}

fn contains(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if context.command().id == CommandId::Smismember {
        reply.array(request.len() - 2);
    }
    let set = context.read::<Set>(request.arg(1))?;
    request.args().skip(2).for_each(|member| reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn sscan(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    common::scan(context, request, reply, |set: &Set, cursor, count, page| {
        set.scan(cursor, count, |member| page.offer(&member, None))
    })
}

#[inline]
fn add<'a>(context: &mut Context, key: &[u8], members: impl Iterator<Item = &'a [u8]>) -> Outcome<usize> {
    let limits = context.limits();
    let set = context.write_or_default::<Set>(key)?;
    let count = members.filter(|member| set.insert(member, &limits)).count();
    Change::of(count).record(context, key, Events::SET, "sadd");
    Ok(count)
}

fn remove<'a>(context: &mut Context, key: &[u8], members: impl Iterator<Item = &'a [u8]>) -> Outcome<usize> {
    let Some(set) = context.write::<Set>(key)? else { return Ok(0) };
    let count = members.filter(|member| set.remove(member)).count();
    Change::leaving(set.len(), count).record(context, key, Events::SET, "srem");
    Ok(count)
}

fn sadd(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(add(context, request.arg(1), request.args().skip(2))?);
    Ok(())
}

fn srem(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(remove(context, request.arg(1), request.args().skip(2))?);
    Ok(())
}

fn smove(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (source, target, member) = (request.arg(1), request.arg(2), request.arg(3));
    let found = context.write::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        context.write::<Set>(target)?;
    }
    if found == Some(true) && source != target {
        remove(context, source, std::iter::once(member))?;
        add(context, target, std::iter::once(member))?;
    }
    reply.flag(found == Some(true));
    Ok(())
}

fn spop(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    match request.len() {
        2 => {}
        3 => return pop_several(context, key, parse::count(request.arg(2))?, reply),
        _ => return Err(Error::SYNTAX),
    }
    let Some(set) = context.write::<Set>(key)? else {
        reply.null();
        return Ok(());
    };
    let member = Blob::from(set.random().expect("a stored set is not empty"));
    set.remove(&member);
    Change::leaving(set.len(), 1).record(context, key, Events::SET, "spop");
    context.propagate(&[b"SREM", key, &member]);
    reply.bulk(member);
    Ok(())
}

fn pop_several(context: &mut Context, key: &[u8], count: usize, reply: &mut Reply) -> Outcome {
    let Some(set) = context.write::<Set>(key)? else {
        reply.set(0);
        return Ok(());
    };
    if count >= set.len() {
        write_members(Some(set), reply);
        Change::leaving(0, set.len()).record(context, key, Events::SET, "spop");
        context.propagate(&[b"DEL", key]);
        return Ok(());
    }
    let members: Vec<Blob> =
        sampling::distinct(set, count).into_iter().map(|(member, ())| member.into()).collect();
    reply.set(count);
    for member in &members {
        set.remove(member);
        reply.bulk(member);
    }
    Change::of(count).record(context, key, Events::SET, "spop");
    common::propagate_elements(context, "SREM", key, &members);
    Ok(())
}
