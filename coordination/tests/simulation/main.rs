//! Drives a whole cluster through seeded schedules of faults and planned work, in virtual time.
//!
//! Every decision is made by the code that ships. The servers, the network, the store, the clients, the operator and
//! the tasks that carry decisions out are models. A failure names its seed. `SLOTWAY_TEST_SEED=A-B` runs other seeds,
//! and a single one prints what happened.
//!
//! | Files | Hold |
//! |---|---|
//! | `world`, `setup`, `healing` | A schedule from start to end |
//! | `faults`, `mix_ups`, `operator` | What happens to the cluster |
//! | `promises`, `service` | The checkers |
//! | `proxy`, `clients`, `requests`, `watch` | A proxy |
//! | `election`, `leader`, `calls`, `monitor`, `mover`, `store` | The dashboards |
//! | `server`, `replication`, `network`, `messages` | What those run on |
//! | `planted` | Bugs that the checkers must find |
//!
//! There are two or three groups, three proxies and two dashboards. One proxy acknowledges whole epochs in order, as release
//! 0.1.0 does. Messages are late or repeated in every schedule, and in every schedule:
//!
//! - a slot has one writer, and no proxy writes to another's server;
//! - neither a move nor a planned failover loses an acknowledged write, and other failovers only what their mode allows;
//! - no full sync removes the last copy of an acknowledged write without consent, and another's data is never touched;
//! - an acknowledgement never goes back, and an epoch never stands for two topologies;
//! - the cluster heals once the faults end, and nothing then stays counted as in flight.
//!
//! The models have limits. Each write adds a key, so they do not show an old append-only file that has as many keys as a
//! newer one. No server restarts between a CONFIG REWRITE and the dashboard's next look at it. A store is restored only while
//! the dashboard can reach the servers and proxies. One job runs at a time, and it moves slots between two groups.

mod calls;
mod clients;
mod election;
mod faults;
mod healing;
mod leader;
mod messages;
mod mix_ups;
mod monitor;
mod mover;
mod network;
mod operator;
mod planted;
mod promises;
mod proxy;
mod replication;
mod requests;
#[path = "../seeds/mod.rs"]
mod seeds;
mod server;
mod service;
mod setup;
mod store;
mod watch;
mod world;

use seeds::seeds;
use setup::{Setup, Statistics, Weather};
use world::World;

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

const STORM: Setup = Setup { is_replicated: false, weather: Weather::Storm, bug: None };
const MIX_UPS: Setup = Setup { weather: Weather::MixUps, ..STORM };

/// A simulation in which nothing happens would prove nothing.
#[track_caller]
fn assert_common(statistics: &Statistics, counts: impl IntoIterator<Item = u64>) {
    // A few seeds that are being looked into need not show everything.
    let is_common = |count: u64| count * 100 >= statistics.schedules || statistics.schedules < 10;
    assert!(counts.into_iter().all(is_common), "{statistics:?}");
}

fn assert_eventful(it: &Statistics) {
    assert_common(it, [it.failovers, it.switchovers, it.rollbacks, it.resumptions, it.interrupted]);
    assert_common(it, [it.accepted_losses, it.hand_overs, it.interrupted_moves, it.fences, it.late_calls]);
}

#[test]
fn replicated_loses_no_acknowledged_write_while_a_copy_survives() {
    assert_eventful(&explore(Setup { is_replicated: true, ..STORM }, 400).unwrap());
}

#[test]
fn async_loses_no_settled_write_and_a_planned_failover_none_at_all() {
    assert_eventful(&explore(STORM, 200).unwrap());
}

fn assert_mixed_up(it: &Statistics) {
    assert_common(
        it,
        [it.exchanges, it.stale_names, it.restored_disks, it.restored_stores, it.fences_restored],
    );
    assert_common(it, [it.full_syncs, it.stated_losses, it.recoveries, it.wipes, it.backups_chosen]);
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

/// Both kinds of durability, in each of which planned work has to have been done.
fn explore_work(weather: Weather, count: u64) -> [Statistics; 2] {
    [false, true].map(|is_replicated| {
        let statistics = explore(Setup { is_replicated, weather, ..STORM }, count).unwrap();
        assert_common(&statistics, [statistics.hand_overs, statistics.switchovers]);
        statistics
    })
}

#[test]
fn planned_work_loses_nothing_and_fails_no_request() {
    for it in explore_work(Weather::PlannedWork, 30) {
        assert_common(&it, [it.cancelled_moves, it.interrupted, it.interrupted_moves, it.late_calls]);
        assert_eq!([it.failed_requests, it.fences, it.outages], [0; 3]);
    }
}

#[test]
fn a_hung_group_delays_and_fences_nothing_on_the_others() {
    for it in explore_work(Weather::HungGroup, 15) {
        assert_common(&it, [it.freezes_given_up]);
        assert_eq!(it.fences, 0);
    }
}

#[test]
fn a_crash_loop_delays_neither_a_freeze_nor_a_failover() {
    for it in explore_work(Weather::CrashLoop, 20) {
        assert_common(&it, [it.fences]);
        assert!(it.failovers >= it.schedules, "{it:?}");
    }
}

#[test]
fn a_slot_has_one_writer_whatever_a_proxy_or_a_leader_has_missed() {
    for it in explore_work(Weather::StaleProxies, 40) {
        assert_common(&it, [it.fences, it.refused_commits, it.interrupted_moves]);
    }
}

#[test]
fn a_proxy_that_is_cut_off_with_a_primary_stops_writing_to_it() {
    let statistics = explore(Setup { weather: Weather::Island, ..STORM }, 10).unwrap();
    assert!(statistics.failovers >= statistics.schedules, "{statistics:?}");
}

#[test]
fn a_replica_that_restarts_without_a_dashboard_stops_no_write() {
    let statistics = explore(Setup { weather: Weather::NoDashboard, ..STORM }, 10).unwrap();
    assert!(statistics.full_syncs >= statistics.schedules, "{statistics:?}");
}
