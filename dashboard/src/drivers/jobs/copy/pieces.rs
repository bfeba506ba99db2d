//! Reading a string or a collection a piece at a time, and the commands that write it back.

use bytes::Bytes;
use slotway_protocol::number::parse_i64;
use slotway_protocol::{encode, reply};

use super::KeyReader;
use super::stride::{PIECE_BYTES, Stride};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::feed::BLOCK_BYTES;
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::target::Batch;
use crate::drivers::jobs::wire::Page;

/// A walk through one key. If the key changes meanwhile, a set, sorted set or hash still yields every member
/// that did not, and a string every such byte. What the other types yield is then worthless.
pub(crate) struct Pieces {
    pub(super) kind: KeyType,
    /// A cursor, an index or a stream's id. `None` after the last piece.
    position: Option<Vec<u8>>,
    index: u64,
    stride: Stride,
}

impl Pieces {
    pub(crate) async fn begin(source: &mut KeyReader, name: &[u8], kind: KeyType) -> Outcome<Self> {
        let start = if kind == KeyType::Stream { b"-" } else { b"0" };
        let stride = match kind {
            KeyType::String => Stride::new(),
            _ => Stride::through(source, name, kind.length_command()).await?,
        };
        Ok(Self { kind, position: Some(start.to_vec()), index: 0, stride })
    }

    /// The next piece. That of a string has one item, and that of a stream is XRANGE's reply.
    pub(crate) async fn next(&mut self, source: &mut KeyReader, name: &[u8]) -> Outcome<Option<Page>> {
        let Some(position) = self.position.take() else { return Ok(None) };
        let items = if self.kind == KeyType::String { PIECE_BYTES } else { self.stride.items() };
        let (count, last) = (items.to_string(), (self.index + items - 1).to_string());
        let command: &[&[u8]] = match self.kind {
            KeyType::String => &[b"GETRANGE", name, &position, last.as_bytes()],
            KeyType::List => &[b"LRANGE", name, &position, last.as_bytes()],
            KeyType::Set => &[b"SSCAN", name, &position, b"COUNT", count.as_bytes()],
            KeyType::SortedSet => &[b"ZSCAN", name, &position, b"COUNT", count.as_bytes()],
            KeyType::Hash => &[b"HSCAN", name, &position, b"COUNT", count.as_bytes()],
            KeyType::Stream => &[b"XRANGE", name, &position, b"+", b"COUNT", count.as_bytes()],
        };
        let Some(answer) = source.wire.read_key(command).await? else { return Ok(None) };
        self.index += reply::string(&answer).map_or(items, |bytes| bytes.len() as u64);
        let onward = Some(self.index.to_string().into_bytes());
        let mut elements = reply::elements(&answer).unwrap_or_default();
        let count = elements.remaining();
        let is_full = count as u64 == items;
        match self.kind {
            KeyType::String => {
                self.position =
                    onward.filter(|_| reply::string(&answer).is_some_and(|it| it.len() as u64 == items));
                return Ok(Some(Page([b"*1\r\n", &answer[..]].concat().into())));
            }
            KeyType::List => self.position = onward.filter(|_| is_full),
            KeyType::Stream => {
                let id =
                    elements.by_ref().last().and_then(|entry| reply::string(reply::elements(entry)?.next()?));
                self.position = id.filter(|_| is_full).map(|id| [b"(", id].concat());
            }
            KeyType::Set | KeyType::SortedSet | KeyType::Hash => {
                let (cursor, page) =
                    Page::after_cursor(&answer).ok_or_else(|| source.wire.malformed("HSCAN"))?;
                self.position = (cursor != b"0").then_some(cursor);
                let strings_per_item = if self.kind == KeyType::Set { 1 } else { 2 };
                self.stride.adapt(page.strings().count() / strings_per_item, answer.len() as u64);
                return Ok(Some(page));
            }
        }
        self.stride.adapt(count, answer.len() as u64);
        Ok(Some(Page(answer)))
    }

    /// Lets a walk through a string go on, to what has been appended.
    pub(super) fn resume(&mut self) {
        if self.kind == KeyType::String {
            self.position = Some(self.index.to_string().into_bytes());
        }
    }

