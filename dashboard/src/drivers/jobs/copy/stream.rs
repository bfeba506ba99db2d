//! Copying a large stream in pieces, with its consumer groups.
//!
//! An entry can be pending after it was deleted or trimmed away, but XCLAIM only takes entries that exist. So
//! entries and pending lists are walked together in order of id, and such an entry is added as a stand-in,
//! claimed and deleted again.
//!
//! While the stream is written to, the walk goes on to each new entry, and the ids that were claimed, acknowledged or
//! deleted behind it are read again. The copy is trimmed only after that, and its counters are set last of all.

use std::collections::BTreeMap;

use slotway_protocol::Value;
use slotway_rdb::Version;
use slotway_rdb::stream::DEFAULT_PRODUCER_LIMITS;

use super::KeyReader;
use super::stride::Stride;
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::target::Batch;
use crate::drivers::jobs::wire::Wire;

/// Lua passes at most 8000 arguments, and an entry cannot be added in parts.
const MAX_ENTRY_ITEMS: usize = 7900;
/// Creates the stream even if it has no entry and no group.
const PASSING_GROUP: &[u8] = b"__slotway__:group";

type Id = (u64, u64);

pub(super) struct StreamCopy {
    /// Their names. `None` before the first piece.
    groups: Option<Vec<Vec<u8>>>,
    /// The last id that has been dealt with.
    position: Option<Id>,
    /// The source's first entry when the last piece had been read, if it had any.
    first: Option<Id>,
    added_entries: i64,
    /// Redis 6.2 counts neither the entries that were added nor those that a group has read.
    sets_counters: bool,
    stride: Stride,
}

impl StreamCopy {
    pub(super) async fn begin(source: &mut KeyReader, name: &[u8], target: Version) -> Outcome<Self> {
        let stride = Stride::through(source, name, b"XLEN").await?;
        let (groups, position, first, added_entries) = Default::default();
        Ok(Self { groups, position, first, added_entries, sets_counters: target != Version::REDIS_6, stride })
    }

