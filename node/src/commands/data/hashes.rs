//! Hashes.

use slotway_protocol::number::parse_i64;

use super::common::{self, Change, OVERFLOW};
use super::extended_float::ExtendedFloat;
use super::sampling;
use super::strings::NOT_FINITE;
use crate::commands::prelude::*;
use crate::value::{Element, Hash};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Hdel => hdel,
        CommandId::Hexists => hexists,
        CommandId::Hget => hget,
        CommandId::Hgetall => hgetall,
        CommandId::Hincrby => hincrby,
        CommandId::Hincrbyfloat => hincrbyfloat,
        CommandId::Hkeys | CommandId::Hvals => fields_or_values,
        CommandId::Hlen => hlen,
        CommandId::Hmget => hmget,
        CommandId::Hmset | CommandId::Hset => hset,
        CommandId::Hrandfield => sampling::random_elements::<Hash>,
        CommandId::Hscan => hscan,
        CommandId::Hsetnx => hsetnx,
        CommandId::Hstrlen => hstrlen,
        _ => return None,
    })
}

fn read_field<'c>(context: &'c mut Context, request: Request) -> Outcome<Option<Element<'c>>> {
    Ok(context.read::<Hash>(request.arg(1))?.and_then(|hash| hash.get(request.arg(2))))
}

fn hget(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(read_field(context, request)?);
    Ok(())
}

fn hexists(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.flag(read_field(context, request)?.is_some());
    Ok(())
}

fn hstrlen(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(read_field(context, request)?.map_or(0, |value| value.len()));
    Ok(())
}

fn hlen(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read(request.arg(1))?.map_or(0, Hash::len));
    Ok(())
}

fn hmget(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let hash = context.read::<Hash>(request.arg(1))?;
    reply.array(request.len() - 2);
    request.args().skip(2).for_each(|field| reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hgetall(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let hash = context.read::<Hash>(request.arg(1))?;
    reply.map(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| {
        reply.bulk(field);
        reply.bulk(value);
    });
    Ok(())
}

fn fields_or_values(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let wants_fields = context.command().id == CommandId::Hkeys;
    let hash = context.read::<Hash>(request.arg(1))?;
    reply.array(hash.map_or(0, Hash::len));
    let pairs = hash.into_iter().flat_map(Hash::iter);
    pairs.for_each(|(field, value)| reply.bulk(if wants_fields { field } else { value }));
    Ok(())
}

fn hscan(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    common::scan(context, request, reply, |hash: &Hash, cursor, count, page| {
        hash.scan(cursor, count, |field, value| page.offer(&field, Some(&value)))
    })
}

fn hset(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if !request.len().is_multiple_of(2) {
        return Err(common::arity(context));
    }
    let (key, limits) = (request.arg(1), context.limits());
    let hash = context.write_or_default::<Hash>(key)?;
    let added_count =
        common::pairs(request, 2).filter(|(field, value)| hash.insert(field, value, &limits)).count();
    Change::of(request.len() / 2 - 1).record(context, key, Events::HASH, "hset");
    if context.command().id == CommandId::Hset {
        reply.integer(added_count)
    } else {
        reply.ok()
    }
    Ok(())
}

fn hsetnx(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, field, limits) = (request.arg(1), request.arg(2), context.limits());
    let hash = context.write_or_default::<Hash>(key)?;
    let is_new = hash.get(field).is_none() && hash.insert(field, request.arg(3), &limits);
    Change::of(is_new.into()).record(context, key, Events::HASH, "hset");
    reply.flag(is_new);
    Ok(())
}

fn hdel(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let change = context.write::<Hash>(key)?.map_or(Change::of(0), |hash| {
        let count = request.args().skip(2).filter(|field| hash.remove(field)).count();
        Change::leaving(hash.len(), count)
    });
    change.record(context, key, Events::HASH, "hdel");
    reply.integer(change.count);
    Ok(())
}

// In both increments nothing can fail from zero, so a hash created for one never stays empty.

fn hincrby(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, field, limits) = (request.arg(1), request.arg(2), context.limits());
    let increment = parse::integer(request.arg(3))?;
    let hash = context.write_or_default::<Hash>(key)?;
    let current = hash.get(field).map_or(Some(0), |text| parse_i64(&text));
    let current = current.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let sum = current.checked_add(increment).ok_or(OVERFLOW)?;
    hash.insert(field, &Element::from(sum), &limits);
    context.changed(key, Events::HASH, "hincrby");
    reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, field, limits) = (request.arg(1), request.arg(2), context.limits());
    let increment = ExtendedFloat::parse(request.arg(3)).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let hash = context.write_or_default::<Hash>(key)?;
    let current = hash.get(field).map_or(Some(ExtendedFloat::ZERO), |text| ExtendedFloat::parse(&text));
    let current = current.ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = current.sum_text(increment).ok_or(NOT_FINITE)?;
    hash.insert(field, sum.as_bytes(), &limits);
    context.changed(key, Events::HASH, "hincrbyfloat");
    // A replica's floating point may round differently.
    context.propagate(&[b"HSET", key, field, sum.as_bytes()]);
    reply.bulk(sum);
    Ok(())
}
