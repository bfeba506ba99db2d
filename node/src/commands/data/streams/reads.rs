//! The commands that read entries: by range, and as they arrive.

use std::ops::Bound;

use slotway_protocol::OwnedRequest;

use super::super::common;
use super::consumption::{Names, Turn};
use super::{no_key_or_group, parse_end, parse_id, parse_start, write_entries, write_entry, write_id};
use crate::commands::prelude::*;
use crate::value::stream::{Stream, StreamId};

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Xlen => xlen,
        CommandId::Xrange | CommandId::Xrevrange => xrange,
        CommandId::Xread | CommandId::Xreadgroup => xread,
        _ => return None,
    })
}

fn xlen(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.integer(context.read::<Stream>(request.arg(1))?.map_or(0, |stream| stream.log.len()));
    Ok(())
}

fn xrange(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let reversed = context.command().id == CommandId::Xrevrange;
    let start = parse_start(request.arg(2 + usize::from(reversed)))?;
    let end = parse_end(request.arg(3 - usize::from(reversed)))?;
    let (mut options, mut count) = (Options::new(request, 4), usize::MAX);
    while options.accept("count") {
        count = parse::integer(options.value()?)?.max(0) as usize;
    }
    if options.remaining() > 0 {
        return Err(Error::SYNTAX);
    }
    match context.read::<Stream>(request.arg(1))? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) if reversed => write_entries(stream.log.range_reversed(start, end).take(count), reply),
        Some(stream) => write_entries(stream.log.range(start, end).take(count), reply),
    }
    Ok(())
}

/// A request of XREAD or XREADGROUP.
struct Read<'a> {
    request: Request<'a>,
    /// The group's name and the consumer's.
    member: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    /// `Some` with BLOCK.
    deadline_ms: Option<Option<i64>>,
    acknowledges: bool,
    first_key: usize,
    key_count: usize,
}

