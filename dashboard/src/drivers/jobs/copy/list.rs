//! Copying a large list while elements come and go at its ends.
//!
//! Indexes shift as they do, so each element is given a *place* that does not. The feed tells how the ends have moved,
//! and the source's offset at the time of a read tells which places it has read. The copy is a run of places, which
//! grows toward both ends of the source and is trimmed as the source is.

use std::collections::BTreeSet;
use std::ops::Range;

use slotway_protocol::reply;

use super::KeyReader;
use super::stride::Stride;
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::feed::{Change, Feed, Key, ListEdit, SharedBacklog};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::target::Batch;

/// A head that jumps further than this is waited out.
const MAX_MARGIN: i64 = 10_000;

pub(super) struct ListCopy {
    /// `None` until the list's length is known.
    places: Option<Places>,
    /// How many elements are read beyond those wanted, since the head moves while a read is on its way.
    margin: i64,
    stride: Stride,
}

impl ListCopy {
    pub(super) async fn begin(source: &mut KeyReader, name: &[u8]) -> Outcome<Self> {
        Ok(Self { places: None, margin: 0, stride: Stride::through(source, name, b"LLEN").await? })
    }

    /// Adds the next piece to `batch`, and returns whether more follow. After the last, a new round begins.
    pub(super) async fn next(
        &mut self,
        (source, feed, backlog): (&mut KeyReader, &mut Feed, &SharedBacklog),
        batch: &mut Batch,
        (key, copy): (&Key, &[u8]),
    ) -> Outcome<bool> {
        self.apply(backlog.lock().take_edits(key, u64::MAX));
        let (head, wanted) = match &mut self.places {
            None => (0, 0..1),
            Some(places) => match places.wanted(self.stride.items() as i64) {
                Some(wanted) => (places.source.start, wanted),
                None => {
                    places.round = None;
                    places.write(0, &[], copy, |head, items| batch.commands(head, items));
                    if !places.is_exact() {
                        backlog.lock().note(key.database, &key.name, Change::Ends(KeyType::List));
                    }
                    return Ok(false);
                }
            },
        };
        let first = (wanted.start - head - self.margin).max(0);
        let (from, to) = (first.to_string(), (wanted.end - head + self.margin - 1).to_string());
        let info: &[&[u8]] = &[b"INFO", b"replication"];
        let range: &[&[u8]] = &[b"LRANGE", &key.name, from.as_bytes(), to.as_bytes()];
        let wire = &mut source.wire;
        [info, range, &[b"LLEN", &key.name], info].iter().for_each(|command| wire.push(command));
        let (before, piece, length) =
            (wire.info_reply().await?, wire.key_reply().await?, wire.key_reply().await?);
        let after = wire.info_reply().await?;
        let (before, after) = (feed.offset_in(&before, wire)?, feed.offset_in(&after, wire)?);
        feed.reach(after, wire).await?;
        self.apply(backlog.lock().take_edits(key, before));
        let meanwhile = backlog.lock().take_edits(key, after);
        if !meanwhile.is_empty() {
            self.apply(meanwhile);
            return Ok(true);
        }
        let length = length.as_deref().and_then(reply::integer).unwrap_or(0);
        let places = self.places.get_or_insert_with(|| Places::new(length));
        if places.has_been_empty || places.source.end - places.source.start != length {
            backlog.lock().note(key.database, &key.name, Change::Whole);
            return Ok(true);
        }
        let piece = piece.unwrap_or_default();
        let items: Vec<_> = reply::elements(&piece).unwrap_or_default().filter_map(reply::string).collect();
        self.margin = (2 * (places.source.start - head).abs()).max(self.margin / 2).min(MAX_MARGIN);
        self.stride.adapt(items.len(), piece.len() as u64);
        places.write(places.source.start + first, &items, copy, |head, items| batch.commands(head, items));
        Ok(true)
    }

    fn apply(&mut self, edits: Vec<ListEdit>) {
        self.places.iter_mut().for_each(|places| edits.iter().for_each(|edit| places.apply(*edit)));
    }
}

struct Places {
    source: Range<i64>,
    /// What the target has.
    copy: Range<i64>,
    /// The part of that which has not left the source since.
    kept: Range<i64>,
    /// Kept places whose elements have been replaced.
    replaced: BTreeSet<i64>,
    /// The source and the replaced places as the round found them. Going no further lets it end under any writes.
    round: Option<(Range<i64>, Vec<i64>)>,
    /// Then the key was deleted, and what has its name now is another.
    has_been_empty: bool,
}

impl Places {
    fn new(length: i64) -> Self {
        let (copy, kept, replaced, round) = Default::default();
        Self { source: 0..length, copy, kept, replaced, round, has_been_empty: length == 0 }
    }

    fn apply(&mut self, edit: ListEdit) {
        let Range { start, end } = self.source;
        let place =
            |index: i64| if index < 0 { end.saturating_add(index) } else { start.saturating_add(index) };
        match edit {
            ListEdit::Head(count) => self.source.start = start.saturating_sub(count).min(end),
            ListEdit::Tail(count) => self.source.end = end.saturating_add(count).max(start),
            ListEdit::Trim(first, last) => {
                self.source = overlap(&self.source, &(place(first)..place(last).saturating_add(1)))
            }
            ListEdit::Set(index) => {
                self.replaced.extend(Some(place(index)).filter(|it| self.kept.contains(it)))
            }
        }
        self.has_been_empty |= self.source.is_empty();
        self.kept = overlap(&self.kept, &self.source);
    }

