//! Keys that are too large for one DUMP.
//!
//! They are put together under a staging name, and then kept up by what changes: members, a string's blocks, the ends
//! of a list or a stream. So writes to them cost a cut-over no more than writes to small keys. A change that does not
//! say where it is means copying the key again.

use slotway_protocol::Value;
use slotway_topology::SlotSet;

use super::list::ListCopy;
use super::pieces::{self, Pieces};
use super::stream::{self, StreamCopy};
use super::stride::Stride;
use super::{Measured, Mirror, Mode, STEP_KEYS};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::feed::{Change, Key};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::selection::Placement;
use crate::drivers::jobs::target::Batch;

/// How many members one command takes off the end of a sorted set.
const MEMBERS_PER_TRIM: i64 = 2000;

/// How far a large key has been copied.
pub(super) enum Walk {
    Plain(Pieces),
    List(ListCopy),
    Stream(StreamCopy),
}

impl Mirror<'_> {
    pub(super) async fn copy_large(
        &mut self,
        database: u8,
        measured: Measured<'_>,
        mode: Mode,
    ) -> Outcome<()> {
        let key = Key::new(database, measured.name);
        let was_begun = self.backlog.lock().large(&key).is_some();
        if mode == (Mode::Frozen { is_narrowest: false })
            || (was_begun && mode == Mode::CatchUp { is_narrowest: false })
        {
            self.leave_for_later(&key, measured.placement);
            return Ok(());
        }
        if was_begun && mode == Mode::Scan {
            return Ok(());
        }
        let attempt = self.attempt;
        let _turn = attempt.staging_turn.lock().await;
        let Some(kind) = KeyType::of(&mut self.source.wire, &key.name).await? else {
            return self.copy_whole(database, &[measured], mode).await;
        };
        // A copy that was evicted half made would be brought back, incomplete, by its next piece.
        if attempt.writer.accepts_eviction
            || (kind == KeyType::Stream && stream::needs_dump(&mut self.source, &key.name).await?)
        {
            return self.copy_whole(database, &[measured], mode).await;
        }
        self.backlog.lock().begin_large(&key, kind);
        // Asked again, since a change from before the line above has been forgotten.
        let is_whole = KeyType::of(&mut self.source.wire, &key.name).await? == Some(kind)
            && !(kind == KeyType::Stream && stream::needs_dump(&mut self.source, &key.name).await?)
            && self.stage(&key, kind, measured, mode).await?;
        let mut batch = Batch::default();
        if is_whole {
            self.keep_deadline(&key, &mut batch).await?;
            batch.promote(&key.name);
        } else {
            self.leave_for_later(&key, measured.placement);
        }
        batch.command(&[b"UNLINK", &attempt.writer.staging_key]);
        let target = self.targets.get(measured.placement.group).await?;
        target.send(database, batch).await?;
        target.settle().await?;
        self.round.costs.add_copied(measured.placement.slot, measured.bytes);
        self.account(1, 0, mode).await;
        Ok(())
    }

    fn leave_for_later(&mut self, key: &Key, placement: Placement) {
        self.backlog.lock().note(key.database, &key.name, Change::Whole);
        self.round.diverging.insert(placement.slot);
    }

    /// Fills the staging key. Gives up, and says so, as soon as the key is spoilt.
    async fn stage(&mut self, key: &Key, kind: KeyType, measured: Measured<'_>, mode: Mode) -> Outcome<bool> {
        let (name, staging_key) = (key.name.as_slice(), self.attempt.writer.staging_key.as_slice());
        let mut walk = match kind {
            KeyType::Stream => {
                let target = self.targets.get(measured.placement.group).await?.version;
                Walk::Stream(StreamCopy::begin(&mut self.source, name, target).await?)
            }
            KeyType::List if self.feed.is_some() => {
                Walk::List(ListCopy::begin(&mut self.source, name).await?)
            }
            _ => Walk::Plain(Pieces::begin(&mut self.source, name, kind).await?),
        };
        let is_whole = self.advance(&mut walk, (key, staging_key), measured, mode).await?;
        self.walks.insert(key.clone(), walk);
        Ok(is_whole)
    }

    /// Walks on to the key's present end, and patches what has changed behind the walk. `measured` has the bytes
    /// that this counts as. Returns false as soon as the key is spoilt.
    async fn advance(
        &mut self,
        walk: &mut Walk,
        (key, copy_name): (&Key, &[u8]),
        measured: Measured<'_>,
        mode: Mode,
    ) -> Outcome<bool> {
        let (names, placement) = ((key.name.as_slice(), copy_name), measured.placement);
        let (mut unaccounted_bytes, mut has_more) = (measured.bytes, true);
        while has_more {
            if self.backlog.lock().is_spoilt(key) {
                return Ok(false);
            }
            let mut batch = Batch::default();
            has_more = match walk {
                Walk::Stream(copy) => copy.next(&mut self.source, &mut batch, names).await?,
                Walk::List(copy) => {
                    let feed = self.feed.as_mut().expect("a list is followed only with a feed");
                    copy.next((&mut self.source, feed, &self.backlog), &mut batch, (key, copy_name)).await?
                }
                Walk::Plain(walk) => {
                    let piece = walk.next(&mut self.source, names.0).await?;
                    let items: Vec<_> = piece.iter().flat_map(|piece| piece.strings()).collect();
                    walk.kind.write(&mut batch, copy_name, &items);
                    pieces::copy_field_deadlines(&mut self.source, &mut batch, walk.kind, names, &items)
                        .await?;
                    piece.is_some()
                }
            };
            let sent_bytes = self.send_piece(key, placement, batch).await?;
            let bytes = if has_more { sent_bytes.min(unaccounted_bytes) } else { unaccounted_bytes };
            unaccounted_bytes -= bytes;
            self.account(0, bytes, mode).await;
            if measured.bytes == 0 {
                self.round.costs.add_members(placement.slot, 0, sent_bytes);
                self.account(0, sent_bytes, mode).await;
            }
            if self.backlog.lock().large(key).is_some_and(|large| large.changed_members() >= STEP_KEYS) {
                self.patch(walk, (key, copy_name), placement, mode).await?;
            }
        }
        if matches!(walk, Walk::Stream(_)) {
            self.sync().await?;
        }
        self.patch(walk, (key, copy_name), placement, mode).await?;
        if let Walk::Stream(copy) = walk {
            let mut batch = Batch::default();
            copy.trim(&mut batch, copy_name);
            self.send_piece(key, placement, batch).await?;
        }
        Ok(true)
    }

    /// Returns its size.
    async fn send_piece(&mut self, key: &Key, placement: Placement, mut batch: Batch) -> Outcome<u64> {
        let bytes = batch.encoded_bytes();
        batch.added_bytes = bytes;
        self.targets.get(placement.group).await?.send(key.database, batch).await?;
        Ok(bytes)
    }

    /// Finishes a staged key now if it will not be followed.
    async fn keep_deadline(&mut self, key: &Key, batch: &mut Batch) -> Outcome<()> {
        let deadline = self.source.deadline(&key.name).await?;
        if self.feed.is_none() {
            let staging_key = &self.attempt.writer.staging_key;
            if let Some(Walk::Stream(copy)) = self.walks.remove(key) {
                copy.finish(&mut self.source, batch, (&key.name, staging_key)).await?;
            }
            set_deadline(batch, staging_key, deadline);
            self.backlog.lock().end_large(key);
        } else if let Some(large) = self.backlog.lock().large(key) {
            large.may_expire |= deadline != Some(0);
        }
        Ok(())
    }

    pub(super) async fn patch_large_keys(&mut self, slots: &SlotSet, mode: Mode) -> Outcome<()> {
        self.walks.retain(|key, _| self.backlog.lock().large(key).is_some());
        let keys = self.backlog.lock().large_keys(slots, |large| large.is_behind() || large.is_trimmed());
        for (key, placement) in keys {
            self.source.wire.select(key.database).await?;
            if self.follow(&key, placement, mode).await? {
                self.trim(&key, placement, false).await?;
            }
        }
        Ok(())
    }

    /// One round for one key. Returns whether it is a sorted set that has to be trimmed too.
    async fn follow(&mut self, key: &Key, placement: Placement, mode: Mode) -> Outcome<bool> {
        let Some(mut walk) = self.walks.remove(key) else {
            self.leave_for_later(key, placement);
            return Ok(false);
        };
        if let Some(large) = self.backlog.lock().large(key) {
            large.has_new_ends = large.is_trimmed();
        }
        if let Walk::Plain(pieces) = &mut walk {
            pieces.resume();
        }
        let measured = Measured { name: &key.name, placement, bytes: 0 };
        if !self.advance(&mut walk, (key, &key.name), measured, mode).await? {
            self.leave_for_later(key, placement);
        }
        self.walks.insert(key.clone(), walk);
        Ok(self.backlog.lock().large(key).is_some_and(|large| large.is_trimmed()))
    }

    async fn patch(
        &mut self,
        walk: &Walk,
        (key, copy_name): (&Key, &[u8]),
        placement: Placement,
        mode: Mode,
    ) -> Outcome<()> {
        let (members, names) = (self.backlog.lock().take_members(key), (key.name.as_slice(), copy_name));
        let members: Vec<_> = members.iter().map(Vec::as_slice).collect();
        let (mut rest, mut stride) = (members.as_slice(), Stride::new());
        while !rest.is_empty() {
            let step = rest.split_off(..rest.len().min(stride.items() as usize)).unwrap_or_default();
            let (source, mut batch) = (&mut self.source, Batch::default());
            match walk {
                Walk::Stream(copy) => copy.patch(source, &mut batch, names, step).await?,
                Walk::Plain(walk) if walk.kind == KeyType::String => {
                    walk.patch_string(source, &mut batch, names, step).await?
                }
                Walk::Plain(walk) => pieces::patch(source, &mut batch, walk.kind, names, step).await?,
                Walk::List(_) => unreachable!("a list has edits, and no members"),
            }
            let bytes = self.send_piece(key, placement, batch).await?;
            stride.adapt(step.len(), bytes);
            self.round.costs.add_members(placement.slot, step.len(), bytes);
            self.account(
                0,
                bytes,
                if mode == Mode::Scan { Mode::CatchUp { is_narrowest: false } } else { mode },
            )
            .await;
        }
        Ok(())
    }

    /// Makes the large keys of `slots` exactly what they are on the source, which no longer changes.
    pub(super) async fn finish_large_keys(&mut self, slots: &SlotSet, mode: Mode) -> Outcome<()> {
        let keys = self.backlog.lock().large_keys(&slots.without(&self.round.diverging), |_| true);
        for (key, placement) in keys {
            self.source.wire.select(key.database).await?;
            if !self.make_exact(&key, placement, mode).await? {
                self.copy(key.database, &[&key.name], mode).await?;
            }
        }
        let keys = self.backlog.lock().large_keys(&slots.without(&self.round.diverging), |_| true);
        for (key, placement) in keys {
            let (may_expire, mut batch) = (self.backlog.lock().finish_large(&key), Batch::default());
            self.source.wire.select(key.database).await?;
            if let Some(Walk::Stream(copy)) = self.walks.remove(&key) {
                copy.finish(&mut self.source, &mut batch, (&key.name, &key.name)).await?;
            }
            if may_expire {
                set_deadline(&mut batch, &key.name, self.source.deadline(&key.name).await?);
            }
            self.targets.get(placement.group).await?.send(key.database, batch).await?;
        }
        Ok(())
    }

    /// Does what only a source that stands still allows. Returns false if the key must be copied whole after all.
    async fn make_exact(&mut self, key: &Key, placement: Placement, mode: Mode) -> Outcome<bool> {
        if self.backlog.lock().large(key).is_some_and(|large| large.is_trimmed()) {
            return self.trim(key, placement, true).await;
        }
        if !matches!(self.walks.get(key), Some(Walk::Stream(_))) {
            return Ok(true);
        }
        self.follow(key, placement, mode).await?;
        // Redis 8 has ways of trimming that reach into the middle and into the pending lists.
        let copy = self.targets.get(placement.group).await?.reader(key.database).await?;
        Ok(stream::outline(copy, &key.name).await?
            == stream::outline(&mut self.source.wire, &key.name).await?
            && !stream::needs_dump(&mut self.source, &key.name).await?)
    }

    /// Cuts a sorted set's copy down to the source's ends, and returns whether they then have the same size.
    ///
    /// Going by score is safe at any time, but leaves members that tie with an end. Going by rank is exact,
    /// but only if the source stands still and its changed members have been copied.
    async fn trim(&mut self, key: &Key, placement: Placement, by_rank: bool) -> Outcome<bool> {
        let (name, database) = (key.name.as_slice(), key.database);
        let target = self.targets.get(placement.group).await?;
        for (index, rank) in [(&b"0"[..], &b"ZRANK"[..]), (b"-1", b"ZREVRANK")] {
            let end = self.source.wire.read_value(&[b"ZRANGE", name, index, index, b"WITHSCORES"]).await?;
            let Some([Value::Bulk(member), Value::Bulk(score)]) = end.as_array() else {
                // It is empty, or another type. Only the latter is sure to be in the feed as such.
                self.backlog.lock().note(database, name, Change::Whole);
                return Ok(false);
            };
            let beyond = [b"(", score.as_slice()].concat();
            let question: &[&[u8]] = match (by_rank, index) {
                (true, _) => &[rank, name, member],
                (false, b"0") => &[b"ZCOUNT", name, b"-inf", &beyond],
                (false, _) => &[b"ZCOUNT", name, &beyond, b"+inf"],
            };
            let mut excess =
                target.reader(database).await?.read_value(question).await?.as_integer().unwrap_or(0);
            while let count @ 1.. = excess.min(MEMBERS_PER_TRIM) {
                let range =
                    if index == b"0" { [0, count - 1] } else { [-count, -1] }.map(|rank| rank.to_string());
                let mut batch = Batch::default();
                batch.command(&[b"ZREMRANGEBYRANK", name, range[0].as_bytes(), range[1].as_bytes()]);
                target.send(database, batch).await?;
                excess -= count;
            }
        }
        let size = self.source.wire.read_value(&[b"ZCARD", name]).await?;
        Ok(target.reader(database).await?.read_value(&[b"ZCARD", name]).await? == size)
    }
}

fn set_deadline(batch: &mut Batch, name: &[u8], deadline_unix_ms: Option<u64>) {
    match deadline_unix_ms {
        None => batch.command(&[b"UNLINK", name]),
        Some(0) => {}
        Some(deadline) => batch.command(&[b"PEXPIREAT", name, deadline.to_string().as_bytes()]),
    }
}
