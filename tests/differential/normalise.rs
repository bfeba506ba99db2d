//! Everything in a reply that Redis leaves unspecified. The rest is compared exactly, errors included.

use std::collections::BTreeSet;

use slotway_harness::{LATER_STREAM_FIELDS, Value};
use slotway_protocol::command::{Command, CommandId as Id};
use slotway_workload::Step;

use crate::shape::Shape;

/// The templates' absolute deadlines lie beyond this, and those made from a lifetime before it.
const FIXED_DEADLINES_MS: i128 = 4_000_000_000_000;

/// The fields of CLIENT INFO that tell of the session rather than of the server's buffers.
const SESSION_FIELDS: [&str; 7] = ["name=", "db=", "sub=", "psub=", "multi=", "user=", "cmd="];

/// Errors that 7.2 words as neither 7.0 nor 8.8 does: a part of 8.8's text, and 7.2's in its place.
const REWORDED: [(&str, &str); 1] = [("an ID, '+', or '$'", "an ID or '$'")];

/// The shape of the `reply` to `step`. A random choice must be drawn from the `previous` reply.
pub fn normalise(step: &Step, reply: &Value, previous: &Value) -> Shape {
    if let Some(error) = reply.as_error() {
        return Shape::Exact(Value::Error(in_words_of_7_2(error)));
    }
    let mut shape = Shape::from(reply);
    // On the subscriber's connection, a command's replies come as a list.
    for item in shape.items_mut() {
        if let Shape::Exact(Value::Error(error)) = item {
            *error = in_words_of_7_2(error);
        }
    }
    if let Some(command) = step.command() {
        forget_order(command, step, &mut shape);
        forget_times(command, &mut shape);
        forget_internals(command, &mut shape);
        if matches!(command.id, Id::Srandmember | Id::Spop | Id::Hrandfield | Id::Zrandmember | Id::Randomkey)
        {
            forget_choice(step, &mut shape, previous);
        }
    }
    shape
}

fn in_words_of_7_2(error: &[u8]) -> Vec<u8> {
    // Redis 8.8 leaves out the end when there are no arguments to show.
    if error.starts_with(b"ERR unknown command '") && error.ends_with(b"'") {
        return [error, b", with args beginning with: "].concat();
    }
    let reword = |text: String, (newer, older): &(&str, &str)| text.replace(newer, older);
    str::from_utf8(error).map_or(error.to_vec(), |text| REWORDED.iter().fold(text.to_owned(), reword).into())
}

fn has_option(step: &Step, options: &[&str]) -> bool {
    step.inner().iter().any(|arg| options.iter().any(|option| arg.eq_ignore_ascii_case(option.as_bytes())))
}

fn forget_order(command: &Command, step: &Step, shape: &mut Shape) {
    match command.id {
        Id::Smembers | Id::Sinter | Id::Sunion | Id::Sdiff | Id::Hkeys | Id::Hvals | Id::Keys => shape.sort(),
        Id::PubsubChannels | Id::PubsubShardchannels | Id::CommandList | Id::AclCat => shape.sort(),
        Id::Hgetall | Id::ConfigGet => shape.sort_pairs(),
        Id::FunctionList => shape.sort(),
        Id::Geosearch | Id::Georadius | Id::GeoradiusRo | Id::Georadiusbymember | Id::GeoradiusbymemberRo => {
            let counts_nearest = has_option(step, &["COUNT"]) && !has_option(step, &["ANY"]);
            if !has_option(step, &["ASC", "DESC"]) && !counts_nearest {
                shape.sort();
            }
        }
        // A scan may return an element more than once.
        Id::Scan | Id::Sscan | Id::Hscan | Id::Zscan => {
            let has_values = matches!(command.id, Id::Hscan | Id::Zscan) && !has_option(step, &["NOVALUES"]);
            if let [_, Shape::Aggregate(_, found)] = shape.items_mut() {
                let distinct: BTreeSet<_> = found.chunks(1 + usize::from(has_values)).collect();
                *found = distinct.into_iter().flatten().cloned().collect();
            }
        }
        // These have one reply for each channel. Without arguments, the channels come in any order.
        Id::Unsubscribe | Id::Punsubscribe | Id::Sunsubscribe if step.args.len() == 1 => {
            let channels = shape.items_mut().iter_mut().filter_map(|reply| reply.items_mut().get_mut(1));
            let channels: Vec<_> = channels.collect();
            let mut sorted: Vec<_> = channels.iter().map(|channel| (**channel).clone()).collect();
            sorted.sort();
            channels.into_iter().zip(sorted).for_each(|(place, channel)| *place = channel);
        }
        _ => {}
    }
}

fn forget_times(command: &Command, shape: &mut Shape) {
    let deadline = |leaf: &mut Shape, unit_ms: i128| {
        if matches!(leaf, Shape::Exact(Value::Integer(units)) if i128::from(*units) * unit_ms < FIXED_DEADLINES_MS)
        {
            leaf.clock(unit_ms);
        }
    };
    match command.id {
        Id::Ttl | Id::Httl | Id::Lastsave => shape.leaves().into_iter().for_each(|leaf| leaf.clock(1000)),
        Id::Pttl | Id::Hpttl => shape.leaves().into_iter().for_each(|leaf| leaf.clock(1)),
        Id::Expiretime | Id::Hexpiretime => shape.leaves().into_iter().for_each(|leaf| deadline(leaf, 1000)),
        Id::Pexpiretime | Id::Hpexpiretime => shape.leaves().into_iter().for_each(|leaf| deadline(leaf, 1)),
        Id::Xpending => pending_times(shape, 4),
        Id::XinfoStream => stream_fields(shape),
        Id::XinfoConsumers => shape.items_mut().iter_mut().for_each(stream_fields),
        _ => {}
    }
}

