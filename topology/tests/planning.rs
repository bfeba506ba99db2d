//! Properties of the plans, over random layouts.

use proptest::prelude::*;
use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::plan::{self, Move};
use slotway_topology::{Group, SlotRange, SlotSet};

/// Cuts the slots into as many even ranges as there are owners.
fn layout(weights: &[f64], owners: &[usize]) -> Vec<Group> {
    let group =
        |(at, &weight)| Group { weight, ..Group::new(at as u16, format!("g{at}"), format!("host:{at}")) };
    let mut groups: Vec<_> = weights.iter().enumerate().map(group).collect();
    for (range, owner) in SlotRange::split_evenly(owners.len()).into_iter().zip(owners) {
        groups[owner % weights.len()].slots.push(range);
    }
    groups
}

fn layouts() -> impl Strategy<Value = Vec<Group>> {
    let weights = prop::collection::vec(prop_oneof![Just(0.0), Just(1.0), 0.1..5.0], 1..7);
    (weights, prop::collection::vec(0..8_usize, 1..12)).prop_map(|(mut weights, owners)| {
        weights.push(1.0);
        layout(&weights, &owners)
    })
}

/// Carries a plan out, and checks that it takes slots only from their owners, once each.
fn applied(groups: &[Group], moves: &[Move]) -> Vec<Group> {
    let mut after = groups.to_vec();
    let position = |name: &str| groups.iter().position(|group| group.name == name).unwrap();
    let mut taken = SlotSet::default();
    for Move { from, to, slots } in moves {
        let (from, to) = (position(from), position(to));
        assert!(from != to && !slots.is_empty() && taken.within(slots).is_empty());
        assert!(slots.without(&SlotSet::of(&groups[from].slots)).is_empty());
        taken = taken.with(slots);
        after[from].slots = SlotSet::of(&after[from].slots).without(slots).ranges();
        after[to].slots = SlotSet::of(&after[to].slots).with(slots).ranges();
    }
    after
}

fn share(groups: &[Group], group: &Group) -> f64 {
    group.weight / groups.iter().map(|group| group.weight).sum::<f64>()
}

fn moved(moves: &[Move]) -> usize {
    moves.iter().map(|planned| planned.slots.len()).sum()
}

fn bytes_of(group: &Group, bytes: &[u64]) -> u64 {
    SlotSet::of(&group.slots).iter().map(|slot| bytes[usize::from(slot)]).sum()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn a_rebalance_reaches_the_shares_with_the_fewest_moves(groups in layouts()) {
        let moves = plan::rebalance(&groups, None, 0.0).unwrap();
        let after = applied(&groups, &moves);
        let (mut must_leave, mut must_arrive) = (0.0, 0.0);
        for (before, after) in groups.iter().zip(&after) {
            let exact = share(&groups, before) * SLOT_COUNT as f64;
            prop_assert!((after.slot_count() as f64 - exact).abs() < 1.0);
            must_leave += (before.slot_count() as f64 - exact.ceil()).max(0.0);
            must_arrive += (exact.floor() - before.slot_count() as f64).max(0.0);
        }
        prop_assert_eq!(moved(&moves), f64::max(must_leave, must_arrive) as usize);
        prop_assert_eq!(plan::rebalance(&after, None, 0.0).unwrap(), []);
    }

    #[test]
    fn by_memory_each_group_ends_near_its_share(groups in layouts(), sizes in prop::collection::vec(0..1000_u64, 50)) {
        let bytes: Vec<_> = (0..SLOT_COUNT).map(|slot| sizes[slot * 50 / SLOT_COUNT] * (slot as u64 % 3)).collect();
        let total = bytes.iter().sum::<u64>() as f64;
        for group in applied(&groups, &plan::rebalance(&groups, Some(&bytes), 0.0).unwrap()) {
            prop_assert!(group.weight > 0.0 || group.slots.is_empty());
            let error = (bytes_of(&group, &bytes) as f64 - share(&groups, &group) * total).abs();
            prop_assert!(error <= 2000.0 * groups.len() as f64);
        }
    }

    #[test]
    fn a_drain_empties_one_group_and_takes_from_no_other(groups in layouts()) {
        let moves = plan::drain(&groups, "g0").unwrap();
        prop_assert_eq!(moved(&moves), groups[0].slot_count());
        for (before, after) in groups.iter().zip(applied(&groups, &moves)).skip(1) {
            let gained = after.slot_count() - before.slot_count();
            prop_assert!(before.weight > 0.0 || gained == 0);
        }
    }

    #[test]
    fn a_number_of_slots_is_moved_exactly(groups in layouts(), count in 0..20_000_usize) {
        let donors = &groups[1..];
        match plan::move_count(donors, count, "g0") {
            Ok(moves) => prop_assert_eq!(applied(&groups, &moves)[0].slot_count(), groups[0].slot_count() + count),
            Err(_) => prop_assert!(count > SLOT_COUNT - groups[0].slot_count()),
        }
    }
}

#[test]
fn a_fourth_group_gets_one_range_from_each_of_three() {
    let moves = plan::rebalance(&layout(&[1.0; 4], &[0, 1, 2]), None, 0.02).unwrap();
    let ranges: Vec<_> = moves.iter().map(|planned| planned.slots.to_string()).collect();
    assert_eq!(ranges, ["4096-5460", "9557-10922", "15019-16383"]);
}

#[test]
fn nothing_moves_within_the_threshold() {
    let moves = |weight| plan::rebalance(&layout(&[1.0, weight], &[0, 1]), None, 0.02).unwrap().len();
    assert_eq!((moves(1.03), moves(1.05)), (0, 1));
}

#[test]
fn large_slots_are_dealt_out_and_empty_ones_stay() {
    let (groups, mut bytes) = (layout(&[1.0; 3], &[0]), vec![0; SLOT_COUNT]);
    (bytes[10], bytes[20], bytes[30]) = (1001, 1000, 1002);
    let moves = plan::rebalance(&groups, Some(&bytes), 0.02).unwrap();
    assert_eq!(moved(&moves), 2);
    assert!(applied(&groups, &moves).iter().all(|group| bytes_of(group, &bytes) >= 1000));
}

#[test]
fn extreme_weights_are_shared_out_or_refused() {
    assert_eq!(moved(&plan::rebalance(&layout(&[f64::MAX; 2], &[0]), None, 0.02).unwrap()), SLOT_COUNT / 2);
    assert!(plan::rebalance(&layout(&[0.0; 2], &[0]), None, 0.02).is_err());
    assert!(plan::drain(&layout(&[1.0], &[0]), "g0").is_err());
}