    /// The places to read next, if the round has any left.
    fn wanted(&mut self, count: i64) -> Option<Range<i64>> {
        let (goal, due) = self.round.get_or_insert_with(|| {
            self.replaced.retain(|place| self.kept.contains(place));
            (self.source.clone(), self.replaced.iter().copied().collect())
        });
        while due.pop_if(|place| !self.kept.contains(place) || !self.replaced.contains(place)).is_some() {}
        let goal = overlap(goal, &self.source);
        if self.kept.is_empty() {
            Some(self.source.start..self.source.start + count)
        } else if self.kept.end < goal.end {
            Some(self.kept.end..self.kept.end + count)
        } else if self.kept.start > goal.start {
            Some(self.kept.start - count..self.kept.start)
        } else {
            let last = *due.last()?;
            Some(due[due.partition_point(|place| *place <= last - count)]..last + 1)
        }
    }

    /// Passes to `send` the commands that add to the copy what it can use of `items`, which start at the place `start`.
    /// Each is a head, and items that may be split among several commands.
    fn write(&mut self, start: i64, items: &[&[u8]], copy: &[u8], mut send: impl FnMut(&[&[u8]], &[&[u8]])) {
        let text = |number: i64| number.to_string().into_bytes();
        if self.kept.is_empty() {
            send(&[b"UNLINK"], &[copy]);
            self.kept = start..start;
        } else if self.kept != self.copy {
            let (first, last) = (self.kept.start - self.copy.start, self.kept.end - self.copy.start - 1);
            send(&[b"LTRIM", copy], &[&text(first), &text(last)]);
        }
        let (end, index) = (start + items.len() as i64, |place: i64| (place - start) as usize);
        for place in self.replaced.extract_if(start..end, |_| true).filter(|place| self.kept.contains(place))
        {
            send(&[b"LSET", copy], &[&text(place - self.kept.start), items[index(place)]]);
        }
        if let Some((_, due)) = &mut self.round {
            while due.pop_if(|place| (start..end).contains(place)).is_some() {}
        }
        if (start..end).contains(&self.kept.end) {
            send(&[b"RPUSH", copy], &items[index(self.kept.end)..]);
            self.kept.end = end;
        }
        if (start..end).contains(&(self.kept.start - 1)) {
            send(&[b"LPUSH", copy], &Vec::from_iter(items[..index(self.kept.start)].iter().rev().copied()));
            self.kept.start = start;
        }
        self.copy = self.kept.clone();
    }

    fn is_exact(&self) -> bool {
        self.copy == self.source && self.replaced.range(self.source.clone()).next().is_none()
    }
}

fn overlap(one: &Range<i64>, other: &Range<i64>) -> Range<i64> {
    let start = one.start.max(other.start).min(one.end);
    start..one.end.min(other.end).max(start)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Makes a random edit to a list that stays long enough.
    fn edit(list: &mut VecDeque<Vec<u8>>, random: &mut fastrand::Rng) -> ListEdit {
        let (count, length) = (random.i64(1..4), list.len() as i64);
        let fresh: Vec<_> = (0..count).map(|_| random.u64(..).to_string().into_bytes()).collect();
        match random.u8(..if length < 10 { 2 } else { 6 }) {
            0 => (fresh.into_iter().for_each(|it| list.push_front(it)), ListEdit::Head(count)).1,
            1 => (list.extend(fresh), ListEdit::Tail(count)).1,
            2 => (drop(list.drain(..count as usize)), ListEdit::Head(-count)).1,
            3 => (list.truncate((length - count) as usize), ListEdit::Tail(-count)).1,
            4 => (list.pop_front(), list.pop_back(), ListEdit::Trim(1, -2)).2,
            _ => {
                let index = random.i64(-length..length);
                list[index.rem_euclid(length) as usize].clone_from(&fresh[0]);
                ListEdit::Set(index)
            }
        }
    }

    fn run(copy: &mut VecDeque<Vec<u8>>, head: &[&[u8]], items: &[&[u8]]) {
        let number = |at: usize| str::from_utf8(items[at]).unwrap().parse::<usize>().unwrap();
        match head[0] {
            b"UNLINK" => copy.clear(),
            b"LTRIM" => *copy = copy.drain(number(0)..=number(1)).collect(),
            b"LSET" => copy[number(0)] = items[1].to_vec(),
            b"RPUSH" => copy.extend(items.iter().map(|it| it.to_vec())),
            _ => items.iter().for_each(|it| copy.push_front(it.to_vec())),
        }
    }

    #[test]
    fn the_first_round_after_the_last_edit_makes_the_copy_exact() {
        for seed in 0..500 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let mut list: VecDeque<_> = (0..random.u8(1..200)).map(|number| vec![number]).collect();
            let (mut places, mut copy) = (Places::new(list.len() as i64), VecDeque::new());
            for most_edits in [4, 4, 4, 0] {
                while let Some(wanted) = places.wanted(7) {
                    let (first, last) =
                        (wanted.start - places.source.start, wanted.end - places.source.start);
                    (0..random.u8(..=most_edits)).for_each(|_| places.apply(edit(&mut list, random)));
                    let first = first.max(0) as usize;
                    let items: Vec<_> =
                        list.iter().take(last as usize).skip(first).map(Vec::as_slice).collect();
                    let start = places.source.start + first as i64;
                    places.write(start, &items, b"copy", |head, items| run(&mut copy, head, items));
                }
                places.round = None;
                places.write(0, &[], b"copy", |head, items| run(&mut copy, head, items));
                (0..most_edits * 5).for_each(|_| places.apply(edit(&mut list, random)));
            }
            assert!(places.is_exact() && copy == list, "seed {seed}");
        }
    }
}
