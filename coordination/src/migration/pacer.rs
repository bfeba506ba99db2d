//! Deciding when to cut over, and which slots. There is no I/O and no clock here.
//!
//! Clients wait for as long as the last changes take to copy. Rounds of catching up shrink those for as long
//! as the copy is faster than the writes. When it is not, fewer slots have fewer writes.

use std::collections::BTreeMap;

use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::SlotSet;

/// What a cut-over is planned to copy at most: some ten milliseconds of work.
pub const CUT_OVER_COST: u64 = 1000;
/// A key costs 1, and this many bytes cost 1 more.
const BYTES_PER_COST: u64 = 1024;
/// Copying this many members of a large key costs 1.
const MEMBERS_PER_COST: u64 = 4;
/// By how much the number of slots tried grows after each cut-over.
const WIDENING: usize = 4;

/// The work of copying, by slot.
#[derive(Clone, Debug, Default)]
pub struct Costs(BTreeMap<u16, u64>);

impl Costs {
    pub fn add(&mut self, slot: u16, cost: u64) {
        *self.0.entry(slot).or_default() += cost;
    }

    pub fn add_copied(&mut self, slot: u16, bytes: u64) {
        self.add(slot, 1 + bytes / BYTES_PER_COST);
    }

    pub fn add_members(&mut self, slot: u16, members: usize, bytes: u64) {
        self.add(slot, members as u64 / MEMBERS_PER_COST + bytes / BYTES_PER_COST);
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(slot, cost)| self.add(*slot, *cost));
    }

    pub fn total(&self, slots: &SlotSet) -> u64 {
        self.0.iter().filter(|(slot, _)| slots.contains(**slot)).map(|(_, cost)| cost).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    CatchUp,
    /// Little is left, and a slot that turns out to have much can be left out.
    CutOver,
    /// The batch cannot be made smaller, so its clients wait for however much is left.
    ForceCutOver,
}

pub struct Pacer {
    pending: SlotSet,
    /// Slots with a large key that keeps changing. Each is cut over alone, after the others.
    diverging: SlotSet,
    batch: SlotSet,
    is_divisible: bool,
    last_cost: Option<u64>,
}

impl Pacer {
    pub fn new(slots: SlotSet, is_divisible: bool) -> Self {
        Self {
            batch: slots.clone(),
            pending: slots,
            diverging: SlotSet::default(),
            is_divisible,
            last_cost: None,
        }
    }

    /// The slots to catch up with and cut over next. There are none once all have been cut over.
    pub fn batch(&self) -> &SlotSet {
        &self.batch
    }

    /// Whether the batch is as small as it can be.
    pub fn is_narrowest(&self) -> bool {
        !self.is_divisible || self.batch.len() == 1
    }

    /// Judges a round. `costs` has what it copied and what has changed since.
    pub fn after_round(&mut self, costs: &Costs, diverging: &SlotSet) -> Verdict {
        let is_diverging = !self.batch.within(diverging).is_empty();
        if is_diverging && self.is_narrowest() {
            return Verdict::ForceCutOver;
        }
        self.diverging = self.diverging.with(diverging);
        if is_diverging {
            self.choose(self.batch.len());
            return Verdict::CatchUp;
        }
        let cost = costs.total(&self.batch);
        let is_shrinking = self.last_cost.replace(cost).is_none_or(|last| cost * 4 < last * 3);
        if is_shrinking && cost > CUT_OVER_COST {
            Verdict::CatchUp
        } else if self.is_narrowest() {
            Verdict::ForceCutOver
        } else if cost <= CUT_OVER_COST {
            Verdict::CutOver
        } else {
            self.narrow(costs, cost);
            Verdict::CatchUp
        }
    }

    /// Takes note of a cut-over. Those of the batch that it left out were found not to converge, or else all
    /// had too much left to copy.
    pub fn after_cut_over(&mut self, moved: &SlotSet, diverging: &SlotSet) {
        self.pending = self.pending.without(moved);
        self.diverging = self.diverging.with(diverging);
        let width = self.batch.len();
        self.choose(if moved.is_empty() && diverging.is_empty() {
            width.div_ceil(2)
        } else {
            width * WIDENING
        });
    }

