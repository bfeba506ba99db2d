//! A seeded simulation of transactions across groups: the shipped locks, commit, recovery and membership, with proxies
//! that crash and stand still, letters that are lost, requests that arrive after their sender has given them up, and a
//! store that is lost or old.
//!
//! Every transaction appends its number to the lists of a few slots. It must be whole, unseen until then, and finished in
//! the end. The groups have no replicas.

mod checks;
mod groups;
mod outage;
mod proxy;
#[path = "../seeds/mod.rs"]
mod seeds;
mod world;

use seeds::seeds;
use world::{Bug, World};

const SEEDS: u64 = 300;

#[test]
fn transactions_are_whole_isolated_and_finished_whatever_fails() {
    let (mut acknowledged, mut adopted, mut reads) = (0, 0, 0);
    for seed in seeds(SEEDS) {
        let counts = World::new(seed, None)
            .run(true)
            .unwrap_or_else(|fault| panic!("SLOTWAY_TEST_SEED={seed}: {fault}"));
        acknowledged += counts.acknowledged;
        adopted += counts.adopted;
        reads += counts.reads;
    }
    println!("{acknowledged} acknowledged, {adopted} finished for a former member, {reads} reads");
    assert!(seeds(SEEDS).count() == 1 || (acknowledged > 3000 && adopted > 100 && reads > 3000));
}

#[test]
fn without_faults_every_transaction_and_read_gets_its_turn() {
    for seed in seeds(SEEDS).take(50) {
        let counts = World::new(seed, None)
            .run(false)
            .unwrap_or_else(|fault| panic!("SLOTWAY_TEST_SEED={seed}: {fault}"));
        assert_eq!(counts.acknowledged, counts.begun, "SLOTWAY_TEST_SEED={seed}");
    }
}

#[test]
fn each_planted_bug_is_found() {
    for bug in [Bug::NoDrain, Bug::FenceIsNotConfirmed, Bug::RecordsAreNotRead, Bug::LostSocketsStayOpen] {
        let found = (0..10 * SEEDS).find_map(|seed| World::new(seed, Some(bug)).run(true).err());
        println!("{bug:?}: {found:?}");
        assert!(found.is_some(), "{bug:?} went unnoticed");
    }
}