    /// Adds the next piece to `batch`, and returns whether more follow at present. If the key is replaced meanwhile
    /// the copy is worthless, but still no command in it fails.
    pub(super) async fn next(
        &mut self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy): (&[u8], &[u8]),
    ) -> Outcome<bool> {
        let Some(groups) = &self.groups else {
            self.groups = Some(create_groups(source, batch, (name, copy)).await?);
            return Ok(true);
        };
        let start = self.position.map_or("-".into(), |id| format!("({}", show(id)));
        let (start, count) = (start.as_bytes(), self.stride.items().to_string());
        // In this order, so that a pending entry which is missing has been deleted, and is not just new.
        groups
            .iter()
            .for_each(|group| source.wire.push(&[b"XPENDING", name, group, start, b"+", count.as_bytes()]));
        source.wire.push(&[b"XRANGE", name, start, b"+", b"COUNT", count.as_bytes()]);
        let (lists, first) = read_lists(source, name, groups.len() + 1).await?;
        let (pending, stored) = lists.split_at(groups.len());
        // The piece goes up to the point where some list that was read may go on.
        let full = lists.iter().filter(|list| items(list).len() as u64 == self.stride.items());
        let end = full.filter_map(|list| id_of(items(list).last()?)).min();
        let in_span = |item: &'_ Value| id_of(item).filter(|id| end.is_none_or(|end| *id <= end));
        // An id that only a pending list has gets no fields.
        let mut entries: BTreeMap<Id, Vec<&[u8]>> =
            pending.iter().flat_map(items).filter_map(|item| Some((in_span(item)?, Vec::new()))).collect();
        entries.extend(
            items(&stored[0])
                .iter()
                .filter_map(|entry| Some((in_span(entry)?, strings(items(entry).get(1)?)))),
        );
        for (id, fields) in &entries {
            if fields.len() > MAX_ENTRY_ITEMS {
                let cause = format!("an entry of a large stream has over {} fields", MAX_ENTRY_ITEMS / 2);
                return Err(JobError::Stop(format!("{cause}: \"{}\" {}", name.escape_ascii(), show(*id))));
            }
            let fields: &[&[u8]] = if fields.is_empty() { &[b"", b""] } else { fields };
            batch.command(&[&[b"XADD", copy, show(*id).as_bytes()], fields].concat());
        }
        for (group, list) in groups.iter().zip(pending) {
            items(list)
                .iter()
                .filter(|item| in_span(item).is_some())
                .for_each(|item| claim(batch, copy, group, item));
        }
        entries
            .iter()
            .filter(|(_, fields)| fields.is_empty())
            .for_each(|(id, _)| delete(batch, copy, *id, first));
        self.position = entries.keys().next_back().copied().or(self.position);
        (self.first, self.added_entries) = (first, self.added_entries + entries.len() as i64);
        self.stride.adapt(entries.len(), batch.encoded_bytes());
        Ok(end.is_some_and(|end| end < (u64::MAX, u64::MAX)))
    }

    /// Makes the entries with these ids, as far as the walk has passed them, what they now are on the source.
    pub(super) async fn patch(
        &self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy): (&[u8], &[u8]),
        ids: &[&[u8]],
    ) -> Outcome<()> {
        let groups = self.groups.as_deref().unwrap_or_default();
        let ids: Vec<_> =
            ids.iter().filter_map(|id| parse_id(id)).filter(|id| Some(*id) <= self.position).collect();
        for id in ids.iter().map(|id| show(*id).into_bytes()) {
            // In this order, since nobody can claim an entry that has been deleted.
            source.wire.push(&[b"XRANGE", name, &id, &id]);
            groups.iter().for_each(|group| source.wire.push(&[b"XPENDING", name, group, &id, &id, b"1"]));
        }
        let (lists, first) = read_lists(source, name, ids.len() * (groups.len() + 1)).await?;
        for (id, lists) in ids.into_iter().zip(lists.chunks(groups.len() + 1)) {
            for (group, pending) in groups.iter().zip(&lists[1..]) {
                match items(pending).first() {
                    Some(pending) => {
                        // Claiming an entry that is gone would take it off the pending list.
                        batch.if_stream_has(copy, show(id).as_bytes());
                        claim(batch, copy, group, pending);
                    }
                    None => batch.command(&[b"XACK", copy, group, show(id).as_bytes()]),
                }
            }
            if items(&lists[0]).is_empty() {
                delete(batch, copy, id, first);
            }
        }
        Ok(())
    }

    /// Takes away what the source had lost at its start when the last piece was read. All that was claimed until
    /// then must have been patched.
    pub(super) fn trim(&self, batch: &mut Batch, copy: &[u8]) {
        match self.first {
            Some(first) => batch.command(&[b"XTRIM", copy, b"MINID", show(first).as_bytes()]),
            None => batch.command(&[b"XTRIM", copy, b"MAXLEN", b"0"]),
        }
    }

    /// Sets the counters, and the groups' positions and consumers. No piece can follow.
    pub(super) async fn finish(
        &self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy): (&[u8], &[u8]),
    ) -> Outcome<()> {
        let groups = source.wire.read_value(&[b"XINFO", b"GROUPS", name]).await?;
        let info = source.wire.read_value(&[b"XINFO", b"STREAM", name]).await?;
        let id = |field| parse_id(text(&info, field));
        let Some(last) = id("last-generated-id").filter(|last| Some(*last) >= self.position) else {
            return Ok(());
        };
        let mut command = vec!["XSETID".to_owned(), show(last)];
        let added =
            info.field("entries-added").and_then(Value::as_integer).map(|it| it.max(self.added_entries));
        if let Some((added, deleted)) = added.zip(id("max-deleted-entry-id")).filter(|_| self.sets_counters) {
            command.extend(["ENTRIESADDED".into(), added.to_string(), "MAXDELETEDID".into(), show(deleted)]);
        }
        let mut command: Vec<_> = command.iter().map(String::as_bytes).collect();
        command.insert(1, copy);
        batch.command(&command);
        // Last, since Redis 8 lets no group have read more entries than were added.
        for group in items(&groups)
            .iter()
            .filter(|it| self.groups.iter().flatten().any(|ours| ours == text(it, "name")))
        {
            let read = group.field("entries-read").and_then(Value::as_integer).filter(|_| self.sets_counters);
            let (read, group, position) =
                (read.map(|it| it.to_string()), text(group, "name"), text(group, "last-delivered-id"));
            let mut command: Vec<&[u8]> = vec![b"XGROUP", b"SETID", copy, group, position];
            command.extend(read.iter().flat_map(|read| [b"ENTRIESREAD", read.as_bytes()]));
            batch.command(&command);
            for consumer in items(&source.wire.read_value(&[b"XINFO", b"CONSUMERS", name, group]).await?) {
                batch.command(&[b"XGROUP", b"CREATECONSUMER", copy, group, text(consumer, "name")]);
            }
        }
        Ok(())
    }
}

