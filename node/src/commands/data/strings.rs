//! Strings and counters.

use super::common::{self, OVERFLOW};
use super::extended_float::ExtendedFloat;
use crate::commands::prelude::*;
use crate::value::{Blob, Kind};

pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
const TOO_LONG: Error = Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Append => append,
        CommandId::Decr => |context, request, reply| add(context, request.arg(1), -1, reply),
        CommandId::Decrby => decrby,
        CommandId::Get => get,
        CommandId::Getdel => getdel,
        CommandId::Getex => getex,
        CommandId::Getrange | CommandId::Substr => getrange,
        CommandId::Getset => getset,
        CommandId::Incr => |context, request, reply| add(context, request.arg(1), 1, reply),
        CommandId::Incrby => incrby,
        CommandId::Incrbyfloat => incrbyfloat,
        CommandId::Lcs => super::lcs::lcs,
        CommandId::Mget => mget,
        CommandId::Mset | CommandId::Msetnx => mset,
        CommandId::Psetex => |context, request, reply| setex(context, request, Unit::Milliseconds, reply),
        CommandId::Set => set,
        CommandId::Setex => |context, request, reply| setex(context, request, Unit::Seconds, reply),
        CommandId::Setnx => setnx,
        CommandId::Setrange => setrange,
        CommandId::Strlen => strlen,
        _ => return None,
    })
}

/// How a deadline is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Unit {
    const OPTIONS: &[(&str, Self)] = &[
        ("ex", Self::Seconds),
        ("px", Self::Milliseconds),
        ("exat", Self::UnixSeconds),
        ("pxat", Self::UnixMilliseconds),
    ];

    fn deadline_ms(self, context: &Context, arg: &[u8]) -> Outcome<i64> {
        let (scale, origin_ms) = match self {
            Self::Seconds => (1000, context.now_ms()),
            Self::Milliseconds => (1, context.now_ms()),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMilliseconds => (1, 0),
        };
        Some(parse::integer(arg)?)
            .filter(|&amount| amount > 0)
            .and_then(|amount| amount.checked_mul(scale)?.checked_add(origin_ms))
            .ok_or_else(|| Error::invalid_expire_time(context.command().name))
    }
}

/// The options of SET and GETEX.
#[derive(Default)]
struct SetOptions<'a> {
    /// Whether the key must exist (XX) or must not (NX).
    must_exist: Option<bool>,
    returns_old: bool,
    /// KEEPTTL for SET and PERSIST for GETEX: the opposite of what the command does by default.
    inverts_deadline: bool,
    expiry: Option<(Unit, &'a [u8])>,
}

impl<'a> SetOptions<'a> {
    fn parse(request: Request<'a>, is_set: bool) -> Outcome<Self> {
        let mut parsed = Self::default();
        let mut options = Options::new(request, 2 + usize::from(is_set));
        while let Some(option) = options.next() {
            let conflicts = if let Some(unit) = parse::choice(option, Unit::OPTIONS) {
                parsed.expiry.replace((unit, options.value()?)).is_some_and(|(earlier, _)| earlier != unit)
            } else if let Some(must_exist) = parse::choice(option, &[("nx", false), ("xx", true)]) {
                !is_set || parsed.must_exist.replace(must_exist) == Some(!must_exist)
            } else if is_set && parse::is(option, "get") {
                parsed.returns_old = true;
                false
            } else {
                parsed.inverts_deadline = true;
                !parse::is(option, if is_set { "keepttl" } else { "persist" })
            };
            if conflicts || (parsed.inverts_deadline && parsed.expiry.is_some()) {
                return Err(Error::SYNTAX);
            }
        }
        Ok(parsed)
    }

    fn deadline_ms(&self, context: &Context) -> Outcome<Option<i64>> {
        self.expiry.map(|(unit, arg)| unit.deadline_ms(context, arg)).transpose()
    }
}

/// Stores a string. A deadline is propagated as an absolute time, so that a late replica agrees on it.
#[inline]
fn assign(context: &mut Context, key: &[u8], value: &[u8], deadline: Deadline) {
    context.set(key, Blob::from(value).into(), deadline);
    context.changed(key, Events::STRING, "set");
    if let Deadline::At(deadline_ms) = deadline {
        context.notify(Events::GENERIC, "expire", key);
        context.propagate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(deadline_ms).as_bytes()]);
    }
}

fn get(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(context.read::<Blob>(request.arg(1))?);
    Ok(())
}

fn set(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, value) = (request.arg(1), request.arg(2));
    let options = SetOptions::parse(request, true)?;
    let deadline = match options.deadline_ms(context)? {
        Some(deadline_ms) => Deadline::At(deadline_ms),
        None if options.inverts_deadline => Deadline::Keep,
        None => Deadline::Clear,
    };
    if options.returns_old {
        get(context, request, reply)?;
    }
    let applies = options.must_exist.is_none_or(|must_exist| context.exists(key) == must_exist);
    if applies {
        assign(context, key, value, deadline);
    }
    match (options.returns_old, applies) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

fn setnx(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let is_new = !context.exists(request.arg(1));
    if is_new {
        assign(context, request.arg(1), request.arg(2), Deadline::Clear);
    }
    reply.flag(is_new);
    Ok(())
}

