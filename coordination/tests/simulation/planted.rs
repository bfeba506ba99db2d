//! Bugs that are planted in the wiring, each of which the checkers have to find.

use crate::seeds::seeds;
use crate::setup::{Bug, Setup, Statistics, Weather};
use crate::world::World;

/// Fails unless some schedule breaks each of the promises that `signs` name.
#[track_caller]
fn assert_found(bug: Bug, weather: Weather, is_replicated: bool, signs: &[&str]) {
    let (setup, mut missing) = (Setup { is_replicated, weather, bug: Some(bug) }, signs.to_vec());
    for seed in seeds(500) {
        if let Err(violation) = World::new(setup, seed, false, &mut Statistics::default()).run() {
            missing.retain(|sign| !violation.contains(sign));
            if missing.is_empty() {
                return println!("{bug:?} is found by seed {seed}: {violation}");
            }
        }
    }
    panic!("no schedule showed {missing:?}");
}

#[test]
fn without_the_fence_data_is_lost() {
    assert_found(Bug::NoFence, Weather::Storm, false, &["lost"]);
}

#[test]
fn without_the_groups_users_a_proxy_writes_to_anothers_server() {
    assert_found(Bug::NoFence, Weather::OneMixUp, false, &["a proxy wrote to another's server"]);
}

#[test]
fn without_the_stamp_check_data_is_destroyed() {
    assert_found(
        Bug::NoStampCheck,
        Weather::MixUps,
        true,
        &["another's data was overwritten", "serves without it"],
    );
}

#[test]
fn without_the_stamp_check_a_hasty_operator_loses_a_last_copy() {
    assert_found(Bug::NoStampCheck, Weather::HastyOperator, true, &["its last copy"]);
}

#[test]
fn users_that_stay_in_a_file_cost_data() {
    assert_found(Bug::SavedUsersStay, Weather::MixUps, true, &["was lost"]);
}

#[test]
fn a_keyspace_read_that_blocks_freezes_holds_up_healthy_groups() {
    assert_found(Bug::KeyspaceReadKeepsSlots, Weather::HungGroup, false, &["waited for a hung group"]);
}

#[test]
fn epochs_in_order_get_a_proxy_fenced_off_healthy_groups() {
    assert_found(Bug::EpochsInOrder, Weather::HungGroup, false, &["fenced off healthy groups"]);
}

#[test]
fn fencing_a_busy_proxy_spreads_a_hung_groups_trouble() {
    assert_found(Bug::BusyProxyIsFenced, Weather::HungGroup, false, &["fenced off healthy groups"]);
}

#[test]
fn a_guard_that_is_not_released_stays_in_flight() {
    assert_found(Bug::GuardIsNotReleased, Weather::StaleProxies, false, &["counted as in flight"]);
}

#[test]
fn a_late_poll_that_wins_takes_an_acknowledgement_back() {
    assert_found(Bug::LatePollWins, Weather::PlannedWork, false, &["went back"]);
}

#[test]
fn dead_ids_in_the_quorum_keep_a_hung_primary() {
    assert_found(Bug::DeadIdsVote, Weather::CrashLoop, false, &["was not replaced"]);
}

#[test]
fn waiting_for_dead_proxies_delays_clients() {
    assert_found(Bug::DeadProxiesAreAwaited, Weather::CrashLoop, false, &["was delayed"]);
}

#[test]
fn a_fence_that_is_not_confirmed_loses_writes() {
    assert_found(Bug::FenceIsNotConfirmed, Weather::StaleProxies, false, &["lost write"]);
}

#[test]
fn a_forgotten_proxy_that_is_trusted_is_a_second_writer() {
    assert_found(Bug::ForgottenProxyIsTrusted, Weather::StaleProxies, false, &["two writers"]);
}

#[test]
fn without_compare_and_set_a_deposed_leader_does_harm() {
    assert_found(Bug::NoCompareAndSet, Weather::StaleProxies, false, &["two topologies"]);
}

#[test]
fn without_the_write_guard_a_proxy_writes_to_a_replaced_primary() {
    assert_found(Bug::NoWriteGuard, Weather::Island, false, &["had been replaced"]);
}
