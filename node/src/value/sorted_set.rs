//! Sorted sets: packed in order while small, and then a table of scores beside a tree of ranks.

use std::cmp::Ordering;
use std::ops::Range;

use either::Either;

use super::element::Item;
use super::packed::{Packed, are_distinct};
use super::rank_tree::RankTree;
use super::{Blob, Dict, Element, EncodingLimits, Entry, extrapolate};

/// Members ordered by score and then by their bytes. No score is NaN.
#[derive(Clone)]
pub struct SortedSet(Storage);

#[derive(Clone)]
enum Storage {
    Packed(Packed),
    Indexed(Box<Indexed>),
}

#[derive(Clone, Default)]
struct Indexed {
    scores: Dict<f64>,
    order: RankTree<(Blob, f64)>,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Storage::Packed(Packed::default()))
    }
}

#[inline]
fn precedes(member: &[u8], score: f64, other_member: &[u8], other_score: f64) -> bool {
    score < other_score || (score == other_score && member < other_member)
}

fn rank_in(order: &RankTree<(Blob, f64)>, member: &[u8], score: f64) -> usize {
    order.partition_point(|(other, other_score)| precedes(other, *other_score, member, score))
}

/// Whole scores are packed as integers, which drops the sign of a zero as Redis's listpacks do.
fn pack_score(bits: &[u8; 8]) -> Item<'_> {
    let score = f64::from_le_bytes(*bits);
    let whole = score as i64;
    if whole as f64 == score { Item::Integer(whole) } else { Item::Bytes(bits) }
}

fn unpack_score(item: Item<'_>) -> f64 {
    match item {
        Item::Integer(whole) => whole as f64,
        Item::Bytes(bits) => f64::from_le_bytes(bits.try_into().expect("a packed score has eight bytes")),
    }
}

fn unpack(packed: &Packed) -> impl Iterator<Item = (Element<'_>, f64)> {
    packed.pairs().map(|(member, score)| (member.into(), unpack_score(score)))
}

fn insert_packed(packed: &mut Packed, member: &[u8], score: f64) {
    let mut cursor = packed.items();
    let mut offset = 0;
    while let (Some(other), Some(other_score)) = (cursor.next(), cursor.next().map(unpack_score))
        && (other_score < score || precedes(&Element::from(other), other_score, member, score))
    {
        offset = cursor.offset();
    }
    packed.splice(offset..offset, 0, [Item::of(member), pack_score(&score.to_le_bytes())]);
}

impl Indexed {
    fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let (owned, old_score) = match self.scores.entry(member) {
            Entry::Occupied(stored) if *stored == score => return Some(*stored),
            Entry::Occupied(stored) => {
                let old_score = std::mem::replace(stored, score);
                (self.order.remove(rank_in(&self.order, member, old_score)).0, Some(old_score))
            }
            Entry::Vacant(place) => {
                let owned = Blob::shared(member);
                place.insert_owned(owned.clone(), score);
                (owned, None)
            }
        };
        self.order.insert(rank_in(&self.order, member, score), (owned, score));
        old_score
    }
}

fn is_packable(count: usize, longest_bytes: usize, limits: &EncodingLimits) -> bool {
    count <= limits.zset_max_listpack_entries
        && longest_bytes <= limits.zset_max_listpack_value
        && Packed::can_hold(2 * count, longest_bytes)
}

impl SortedSet {
    /// The order of members with their scores.
    pub fn compare<M: AsRef<[u8]>>(left: &(M, f64), right: &(M, f64)) -> Ordering {
        let by_score = left.1.partial_cmp(&right.1).expect("no score is NaN");
        by_score.then_with(|| left.0.as_ref().cmp(right.0.as_ref()))
    }