/// In a pending entry of `length` items, the last but one is a time.
fn pending_times(entries: &mut Shape, length: usize) {
    for entry in entries.items_mut().iter_mut().filter(|entry| entry.items().len() == length) {
        entry.items_mut()[length - 2].clock(1);
    }
}

/// The fields of a stream, a group or a consumer.
fn stream_fields(shape: &mut Shape) {
    if let Shape::Aggregate(_, items) = shape {
        let is_later =
            |name: &Shape| LATER_STREAM_FIELDS.iter().any(|later| name.bytes() == Some(later.as_bytes()));
        *items = items.chunks(2).filter(|field| !is_later(&field[0])).flatten().cloned().collect();
    }
    shape.each_field(|name, value| match name {
        b"idle" | b"inactive" | b"seen-time" | b"active-time" => value.clock(1),
        b"radix-tree-keys" | b"radix-tree-nodes" => value.open(),
        b"groups" | b"consumers" => value.items_mut().iter_mut().for_each(stream_fields),
        b"pending" => [3, 4].into_iter().for_each(|length| pending_times(value, length)),
        _ => {}
    });
}

fn forget_internals(command: &Command, shape: &mut Shape) {
    match command.id {
        Id::Dump | Id::FunctionDump | Id::MemoryUsage | Id::ObjectRefcount | Id::ObjectIdletime => {
            shape.open()
        }
        Id::ClientId | Id::Lolwut => shape.open(),
        // Tips tell a client of Redis Cluster where to send a command, and the node has none.
        Id::CommandInfo => {
            let tips = shape.items_mut().iter_mut().filter_map(|entry| entry.items_mut().get_mut(7));
            tips.for_each(|tips| *tips = Shape::Open("tips".to_owned()));
        }
        // How many digits ZSCAN gives a score depends on the set's encoding.
        Id::Zscan => shape.items_mut().iter_mut().for_each(|found| {
            found.each_field(|_, score| {
                if let Some(number) =
                    score.bytes().and_then(|text| str::from_utf8(text).ok()?.parse::<f64>().ok())
                {
                    *score = Shape::Open(format!("digits for {number:e}"));
                }
            });
        }),
        Id::Time => shape.items_mut().iter_mut().for_each(Shape::open),
        Id::Role => shape.items_mut().iter_mut().skip(1).for_each(Shape::open),
        Id::AclGenpass => *shape = Shape::Open(format!("{:?} digits", shape.bytes().map(<[u8]>::len))),
        Id::Hello => {
            let open = |name: &[u8], value: &mut Shape| match name {
                b"id" | b"version" => value.open(),
                // A proxy answers HELLO itself, and names its servers' modules only in MODULE LIST.
                b"modules" => *value = Shape::Open("modules".to_owned()),
                _ => {}
            };
            shape.each_field(open);
            // On the subscriber's connection, a command's replies come as a list.
            shape.items_mut().iter_mut().for_each(|reply| reply.each_field(open));
        }
        Id::ClientInfo => {
            let line = String::from_utf8_lossy(shape.bytes().unwrap_or_default()).into_owned();
            let is_session = |field: &&str| SESSION_FIELDS.iter().any(|name| field.starts_with(name));
            shape.open();
            *shape =
                Shape::Open(format!("{shape:?} {:?}", Vec::from_iter(line.split(' ').filter(is_session))));
        }
        _ if command.name.ends_with("|help") && !shape.items().is_empty() => {
            shape.items_mut().iter_mut().for_each(Shape::open);
            if let Shape::Aggregate(_, lines) = shape {
                lines.dedup();
            }
        }
        _ => {}
    }
}

/// Leaves only the form of a sample whose elements are all in `population`, and distinct unless a negative
/// count allows repeats.
fn forget_choice(step: &Step, shape: &mut Shape, population: &Value) {
    let mut population = Shape::from(population);
    let population = population.leaves();
    let population: Vec<_> = population.iter().map(|leaf| leaf.bytes()).collect();
    let command = step.command().map(|command| command.id);
    let stride = if matches!(command, Some(Id::Hrandfield | Id::Zrandmember)) { 2 } else { 1 };
    let width = 1 + usize::from(has_option(step, &["WITHVALUES", "WITHSCORES"]));
    let known: BTreeSet<_> = population.chunks_exact(stride).filter_map(|entry| entry.get(..width)).collect();

    let leaves = shape.leaves();
    let sample: Vec<_> = leaves.iter().map(|leaf| leaf.bytes()).collect();
    let distinct: BTreeSet<_> = sample.chunks(width).collect();
    let may_repeat = step.inner().get(2).is_some_and(|count| count.starts_with(b"-"));
    if distinct.is_subset(&known) && (may_repeat || distinct.len() * width == sample.len()) {
        leaves.into_iter().for_each(Shape::open);
    }
}
