//! Copying a large stream in pieces, with its consumer groups.
//!
//! An entry can be pending after it was deleted or trimmed away, but XCLAIM only takes entries that exist. So
//! entries and pending lists are walked together in order of id, and such an entry is added as a stand-in,
//! claimed and deleted again.

use std::collections::BTreeMap;

use slotway_protocol::Value;

use super::KeyReader;
use super::stride::Stride;
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::target::Batch;

/// Lua passes at most 8000 arguments, and an entry cannot be added in parts.
const MAX_ENTRY_ITEMS: usize = 7900;
/// Creates the stream even if it has no entry and no group.
const PASSING_GROUP: &[u8] = b"__slotway__:group";

type Id = (u64, u64);

pub(super) struct StreamCopy {
    /// As XINFO GROUPS describes them. `None` before the first piece.
    groups: Option<Vec<Value>>,
    /// The last id that has been dealt with.
    position: Option<Id>,
    has_real_entry: bool,
    stride: Stride,
}

impl StreamCopy {
    pub(super) async fn begin(source: &mut KeyReader, name: &[u8]) -> Outcome<Self> {
        let stride = Stride::through(source, name, b"XLEN").await?;
        Ok(Self { groups: None, position: None, has_real_entry: false, stride })
    }

    /// Adds the next piece to `batch`, and returns whether more follow. If the stream changes meanwhile the
    /// copy is worthless, but still no command in it fails.
    pub(super) async fn next(
        &mut self,
        source: &mut KeyReader,
        batch: &mut Batch,
        names: (&[u8], &[u8]),
    ) -> Outcome<bool> {
        if self.groups.is_none() {
            self.groups = Some(create_groups(source, batch, names).await?);
        } else if !self.copy_span(source, batch, names).await? {
            self.set_counters(source, batch, names).await?;
            return Ok(false);
        }
        Ok(true)
    }

    /// Copies the ids up to the point where some list that was read may go on. Returns whether one does.
    async fn copy_span(
        &mut self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy): (&[u8], &[u8]),
    ) -> Outcome<bool> {
        let start = self.position.map_or("-".into(), |id| format!("({}", show(id)));
        let (start, count) = (start.as_bytes(), self.stride.items().to_string());
        let groups: Vec<_> = self.groups.iter().flatten().map(|group| text(group, "name")).collect();
        let mut lists =
            vec![source.wire.read_value(&[b"XRANGE", name, start, b"+", b"COUNT", count.as_bytes()]).await?];
        for group in &groups {
            lists.push(
                source.wire.read_value(&[b"XPENDING", name, group, start, b"+", count.as_bytes()]).await?,
            );
        }
        let full = lists.iter().filter(|list| items(list).len() as u64 == self.stride.items());
        let end = full.filter_map(|list| id_of(items(list).last()?)).min();
        let in_span = |item: &'_ Value| id_of(item).filter(|id| end.is_none_or(|end| *id <= end));
        // An id that only a pending list has gets no fields.
        let mut entries: BTreeMap<Id, Vec<&[u8]>> =
            lists[1..].iter().flat_map(items).filter_map(|item| Some((in_span(item)?, Vec::new()))).collect();
        entries.extend(
            items(&lists[0])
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
        for (group, list) in groups.iter().zip(&lists[1..]) {
            items(list)
                .iter()
                .filter(|item| in_span(item).is_some())
                .for_each(|item| claim(batch, copy, group, item));
        }
        for (id, fields) in &entries {
            self.has_real_entry |= !fields.is_empty();
            match (fields.is_empty(), self.has_real_entry, id.1.checked_add(1)) {
                (false, ..) => {}
                // Trimming, unlike deleting, leaves no mark that would make the groups' lag unknown.
                (true, false, Some(next)) => {
                    batch.command(&[b"XTRIM", copy, b"MINID", show((id.0, next)).as_bytes()])
                }
                (true, ..) => batch.command(&[b"XDEL", copy, show(*id).as_bytes()]),
            }
        }
        self.position = entries.keys().next_back().copied().or(self.position);
        self.stride.adapt(entries.len(), batch.encoded_bytes());
        Ok(end.is_some_and(|end| end < (u64::MAX, u64::MAX)))
    }

    async fn set_counters(
        &self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy): (&[u8], &[u8]),
    ) -> Outcome<()> {
        let info = source.wire.read_value(&[b"XINFO", b"STREAM", name]).await?;
        let id = |field| info.field(field).and_then(parse_id);
        let Some(last) = id("last-generated-id").filter(|last| Some(*last) >= self.position) else {
            return Ok(());
        };
        let mut command = vec!["XSETID".to_owned(), show(last)];
        let added = info.field("entries-added").and_then(Value::as_integer);
        if let Some((added, deleted)) = added.zip(id("max-deleted-entry-id")) {
            command.extend(["ENTRIESADDED".into(), added.to_string(), "MAXDELETEDID".into(), show(deleted)]);
        }
        let mut command: Vec<_> = command.iter().map(String::as_bytes).collect();
        command.insert(1, copy);
        batch.command(&command);
        // Last, since Redis 8 lets no group have read more entries than were added.
        for group in self.groups.iter().flatten() {
            if let Some(read) = group.field("entries-read").and_then(Value::as_integer) {
                let (name, position, read) =
                    (text(group, "name"), text(group, "last-delivered-id"), read.to_string());
                batch.command(&[b"XGROUP", b"SETID", copy, name, position, b"ENTRIESREAD", read.as_bytes()]);
            }
        }
        Ok(())
    }
}

/// Creates the copy with its groups and their consumers, and returns the groups.
async fn create_groups(
    source: &mut KeyReader,
    batch: &mut Batch,
    (name, copy): (&[u8], &[u8]),
) -> Outcome<Vec<Value>> {
    batch.command(&[b"XGROUP", b"CREATE", copy, PASSING_GROUP, b"0", b"MKSTREAM"]);
    batch.command(&[b"XGROUP", b"DESTROY", copy, PASSING_GROUP]);
    let groups = items(&source.wire.read_value(&[b"XINFO", b"GROUPS", name]).await?).to_vec();
    for (group, position) in
        groups.iter().map(|group| (text(group, "name"), text(group, "last-delivered-id")))
    {
        batch.command(&[b"XGROUP", b"CREATE", copy, group, position]);
        for consumer in items(&source.wire.read_value(&[b"XINFO", b"CONSUMERS", name, group]).await?) {
            batch.command(&[b"XGROUP", b"CREATECONSUMER", copy, group, text(consumer, "name")]);
        }
    }
    Ok(groups)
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
    parse_id(items(item).first()?)
}

fn parse_id(id: &Value) -> Option<Id> {
    let (milliseconds, sequence) = id.as_str()?.split_once('-')?;
    Some((milliseconds.parse().ok()?, sequence.parse().ok()?))
}

fn show((milliseconds, sequence): Id) -> String {
    format!("{milliseconds}-{sequence}")
}
