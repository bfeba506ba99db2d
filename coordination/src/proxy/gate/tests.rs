use std::time::{Duration, Instant};

use slotway_topology::{Group, Hold, SlotRange, Topology};

use super::*;

/// A slot of group 1, another of group 1 and one of group 2.
const A: u16 = 0;
const B: u16 = 100;
const C: u16 = 16_000;

struct Rig {
    gate: Gate,
    topology: Topology,
    failovers: Vec<u64>,
}

impl Rig {
    fn new() -> Self {
        let groups = SlotRange::split_evenly(2).into_iter().zip(1..).map(|(range, id)| Group {
            slots: vec![range],
            ..Group::new(id, format!("g{id}"), format!("host:{id}"))
        });
        let topology = Topology { groups: groups.collect(), ..Topology::default() };
        let mut rig = Self { gate: Gate::default(), topology, failovers: Vec::new() };
        rig.change(|_| {});
        (1..=2).for_each(|group| rig.gate.caught_up(group, 0));
        rig
    }

    fn change(&mut self, change: impl FnOnce(&mut Topology)) -> Vec<Action> {
        self.topology.epoch += 1;
        change(&mut self.topology);
        let routes = self.gate.routes().with_topology(self.topology.clone(), &self.failovers, Instant::now());
        self.gate.follow(Arc::new(routes))
    }

    /// Freezes one slot, and lets the connections drain.
    fn freeze(&mut self, slot: u16, is_failover: bool) -> u64 {
        let id = self.topology.epoch + 1;
        self.failovers.extend(is_failover.then_some(id));
        self.change(|it| it.holds.push(Hold { id, slots: SlotRange::new(slot, slot).into_iter().collect() }));
        assert!(!self.has_drained(id), "the connections come first");
        self.gate.drained(id);
        id
    }

    fn lift(&mut self) {
        self.change(|it| it.holds.clear());
    }

    /// Gives slot `A` to group 2.
    fn hand_over(&mut self) -> Vec<Action> {
        self.change(|it| {
            let moved = SlotSet::of(&[SlotRange::new(A, A).unwrap()]);
            it.groups[0].slots = SlotSet::of(&it.groups[0].slots).without(&moved).ranges();
            it.groups[1].slots = SlotSet::of(&it.groups[1].slots).with(&moved).ranges();
            it.layout_version += 1;
        })
    }

    fn enter(&mut self, slots: &[u16]) -> GuardId {
        self.gate.enter(Slots::Only(slots.into()), true, 0).unwrap()
    }

    fn has_drained(&self, freeze: u64) -> bool {
        self.gate.progress().has_drained(freeze)
    }
}

#[test]
fn a_read_of_the_whole_keyspace_holds_up_no_freeze_and_starts_again() {
    let mut rig = Rig::new();
    let read = rig.gate.enter(Slots::All, false, 0).unwrap();
    assert_eq!(rig.gate.step(read, 2, false), Step::Send);
    let freeze = rig.freeze(A, false);
    assert!(rig.has_drained(freeze));
    rig.lift();
    assert!(rig.gate.must_restart(read) && !rig.gate.keep_slots(read));
    assert_eq!(rig.gate.step(read, 1, false), Step::Restart);
}

#[test]
fn a_write_holds_up_only_a_move_of_its_own_slots() {
    let mut rig = Rig::new();
    let write = rig.enter(&[A, C]);
    assert_eq!(rig.gate.step(write, 2, true), Step::Send);
    let (own, other) = (rig.freeze(A, false), rig.freeze(B, false));
    assert!(!rig.has_drained(own) && rig.has_drained(other));
    assert_eq!(rig.gate.progress().applied_epoch(), own - 1);
    assert_eq!(rig.gate.step(write, 1, true), Step::Send);
    assert!(rig.gate.leave(write));
    assert_eq!(rig.gate.progress().applied_epoch(), other);
}

#[test]
fn a_write_waits_for_a_failover_and_the_failover_not_for_it() {
    let mut rig = Rig::new();
    let write = rig.enter(&[A, C]);
    assert_eq!(rig.gate.step(write, 1, true), Step::Send);
    let freeze = rig.freeze(A, true);
    assert!(rig.has_drained(freeze));
    assert!(matches!(rig.gate.step(write, 1, false), Step::Wait(Barrier::Frozen(_))));
    assert_eq!(rig.gate.step(write, 2, true), Step::Send);
    rig.lift();
    assert_eq!(rig.gate.step(write, 1, true), Step::Send);
}

#[test]
fn a_blocked_command_is_withdrawn_even_for_a_freeze_that_has_gone() {
    for is_failover in [false, true] {
        let mut rig = Rig::new();
        let (blocked, elsewhere) = (rig.enter(&[A]), rig.enter(&[B]));
        rig.gate.block(blocked);
        rig.gate.block(elsewhere);
        let freeze = rig.freeze(A, is_failover);
        assert!(!rig.has_drained(freeze));
        rig.lift();
        assert!(rig.gate.must_withdraw(blocked) && !rig.gate.must_withdraw(elsewhere));
        assert_eq!(rig.gate.progress().applied_epoch(), rig.topology.epoch);
    }
}

#[test]
fn nothing_more_reaches_a_group_that_lost_slots_before_they_were_drained() {
    let is_abort = |action: &Action| *action == Action::Abort { group: 1 };
    for sees_freeze in [false, true] {
        let mut rig = Rig::new();
        let write = rig.enter(&[A, C]);
        assert!(rig.gate.keep_slots(write));
        sees_freeze.then(|| rig.freeze(A, false));
        assert!(rig.hand_over().iter().any(is_abort));
        assert_eq!(
            (rig.gate.step(write, 1, true), rig.gate.step(write, 2, true)),
            (Step::Refuse, Step::Send)
        );
    }
    let mut rig = Rig::new();
    rig.freeze(A, false);
    assert!(!rig.hand_over().iter().any(is_abort));
}

#[test]
fn a_group_is_followed_when_its_own_subscribers_have_caught_up() {
    let mut rig = Rig::new();
    let from_epoch = rig.topology.epoch;
    assert_eq!(
        rig.change(|it| it.groups[1].primary = "b:2".into()),
        [Action::CatchUp { group: 2, from_epoch }]
    );
    rig.change(|it| it.groups[1].primary = "c:2".into());
    let progress = rig.gate.progress();
    assert!(progress.follows(from_epoch + 2, 1) && !progress.follows(from_epoch + 1, 2));
    rig.gate.caught_up(2, from_epoch);
    assert_eq!(rig.gate.progress().applied_epoch(), from_epoch + 1);
}

#[test]
fn each_freeze_has_a_deadline_of_its_own() {
    let (mut rig, second) = (Rig::new(), Duration::from_secs(1));
    rig.freeze(A, false);
    let barrier = |rig: &Rig, slot| rig.gate.admit(&Slots::Only(vec![slot]), false, 0);
    let Err(first @ Barrier::Frozen(since)) = barrier(&rig, A) else { panic!("it is frozen") };
    assert_eq!(barrier(&rig, C), Ok(()));
    rig.freeze(C, true);
    assert_eq!(barrier(&rig, A), Err(first));
    assert_eq!(first.time_left(since + second, since + second, 3 * second), Ok(2 * second));
    assert!(first.time_left(since + second, since + 4 * second, 3 * second).is_err());
}