    /// Makes `blocks` of a string's copy what they now are on the source, as far as the walk has got.
    pub(super) async fn patch_string(
        &self,
        source: &mut KeyReader,
        batch: &mut Batch,
        (name, copy_name): (&[u8], &[u8]),
        blocks: &[&[u8]],
    ) -> Outcome<()> {
        let starts = blocks.iter().filter_map(|block| Some(parse_i64(block)? as u64 * BLOCK_BYTES));
        let ranges = starts.filter(|start| *start < self.index);
        let ranges = Vec::from_iter(
            ranges.map(|it| [it, self.index.min(it + BLOCK_BYTES) - 1].map(|at| at.to_string())),
        );
        ranges.iter().for_each(|[first, last]| {
            source.wire.push(&[b"GETRANGE", name, first.as_bytes(), last.as_bytes()])
        });
        for [first, _] in &ranges {
            let answer = source.wire.key_reply().await?.unwrap_or_default();
            batch.command(&[
                b"SETRANGE",
                copy_name,
                first.as_bytes(),
                reply::string(&answer).unwrap_or_default(),
            ]);
        }
        Ok(())
    }
}

/// Makes `members` of the copy called `copy_name` what they now are on the source.
pub(super) async fn patch(
    source: &mut KeyReader,
    batch: &mut Batch,
    kind: KeyType,
    (name, copy_name): (&[u8], &[u8]),
    members: &[&[u8]],
) -> Outcome<()> {
    let (read, remove): (&[u8], &[u8]) = match kind {
        KeyType::Set => (b"SMISMEMBER", b"SREM"),
        KeyType::SortedSet => (b"ZMSCORE", b"ZREM"),
        KeyType::Hash => (b"HMGET", b"HDEL"),
        _ => unreachable!("other types are not followed by member"),
    };
    let answer = match kind {
        KeyType::Set if !source.reads_many_members => {
            Some(read_each(source, b"SISMEMBER", name, members).await?)
        }
        KeyType::SortedSet if !source.reads_many_members => {
            Some(read_each(source, b"ZSCORE", name, members).await?)
        }
        _ => source.wire.read_key(&[&[read, name], members].concat()).await?,
    };
    let Some(answer) = answer else { return Ok(()) };
    let (mut present, mut absent) = (Vec::new(), Vec::new());
    for (&member, value) in members.iter().zip(reply::elements(&answer).unwrap_or_default()) {
        match reply::string(value) {
            Some(value) => present.extend([member, value]),
            None if reply::integer(value) == Some(1) => present.push(member),
            None => absent.push(member),
        }
    }
    kind.write(batch, copy_name, &present);
    batch.commands(&[remove, copy_name], &absent);
    copy_field_deadlines(source, batch, kind, (name, copy_name), &present).await
}

/// An array of the replies to `command` for each member. A key that has changed its type has none of them.
async fn read_each(source: &mut KeyReader, command: &[u8], name: &[u8], members: &[&[u8]]) -> Outcome<Bytes> {
    let mut answer = Vec::new();
    encode::array(&mut answer, members.len());
    members.iter().for_each(|member| source.wire.push(&[command, name, member]));
    for _ in members {
        let one = source.wire.any_reply().await?;
        let one =
            if one.starts_with(b"-WRONGTYPE") { Bytes::from(":0\r\n") } else { source.wire.check(one)? };
        answer.extend_from_slice(&one);
    }
    Ok(answer.into())
}

/// Gives the fields among a hash's `items` their deadlines, on a server that has such.
pub(super) async fn copy_field_deadlines(
    source: &mut KeyReader,
    batch: &mut Batch,
    kind: KeyType,
    (name, copy_name): (&[u8], &[u8]),
    items: &[&[u8]],
) -> Outcome<()> {
    if kind != KeyType::Hash || !source.has_field_deadlines || items.is_empty() {
        return Ok(());
    }
    let fields: Vec<_> = items.iter().step_by(2).copied().collect();
    let count = fields.len().to_string();
    let question = [&[b"HPEXPIRETIME", name, b"FIELDS", count.as_bytes()], fields.as_slice()].concat();
    let answer = source.wire.read_key(&question).await?.unwrap_or_default();
    for (field, deadline) in fields.into_iter().zip(reply::elements(&answer).unwrap_or_default()) {
        if let Some(deadline @ 0..) = reply::integer(deadline) {
            batch.key_with_expiring_fields.get_or_insert_with(|| name.to_vec());
            batch.command(&[
                b"HPEXPIREAT",
                copy_name,
                deadline.to_string().as_bytes(),
                b"FIELDS",
                b"1",
                field,
            ]);
        }
    }
    Ok(())
}
