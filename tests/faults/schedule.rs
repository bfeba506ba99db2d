//! Which faults a seed stands for. They name roles, as it is not known beforehand who will have them.

use std::time::Duration;

use fastrand::Rng;

use crate::site::{DASHBOARDS, ETCD_MEMBERS, GROUPS, PROXIES, REPLICAS};

const MAX_FAULTS_AT_ONCE: usize = 3;
/// A run of no more faults than this has no long rounds, and draws no mix-ups.
const LONG_ROUNDS_FROM: usize = 20;
/// How long a mix-up of a short run lasts once it has taken effect.
const SHORT_MIX_UP: Duration = Duration::from_millis(700);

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

/// Who has stale names.
#[derive(Clone, Copy, Debug)]
pub enum Misled {
    Dashboards,
    Proxy(usize),
    /// Those of the first of the two servers' groups.
    Replicas,
}

/// A fault that changes who is who. Its targets are servers, and it begins in a healthy cluster.
#[derive(Clone, Copy, Debug)]
pub enum MixUp {
    /// Servers of two groups restart, each with its own files and the other's address.
    Exchange(Target, Target),
    /// Each server's address leads to the other.
    StaleNames(Misled, Target, Target),
    /// An unrelated server with data takes the address.
    Stranger(Target),
    /// The store goes back to before a move of slots, and is then recovered.
    RestoredStore { key: usize, group: usize },
    /// It restarts with older files.
    RestoredDisk(Target),
    /// CONFIG REWRITE, and then a restart.
    Rewrite(Target),
}

#[derive(Clone, Debug)]
pub enum Fault {
    MixUp(MixUp),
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
        let is_mixed_up = count > LONG_ROUNDS_FROM && rng.u8(..5) == 0;
        let timed = |index| {
            let pause_ms = match index + 1 == size {
                // Long enough for a replica to count as stale, and for a proxy to forget its loss.
                true if count > LONG_ROUNDS_FROM && rng.u8(..40) == 0 => rng.u64(12_000..15_000),
                true => rng.u64(300..3500),
                false if rng.u8(..4) == 0 => rng.u64(900..1600),
                false => rng.u64(..150),
            };
            let fault = match index {
                0 if is_mixed_up => Fault::MixUp(mix_up(&mut rng, group)),
                _ => fault(&mut rng, group),
            };
            (fault, Duration::from_millis(pause_ms))
        };
        let faults = (0..size).map(timed).collect();
        rounds.push(Round { faults, then_heals: is_mixed_up || rng.bool() });
        left -= size;
    }
    rounds
}

/// Mix-ups for a run that is too short to draw them. The two halves together have every kind.
pub fn some_mix_ups(is_first_half: bool) -> Vec<Round> {
    let [first, second, third] = [0, 1, 2].map(|group| Target::Primary { group });
    let mix_ups = match is_first_half {
        true => vec![
            MixUp::Exchange(second, Target::Replica { group: 0, index: 0 }),
            MixUp::StaleNames(Misled::Proxy(0), first, third),
            MixUp::RestoredStore { key: 0, group: 0 },
        ],
        false => vec![
            MixUp::Stranger(first),
            MixUp::StaleNames(Misled::Dashboards, second, third),
            MixUp::RestoredDisk(second),
            MixUp::Rewrite(third),
        ],
    };
    let round = |mix_up| Round { faults: vec![(Fault::MixUp(mix_up), SHORT_MIX_UP)], then_heals: true };
    mix_ups.into_iter().map(round).collect()
}

fn mix_up(rng: &mut Rng, group: usize) -> MixUp {
    let other_group = (group + rng.usize(1..GROUPS)) % GROUPS;
    let [one, other] = [group, other_group].map(|group| match rng.bool() {
        true => Target::Primary { group },
        false => Target::Replica { group, index: rng.usize(..REPLICAS) },
    });
    let (primary, replica) =
        (Target::Primary { group }, Target::Replica { group, index: rng.usize(..REPLICAS) });
    match rng.u8(..10) {
        0 | 1 => MixUp::Exchange(one, other),
        2 => MixUp::StaleNames(Misled::Dashboards, one, other),
        3 => MixUp::StaleNames(Misled::Dashboards, primary, replica),
        4 => MixUp::StaleNames(Misled::Proxy(rng.usize(..PROXIES)), primary, other),
        5 => MixUp::StaleNames(Misled::Replicas, primary, other),
        6 => MixUp::Stranger(one),
        7 => MixUp::RestoredStore { key: rng.usize(..), group },
        8 => MixUp::RestoredDisk(one),
        _ => MixUp::Rewrite(one),
    }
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
