//! Builds a stream from its [parts](Part), and writes one.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use slotway_rdb::stream::{self, Part, UNKNOWN_COUNT};
use slotway_rdb::{Cause, Kind, Result, Sink, Source};

use crate::value::Blob;
use crate::value::stream::{Block, Group, Stream, StreamId};

pub fn read<R: Read>(source: &mut Source<R>, kind: Kind) -> Result<Stream> {
    let mut builder = Builder::default();
    stream::read(source, kind, &mut |part| {
        part.require_portable()?;
        builder.take(part).map_err(Cause::Damaged)
    })?;
    Ok(builder.stream)
}

#[derive(Default)]
struct Builder {
    stream: Stream,
    /// The group that is being read, and its latest consumer.
    group: Option<(Blob, Group)>,
    consumer: Vec<u8>,
    /// Its pending entries whose consumer has yet to come, with the time and the count of their deliveries.
    unclaimed: BTreeMap<u128, (i64, u64)>,
}

impl Builder {
    fn take(&mut self, part: Part<'_>) -> std::result::Result<(), &'static str> {
        let (log, require) = (&mut self.stream.log, |holds: bool, damage| holds.then_some(()).ok_or(damage));
        match (part, &mut self.group) {
            (Part::Block { base, listpack }, _) => {
                let block = Block::from_listpack(StreamId::from_number(base), listpack);
                require(
                    block.is_some_and(|block| log.push_block(block)),
                    "a malformed block of stream entries",
                )
            }
            // Redis does not check the stated length, and some of its versions got that wrong.
            (Part::Counters { last_id, history, .. }, _) => {
                (log.last_id, log.entries_added) = (StreamId::from_number(last_id), log.len() as u64);
                if let Some(history) = history {
                    log.max_deleted_id = StreamId::from_number(history.max_deleted_id);
                    log.entries_added = history.entries_added;
                }
                let is_sound = log.last_entry().is_none_or(|entry| entry.id <= log.last_id);
                require(is_sound, "a stream whose last ID does not match its entries")
            }
            (Part::Group { name, last_id, entries_read }, group) => {
                let last_id = StreamId::from_number(last_id);
                let entries_read = entries_read.or_else(|| log.entries_added_up_to(last_id));
                *group =
                    Some((name.into(), Group::new(last_id, entries_read.filter(|&it| it != UNKNOWN_COUNT))));
                Ok(())
            }
            (Part::Pending { id, delivered_at_ms, deliveries }, _) => require(
                self.unclaimed.insert(id, (delivered_at_ms, deliveries)).is_none(),
                "a repeated pending entry",
            ),
            (Part::Consumer { name, seen_at_ms, active_at_ms }, Some((_, group))) => {
                require(group.add_consumer(name, seen_at_ms), "a repeated consumer")?;
                let consumer = group.consumer_mut(name).expect("the consumer was just added");
                consumer.active_at_ms = active_at_ms.or(Some(seen_at_ms)).filter(|&time_ms| time_ms != -1);
                self.consumer = name.to_vec();
                Ok(())
            }
            (Part::Owned(id), Some((_, group))) => {
                let (time_ms, count) =
                    self.unclaimed.remove(&id).ok_or("a consumer's entry that is not pending")?;
                group.deliver(StreamId::from_number(id), &self.consumer, time_ms, count);
                Ok(())
            }
            (Part::Released(_), group) => {
                require(self.unclaimed.is_empty(), "a pending entry without a consumer")?;
                let (name, group) = group.take().expect("it is the last part of a group");
                require(self.stream.groups.insert(name, group).is_none(), "a repeated consumer group")
            }
            _ => Ok(()),
        }
    }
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
