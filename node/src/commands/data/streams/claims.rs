//! The commands about pending entries: listing, acknowledging and claiming them.

use either::Either;
use slotway_protocol::number::parse_i64;

use super::consumption::{Names, Turn};
use super::{find_group, parse_end, parse_id, parse_ids, parse_start, write_entry, write_id};
use crate::commands::prelude::*;
use crate::value::stream::{Group, Stream, StreamId};

const AUTOCLAIM_DEFAULT_COUNT: i64 = 100;
/// XAUTOCLAIM looks at this many pending entries for each one it may claim.
const AUTOCLAIM_ATTEMPTS: usize = 10;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Xack => xack,
        CommandId::Xautoclaim => xautoclaim,
        CommandId::Xclaim => xclaim,
        CommandId::Xpending => xpending,
        _ => return None,
    })
}

fn xack(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let count = match context
        .write::<Stream>(request.arg(1))?
        .and_then(|stream| stream.groups.get_mut(request.arg(2)))
    {
        Some(group) => parse_ids(request, 3)?.into_iter().filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    context.add_dirty(count);
    reply.integer(count);
    Ok(())
}

fn xpending(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match request.len() {
        3 => {
            write_summary(find_group(context, request)?.1, reply);
            return Ok(());
        }
        6..=9 => {}
        _ => return Err(Error::SYNTAX),
    }
    let (mut options, now_ms) = (Options::new(request, 3), context.now_ms());
    let min_idle_ms = if options.accept("idle") { parse::integer(options.value()?)? } else { 0 };
    let (start, end, count) = (options.value()?, options.value()?, parse::integer(options.value()?)?);
    let (start, end) = (parse_start(start)?, parse_end(end)?);
    let (_, group) = find_group(context, request)?;
    let deliveries = match options.next() {
        None => Either::Left(group.pending().range(start..)),
        Some(name) => {
            let ids = group
                .consumers()
                .get(name)
                .into_iter()
                .flat_map(|consumer| consumer.pending().range(start..));
            Either::Right(ids.map(|id| (id, &group.pending()[id])))
        }
    };
    let listed: Vec<_> = deliveries
        .take_while(|&(&id, _)| id <= end)
        .filter(|(_, delivery)| has_idled(delivery.time_ms, min_idle_ms, now_ms))
        .take(count.max(0) as usize)
        .collect();
    reply.array(listed.len());
    for (&id, delivery) in listed {
        reply.array(4);
        write_id(id, reply);
        reply.bulk(&delivery.consumer);
        reply.integer(now_ms.saturating_sub(delivery.time_ms).max(0));
        reply.integer(delivery.count as i64);
    }
    Ok(())
}

fn has_idled(delivered_at_ms: i64, min_idle_ms: i64, now_ms: i64) -> bool {
    min_idle_ms <= 0 || now_ms.saturating_sub(delivered_at_ms) >= min_idle_ms
}

fn write_summary(group: &Group, reply: &mut Reply) {
    reply.array(4);
    reply.integer(group.pending().len());
    for edge in [group.pending().first_key_value(), group.pending().last_key_value()] {
        reply.bulk_or_null(edge.map(|(id, _)| id.text()).as_deref());
    }
    if group.pending().is_empty() {
        return reply.null_array();
    }
    let owners = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    reply.array(owners.clone().count());
    for (name, consumer) in owners {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len());
    }
}

/// How entries change hands.
#[derive(Default)]
struct Claim {
    min_idle_ms: i64,
    time_ms: Option<i64>,
    retry_count: Option<u64>,
    forces: bool,
    ids_only: bool,
}

enum Claimed {
    Yes,
    No,
    /// The stream no longer has the entry.
    Gone,
}

