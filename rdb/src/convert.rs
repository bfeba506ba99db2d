//! Rewrites a DUMP payload for a server that does not read its version.

use std::borrow::Cow;

use crate::collection::{Piece, read_collection};
use crate::error::{Cause, Error, Result};
use crate::format::{Kind, Type, Version, kind};
use crate::payload;
use crate::sink::Sink;
use crate::source::Source;
use crate::stream::{self, History, Id, Part};

/// The payload in a form that a server which writes `target` reads. An older one is left without what it does not count of a
/// stream: its groups' lag before Redis 7.0, and its consumers' inactive time before 7.2. Any other loss is an error.
pub fn convert(payload: &[u8], target: Version) -> Result<Cow<'_, [u8]>> {
    if payload::version(payload).is_some_and(|version| target.reads(version)) {
        return Ok(payload.into());
    }
    let (content, version) = payload::open(payload)
        .ok_or_else(|| Error::new(0, Cause::Damaged("a payload with a wrong checksum")))?;
    if !version.is_known() {
        return Err(Error::new(content.len() as u64, Cause::Version(version.0)));
    }
    let mut source = Source::new(content);
    let content = match source.byte()? {
        // Its module says whether it can read it.
        kind::MODULE => content.to_vec(),
        byte => match source.kind(byte, version)? {
            kind if target.reads(kind.since) => content.to_vec(),
            kind if kind.of_type == Type::Stream => rewrite_stream(&mut source, kind, target)?,
            kind => rewrite_collection(&mut source, kind, target)?,
        },
    };
    Ok(payload::seal(content, target).into())
}

fn in_memory() -> Sink<Vec<u8>> {
    let mut sink = Sink::new(Vec::new());
    sink.set_compression(false);
    sink
}

fn written(sink: Sink<Vec<u8>>) -> Vec<u8> {
    sink.into_output().expect("writing to memory cannot fail")
}

/// Every version has an encoding of each type that is a count and then the elements.
fn rewrite_collection(source: &mut Source<&[u8]>, kind: Kind, target: Version) -> Result<Vec<u8>> {
    let (mut elements, mut count) = (in_memory(), 0);
    let can_expire = kind.of_type == Type::Hash && kind.byte >= kind::EXPIRING_HASH_FIRST;
    let hash_kind = match target {
        _ if can_expire && target.is_valkeys() => kind::EXPIRING_HASH_FIRST,
        _ if can_expire && target.has_expiring_fields() => kind::EXPIRING_HASH,
        _ => kind::HASH,
    };
    let mut earliest_ms = i64::MAX;
    if hash_kind == kind::EXPIRING_HASH {
        // Redis counts from the earliest expiry time, which takes a reading of its own.
        read_collection(&mut source.look_ahead(), kind, &mut |piece| {
            let Piece::Fields(_, expiries_ms) = piece else { return Ok(()) };
            earliest_ms = expiries_ms.iter().copied().filter(|&it| it > 0).fold(earliest_ms, i64::min);
            Ok(())
        })?;
    }
    let hash_kind =
        if hash_kind == kind::EXPIRING_HASH && earliest_ms == i64::MAX { kind::HASH } else { hash_kind };
    read_collection(source, kind, &mut |piece| {
        match piece {
            Piece::Members(members) => {
                count += members.len();
                members.iter().try_for_each(|&member| elements.item(member))?;
            }
            Piece::Scored(members, scores) => {
                count += members.len();
                for (&member, score) in members.iter().zip(scores) {
                    elements.item(member)?;
                    elements.bytes(&score.to_le_bytes());
                }
            }
            Piece::Fields(pairs, expiries_ms) => {
                count += pairs.len();
                for (at, pair) in pairs.iter().enumerate() {
                    let expiry_ms = expiries_ms.get(at).copied().filter(|&it| it > 0);
                    if hash_kind == kind::HASH && expiry_ms.is_some() {
                        return Err(Cause::Unrepresentable("hash fields that expire"));
                    }
                    if hash_kind == kind::EXPIRING_HASH {
                        elements.length(expiry_ms.map_or(0, |it| (it - earliest_ms) as u64 + 1));
                    }
                    pair.iter().try_for_each(|&text| elements.item(text))?;
                    if hash_kind == kind::EXPIRING_HASH_FIRST {
                        elements.bytes(&expiry_ms.unwrap_or(-1).to_le_bytes());
                    }
                }
            }
        }
        Ok(())
    })?;
    let mut head = in_memory();
    head.byte(match kind.of_type {
        Type::List => kind::LIST,
        Type::Set => kind::SET,
        Type::SortedSet => kind::SORTED_SET,
        _ => hash_kind,
    });
    if hash_kind == kind::EXPIRING_HASH {
        head.bytes(&earliest_ms.to_le_bytes());
    }
    head.count(count);
    Ok([written(head), written(elements)].concat())
}

/// Each encoding only adds to the one before it.
fn rewrite_stream(source: &mut Source<&[u8]>, kind: Kind, target: Version) -> Result<Vec<u8>> {
    let encoding = match target.0 {
        ..=9 => kind::STREAM_1,
        10 => kind::STREAM_2,
        _ => kind::STREAM_3,
    };
    let mut sink = in_memory();
    let id = |sink: &mut Sink<_>, id: Id| {
        [(id >> 64) as u64, id as u64].into_iter().for_each(|half| sink.length(half))
    };
    sink.byte(encoding);
    stream::read(source, kind, &mut |part| {
        match part {
            Part::Count(count) => sink.length(count),
            Part::Block { base, listpack } => {
                sink.string(&base.to_be_bytes())?;
                sink.string(listpack)?;
            }
            Part::Counters { length, last_id, history } => {
                sink.length(length);
                id(&mut sink, last_id);
                if let Some(History { first_id, max_deleted_id, entries_added }) =
                    history.filter(|_| encoding >= kind::STREAM_2)
                {
                    id(&mut sink, first_id);
                    id(&mut sink, max_deleted_id);
                    sink.length(entries_added);
                }
            }
            Part::Group { name, last_id, entries_read } => {
                sink.string(name)?;
                id(&mut sink, last_id);
                entries_read.filter(|_| encoding >= kind::STREAM_2).inspect(|&count| sink.length(count));
            }
            Part::Pending { id, delivered_at_ms, deliveries } => {
                sink.bytes(&id.to_be_bytes());
                sink.bytes(&delivered_at_ms.to_le_bytes());
                sink.length(deliveries);
            }
            Part::Consumer { name, seen_at_ms, active_at_ms } => {
                sink.string(name)?;
                sink.bytes(&seen_at_ms.to_le_bytes());
                active_at_ms
                    .filter(|_| encoding >= kind::STREAM_3)
                    .inspect(|time| sink.bytes(&time.to_le_bytes()));
            }
            Part::Owned(id) => sink.bytes(&id.to_be_bytes()),
            Part::Released(_) | Part::Producers { .. } => part.require_portable()?,
        }
        Ok(())
    })?;
    Ok(written(sink))
}
