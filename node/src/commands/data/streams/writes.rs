//! The commands that change a stream's entries and counters.

use super::super::common::{self, Change};
use super::{parse_id, parse_ids, parse_part, split_id, write_id};
use crate::commands::prelude::*;
use crate::value::Blob;
use crate::value::stream::{BLOCK_MAX_BYTES, Keep, Log, Stream, StreamId, Trim};

/// Without LIMIT, approximate trimming removes at most this many blocks' worth of entries at once,
const DEFAULT_LIMIT_BLOCKS: usize = 100;
/// within these bounds.
const DEFAULT_LIMIT_FALLBACK: usize = 10_000;
const DEFAULT_LIMIT_MAX: usize = 1_000_000;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Xadd => xadd,
        CommandId::Xdel => xdel,
        CommandId::Xsetid => xsetid,
        CommandId::Xtrim => xtrim,
        _ => return None,
    })
}

/// The trimming options of XADD and XTRIM, as they are read.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<usize>,
}

fn non_negative(arg: &[u8], message: &'static str) -> Outcome<usize> {
    parse::integer(arg)?.try_into().map_err(|_| Error::fixed(message))
}

impl TrimOptions {
    /// Reads the next option if it is about trimming.
    fn take(&mut self, options: &mut Options) -> Outcome<bool> {
        if options.remaining() < 2 {
            return Ok(false);
        }
        if options.accept("limit") {
            self.limit = Some(non_negative(options.value()?, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(true);
        }
        let by_length = options.accept("maxlen");
        if !by_length && !options.accept("minid") {
            return Ok(false);
        }
        if self.keep.is_some() {
            return Err(Error::fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        if options.remaining() >= 2 && !options.accept("=") {
            self.approximate = options.accept("~");
        }
        self.keep = Some(match options.value()? {
            arg if by_length => Keep::Newest(non_negative(arg, "ERR The MAXLEN argument must be >= 0.")?),
            arg => Keep::From(parse_id(arg)?),
        });
        Ok(true)
    }

    fn finish(self, context: &Context) -> Outcome<Option<Trim>> {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        if self.keep.is_none() && context.command().id == CommandId::Xtrim {
            return Err(Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy"));
        }
        let limit = match (self.limit, self.approximate) {
            // A primary sends its LIMIT along with the exact length that it reached.
            _ if context.is_replayed() => usize::MAX,
            (Some(_), false) => {
                return Err(Error::fixed(
                    "ERR syntax error, LIMIT cannot be used without the special ~ option",
                ));
            }
            (Some(limit), true) => common::zero_as_unlimited(limit),
            (None, false) => usize::MAX,
            (None, true) => match context.limits().stream_node_max_entries {
                0 => DEFAULT_LIMIT_FALLBACK,
                entries => entries.saturating_mul(DEFAULT_LIMIT_BLOCKS).min(DEFAULT_LIMIT_MAX),
            },
        };
        Ok(self.keep.map(|keep| Trim { keep, approximate: self.approximate, limit }))
    }
}

/// The identifier that XADD asks for.
#[derive(Clone, Copy)]
enum NewId {
    Automatic,
    InMillisecond(u64),
    Exact(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Outcome<Self> {
        if arg == b"*" {
            return Ok(Self::Automatic);
        }
        Ok(match split_id(arg)? {
            (time_ms, Some(b"*")) => Self::InMillisecond(time_ms),
            (time_ms, sequence) => {
                Self::Exact(StreamId { time_ms, sequence: sequence.map_or(Ok(0), parse_part)? })
            }
        })
    }

    fn resolve(self, log: &Log, now_ms: i64) -> Outcome<StreamId> {
        let exhausted =
            Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
        let least = log.last_id.next().ok_or(exhausted)?;
        let first_of = |time_ms| StreamId { time_ms, sequence: 0 };
        let id = match self {
            Self::Automatic => least.max(first_of(now_ms as u64)),
            Self::InMillisecond(time_ms) if time_ms == least.time_ms => least,
            Self::InMillisecond(time_ms) => first_of(time_ms),
            Self::Exact(id) => id,
        };
        if id < least {
            return Err(Error::fixed(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            ));
        }
        Ok(id)
    }
}

fn xadd(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, limits, now_ms) = (request.arg(1), context.limits(), context.now_ms());
    let (mut options, mut trim_options, mut creates) =
        (Options::new(request, 2), TrimOptions::default(), true);
    loop {
        if options.accept("nomkstream") {
            creates = false;
        } else if !trim_options.take(&mut options)? {
            break;
        }
    }
    let new_id = options.next().map(NewId::parse).transpose()?;
    let (trim, fields) = (trim_options.finish(context)?, request.args().skip(options.position));
    let new_id = new_id
        .filter(|_| fields.len() >= 2 && fields.len() % 2 == 0)
        .ok_or_else(|| common::arity(context))?;
    if let NewId::Exact(StreamId::MIN) = new_id {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if fields.clone().map(<[u8]>::len).sum::<usize>() > BLOCK_MAX_BYTES {
        return Err(Error::fixed("ERR Elements are too large to be stored"));
    }
    if !creates && !context.exists(key) {
        reply.null();
        return Ok(());
    }

    // Every identifier left suits a new stream, so one created here never stays behind an error.
    let log = &mut context.write_or_default::<Stream>(key)?.log;
    let id = new_id.resolve(log, now_ms)?;
    log.append(id, fields.clone(), &limits);
    let trimmed_length = trim.is_some_and(|trim| log.trim(trim) > 0).then(|| log.len());
    context.changed(key, Events::STREAM, "xadd");
    if trimmed_length.is_some() {
        context.notify(Events::STREAM, "xtrim", key);
    }
    write_id(id, reply);

    if context.is_propagating() {
        // A replica has another clock, and may have other blocks.
        let (id, length) = (id.text(), trimmed_length.map(|length| Blob::from(length as i64)));
        let trimming = length.iter().flat_map(|length| [&b"MAXLEN"[..], length]);
        let mut args: Vec<&[u8]> = [b"XADD", key].into_iter().chain(trimming).chain([&*id]).collect();
        fields.for_each(|field| args.push(field));
        context.propagate(&args);
    }
    Ok(())
}

fn xtrim(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, mut options, mut trim_options) =
        (request.arg(1), Options::new(request, 2), TrimOptions::default());
    while trim_options.take(&mut options)? {}
    if options.remaining() > 0 {
        return Err(Error::SYNTAX);
    }
    let trim = trim_options.finish(context)?.expect("XTRIM without a strategy was refused");
    let (count, length) =
        context.write::<Stream>(key)?.map_or((0, 0), |stream| (stream.log.trim(trim), stream.log.len()));
    if count > 0 {
        Change::of(count).record(context, key, Events::STREAM, "xtrim");
        context.propagate(&[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(length).as_bytes()]);
    }
    reply.integer(count);
    Ok(())
}

fn xdel(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let count = match context.write::<Stream>(key)? {
        Some(stream) => parse_ids(request, 2)?.into_iter().filter(|&id| stream.log.delete(id)).count(),
        None => 0,
    };
    Change::of(count).record(context, key, Events::STREAM, "xdel");
    reply.integer(count);
    Ok(())
}

fn xsetid(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let too_small = |than| Err(Error::new(format!("ERR The ID specified in XSETID is smaller than {than}")));
    let (key, id) = (request.arg(1), parse_id(request.arg(2))?);
    let (mut options, mut entries_added, mut max_deleted_id) =
        (Options::new(request, 3), None, StreamId::MIN);
    while let Some(option) = options.next() {
        let value = options.value()?;
        if parse::is(option, "entriesadded") {
            entries_added = Some(non_negative(value, "ERR entries_added must be positive")?);
        } else if parse::is(option, "maxdeletedid") {
            max_deleted_id = parse_id(value)?;
        } else {
            return Err(Error::SYNTAX);
        }
        if id < max_deleted_id {
            return too_small("the provided max_deleted_entry_id");
        }
    }
    let is_replayed = context.is_replayed();
    let log = &mut context.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log;
    // Redis 7.0 allows this, so a primary of that version may have done it.
    if id < log.max_deleted_id && !is_replayed {
        return too_small("current max_deleted_entry_id");
    }
    if log.last_entry().is_some_and(|entry| id < entry.id) {
        return too_small("the target stream top item");
    }
    if entries_added.is_some_and(|count| count < log.len()) {
        return Err(Error::fixed(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    log.last_id = id;
    log.entries_added = entries_added.map_or(log.entries_added, |count| count as u64);
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    context.add_dirty(1);
    context.notify(Events::STREAM, "xsetid", key);
    reply.ok();
    Ok(())
}