impl Claim {
    /// Claims `id` if it qualifies, and then writes it.
    fn apply(&self, turn: &mut Turn, id: StreamId, reply: &mut Reply) -> Claimed {
        let Some(entry) = turn.log.get(id) else {
            turn.forget(id);
            return Claimed::Gone;
        };
        let count = match turn.group.pending().get(&id) {
            Some(delivery) if has_idled(delivery.time_ms, self.min_idle_ms, turn.now_ms) => delivery.count,
            None if self.forces => 1,
            _ => return Claimed::No,
        };
        let time_ms =
            self.time_ms.filter(|time_ms| (0..=turn.now_ms).contains(time_ms)).unwrap_or(turn.now_ms);
        turn.deliver(
            id,
            time_ms,
            self.retry_count.unwrap_or(count.saturating_add(u64::from(!self.ids_only))),
        );
        turn.mark_active();
        if self.ids_only {
            write_id(id, reply)
        } else {
            write_entry(&entry, reply)
        }
        Claimed::Yes
    }
}

fn number(arg: &[u8], what: &str, command: &str) -> Outcome<i64> {
    parse_i64(arg).ok_or_else(|| Error::new(format!("ERR Invalid {what} argument for {command}")))
}

fn names(request: Request<'_>) -> Names<'_> {
    Names { key: request.arg(1), group: request.arg(2), consumer: request.arg(3) }
}

fn xclaim(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    find_group(context, request)?;
    let mut claim =
        Claim { min_idle_ms: number(request.arg(4), "min-idle-time", "XCLAIM")?, ..Claim::default() };
    let ids: Vec<_> = request.args().skip(5).map_while(|arg| parse_id(arg).ok()).collect();
    let (mut options, mut last_id) = (Options::new(request, 5 + ids.len()), StreamId::MIN);
    while let Some(option) = options.next() {
        let unrecognized = || Error::quoting("ERR Unrecognized XCLAIM option '", option, "'");
        let mut value = || options.next().ok_or_else(unrecognized);
        match &option.to_ascii_lowercase()[..] {
            b"force" => claim.forces = true,
            b"justid" => claim.ids_only = true,
            b"idle" => {
                claim.time_ms = context.now_ms().checked_sub(number(value()?, "IDLE option", "XCLAIM")?)
            }
            b"time" => claim.time_ms = Some(number(value()?, "TIME option", "XCLAIM")?),
            b"retrycount" => {
                claim.retry_count = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok()
            }
            b"lastid" => last_id = parse_id(value()?)?,
            _ => return Err(unrecognized()),
        }
    }
    names(request).take_turn(context, |turn| {
        turn.group.last_id = turn.group.last_id.max(last_id);
        let header = reply.defer();
        let count =
            ids.into_iter().filter(|&id| matches!(claim.apply(turn, id, reply), Claimed::Yes)).count();
        reply.close_array(header, count);
    })
}

fn xautoclaim(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let mut claim =
        Claim { min_idle_ms: number(request.arg(4), "min-idle-time", "XAUTOCLAIM")?, ..Claim::default() };
    let start = parse_start(request.arg(5))?;
    let (mut options, mut count) = (Options::new(request, 6), AUTOCLAIM_DEFAULT_COUNT);
    while let Some(option) = options.next() {
        match &option.to_ascii_lowercase()[..] {
            b"count" => {
                count = parse::ranged_or(options.value()?, 1..=i64::MAX / 16, "ERR COUNT must be > 0")?
            }
            b"justid" => claim.ids_only = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    find_group(context, request)?;
    let mut claimed = Reply::new(reply.protocol);
    names(request).take_turn(context, |turn| {
        let first_pending =
            |turn: &Turn, from: StreamId| turn.group.pending().range(from..).next().map(|(&id, _)| id);
        let (mut next, mut claimed_count, mut gone) = (first_pending(turn, start), 0, Vec::new());
        for _ in 0..count as usize * AUTOCLAIM_ATTEMPTS {
            let Some(id) = next.filter(|_| claimed_count + gone.len() < count as usize) else { break };
            match claim.apply(turn, id, &mut claimed) {
                Claimed::Yes => claimed_count += 1,
                Claimed::No => {}
                Claimed::Gone => gone.push(id),
            }
            next = id.next().and_then(|from| first_pending(turn, from));
        }
        reply.array(3);
        write_id(next.unwrap_or(StreamId::MIN), reply);
        reply.array(claimed_count);
        reply.raw(&claimed.bytes);
        reply.array(gone.len());
        gone.into_iter().for_each(|id| write_id(id, reply));
    })
}
