//! Which part of a large key a command changes, as far as its arguments tell.

use std::ops::Range;

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Group};
use slotway_protocol::number::parse_i64;

use super::parser::DROPPED;
use crate::drivers::jobs::key_type::KeyType;

/// How much of a key has to be copied again.
pub(crate) enum Change<'a> {
    Whole,
    /// A stream's members are the ids of its entries.
    Members(KeyType, Vec<&'a [u8]>),
    Deadline,
    /// The key has grown or shrunk at an end, by what the command does not name.
    Ends(KeyType),
    /// Of a string.
    Bytes(Vec<Range<u64>>),
    List(ListEdit),
}

/// What a command does to the places of a list's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ListEdit {
    /// So many elements come at the head or, below zero, leave there.
    Head(i64),
    Tail(i64),
    /// With the indexes of LTRIM.
    Trim(i64, i64),
    Set(i64),
}

/// What `request` does to the key that is its argument `key_at`.
pub(super) fn of<'a>(command: &Command, request: &Request<'a>, key_at: usize) -> Change<'a> {
    let change = match command.group {
        Group::List => of_list(command.id, request, key_at).map(Change::List),
        Group::Stream => of_stream(command.id, request),
        Group::String | Group::Bitmap => of_string(command.id, request),
        _ => of_others(command, request),
    };
    match change {
        Some(Change::Members(_, members)) if members.contains(&DROPPED) => Change::Whole,
        change => change.unwrap_or(Change::Whole),
    }
}

fn of_others<'a>(command: &Command, request: &Request<'a>) -> Option<Change<'a>> {
    use CommandId::*;
    let rest = request.args().skip(2);
    let (kind, members) = match command.id {
        Expire | Expireat | Pexpire | Pexpireat | Persist => return Some(Change::Deadline),
        Zpopmin | Zpopmax | Zremrangebyscore | Zremrangebyrank | Zremrangebylex => {
            return Some(Change::Ends(KeyType::SortedSet));
        }
        Hset | Hmset | Hsetnx | Hincrby | Hincrbyfloat => (KeyType::Hash, rest.step_by(2).collect()),
        _ if command.group == Group::Hash => (KeyType::Hash, rest.collect()),
        Sadd | Srem => (KeyType::Set, rest.collect()),
        Smove => (KeyType::Set, vec![request.get(3)?]),
        Zadd | Zincrby => (KeyType::SortedSet, rest.rev().step_by(2).collect()),
        Zrem | Geoadd => (KeyType::SortedSet, rest.collect()),
        _ => return None,
    };
    Some(Change::Members(kind, members))
}

/// A blocking command is in the stream as its plain form. LINSERT and LREM do not say where they act.
fn of_list(id: CommandId, request: &Request<'_>, key_at: usize) -> Option<ListEdit> {
    use CommandId::*;
    let number = |at| parse_i64(request.get(at)?);
    let pushed = request.len() as i64 - 2;
    let popped = || if request.len() == 2 { Some(-1) } else { number(2)?.checked_neg() };
    let moved = if key_at == 1 { -1 } else { 1 };
    Some(match id {
        Lpush | Lpushx => ListEdit::Head(pushed),
        Rpush | Rpushx => ListEdit::Tail(pushed),
        Lpop => ListEdit::Head(popped()?),
        Rpop => ListEdit::Tail(popped()?),
        Rpoplpush if key_at == 1 => ListEdit::Tail(moved),
        Rpoplpush => ListEdit::Head(moved),
        Lmove if request.get(key_at + 2)?.eq_ignore_ascii_case(b"left") => ListEdit::Head(moved),
        Lmove => ListEdit::Tail(moved),
        Ltrim => ListEdit::Trim(number(2)?, number(3)?),
        Lset => ListEdit::Set(number(2)?),
        _ => return None,
    })
}

/// A read by a consumer is in the stream as XCLAIM. Groups' positions and consumers are copied last in any case.
fn of_stream<'a>(id: CommandId, request: &Request<'a>) -> Option<Change<'a>> {
    use CommandId::*;
    let is_id = |arg: &&[u8]| arg.first().is_some_and(u8::is_ascii_digit);
    let ids = match id {
        Xadd | Xtrim | XgroupSetid | XgroupCreateconsumer => return Some(Change::Ends(KeyType::Stream)),
        Xclaim => request.args().skip(5).take_while(is_id).collect(),
        Xack | Xdel | Xackdel | Xdelex => request.args().skip(2).filter(is_id).collect(),
        _ => return None,
    };
    Some(Change::Members(KeyType::Stream, ids))
}

fn of_string<'a>(id: CommandId, request: &Request<'a>) -> Option<Change<'a>> {
    let number = |text: &[u8]| u64::try_from(parse_i64(text)?).ok();
    let bits = |first: u64, count: u64| first / 8..first.saturating_add(count).div_ceil(8);
    let mut ranges = Vec::new();
    match id {
        CommandId::Append => {}
        CommandId::Setrange => {
            let (first, value) = (number(request.get(2)?)?, request.get(3).filter(|it| *it != DROPPED)?);
            ranges.push(first..first + value.len() as u64);
        }
        CommandId::Setbit => ranges.push(bits(number(request.get(2)?)?, 1)),
        CommandId::Bitfield => {
            for at in
                (2..request.len()).filter(|&at| request.arg_is(at, "set") || request.arg_is(at, "incrby"))
            {
                let (width, place) = (number(request.get(at + 1)?.get(1..)?)?, request.get(at + 2)?);
                let first = match place.strip_prefix(b"#") {
                    Some(index) => number(index)?.checked_mul(width)?,
                    None => number(place)?,
                };
                ranges.push(bits(first, width.min(64)));
            }
        }
        _ => return None,
    }
    Some(Change::Bytes(ranges))
}
