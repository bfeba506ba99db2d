//! XINFO: the state of a stream, its groups and their consumers.

use super::super::common;
use super::{no_group, write_entries, write_entry, write_id};
use crate::commands::prelude::*;
use crate::value::stream::{Delivery, Group, Log, Stream, StreamId};

/// How many entries and pending entries the FULL form lists by default.
const DEFAULT_COUNT: usize = 10;

const HELP: &str = "\
CONSUMERS <key> <group>
    Lists a group's consumers.
GROUPS <key>
    Lists a stream's groups.
STREAM <key> [FULL [COUNT <count>]]
    Describes a stream. FULL adds entries, groups and pending entries.";

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::XinfoConsumers => consumers,
        CommandId::XinfoGroups => groups,
        CommandId::XinfoHelp => help,
        CommandId::XinfoStream => stream,
        _ => return None,
    })
}

fn help(_: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    reply.help("XINFO", HELP);
    Ok(())
}

fn find<'c>(context: &'c mut Context, request: Request) -> Outcome<&'c Stream> {
    context.read(request.arg(2))?.ok_or(Error::NO_SUCH_KEY)
}

/// Writes a map's key, and returns the reply for its value.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.bulk(name);
    reply
}

fn consumers(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let now_ms = context.now_ms();
    let group = find(context, request)?.groups.get(request.arg(3));
    let consumers = group.ok_or_else(|| no_group(request.arg(2), request.arg(3)))?.consumers();
    reply.array(consumers.len());
    for (name, consumer) in consumers {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").integer(consumer.pending().len());
        field(reply, "idle").integer(now_ms.saturating_sub(consumer.seen_at_ms).max(0));
        field(reply, "inactive")
            .integer(consumer.active_at_ms.map_or(-1, |time_ms| now_ms.saturating_sub(time_ms)));
    }
    Ok(())
}

fn groups(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let stream = find(context, request)?;
    reply.array(stream.groups.len());
    for (name, group) in &stream.groups {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").integer(group.consumers().len());
        field(reply, "pending").integer(group.pending().len());
        write_position(&stream.log, group, reply);
    }
    Ok(())
}

/// Three fields of a map.
fn write_position(log: &Log, group: &Group, reply: &mut Reply) {
    write_id(group.last_id, field(reply, "last-delivered-id"));
    for (name, count) in
        [("entries-read", group.entries_read.map(|count| count as i64)), ("lag", log.lag(group))]
    {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

fn stream(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let Stream { log, groups } = find(context, request)?;
    let full_count = match request.len() {
        3 => None,
        4 if request.arg_is(3, "full") => Some(DEFAULT_COUNT),
        6 if request.arg_is(3, "full") && request.arg_is(4, "count") => {
            Some(parse::integer(request.arg(5))?.try_into().map_or(DEFAULT_COUNT, common::zero_as_unlimited))
        }
        _ => return Err(Error::subcommand_syntax("XINFO", request.arg(1))),
    };
    reply.map(if full_count.is_some() { 9 } else { 10 });
    field(reply, "length").integer(log.len());
    // There is no radix tree: these count the blocks, and the blocks with one root.
    field(reply, "radix-tree-keys").integer(log.blocks().len());
    field(reply, "radix-tree-nodes").integer(log.blocks().len() + 1);
    write_id(log.last_id, field(reply, "last-generated-id"));
    write_id(log.max_deleted_id, field(reply, "max-deleted-entry-id"));
    field(reply, "entries-added").integer(log.entries_added as i64);
    write_id(log.first_id(), field(reply, "recorded-first-entry-id"));
    let mut entries = log.range(StreamId::MIN, StreamId::MAX);
    if let Some(count) = full_count {
        write_entries(entries.take(count), field(reply, "entries"));
        field(reply, "groups").array(groups.len());
        groups.iter().for_each(|(name, group)| write_full_group(log, name, group, count, reply));
        return Ok(());
    }
    field(reply, "groups").integer(groups.len());
    for (name, entry) in [("first-entry", entries.next()), ("last-entry", log.last_entry())] {
        match entry {
            Some(entry) => write_entry(&entry, field(reply, name)),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

fn write_full_group(log: &Log, name: &[u8], group: &Group, count: usize, reply: &mut Reply) {
    reply.map(7);
    field(reply, "name").bulk(name);
    write_position(log, group, reply);
    write_pending(group.pending().iter(), count, true, reply);
    field(reply, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_at_ms);
        field(reply, "active-time").integer(consumer.active_at_ms.unwrap_or(-1));
        write_pending(consumer.pending().iter().map(|id| (id, &group.pending()[id])), count, false, reply);
    }
}

/// Two fields of a map.
fn write_pending<'a>(
    deliveries: impl ExactSizeIterator<Item = (&'a StreamId, &'a Delivery)>,
    count: usize,
    with_consumer: bool,
    reply: &mut Reply,
) {
    field(reply, "pel-count").integer(deliveries.len());
    field(reply, "pending").array(deliveries.len().min(count));
    for (&id, delivery) in deliveries.take(count) {
        reply.array(3 + usize::from(with_consumer));
        write_id(id, reply);
        if with_consumer {
            reply.bulk(&delivery.consumer);
        }
        reply.integer(delivery.time_ms);
        reply.integer(delivery.count as i64);
    }
}