fn only_for_groups(option: &str) -> Error {
    Error::new(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."))
}

impl<'a> Read<'a> {
    fn parse(context: &Context, request: Request<'a>) -> Outcome<Self> {
        let (name, in_group) = (context.command().name, context.command().id == CommandId::Xreadgroup);
        let (mut member, mut count, mut deadline_ms, mut acknowledges) = (None, usize::MAX, None, true);
        let mut options = Options::new(request, 1);
        loop {
            match &options.value()?.to_ascii_lowercase()[..] {
                b"block" => deadline_ms = Some(parse::timeout_ms(options.value()?, context.now_ms())?),
                b"count" => {
                    count = common::zero_as_unlimited(parse::integer(options.value()?)?.max(0) as usize)
                }
                b"group" if options.remaining() >= 2 && !in_group => return Err(only_for_groups("GROUP")),
                b"group" => member = Some((options.value()?, options.value()?)),
                b"noack" if !in_group => return Err(only_for_groups("NOACK")),
                b"noack" => acknowledges = false,
                b"streams" if options.remaining() > 0 => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !options.remaining().is_multiple_of(2) {
            let symbol = if in_group { '>' } else { '$' };
            return Err(Error::new(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        if in_group && member.is_none() {
            return Err(Error::fixed("ERR Missing GROUP option for XREADGROUP"));
        }
        let (first_key, key_count) = (options.position, options.remaining() / 2);
        Ok(Self { request, member, count, deadline_ms, acknowledges, first_key, key_count })
    }

    fn keys(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.request.args().skip(self.first_key).take(self.key_count)
    }

    /// The identifier after which to read `key`. For a group, the greatest stands for new entries.
    fn position(&self, context: &mut Context, key: &[u8], arg: &[u8]) -> Outcome<StreamId> {
        let stream = context.read::<Stream>(key)?;
        if let Some((group, _)) = self.member
            && !stream.is_some_and(|stream| stream.groups.contains_key(group))
        {
            return Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option"));
        }
        match (arg, self.member) {
            (b"$", None) => Ok(stream.map_or(StreamId::MIN, |stream| stream.log.last_id)),
            (b"$", Some(_)) => Err(Error::fixed(
                "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. \
                 The $ ID would just return an empty result set.",
            )),
            (b">", Some(_)) => Ok(StreamId::MAX),
            (b">", None) => Err(Error::fixed(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            )),
            _ => parse_id(arg),
        }
    }

    /// Writes the entries of one stream, and says whether the stream belongs in the reply.
    fn serve(&self, context: &mut Context, key: &[u8], after: StreamId, reply: &mut Reply) -> Outcome<bool> {
        let header = reply.defer();
        let count = match self.member {
            Some((group, consumer)) => {
                Names { key, group, consumer }.take_turn(context, |turn| match after {
                    StreamId::MAX => self.deliver_new(turn, reply),
                    _ => self.deliver_again(turn, consumer, after, reply),
                })?
            }
            None => context.peek::<Stream>(key)?.zip(after.next()).map_or(0, |(stream, start)| {
                let entries = stream.log.range(start, StreamId::MAX).take(self.count);
                entries.map(|entry| write_entry(&entry, reply)).count()
            }),
        };
        reply.close_array(header, count);
        Ok(count > 0 || (self.member.is_some() && after != StreamId::MAX))
    }

    fn deliver_new(&self, turn: &mut Turn, reply: &mut Reply) -> usize {
        let (log, Some(start)) = (turn.log, turn.group.last_id.next()) else { return 0 };
        let delivered = log.range(start, StreamId::MAX).take(self.count).map(|entry| {
            write_entry(&entry, reply);
            let counted = turn.group.entries_read.filter(|_| !log.has_gaps_from(entry.id));
            turn.group.entries_read =
                counted.map(|count| count.wrapping_add(1)).or_else(|| log.entries_added_up_to(entry.id));
            turn.group.last_id = entry.id;
            if self.acknowledges {
                turn.deliver(entry.id, turn.now_ms, 1);
            }
        });
        let count = delivered.count();
        if count > 0 && self.acknowledges {
            turn.mark_active();
        }
        count
    }

    fn deliver_again(&self, turn: &mut Turn, consumer: &[u8], after: StreamId, reply: &mut Reply) -> usize {
        let pending =
            turn.group.consumers()[consumer].pending().range((Bound::Excluded(after), Bound::Unbounded));
        let ids: Vec<_> = pending.take(self.count).copied().collect();
        for &id in &ids {
            if let Some(entry) = turn.log.get(id) {
                write_entry(&entry, reply);
                turn.deliver(id, turn.now_ms, turn.group.pending()[&id].count.saturating_add(1));
            } else {
                reply.array(2);
                write_id(id, reply);
                reply.null_array();
            }
        }
        ids.len()
    }

    /// The request with `$` replaced by what it meant when it arrived.
    fn pinned(&self, positions: &[StreamId]) -> OwnedRequest {
        let mut pinned = OwnedRequest::default();
        pinned.begin(self.request.len());
        self.request.args().take(self.first_key + self.key_count).for_each(|arg| pinned.push(arg));
        positions.iter().for_each(|id| pinned.push(&id.text()));
        pinned
    }
}

fn xread(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let read = Read::parse(context, request)?;
    let args = read.keys().zip(request.args().skip(read.first_key + read.key_count));
    let positions: Vec<_> =
        args.map(|(key, arg)| read.position(context, key, arg)).collect::<Outcome<_>>()?;
    let (header, mut served_count) = (reply.defer(), 0);
    for (key, &after) in read.keys().zip(&positions) {
        let start = reply.bytes.len();
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(key);
        if read.serve(context, key, after, reply)? {
            served_count += 1;
        } else {
            reply.bytes.truncate(start);
        }
    }
    match read.deadline_ms {
        _ if served_count > 0 && reply.is_resp3() => reply.close_map(header, served_count),
        _ if served_count > 0 => reply.close_array(header, served_count),
        Some(deadline_ms) if context.can_block() => {
            let ends_with_key = read.member.is_some();
            let retry_as = (!ends_with_key).then(|| read.pinned(&positions));
            context.block(
                read.keys(),
                Wait { ends_with_key, retry_as, ..common::wait_for::<Stream>(deadline_ms) },
            );
        }
        _ => reply.null_array(),
    }
    Ok(())
}
