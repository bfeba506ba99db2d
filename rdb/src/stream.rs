//! Reads a stream in any encoding: its blocks of entries, its counters, and then its groups.
//!
//! | Encoding | Since | Adds |
//! |---|---|---|
//! | 2 | Redis 7.0 | The counters behind a group's lag |
//! | 3 | Redis 7.2 | When each consumer last got an entry |
//! | 4 | Redis 8.6 | The producers whose repeated XADDs are ignored |
//! | 5 | Redis 8.8 | Pending entries that XNACK has released from their consumer |

use std::io::Read;

use crate::error::{Cause, Result};
use crate::format::{Kind, kind};
use crate::item::Item;
use crate::listpack::Items;
use crate::sink::Sink;
use crate::source::Source;

/// Stands for a group's count of entries read when that is not known.
pub const UNKNOWN_COUNT: u64 = u64::MAX;
/// For how many seconds, and of how many entries, a stream remembers each producer unless XCFGSET says otherwise.
pub const DEFAULT_PRODUCER_LIMITS: [u64; 2] = [100, 100];
/// The flags of an entry in a block.
pub const DELETED_FLAG: i64 = 1;
pub const SAME_NAMES_FLAG: i64 = 2;
const BAD_BLOCK: &str = "a malformed block of stream entries";

/// An entry's time in its upper half, and its sequence number in the lower.
pub type Id = u128;

/// What a stream consists of, in the order in which it is stored. A `None` is what the encoding lacks.
pub enum Part<'a> {
    /// So many blocks, groups, pending entries or consumers follow.
    Count(u64),
    /// A listpack, whose entries' ids count from `base`.
    Block {
        base: Id,
        listpack: &'a [u8],
    },
    Counters {
        length: u64,
        last_id: Id,
        history: Option<History>,
    },
    Group {
        name: &'a [u8],
        last_id: Id,
        entries_read: Option<u64>,
    },
    Pending {
        id: Id,
        delivered_at_ms: i64,
        deliveries: u64,
    },
    /// `active_at_ms` is -1 if it never got an entry.
    Consumer {
        name: &'a [u8],
        seen_at_ms: i64,
        active_at_ms: Option<i64>,
    },
    /// A pending entry of the latest consumer.
    Owned(Id),
    /// Ends a group. So many of its pending entries have no consumer.
    Released(u64),
    Producers {
        limits: [u64; 2],
        count: u64,
    },
}

#[derive(Clone, Copy)]
pub struct History {
    pub first_id: Id,
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

impl Part<'_> {
    /// Fails for what only Redis 8.6 and later can hold.
    pub fn require_portable(&self) -> std::result::Result<(), Cause> {
        match *self {
            Self::Released(1..) => Err(Cause::Unrepresentable("stream entries that XNACK has released")),
            Self::Producers { limits, count } if count > 0 || limits != DEFAULT_PRODUCER_LIMITS => {
                Err(Cause::Unrepresentable("a stream's IDMP producers or XCFGSET settings"))
            }
            _ => Ok(()),
        }
    }
}

/// Gives `take` each part of the stream that `kind` announced.
pub fn read<R: Read>(
    source: &mut Source<R>,
    kind: Kind,
    take: &mut dyn FnMut(Part<'_>) -> std::result::Result<(), Cause>,
) -> Result<()> {
    let mut reader = Reader { source, encoding: kind.byte, take };
    reader.entries()?;
    reader.groups()
}

/// A stream without its entries. No command can make a pending entry that was deleted, so a large stream is rebuilt by
/// restoring this, adding the entries and setting the counters.
pub struct Outline {
    /// For [`crate::payload::seal`]. Its last id is 0-0.
    pub content: Vec<u8>,
    pub last_id: Id,
    pub history: Option<History>,
    /// Each group's name, and the last id that it was given.
    pub groups: Vec<(Vec<u8>, Id)>,
}

/// Like [`read`]. There is no outline if it would be longer than `max_bytes`.
pub fn read_outline<R: Read>(
    source: &mut Source<R>,
    kind: Kind,
    max_bytes: usize,
    take: &mut dyn FnMut(Part<'_>) -> std::result::Result<(), Cause>,
) -> Result<Option<Outline>> {
    let (last_id, history) = Reader { source, encoding: kind.byte, take }.entries()?;
    let mut head = Sink::new(Vec::new());
    // No blocks, no entries, and the halves of each id.
    head.bytes(&[kind.byte, 0, 0, 0, 0]);
    if let Some(history) = history {
        head.bytes(&[0; 4]);
        head.length(history.entries_added);
    }
    let mut groups = Vec::new();
    let take = &mut |part: Part<'_>| {
        if let Part::Group { name, last_id, .. } = part {
            groups.push((name.to_vec(), last_id));
        }
        take(part)
    };
    let head = head.into_output().expect("writing to memory cannot fail");
    let content = source
        .recording((head, max_bytes), |source| Reader { source, encoding: kind.byte, take }.groups())?;
    Ok(content.map(|content| Outline { content, last_id, history, groups }))
}

/// Gives `take` the id, and the fields and values in turn, of each entry of a [`Part::Block`] that is not deleted.
pub fn read_block<'a>(
    base: Id,
    listpack: &'a [u8],
    take: &mut dyn FnMut(Id, &[Item<'a>]),
) -> std::result::Result<(), Cause> {
    let next_count = |items: &mut Items<'_>| usize::try_from(items.next_integer()?).ok();
    let mut read = || {
        let mut items = Items::checked(listpack)?;
        // The counts of live and of deleted entries, the names of the first entry's fields, and a zero.
        let name_count = items.split_off(2).and_then(|_| next_count(&mut items))?;
        let (names, _, mut texts) = (items.split_off(name_count)?, items.next()?, Vec::new());
        while !items.unread().is_empty() {
            let flags = items.next_integer()?;
            let time_ms = ((base >> 64) as u64).wrapping_add_signed(items.next_integer()?);
            let sequence = (base as u64).wrapping_add_signed(items.next_integer()?);
            texts.clear();
            if flags & SAME_NAMES_FLAG == 0 {
                let count = next_count(&mut items)?.checked_mul(2)?;
                texts.extend(items.split_off(count)?);
            } else {
                texts.extend(names.clone().zip(items.split_off(name_count)?).flat_map(<[_; 2]>::from));
            }
            items.next_integer()?;
            if flags & DELETED_FLAG == 0 {
                take(Id::from(time_ms) << 64 | Id::from(sequence), &texts);
            }
        }
        Some(())
    };
    read().ok_or(Cause::Damaged(BAD_BLOCK))
}

struct Reader<'a, R> {
    source: &'a mut Source<R>,
    encoding: u8,
    take: &'a mut dyn FnMut(Part<'_>) -> std::result::Result<(), Cause>,
}

