//! Which faults a seed stands for. They name roles, as it is not known beforehand who will have them.

use std::time::Duration;

use fastrand::Rng;

use crate::site::{DASHBOARDS, ETCD_MEMBERS, GROUPS, PROXIES, REPLICAS};

const MAX_FAULTS_AT_ONCE: usize = 3;
/// A run of no more faults than this has no long rounds.
const LONG_ROUNDS_FROM: usize = 20;

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Primary {
        group: usize,
    },
    Replica {
        group: usize,
        index: usize,
    },
    /// By its place in the line of succession: 0 leads.
    Dashboard(usize),
    Proxy(usize),
    Etcd(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    Both,
    Outward,
    Inward,
}

#[derive(Clone, Debug)]
pub enum Fault {
    /// SIGKILL, and a new start when the round ends.
    Kill(Target),
    /// SIGKILL, and a new start at once.
    Restart(Target),
    Freeze(Target),
    /// Cuts these off from all the others.
    Isolate(Vec<Target>, Direction),
    Cut(Target, Vec<Target>, Direction),
    /// Moves the slots around one of the clients' keys.
    Move {
        key: usize,
        width: u16,
        group: usize,
    },
    Failover {
        group: usize,
    },
}

/// Faults that overlap, and end together.
#[derive(Debug)]
pub struct Round {
    /// Each with the time until the next, or until the end.
    pub faults: Vec<(Fault, Duration)>,
    /// Whether the next round waits for the cluster to heal. Otherwise it meets the repairs under way.
    pub then_heals: bool,
}

/// Rounds with `count` faults in all.
pub fn rounds(seed: u64, count: usize) -> Vec<Round> {
    let (mut rng, mut rounds, mut left) = (Rng::with_seed(seed), Vec::new(), count);
    while left > 0 {
        let size = rng.usize(1..=MAX_FAULTS_AT_ONCE).min(left);
        // Most of a round concerns one group, so that its faults meet.
        let group = rng.usize(..GROUPS);
        let timed = |index| {
            let pause_ms = match index + 1 == size {
                // Long enough for a replica to count as stale, and for a proxy to forget its loss.
                true if count > LONG_ROUNDS_FROM && rng.u8(..40) == 0 => rng.u64(12_000..15_000),
                true => rng.u64(300..3500),
                false if rng.u8(..4) == 0 => rng.u64(900..1600),
                false => rng.u64(..150),
            };
            (fault(&mut rng, group), Duration::from_millis(pause_ms))
        };
        let faults = (0..size).map(timed).collect();
        rounds.push(Round { faults, then_heals: rng.bool() });
        left -= size;
    }
    rounds
}

fn target(rng: &mut Rng, group: usize) -> Target {
    let group = if rng.u8(..5) == 0 { rng.usize(..GROUPS) } else { group };
    match rng.u8(..12) {
        0..4 => Target::Primary { group },
        4..6 => Target::Replica { group, index: rng.usize(..REPLICAS) },
        6..8 => Target::Dashboard(0),
        8 => Target::Dashboard(rng.usize(1..DASHBOARDS)),
        9..11 => Target::Proxy(rng.usize(..PROXIES)),
        _ => Target::Etcd(rng.usize(..ETCD_MEMBERS)),
    }
}

fn fault(rng: &mut Rng, group: usize) -> Fault {
    let direction = [Direction::Both, Direction::Both, Direction::Outward, Direction::Inward][rng.usize(..4)];
    let (one, proxy, primary) =
        (target(rng, group), Target::Proxy(rng.usize(..PROXIES)), Target::Primary { group });
    match rng.u8(..23) {
        0..3 => Fault::Kill(one),
        3..5 => Fault::Restart(one),
        5..8 => Fault::Freeze(one),
        8..10 => Fault::Isolate(vec![one], direction),
        10 => Fault::Isolate(vec![primary, proxy], Direction::Both),
        11 => Fault::Isolate(vec![primary, proxy, one], Direction::Both),
        12 => Fault::Cut(one, vec![target(rng, group), target(rng, group)], direction),
        13 => Fault::Cut(proxy, (0..DASHBOARDS).map(Target::Dashboard).collect(), direction),
        14 => Fault::Cut(proxy, vec![primary], direction),
        15..18 => Fault::Move { key: rng.usize(..), width: rng.u16(1..2500), group },
        18 => {
            Fault::Isolate((0..REPLICAS).map(|index| Target::Replica { group, index }).collect(), direction)
        }
        19 => Fault::Cut(Target::Dashboard(0), vec![primary, proxy], direction),
        20 => Fault::Cut(Target::Dashboard(0), (0..ETCD_MEMBERS).map(Target::Etcd).collect(), direction),
        _ => Fault::Failover { group },
    }
}

#[test]
fn a_seed_gives_the_same_faults() {
    let [first, again, other] = [1, 1, 2].map(|seed| rounds(seed, 50));
    assert_eq!(first.iter().map(|round| round.faults.len()).sum::<usize>(), 50);
    assert_eq!(format!("{first:?}"), format!("{again:?}"));
    assert_ne!(format!("{first:?}"), format!("{other:?}"));
}