    /// Builds a sorted set in one pass, or returns `None` if a member repeats.
    pub fn collect<M: AsRef<[u8]>>(mut scored: Vec<(M, f64)>, limits: &EncodingLimits) -> Option<Self> {
        scored.sort_unstable_by(Self::compare);
        let members = scored.iter().map(|(member, _)| member.as_ref());
        if is_packable(scored.len(), members.clone().map(<[u8]>::len).max().unwrap_or(0), limits) {
            let bits: Vec<_> = scored.iter().map(|(_, score)| score.to_le_bytes()).collect();
            let pairs =
                members.clone().zip(&bits).flat_map(|(member, bits)| [Item::of(member), pack_score(bits)]);
            return are_distinct(members).then(|| Self(Storage::Packed(Packed::collect(pairs))));
        }
        let mut indexed = Box::<Indexed>::default();
        let is_distinct =
            scored.iter().all(|(member, score)| indexed.insert(member.as_ref(), *score).is_none());
        is_distinct.then_some(Self(Storage::Indexed(indexed)))
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Storage::Packed(packed) => packed.len() / 2,
            Storage::Indexed(indexed) => indexed.scores.len(),
        }
    }

    /// The score of `member`.
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Storage::Packed(packed) => packed.find::<2>(member)?.1.next().map(unpack_score),
            Storage::Indexed(indexed) => indexed.scores.get(member).copied(),
        }
    }

    /// The rank of `member` from the lowest, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.partition_point(|other, other_score| precedes(other, other_score, member, score)), score))
    }

    /// The number of members for which `is_before` holds, given that they come first.
    pub fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        match &self.0 {
            Storage::Packed(packed) => {
                unpack(packed).take_while(|(member, score)| is_before(member, *score)).count()
            }
            Storage::Indexed(indexed) => {
                indexed.order.partition_point(|(member, score)| is_before(member, *score))
            }
        }
    }

    /// Gives `member` the `score` and returns the one it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &EncodingLimits) -> Option<f64> {
        assert!(!score.is_nan());
        if let Storage::Indexed(indexed) = &mut self.0 {
            return indexed.insert(member, score);
        }
        let old_score = self.remove(member);
        let fits = is_packable(self.len() + 1, member.len(), limits);
        if let Storage::Packed(packed) = &mut self.0
            && (fits || old_score.is_some())
        {
            insert_packed(packed, member, score);
            return old_score;
        }
        let mut indexed = Indexed::default();
        for (member, score) in self.iter().chain([(member.into(), score)]) {
            indexed.insert(&member, score);
        }
        self.0 = Storage::Indexed(Box::new(indexed));
        None
    }

    /// Removes `member` and returns its score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Storage::Packed(packed) => {
                let (start, mut cursor) = packed.find::<2>(member)?;
                let score = cursor.next().map(unpack_score);
                packed.splice(start..cursor.offset(), 2, []);
                score
            }
            Storage::Indexed(indexed) => {
                let score = indexed.scores.remove(member)?;
                indexed.order.remove(rank_in(&indexed.order, member, score));
                Some(score)
            }
        }
    }

    /// Removes the members with these ranks.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Storage::Packed(packed) => {
                let mut cursor = packed.items();
                let mut pass = |count: usize| {
                    cursor.by_ref().take(2 * count).for_each(drop);
                    cursor.offset()
                };
                let offsets = pass(ranks.start)..pass(ranks.len());
                packed.splice(offsets, 2 * ranks.len(), []);
            }
            Storage::Indexed(indexed) => {
                for rank in ranks.rev() {
                    indexed.scores.remove(&indexed.order.remove(rank).0);
                }
            }
        }
    }

    /// The members with these ranks, and their scores.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> {
        match &self.0 {
            Storage::Packed(packed) => {
                let mut members = Vec::with_capacity(ranks.len());
                members.extend(unpack(packed).skip(ranks.start).take(ranks.len()));
                Either::Left(members.into_iter())
            }
            Storage::Indexed(indexed) => {
                Either::Right(indexed.order.range(ranks).map(|(member, score)| (member.into(), *score)))
            }
        }
    }

    /// Every member with its score, from the lowest.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> {
        self.range(0..self.len())
    }

    /// A random member with its score.
    pub fn random(&self) -> Option<(Element<'_>, f64)> {
        match &self.0 {
            Storage::Packed(packed) => unpack(packed).nth(fastrand::usize(..self.len().max(1))),
            Storage::Indexed(indexed) => {
                indexed.scores.random().map(|(member, score)| (member.into(), *score))
            }
        }
    }

    /// One step of ZSCAN: visits about `count` members and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>, f64)) -> u64 {
        if let Storage::Indexed(indexed) = &self.0 {
            return indexed.scores.scan_some(cursor, count, |member, score| visit(member.into(), *score));
        }
        self.iter().for_each(|(member, score)| visit(member, score));
        0
    }

    pub(super) fn encoding_name(&self) -> &'static str {
        match self.0 {
            Storage::Packed(_) => "listpack",
            Storage::Indexed(_) => "skiplist",
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        match &self.0 {
            Storage::Packed(packed) => packed.heap_bytes(),
            Storage::Indexed(indexed) => {
                // The tree's branches and spare places come to about an eighth of its leaves.
                let place_bytes = size_of::<(Blob, f64)>() * 9 / 8;
                let sizes = indexed.scores.iter().map(|(member, _)| place_bytes + member.heap_bytes());
                size_of::<Indexed>() + indexed.scores.table_bytes() + extrapolate(sizes, self.len(), samples)
            }
        }
    }
}