/// The stream's length, and for each group how many entries are pending, from which to which, and for whom.
pub(super) async fn outline(server: &mut Wire, name: &[u8]) -> Outcome<Vec<Value>> {
    let mut outline = vec![server.read_value(&[b"XLEN", name]).await?];
    for group in items(&server.read_value(&[b"XINFO", b"GROUPS", name]).await?) {
        outline.push(server.read_value(&[b"XPENDING", name, text(group, "name")]).await?);
    }
    Ok(outline)
}

/// The replies to `count` commands that have been pushed, and the id of the stream's first entry after them.
async fn read_lists(source: &mut KeyReader, name: &[u8], count: usize) -> Outcome<(Vec<Value>, Option<Id>)> {
    source.wire.push(&[b"XRANGE", name, b"-", b"+", b"COUNT", b"1"]);
    let mut lists = Vec::with_capacity(count);
    for _ in 0..count {
        lists.push(source.wire.value_reply().await?);
    }
    Ok((lists, items(&source.wire.value_reply().await?).first().and_then(id_of)))
}

/// An entry before the source's `first` is left to be trimmed, since deleting would make the groups' lag unknown.
fn delete(batch: &mut Batch, copy: &[u8], id: Id, first: Option<Id>) {
    if first.is_some_and(|first| first < id) {
        batch.command(&[b"XDEL", copy, show(id).as_bytes()]);
    }
}

/// Whether a stream has what no command can read: Redis 8.6's producers and their settings, or entries released by XNACK.
pub(super) async fn needs_dump(source: &mut KeyReader, name: &[u8]) -> Outcome<bool> {
    let info = source.wire.read_value(&[b"XINFO", b"STREAM", name]).await?;
    let number = |map: &Value, field| map.field(field).and_then(Value::as_integer).map(i64::cast_unsigned);
    let Some(producers) = number(&info, "pids-tracked") else { return Ok(false) };
    let limits = ["idmp-duration", "idmp-maxsize"].map(|field| number(&info, field));
    let full = source.wire.read_value(&[b"XINFO", b"STREAM", name, b"FULL", b"COUNT", b"1"]).await?;
    let has_released =
        full.field("groups").map_or(&[][..], items).iter().any(|it| number(it, "nacked-count") > Some(0));
    Ok(producers > 0 || limits != DEFAULT_PRODUCER_LIMITS.map(Some) || has_released)
}

/// Creates the copy with its groups, and returns their names.
async fn create_groups(
    source: &mut KeyReader,
    batch: &mut Batch,
    (name, copy): (&[u8], &[u8]),
) -> Outcome<Vec<Vec<u8>>> {
    batch.command(&[b"XGROUP", b"CREATE", copy, PASSING_GROUP, b"0", b"MKSTREAM"]);
    batch.command(&[b"XGROUP", b"DESTROY", copy, PASSING_GROUP]);
    let groups = source.wire.read_value(&[b"XINFO", b"GROUPS", name]).await?;
    for group in items(&groups) {
        batch.command(&[b"XGROUP", b"CREATE", copy, text(group, "name"), text(group, "last-delivered-id")]);
    }
    Ok(items(&groups).iter().map(|group| text(group, "name").to_vec()).collect())
}

fn text<'a>(map: &'a Value, field: &str) -> &'a [u8] {
    map.field(field).and_then(Value::as_bytes).unwrap_or_default()
}

fn claim(batch: &mut Batch, copy: &[u8], group: &[u8], pending: &Value) {
    if let [Value::Bulk(id), Value::Bulk(consumer), Value::Integer(idle_ms), Value::Integer(count)] =
        items(pending)
    {
        let (idle_ms, count) = (idle_ms.to_string(), count.to_string());
        let options = [b"IDLE", idle_ms.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
        batch.command(&[[b"XCLAIM", copy, group, consumer, b"0", id], options].concat());
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_default()
}

fn strings(list: &Value) -> Vec<&[u8]> {
    items(list).iter().filter_map(Value::as_bytes).collect()
}

fn id_of(item: &Value) -> Option<Id> {
    parse_id(items(item).first()?.as_bytes()?)
}

fn parse_id(id: &[u8]) -> Option<Id> {
    let id = str::from_utf8(id).ok()?;
    let (milliseconds, sequence) = id.split_once('-').unwrap_or((id, "0"));
    Some((milliseconds.parse().ok()?, sequence.parse().ok()?))
}

fn show((milliseconds, sequence): Id) -> String {
    format!("{milliseconds}-{sequence}")
}