impl<R: Read> Reader<'_, R> {
    fn entries(&mut self) -> Result<(Id, Option<History>)> {
        for _ in 0..self.count()? {
            let (base, listpack) = (self.source.string()?, self.source.string()?);
            let base = base.try_into().map_err(|_| self.source.damaged(BAD_BLOCK))?;
            self.give(Part::Block { base: Id::from_be_bytes(base), listpack: &listpack })?;
        }
        let (length, last_id) = (self.source.length()?, self.id()?);
        let history = self.since(kind::STREAM_2, |it| {
            Ok(History { first_id: it.id()?, max_deleted_id: it.id()?, entries_added: it.source.length()? })
        })?;
        self.give(Part::Counters { length, last_id, history }).map(|()| (last_id, history))
    }

    fn groups(&mut self) -> Result<()> {
        (0..self.count()?).try_for_each(|_| self.group())?;
        self.since(kind::STREAM_4, Self::producers).map(drop)
    }

    fn group(&mut self) -> Result<()> {
        let (name, last_id) = (self.source.string()?, self.id()?);
        let entries_read = self.since(kind::STREAM_2, |it| it.source.length())?;
        self.give(Part::Group { name: &name, last_id, entries_read })?;
        for _ in 0..self.count()? {
            let (id, delivered_at_ms, deliveries) =
                (self.raw_id()?, self.source.time_ms()?, self.source.length()?);
            self.give(Part::Pending { id, delivered_at_ms, deliveries })?;
        }
        for _ in 0..self.count()? {
            let (name, seen_at_ms) = (self.source.string()?, self.source.time_ms()?);
            let active_at_ms = self.since(kind::STREAM_3, |it| it.source.time_ms())?;
            self.give(Part::Consumer { name: &name, seen_at_ms, active_at_ms })?;
            for _ in 0..self.count()? {
                let id = self.raw_id()?;
                self.give(Part::Owned(id))?;
            }
        }
        let released = self.since(kind::STREAM_5, |it| it.source.length())?.unwrap_or(0);
        (0..released).try_for_each(|_| self.raw_id().map(drop))?;
        self.give(Part::Released(released))
    }

    fn producers(&mut self) -> Result<()> {
        let (limits, count) = ([self.source.length()?, self.source.length()?], self.source.length()?);
        for _ in 0..count {
            self.source.passing_string()?;
            for _ in 0..self.source.length()? {
                self.source.passing_string()?;
                self.id()?;
            }
        }
        // Statistics: the entries that were added for producers, and those that were ignored.
        let _ = (self.source.length()?, self.source.length()?);
        self.give(Part::Producers { limits, count })
    }

    fn since<T>(&mut self, encoding: u8, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        (self.encoding >= encoding).then(|| read(self)).transpose()
    }

    fn give(&mut self, part: Part<'_>) -> Result<()> {
        (self.take)(part).map_err(|cause| self.source.error(cause))
    }

    fn count(&mut self) -> Result<u64> {
        let count = self.source.length()?;
        self.give(Part::Count(count)).map(|()| count)
    }

    fn id(&mut self) -> Result<Id> {
        Ok(Id::from(self.source.length()?) << 64 | Id::from(self.source.length()?))
    }

    fn raw_id(&mut self) -> Result<Id> {
        self.source.array().map(Id::from_be_bytes)
    }
}
