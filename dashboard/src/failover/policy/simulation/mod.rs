//! Drives the real policy through seeded schedules of crashes, pauses and partitions, in virtual time.
//!
//! The servers, the proxies and the dashboard's tasks are models; the warden, the orders, the tally and each
//! observer's vigil are the code that ships. A failure names its seed. `SLOTWAY_TEST_SEED=A-B` runs
//! other seeds, and a single one prints what happened.

mod faults;
mod leader;
mod proxy;
mod server;
mod world;

use std::ops::Range;

use faults::Weather;
use world::{Setup, Statistics, World};

fn seeds(default_count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SLOTWAY_TEST_SEED") else { return 0..default_count };
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    first.parse().expect("a seed")..last.parse::<u64>().expect("a seed") + 1
}

/// Runs each seed's schedule, and adds up what happened in them.
fn explore(setup: Setup, default_count: u64) -> Result<Statistics, String> {
    let (seeds, mut statistics) = (seeds(default_count), Statistics::default());
    for seed in seeds.clone() {
        let world = World::new(setup, seed, seeds.end - seeds.start == 1, &mut statistics);
        world.run().map_err(|violation| format!("seed {seed}: {violation}"))?;
    }
    println!("{statistics:?}");
    Ok(statistics)
}

const STORM: Setup = Setup { is_replicated: false, weather: Weather::Storm, has_fence: true };

/// A simulation in which nothing happens would prove nothing.
fn assert_eventful(statistics: &Statistics) {
    let Statistics { failovers, switchovers, rollbacks, resumptions, interrupted, accepted_losses, .. } =
        *statistics;
    let counts = [failovers, switchovers, rollbacks, resumptions, interrupted, accepted_losses];
    assert!(counts.iter().all(|&count| count * 100 >= statistics.schedules), "{statistics:?}");
}

#[test]
fn replicated_loses_no_acknowledged_write_while_a_copy_survives() {
    assert_eventful(&explore(Setup { is_replicated: true, ..STORM }, 1000).unwrap());
}

#[test]
fn async_loses_no_settled_write_and_a_planned_failover_none_at_all() {
    assert_eventful(&explore(STORM, 600).unwrap());
}

#[test]
fn one_failure_needs_no_operator() {
    for is_replicated in [false, true] {
        let statistics =
            explore(Setup { is_replicated, weather: Weather::LostPrimary, ..STORM }, 200).unwrap();
        assert_eq!(statistics.accepted_losses, 0);
        assert_eq!(statistics.failovers + statistics.resumptions, statistics.schedules);
    }
}

#[test]
fn one_observers_trouble_causes_no_failover() {
    let statistics = explore(Setup { weather: Weather::TroubledObserver, ..STORM }, 200).unwrap();
    assert_eq!((statistics.failovers, statistics.outages), (0, 0));
}

#[test]
fn without_the_fence_data_is_lost() {
    let violation = explore(Setup { has_fence: false, ..STORM }, 600).unwrap_err();
    assert!(violation.contains("lost"), "{violation}");
}
