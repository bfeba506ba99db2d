//! Choosing which slots move where.
//!
//! Groups give up their highest slots first, so that what they keep and what they give stay contiguous.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::slot::SLOT_COUNT;

use crate::{Group, SlotSet};

/// How far a group may be from its share of the slots or of the memory before a rebalance moves anything.
pub const DEFAULT_THRESHOLD_PERCENT: f64 = 2.0;

/// Slots that go from one group to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Move {
    pub from: String,
    pub to: String,
    pub slots: SlotSet,
}

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NoPlan(pub String);

/// Sends `slots` to the group `to`. Those that it owns already are passed over.
pub fn move_slots(groups: &[Group], slots: &SlotSet, to: &str) -> Vec<Move> {
    let moves = groups.iter().filter(|group| group.name != to).map(|group| Move {
        from: group.name.clone(),
        to: to.to_owned(),
        slots: SlotSet::of(&group.slots).within(slots),
    });
    moves.filter(|planned| !planned.slots.is_empty()).collect()
}

/// Sends `count` slots of the `donors` to the group `to`. Each gives in proportion to what it has.
pub fn move_count(donors: &[Group], count: usize, to: &str) -> Result<Vec<Move>, NoPlan> {
    let owned: Vec<_> = donors.iter().map(|group| group.slot_count() as f64).collect();
    let available = owned.iter().sum::<f64>() as usize;
    if count > available {
        return Err(NoPlan(format!("{count} slots are asked of groups that own {available}")));
    }
    let mut slots = SlotSet::default();
    for (group, share) in donors.iter().zip(shares(count as u64, &owned, &vec![0; donors.len()])) {
        SlotSet::of(&group.slots).iter().rev().take(share as usize).for_each(|slot| slots.insert(slot));
    }
    Ok(move_slots(donors, &slots, to))
}

/// Brings every group to its weighted share of the slots with the fewest moves or, given the bytes in each
/// slot, close to its share of those. Nothing moves while each is within `threshold` (a fraction) of its share.
pub fn rebalance(groups: &[Group], slot_bytes: Option<&[u64]>, threshold: f64) -> Result<Vec<Move>, NoPlan> {
    rebalance_around(groups, slot_bytes, threshold, &SlotSet::default())
}

/// [`rebalance`], with `pinned` slots staying where they are. Those on a group of weight 0 count toward no share.
pub fn rebalance_around(
    groups: &[Group],
    slot_bytes: Option<&[u64]>,
    threshold: f64,
    pinned: &SlotSet,
) -> Result<Vec<Move>, NoPlan> {
    let mut groups = groups.to_vec();
    for group in groups.iter_mut().filter(|group| group.weight == 0.0) {
        group.slots = SlotSet::of(&group.slots).without(pinned).ranges();
    }
    let mut scales = Scales { moved: pinned.clone(), ..Scales::new(&groups, slot_bytes)? };
    if scales.is_within(threshold) {
        return Ok(Vec::new());
    }
    (0..groups.len()).for_each(|donor| scales.shed_lumps(donor));
    (0..groups.len()).for_each(|donor| scales.shed(donor));
    Ok(scales.into_moves())
}

/// Gives all of one group's slots to those that are furthest below their shares. No other slot moves.
pub fn drain(groups: &[Group], name: &str) -> Result<Vec<Move>, NoPlan> {
    let mut groups = groups.to_vec();
    let donor = groups.iter().position(|group| group.name == name);
    let donor = donor.ok_or_else(|| NoPlan(format!("there is no group named {name:?}")))?;
    groups[donor].weight = 0.0;
    let none =
        |_| NoPlan(format!("no other group can take the slots of {name}: add one, or give one a weight"));
    let mut scales = Scales::new(&groups, None).map_err(none)?;
    scales.shed(donor);
    Ok(scales.into_moves())
}

/// Cuts `total` into whole shares by weight. Those who already hold more than their share are the first to be
/// rounded up, which saves a move each.
fn shares(total: u64, weights: &[f64], held: &[u64]) -> Vec<u64> {
    // Scaled first, since a sum of finite weights need not be finite.
    let heaviest = weights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let sum: f64 = weights.iter().map(|weight| weight / heaviest).sum();
    let exact: Vec<_> = weights.iter().map(|weight| total as f64 * (weight / heaviest) / sum).collect();
    let mut shares: Vec<_> = exact.iter().map(|share| *share as u64).collect();
    let mut order: Vec<_> = (0..weights.len()).filter(|&at| weights[at] > 0.0).collect();
    order.sort_by_key(|&at| {
        let fraction = exact[at].fract();
        Reverse((fraction > 0.0 && held[at] > shares[at], fraction.to_bits()))
    });
    let left = total.saturating_sub(shares.iter().sum());
    order.into_iter().take(left as usize).for_each(|at| shares[at] += 1);
    shares
}