    fn choose(&mut self, width: usize) {
        let calm = self.pending.without(&self.diverging);
        self.last_cost = None;
        self.batch = match (self.is_divisible, calm.is_empty()) {
            (false, _) => self.pending.clone(),
            (true, false) => calm.iter().take(width.min(SLOT_COUNT)).collect(),
            (true, true) => self.pending.iter().take(1).collect(),
        };
    }

    /// Keeps the first slots that make up half of the cost, and at least one.
    fn narrow(&mut self, costs: &Costs, total: u64) {
        let mut sum = 0;
        let cheap = self.batch.iter().take_while(|slot| {
            sum += costs.0.get(slot).unwrap_or(&0);
            sum <= total / 2
        });
        self.choose(cheap.count().max(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a move in which each slot gains `rate(slot)` of backlog for every 1000 that is copied, up to its
    /// 5000 keys. Returns each cut-over's slots and what its clients waited for.
    fn simulate(slots: u16, rate: impl Fn(u16) -> u64, diverging: &SlotSet) -> Vec<(SlotSet, u64)> {
        let mut pacer = Pacer::new((0..slots).collect(), true);
        let mut backlog: Vec<_> = (0..slots).map(|slot| (rate(slot) * 100).min(5000)).collect();
        let mut cut_overs = Vec::new();
        for _ in 0..2000 {
            let batch = pacer.batch().clone();
            if batch.is_empty() {
                return cut_overs;
            }
            let mut costs = Costs::default();
            batch.iter().for_each(|slot| costs.add(slot, std::mem::take(&mut backlog[usize::from(slot)])));
            let copied = costs.total(&batch);
            for (slot, waiting) in (0..).zip(&mut backlog) {
                *waiting = (*waiting + rate(slot) * copied / 1000).min(5000);
                costs.add(slot, *waiting);
            }
            if pacer.after_round(&costs, &diverging.within(&batch)) != Verdict::CatchUp {
                cut_overs.push((batch.clone(), batch.iter().map(|slot| backlog[usize::from(slot)]).sum()));
                pacer.after_cut_over(&batch, &SlotSet::default());
            }
        }
        panic!("the move does not finish");
    }

    #[test]
    fn slow_writes_take_one_cut_over() {
        assert_eq!(simulate(100, |_| 2, &SlotSet::default()).len(), 1);
    }

    #[test]
    fn writes_that_outrun_the_copy_are_cut_over_a_few_slots_at_a_time() {
        let cut_overs = simulate(100, |_| 50, &SlotSet::default());
        assert!(cut_overs.len() > 4 && cut_overs.iter().all(|(_, wait)| *wait <= CUT_OVER_COST));
        assert_eq!(cut_overs.iter().map(|(slots, _)| slots.len()).sum::<usize>(), 100);
    }

    #[test]
    fn only_a_hot_or_diverging_slots_own_clients_wait_for_it() {
        let cut_overs = simulate(100, |slot| if slot == 40 { 3000 } else { 1 }, &[70].into_iter().collect());
        for (slots, wait) in &cut_overs {
            let is_troubled = slots.contains(40) || slots.contains(70);
            assert!(if is_troubled { slots.len() == 1 } else { *wait <= CUT_OVER_COST }, "{slots}: {wait}");
        }
        assert!(cut_overs.last().unwrap().0.contains(70));
    }

    #[test]
    fn a_change_of_rules_is_never_split() {
        let (mut pacer, mut costs) = (Pacer::new(SlotSet::all(), false), Costs::default());
        costs.add(5, 100 * CUT_OVER_COST);
        let verdicts = [(); 2].map(|()| pacer.after_round(&costs, &SlotSet::default()));
        assert_eq!(verdicts, [Verdict::CatchUp, Verdict::ForceCutOver]);
        assert_eq!(pacer.batch(), &SlotSet::all());
    }
}
