//! Reads and writes streams: their blocks, their counters, and then their groups.
//!
//! The second encoding (Redis 7.0) added the counters behind a group's lag, and the third (7.2) the time
//! at which each consumer last got an entry.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use super::kind;
use super::sink::Sink;
use super::source::{Result, Source};
use crate::value::stream::{Block, Group, Log, Stream, StreamId};

/// Stands for a group's count of entries read when that is not known.
const UNKNOWN_COUNT: u64 = u64::MAX;

pub fn read<R: Read>(source: &mut Source<R>, kind: u8) -> Result<Stream> {
    let mut stream = Stream { log: read_log(source, kind)?, groups: BTreeMap::new() };
    for _ in 0..source.length()? {
        let name = source.blob()?;
        let last_id = read_id(source)?;
        let entries_read = match kind {
            kind::STREAM_1 => stream.log.entries_added_up_to(last_id),
            _ => Some(source.length()?).filter(|&count| count != UNKNOWN_COUNT),
        };
        let mut group = Group::new(last_id, entries_read);
        read_consumers(source, kind, &mut group)?;
        if stream.groups.insert(name, group).is_some() {
            return Err(source.damaged("a repeated consumer group"));
        }
    }
    Ok(stream)
}

fn read_id<R: Read>(source: &mut Source<R>) -> Result<StreamId> {
    Ok(StreamId { time_ms: source.length()?, sequence: source.length()? })
}

fn raw_id(bytes: [u8; 16]) -> StreamId {
    StreamId::from_number(u128::from_be_bytes(bytes))
}

fn read_log<R: Read>(source: &mut Source<R>, kind: u8) -> Result<Log> {
    let mut log = Log::default();
    for _ in 0..source.length()? {
        let (base, listpack) = (source.string()?, source.string()?);
        let block = base.try_into().ok().and_then(|base| Block::from_listpack(raw_id(base), &listpack));
        if !block.is_some_and(|block| log.push_block(block)) {
            return Err(source.damaged("a malformed block of stream entries"));
        }
    }
    let length = source.length()?;
    log.last_id = read_id(source)?;
    if length != log.len() as u64 || log.last_entry().is_some_and(|entry| entry.id > log.last_id) {
        return Err(source.damaged("a stream whose length or last ID does not match its entries"));
    }
    log.entries_added = length;
    if kind != kind::STREAM_1 {
        // The first entry's identifier, which the blocks have told already.
        read_id(source)?;
        log.max_deleted_id = read_id(source)?;
        log.entries_added = source.length()?;
    }
    Ok(log)
}

fn read_consumers<R: Read>(source: &mut Source<R>, kind: u8, group: &mut Group) -> Result<()> {
    let mut unclaimed = BTreeMap::new();
    for _ in 0..source.length()? {
        if unclaimed.insert(raw_id(source.array()?), (source.time_ms()?, source.length()?)).is_some() {
            return Err(source.damaged("a repeated pending entry"));
        }
    }
    for _ in 0..source.length()? {
        let (name, seen_at_ms) = (source.blob()?, source.time_ms()?);
        let active_at_ms = if kind == kind::STREAM_3 { source.time_ms()? } else { seen_at_ms };
        if !group.add_consumer(&name, seen_at_ms) {
            return Err(source.damaged("a repeated consumer"));
        }
        let consumer = group.consumer_mut(&name).expect("the consumer was just added");
        consumer.active_at_ms = (active_at_ms != -1).then_some(active_at_ms);
        for _ in 0..source.length()? {
            let id = raw_id(source.array()?);
            let (time_ms, count) = unclaimed
                .remove(&id)
                .ok_or_else(|| source.damaged("a consumer's entry that is not pending"))?;
            group.deliver(id, &name, time_ms, count);
        }
    }
    if unclaimed.is_empty() { Ok(()) } else { Err(source.damaged("a pending entry without a consumer")) }
}

/// Writes the second encoding.
pub fn write<W: Write>(sink: &mut Sink<W>, Stream { log, groups }: &Stream) -> io::Result<()> {
    sink.count(log.blocks().len());
    let mut listpack = Vec::new();
    for block in log.blocks() {
        block.to_listpack(&mut listpack);
        sink.string(&block.base().to_number().to_be_bytes())?;
        sink.string(&listpack)?;
    }
    sink.count(log.len());
    [log.last_id, log.first_id(), log.max_deleted_id].into_iter().for_each(|id| write_id(sink, id));
    sink.length(log.entries_added);
    sink.count(groups.len());
    for (name, group) in groups {
        sink.string(name)?;
        write_id(sink, group.last_id);
        sink.length(group.entries_read.unwrap_or(UNKNOWN_COUNT));
        write_consumers(sink, group)?;
    }
    Ok(())
}

fn write_id<W: Write>(sink: &mut Sink<W>, id: StreamId) {
    sink.length(id.time_ms);
    sink.length(id.sequence);
}

fn write_consumers<W: Write>(sink: &mut Sink<W>, group: &Group) -> io::Result<()> {
    sink.count(group.pending().len());
    for (id, delivery) in group.pending() {
        sink.bytes(&id.to_number().to_be_bytes());
        sink.bytes(&delivery.time_ms.to_le_bytes());
        sink.length(delivery.count);
        sink.drain_if_full()?;
    }
    sink.count(group.consumers().len());
    for (name, consumer) in group.consumers() {
        sink.string(name)?;
        sink.bytes(&consumer.seen_at_ms.to_le_bytes());
        sink.count(consumer.pending().len());
        for id in consumer.pending() {
            sink.bytes(&id.to_number().to_be_bytes());
            sink.drain_if_full()?;
        }
    }
    Ok(())
}
