//! Drives the real policy through seeded schedules of crashes, pauses, partitions and mix-ups, in virtual time.
//!
//! The servers, the proxies, the operator and the dashboard's tasks are models. The failover machine, the orders, the judgement
//! of whose data a server holds, the stamps, the plan of `recover`, the tally and each observer's failure detector are the code
//! that ships. A failure names its seed. `SLOTWAY_TEST_SEED=A-B` runs other seeds, and a single one prints what
//! happened.

mod faults;
mod leader;
mod mix_ups;
mod monitor;
mod network;
mod operator;
mod promises;
mod proxy;
mod server;
mod store;
mod world;

use std::ops::Range;

use faults::Weather;
use world::{Safeguard, Setup, Statistics, World};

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

/// Fails unless some schedule breaks each of the promises that `signs` name.
fn assert_broken(setup: Setup, signs: &[&str]) {
    let mut missing = signs.to_vec();
    for seed in seeds(2000) {
        if let Err(violation) = World::new(setup, seed, false, &mut Statistics::default()).run() {
            missing.retain(|sign| !violation.contains(sign));
        }
        if missing.is_empty() {
            return;
        }
    }
    panic!("no schedule showed {missing:?}");
}

const STORM: Setup = Setup { is_replicated: false, weather: Weather::Storm, without: None };
const MIX_UPS: Setup = Setup { weather: Weather::MixUps, ..STORM };

/// A simulation in which nothing happens would prove nothing.
fn assert_eventful(statistics: &Statistics) {
    let Statistics { failovers, switchovers, rollbacks, resumptions, interrupted, accepted_losses, .. } =
        *statistics;
    let counts = [failovers, switchovers, rollbacks, resumptions, interrupted, accepted_losses];
    assert!(counts.iter().all(|&count| count * 100 >= statistics.schedules), "{statistics:?}");
}

#[test]
fn replicated_loses_no_acknowledged_write_while_a_copy_survives() {
    assert_eventful(&explore(Setup { is_replicated: true, ..STORM }, 400).unwrap());
}

#[test]
fn async_loses_no_settled_write_and_a_planned_failover_none_at_all() {
    assert_eventful(&explore(STORM, 200).unwrap());
}

fn assert_mixed_up(statistics: &Statistics) {
    let Statistics { exchanges, stale_names, restored_disks, restored_stores, fences_restored, .. } =
        *statistics;
    let Statistics { full_syncs, stated_losses, recoveries, wipes, backups_chosen, .. } = *statistics;
    let faults = [exchanges, stale_names, restored_disks, restored_stores, fences_restored];
    let mut counts = faults.into_iter().chain([full_syncs, stated_losses, recoveries, wipes, backups_chosen]);
    assert!(counts.all(|count| count * 100 >= statistics.schedules), "{statistics:?}");
}

#[test]
fn among_mix_ups_replicated_loses_no_last_copy_without_consent() {
    assert_mixed_up(&explore(Setup { is_replicated: true, ..MIX_UPS }, 300).unwrap());
}

#[test]
fn among_mix_ups_async_loses_no_last_copy_of_a_settled_write_without_consent() {
    assert_mixed_up(&explore(MIX_UPS, 200).unwrap());
}

#[test]
fn a_server_that_the_operator_has_not_seen_is_kept_until_it_is_wiped() {
    let statistics =
        explore(Setup { is_replicated: true, weather: Weather::HastyOperator, ..STORM }, 20).unwrap();
    assert!(statistics.wipes >= statistics.schedules, "{statistics:?}");
}

#[test]
fn one_mix_up_needs_no_operator() {
    for is_replicated in [false, true] {
        let statistics = explore(Setup { is_replicated, weather: Weather::OneMixUp, ..STORM }, 40).unwrap();
        let Statistics { accepted_losses, wipes, recoveries, moved_servers, .. } = statistics;
        assert_eq!([accepted_losses, wipes, recoveries, moved_servers], [0; 4]);
    }
}

#[test]
fn one_failure_needs_no_operator() {
    for is_replicated in [false, true] {
        let statistics =
            explore(Setup { is_replicated, weather: Weather::LostPrimary, ..STORM }, 60).unwrap();
        assert_eq!(statistics.accepted_losses, 0);
        assert_eq!(statistics.failovers + statistics.resumptions, statistics.schedules);
    }
}

#[test]
fn one_observers_trouble_causes_no_failover() {
    let statistics = explore(Setup { weather: Weather::TroubledObserver, ..STORM }, 80).unwrap();
    assert_eq!((statistics.failovers, statistics.outages), (0, 0));
}

#[test]
fn without_the_fence_data_is_lost() {
    let violation = explore(Setup { without: Some(Safeguard::Fence), ..STORM }, 600).unwrap_err();
    assert!(violation.contains("lost"), "{violation}");
}

#[test]
fn without_the_stamp_check_data_is_destroyed() {
    let setup = Setup { is_replicated: true, without: Some(Safeguard::StampCheck), ..MIX_UPS };
    assert_broken(setup, &["another's data was overwritten", "serves without it"]);
    assert_broken(Setup { weather: Weather::HastyOperator, ..setup }, &["its last copy"]);
}

#[test]
fn without_the_groups_users_a_proxy_writes_to_anothers_server() {
    let setup = Setup { weather: Weather::OneMixUp, without: Some(Safeguard::Fence), ..STORM };
    assert_broken(setup, &["a proxy wrote to another's server"]);
}

#[test]
fn users_that_stay_in_a_file_cost_data() {
    let setup = Setup { is_replicated: true, without: Some(Safeguard::SavingUsersAsOff), ..MIX_UPS };
    assert_broken(setup, &["was lost"]);
}
