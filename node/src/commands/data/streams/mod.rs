//! Streams: what their commands share.

mod claims;
mod consumption;
mod groups;
mod info;
mod reads;
mod writes;

use crate::commands::prelude::*;
use crate::value::stream::{Group, Stream, StreamEntry, StreamId};

const INVALID_ID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// Redis reads no longer identifier.
const ID_MAX_BYTES: usize = 127;

pub fn handler(id: CommandId) -> Option<Handler> {
    let families = [claims::handler, groups::handler, info::handler, reads::handler, writes::handler];
    families.into_iter().find_map(|family| family(id))
}

fn parse_part(text: &[u8]) -> Outcome<u64> {
    let text = std::str::from_utf8(text.trim_ascii_start()).map_err(|_| INVALID_ID)?;
    text.parse().map_err(|_| INVALID_ID)
}

/// Splits `time[-sequence]` and reads the time.
fn split_id(arg: &[u8]) -> Outcome<(u64, Option<&[u8]>)> {
    match memchr::memchr(b'-', arg) {
        _ if arg.len() > ID_MAX_BYTES => Err(INVALID_ID),
        Some(dash) => Ok((parse_part(&arg[..dash])?, Some(&arg[dash + 1..]))),
        None => Ok((parse_part(arg)?, None)),
    }
}

fn parse_id_or(arg: &[u8], default_sequence: u64) -> Outcome<StreamId> {
    let (time_ms, sequence) = split_id(arg)?;
    Ok(StreamId { time_ms, sequence: sequence.map_or(Ok(default_sequence), parse_part)? })
}

/// An identifier in digits, whose sequence number defaults to 0.
fn parse_id(arg: &[u8]) -> Outcome<StreamId> {
    parse_id_or(arg, 0)
}

/// The same, or `-` or `+` for the least and the greatest.
fn parse_limit(arg: &[u8], default_sequence: u64) -> Outcome<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_id_or(arg, default_sequence),
    }
}

/// The first identifier that a range includes. `(` excludes the one given.
fn parse_start(arg: &[u8]) -> Outcome<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return parse_limit(arg, 0) };
    parse_id(excluded)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

/// The last identifier that a range includes.
fn parse_end(arg: &[u8]) -> Outcome<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return parse_limit(arg, u64::MAX) };
    parse_id_or(excluded, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
}

fn parse_ids(request: Request, first: usize) -> Outcome<Vec<StreamId>> {
    request.args().skip(first).map(parse_id).collect()
}

/// Neither the key nor the group may be there.
fn no_key_or_group(key: &[u8], group: &[u8], suffix: &str) -> Error {
    let (key, group) = (Error::quotable(key), Error::quotable(group));
    Error::new(
        [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", suffix.as_bytes()].concat(),
    )
}

/// The stream is there, but not the group.
fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (Error::quotable(key), Error::quotable(group));
    Error::new([b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"].concat())
}

/// The stream and the group that a request names first.
fn find_group<'c>(context: &'c mut Context, request: Request) -> Outcome<(&'c Stream, &'c Group)> {
    let (key, name) = (request.arg(1), request.arg(2));
    let found = context.read::<Stream>(key)?.and_then(|stream| Some((stream, stream.groups.get(name)?)));
    found.ok_or_else(|| no_key_or_group(key, name, ""))
}

fn write_id(id: StreamId, reply: &mut Reply) {
    reply.bulk(&*id.text());
}

fn write_entry(entry: &StreamEntry<'_>, reply: &mut Reply) {
    reply.array(2);
    write_id(entry.id, reply);
    reply.array(2 * entry.field_count);
    entry.fields().for_each(|field| reply.bulk(field));
}

fn write_entries<'a>(entries: impl Iterator<Item = StreamEntry<'a>>, reply: &mut Reply) {
    let header = reply.defer();
    let count = entries.map(|entry| write_entry(&entry, reply)).count();
    reply.close_array(header, count);
}