fn setex(context: &mut Context, request: Request, unit: Unit, reply: &mut Reply) -> Outcome {
    let deadline_ms = unit.deadline_ms(context, request.arg(2))?;
    assign(context, request.arg(1), request.arg(3), Deadline::At(deadline_ms));
    reply.ok();
    Ok(())
}

fn getset(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    get(context, request, reply)?;
    assign(context, request.arg(1), request.arg(2), Deadline::Clear);
    context.propagate(&[b"SET", request.arg(1), request.arg(2)]);
    Ok(())
}

fn getdel(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    get(context, request, reply)?;
    if context.remove(key) {
        context.changed(key, Events::GENERIC, "del");
        context.propagate(&[b"DEL", key]);
    }
    Ok(())
}

fn getex(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let options = SetOptions::parse(request, false)?;
    let value = context.read::<Blob>(key)?;
    reply.bulk_or_null(value);
    if value.is_none() {
        return Ok(());
    }
    match options.deadline_ms(context)? {
        Some(deadline_ms) if context.has_passed(deadline_ms) => context.delete_as_expired(key),
        Some(deadline_ms) => {
            context.set_deadline(key, Some(deadline_ms));
            context.changed(key, Events::GENERIC, "expire");
            context.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline_ms).as_bytes()]);
        }
        None if options.inverts_deadline && context.set_deadline(key, None) => {
            context.changed(key, Events::GENERIC, "persist");
            context.propagate(&[b"PERSIST", key]);
        }
        None => {}
    }
    Ok(())
}

fn mget(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.array(request.len() - 1);
    for key in request.args().skip(1) {
        reply.bulk_or_null(context.read_value(key).and_then(Blob::of));
    }
    Ok(())
}

fn mset(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len().is_multiple_of(2) {
        return Err(common::arity(context));
    }
    let only_new = context.command().id == CommandId::Msetnx;
    let applies = !(only_new && common::pairs(request, 1).any(|(key, _)| context.exists(key)));
    if applies {
        common::pairs(request, 1).for_each(|(key, value)| assign(context, key, value, Deadline::Clear));
    }
    if only_new {
        reply.flag(applies)
    } else {
        reply.ok()
    }
    Ok(())
}

fn strlen(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read::<Blob>(request.arg(1))?.map_or(0, |string| string.len()));
    Ok(())
}

fn getrange(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (start, stop) = (parse::integer(request.arg(2))?, parse::integer(request.arg(3))?);
    let string = context.read::<Blob>(request.arg(1))?.filter(|_| start >= 0 || start <= stop || stop >= 0);
    reply.bulk(string.map_or(&[][..], |string| &string[common::string_range(start, stop, string.len())]));
    Ok(())
}

fn setrange(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, patch) = (request.arg(1), request.arg(3));
    let offset = usize::try_from(parse::integer(request.arg(2))?)
        .map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let mut length = context.write::<Blob>(key)?.map_or(0, |string| string.len());
    if !patch.is_empty() {
        let end = offset + patch.len();
        if end > common::string_limit_bytes(context) {
            return Err(TOO_LONG);
        }
        context.write_or_default::<Blob>(key)?.padded_mut(end)[offset..end].copy_from_slice(patch);
        context.changed(key, Events::STRING, "setrange");
        length = length.max(end);
    }
    reply.integer(length);
    Ok(())
}

fn append(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, suffix) = (request.arg(1), request.arg(2));
    let limit_bytes = common::string_limit_bytes(context);
    match context.write::<Blob>(key)? {
        Some(string) if string.len() + suffix.len() > limit_bytes => return Err(TOO_LONG),
        Some(string) => {
            let start = string.len();
            string.padded_mut(start + suffix.len())[start..].copy_from_slice(suffix);
            reply.integer(string.len());
        }
        None => {
            context.set(key, Blob::from(suffix).into(), Deadline::Clear);
            reply.integer(suffix.len());
        }
    }
    context.changed(key, Events::STRING, "append");
    Ok(())
}

#[inline]
fn add(context: &mut Context, key: &[u8], increment: i64, reply: &mut Reply) -> Outcome {
    // Nothing can fail from zero, so a key created here never stays behind an error.
    let counter = context.write_or_insert(key, || Blob::from(0))?;
    let sum = parse::integer(counter)?.checked_add(increment).ok_or(OVERFLOW)?;
    *counter = sum.into();
    context.changed(key, Events::STRING, "incrby");
    reply.integer(sum);
    Ok(())
}

fn incrby(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    add(context, request.arg(1), parse::integer(request.arg(2))?, reply)
}

fn decrby(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let increment = parse::integer(request.arg(2))?.checked_neg();
    add(context, request.arg(1), increment.ok_or(Error::fixed("ERR decrement would overflow"))?, reply)
}

fn incrbyfloat(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let current =
        context.write::<Blob>(key)?.map_or(Some(ExtendedFloat::ZERO), |text| ExtendedFloat::parse(text));
    let (current, increment) = current.zip(ExtendedFloat::parse(request.arg(2))).ok_or(Error::NOT_FLOAT)?;
    let sum = current.sum_text(increment).ok_or(NOT_FINITE)?;
    context.set(key, Blob::from(sum.as_bytes()).into(), Deadline::Keep);
    context.changed(key, Events::STRING, "incrbyfloat");
    // A replica's floating point may round differently.
    context.propagate(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}
