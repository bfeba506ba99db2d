//! Keys that are too large for one DUMP.
//!
//! They are put together under a staging name. A hash, set or sorted set is then kept up member by member,
//! so writes to it cost a cut-over no more than writes to small keys. Any other change means copying it again.

use slotway_protocol::Value;
use slotway_topology::SlotSet;

use super::pieces::{self, Pieces};
use super::stream::StreamCopy;
use super::stride::Stride;
use super::{Measured, Mirror, Mode, STEP_KEYS};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::feed::{Change, Key, Large};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::selection::Placement;
use crate::drivers::jobs::target::Batch;

/// How many members one command takes off the end of a sorted set.
const MEMBERS_PER_TRIM: i64 = 2000;

enum Walk {
    Plain(Pieces),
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
        self.backlog.lock().begin_large(&key, kind);
        // Asked again, since a change from before the line above has been forgotten.
        let is_whole = KeyType::of(&mut self.source.wire, &key.name).await? == Some(kind)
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
        let names = (key.name.as_slice(), self.attempt.writer.staging_key.as_slice());
        let mut walk = if kind == KeyType::Stream {
            Walk::Stream(StreamCopy::begin(&mut self.source, names.0).await?)
        } else {
            Walk::Plain(Pieces::begin(&mut self.source, names.0, kind).await?)
        };
        let mut unaccounted_bytes = measured.bytes;
        while !self.backlog.lock().is_spoilt(key) {
            let mut batch = Batch::default();
            let has_more = match &mut walk {
                Walk::Stream(copy) => copy.next(&mut self.source, &mut batch, names).await?,
                Walk::Plain(walk) => {
                    let piece = walk.next(&mut self.source, names.0).await?;
                    let items: Vec<_> = piece.iter().flat_map(|piece| piece.strings()).collect();
                    kind.write(&mut batch, names.1, &items);
                    pieces::copy_field_deadlines(&mut self.source, &mut batch, kind, names, &items).await?;
                    piece.is_some()
                }
            };
            batch.added_bytes = batch.encoded_bytes();
            let bytes = if has_more { batch.added_bytes.min(unaccounted_bytes) } else { unaccounted_bytes };
            unaccounted_bytes -= bytes;
            self.targets.get(measured.placement.group).await?.send(key.database, batch).await?;
            self.account(0, bytes, mode).await;
            if !has_more {
                return Ok(true);
            }
            if self.backlog.lock().large(key).is_some_and(|large| large.changed_members() >= STEP_KEYS) {
                self.patch(key, names.1, measured.placement, mode).await?;
            }
        }
        Ok(false)
    }

    /// Gives a staged key its deadline now if it will not be followed, and otherwise when it is finished.
    async fn keep_deadline(&mut self, key: &Key, batch: &mut Batch) -> Outcome<()> {
        let deadline = self.source.deadline(&key.name).await?;
        if self.feed.is_none() {
            set_deadline(batch, &self.attempt.writer.staging_key, deadline);
            self.backlog.lock().end_large(key);
        } else if let Some(large) = self.backlog.lock().large(key) {
            large.may_expire |= deadline != Some(0);
        }
        Ok(())
    }

    pub(super) async fn patch_large_keys(&mut self, slots: &SlotSet, mode: Mode) -> Outcome<()> {
        let has_changed = |large: &Large| large.changed_members() > 0 || large.is_trimmed;
        let keys = self.backlog.lock().large_keys(slots, has_changed);
        for (key, placement) in keys {
            self.source.wire.select(key.database).await?;
            self.patch(&key, &key.name, placement, mode).await?;
            if self.backlog.lock().large(&key).is_some_and(|large| large.is_trimmed) {
                self.trim(&key, placement, false).await?;
            }
        }
        Ok(())
    }

    async fn patch(&mut self, key: &Key, copy_name: &[u8], placement: Placement, mode: Mode) -> Outcome<()> {
        let Some((kind, members)) = self.backlog.lock().take_members(key) else { return Ok(()) };
        let members: Vec<_> = members.iter().map(Vec::as_slice).collect();
        let (mut rest, mut stride) = (members.as_slice(), Stride::new());
        while !rest.is_empty() {
            let step = rest.split_off(..rest.len().min(stride.items() as usize)).unwrap_or_default();
            let mut batch = Batch::default();
            pieces::patch(&mut self.source, &mut batch, kind, (&key.name, copy_name), step).await?;
            let bytes = batch.encoded_bytes();
            stride.adapt(step.len(), bytes);
            batch.added_bytes = bytes;
            self.targets.get(placement.group).await?.send(key.database, batch).await?;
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
        let trimmed = self.backlog.lock().large_keys(slots, |large| large.is_trimmed);
        for (key, placement) in trimmed {
            self.source.wire.select(key.database).await?;
            if !self.trim(&key, placement, true).await? {
                self.copy(key.database, &[&key.name], mode).await?;
            }
        }
        let keys = self.backlog.lock().large_keys(&slots.without(&self.round.diverging), |_| true);
        for (key, placement) in keys {
            if self.backlog.lock().finish_large(&key) {
                self.source.wire.select(key.database).await?;
                let mut batch = Batch::default();
                set_deadline(&mut batch, &key.name, self.source.deadline(&key.name).await?);
                self.targets.get(placement.group).await?.send(key.database, batch).await?;
            }
        }
        Ok(())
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
