//! One consumer's turn at a group: what XREADGROUP, XCLAIM and XAUTOCLAIM change, and its propagation.
//!
//! Their outcome depends on the clock, so replicas get commands that state it: XCLAIM with FORCE for a
//! delivery, XACK for one that is dropped, and XGROUP for the consumer and the group's position.

use super::super::common::PROPAGATED_ELEMENTS_MAX;
use crate::commands::prelude::*;
use crate::value::Blob;
use crate::value::stream::{Group, Log, Stream, StreamId};

/// A delivery's time and count, or `None` for one that is no longer pending.
type Stamp = Option<(i64, u64)>;

/// The names that select a consumer.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// A group while one of its consumers works on it.
pub struct Turn<'a> {
    pub log: &'a Log,
    pub group: &'a mut Group,
    pub now_ms: i64,
    consumer: &'a [u8],
    changes: Vec<(StreamId, Stamp)>,
}

impl Turn<'_> {
    /// Makes `id` pending for this consumer.
    pub fn deliver(&mut self, id: StreamId, time_ms: i64, count: u64) {
        self.group.deliver(id, self.consumer, time_ms, count);
        self.changes.push((id, Some((time_ms, count))));
    }

    /// Drops the pending entry `id`, which the stream no longer has.
    pub fn forget(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.changes.push((id, None));
        }
    }

    /// Notes that the consumer got an entry that it did not have.
    pub fn mark_active(&mut self) {
        self.group.consumer_mut(self.consumer).expect("a turn adds its consumer").active_at_ms =
            Some(self.now_ms);
    }
}

impl Names<'_> {
    /// Runs `work` as the consumer, which is created if need be. The stream and the group exist.
    pub fn take_turn<T>(self, context: &mut Context, work: impl FnOnce(&mut Turn) -> T) -> Outcome<T> {
        let now_ms = context.now_ms();
        let Stream { log, groups } = context.write(self.key)?.expect("the stream was just found");
        let group = groups.get_mut(self.group).expect("the group was just found");
        let is_new = group.add_consumer(self.consumer, now_ms);
        group.consumer_mut(self.consumer).expect("the consumer was just added").seen_at_ms = now_ms;
        let old_position = (group.last_id, group.entries_read);
        let mut turn = Turn { log, group, now_ms, consumer: self.consumer, changes: Vec::new() };
        let result = work(&mut turn);
        let position = Some((turn.group.last_id, turn.group.entries_read)).filter(|&new| new != old_position);
        let changes = turn.changes;

        context.add_dirty(usize::from(is_new) + changes.len() + usize::from(position.is_some()));
        context.propagate_nothing();
        if is_new {
            context.notify(Events::STREAM, "xgroup-createconsumer", self.key);
            context.propagate(&[b"XGROUP", &b"CREATECONSUMER"[..], self.key, self.group, self.consumer]);
        }
        if context.is_propagating() {
            let runs = changes.chunk_by(|left, right| left.1 == right.1);
            runs.flat_map(|run| run.chunks(PROPAGATED_ELEMENTS_MAX))
                .for_each(|run| self.propagate_run(context, run));
            if let Some((last_id, entries_read)) = position {
                let (id, read) =
                    (last_id.text(), Blob::from(entries_read.map_or(-1, |count| (count as i64).max(-1))));
                context.propagate(&[
                    b"XGROUP",
                    &b"SETID"[..],
                    self.key,
                    self.group,
                    &id,
                    b"ENTRIESREAD",
                    &read,
                ]);
            }
        }
        Ok(result)
    }

    /// Propagates changes that share a stamp.
    fn propagate_run(self, context: &mut Context, run: &[(StreamId, Stamp)]) {
        let ids: Vec<_> = run.iter().map(|(id, _)| id.text()).collect();
        let ids = ids.iter().map(|id| &**id);
        let Some((time_ms, count)) = run[0].1 else {
            return context
                .propagate(&[b"XACK", self.key, self.group].into_iter().chain(ids).collect::<Vec<_>>());
        };
        let (time, count) = (Blob::from(time_ms), Blob::from(count as i64));
        let head = [b"XCLAIM", self.key, self.group, self.consumer, b"0"];
        let tail = [b"TIME", &*time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
        context.propagate(&head.into_iter().chain(ids).chain(tail).collect::<Vec<_>>());
    }
}