/// The groups' loads against their shares, as slots are reassigned.
struct Scales<'a> {
    groups: &'a [Group],
    /// Without it, every slot weighs 1.
    slot_bytes: Option<&'a [u64]>,
    shares: Vec<u64>,
    /// How far each group is above its share.
    excess: Vec<i64>,
    /// The slots that have been reassigned, or may not be.
    moved: SlotSet,
    moves: BTreeMap<(usize, usize), SlotSet>,
}

impl<'a> Scales<'a> {
    fn new(groups: &'a [Group], slot_bytes: Option<&'a [u64]>) -> Result<Self, NoPlan> {
        if groups.iter().all(|group| group.weight == 0.0) {
            return Err(NoPlan("every group has the weight 0: see `slotway group set --weight`".into()));
        }
        assert!(slot_bytes.is_none_or(|bytes| bytes.len() == SLOT_COUNT));
        let slot_bytes = slot_bytes.filter(|bytes| bytes.iter().any(|&bytes| bytes > 0));
        let slots_of = |group: &'a Group| group.slots.iter().flat_map(|range| range.slots());
        let held: Vec<u64> = groups
            .iter()
            .map(|group| slots_of(group).map(|slot| load(slot_bytes, slot) as u64).sum())
            .collect();
        let weights: Vec<_> = groups.iter().map(|group| group.weight).collect();
        let shares = shares(held.iter().sum(), &weights, &held);
        let excess = held.iter().zip(&shares).map(|(&held, &share)| held as i64 - share as i64).collect();
        Ok(Self { groups, slot_bytes, shares, excess, moved: SlotSet::default(), moves: BTreeMap::new() })
    }

    fn is_within(&self, threshold: f64) -> bool {
        self.groups.iter().enumerate().all(|(at, group)| {
            let must_empty = group.weight == 0.0 && !group.slots.is_empty();
            !must_empty && self.excess[at].unsigned_abs() as f64 <= threshold * self.shares[at] as f64
        })
    }

    /// Places the slots that are too large to be fitted in afterwards, largest first, where that helps.
    fn shed_lumps(&mut self, donor: usize) {
        let Some(bytes) = self.slot_bytes else { return };
        let grain = self.shares.iter().sum::<u64>() / (self.groups.len() as u64 * 100);
        let owned = SlotSet::of(&self.groups[donor].slots).without(&self.moved);
        let mut lumps: Vec<_> = owned.iter().filter(|&slot| bytes[usize::from(slot)] > grain).collect();
        lumps.sort_by_key(|&slot| Reverse((bytes[usize::from(slot)], slot)));
        for slot in lumps {
            let (recipient, load) = (self.neediest(), load(self.slot_bytes, slot));
            let (spare, room) = (self.excess[donor], -self.excess[recipient]);
            if load < 2 * spare.min(room) {
                self.assign(slot, donor, recipient);
            }
        }
    }

    /// Gives away slots for as long as the donor has load to spare, or all of them if its weight is 0.
    fn shed(&mut self, donor: usize) {
        let must_empty = self.groups[donor].weight == 0.0;
        let mut recipient = self.neediest();
        // Empty slots are worth moving only to keep a range in one piece.
        let mut empty_run = Vec::new();
        for slot in SlotSet::of(&self.groups[donor].slots).without(&self.moved).iter().rev() {
            let load = load(self.slot_bytes, slot);
            if -self.excess[recipient] < load {
                recipient = self.neediest();
            }
            if load == 0 && !must_empty {
                empty_run.push(slot);
            } else if must_empty || load <= self.excess[donor].min(-self.excess[recipient]) {
                empty_run.drain(..).chain([slot]).for_each(|slot| self.assign(slot, donor, recipient));
            } else {
                empty_run.clear();
            }
        }
    }

    fn neediest(&self) -> usize {
        let takers = (0..self.groups.len()).filter(|&at| self.groups[at].weight > 0.0);
        takers.min_by_key(|&at| self.excess[at]).expect("some group has a weight")
    }

    fn assign(&mut self, slot: u16, donor: usize, recipient: usize) {
        let load = load(self.slot_bytes, slot);
        self.excess[donor] -= load;
        self.excess[recipient] += load;
        self.moved.insert(slot);
        self.moves.entry((donor, recipient)).or_default().insert(slot);
    }

    fn into_moves(self) -> Vec<Move> {
        let name = |at: usize| self.groups[at].name.clone();
        let moves = self.moves.into_iter();
        moves.map(|((from, to), slots)| Move { from: name(from), to: name(to), slots }).collect()
    }
}

fn load(slot_bytes: Option<&[u64]>, slot: u16) -> i64 {
    slot_bytes.map_or(1, |bytes| bytes[usize::from(slot)] as i64)
}
