//! Targets that are full, forgetful or cut off, and proxies that are frozen.

use slotway_harness::{Backend, Cluster, Ledger, Server, args, on_both_backends, wait_until};
use slotway_topology::api::JobState;
use slotway_workload::snapshot;

use crate::dashboard::topology;
use crate::support::*;

/// Three megabytes on the first group, and nothing on the second.
fn heavy(cluster: &Cluster) {
    set_all(&mut cluster.client(), &cluster.keys_in(0, "key", 300), &"x".repeat(10_000));
}

fn leave_room(server: &Server, bytes: i64) {
    let mut client = server.client();
    let used: i64 = client.info("used_memory").unwrap().parse().unwrap();
    client.ok(args!["CONFIG", "SET", "maxmemory", used + bytes]);
}

fn a_target_that_fills_up_stops_the_job_with_the_reason(backend: Backend) {
    let cluster = pair(backend).start();
    heavy(&cluster);
    let before = snapshot(&mut cluster.client());
    leave_room(cluster.primary(1), 1_000_000);
    cluster.admin(MOVE_ALL).expect(1, "lacks memory");
    cluster.admin("jobs").expect(0, "There are no jobs");

    for (id, ending) in [(1, "cancel"), (2, "resume")] {
        cluster.primary(1).client().ok("CONFIG SET maxmemory 0");
        start_slowly(&cluster, MOVE_ALL);
        leave_room(cluster.primary(1), 500_000);
        cluster.admin(format!("jobs limit {id} --key-rate-limit 0")).success();
        cluster.admin(format!("jobs watch {id}")).expect(1, "lacks memory");
        cluster.admin("check").expect(1, &format!("job {id} has stopped"));
        cluster.primary(1).client().eventually("KEYS key:*", [""; 0]);
        if ending == "resume" {
            cluster.primary(1).client().ok("CONFIG SET maxmemory 0");
        }
        cluster.admin(format!("jobs {ending} {id}")).success();
        assert_holds(&cluster, &before);
    }
    cluster.admin("jobs watch 2").success();
    assert_holds(&cluster, &before);
    assert_tidy(&cluster);
}
on_both_backends!(a_target_that_fills_up_stops_the_job_with_the_reason);

#[test]
fn a_target_that_evicts_stops_the_job() {
    let cluster = pair(Backend::Redis).start();
    heavy(&cluster);
    let id = start_slowly(&cluster, MOVE_ALL);
    let mut target = cluster.primary(1).client();
    target.ok(["SET", &cluster.key_in(1, "cached"), "1", "EX", "1000"]);
    // In one write, so that the job never finds the server full.
    target.pipeline([
        "CONFIG SET maxmemory-policy volatile-lru",
        "CONFIG SET maxmemory 1",
        "PING",
        "CONFIG SET maxmemory 0",
    ]);
    assert_eq!(target.info("evicted_keys").as_deref(), Some("1"));
    cluster.admin(format!("jobs limit {id} --key-rate-limit 0"));
    cluster.admin(format!("jobs watch {id}")).expect(1, "evicts keys");
}

fn a_source_that_is_full_can_be_relieved(backend: Backend) {
    let cluster = pair(backend).start();
    heavy(&cluster);
    cluster.primary(0).client().ok("CONFIG SET maxmemory 1");
    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.client().expect("DBSIZE", 300);
    let_finish(&cluster, id);
    assert_eq!([0, 1].map(|group| key_count(cluster.primary(group))), [0, 300]);
}
on_both_backends!(a_source_that_is_full_can_be_relieved);

#[test]
fn copies_that_the_target_loses_are_made_again() {
    let cluster = pair(Backend::Redis).start();
    heavy(&cluster);
    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.primary(1).client().ok("FLUSHALL");
    let_finish(&cluster, id);
    cluster.client().expect("DBSIZE", 300);
}

/// Redis Cluster's retries then fail with BUSYKEY.
#[test]
fn a_key_that_was_stored_but_not_confirmed_ends_as_one_copy_of_its_newest_value() {
    let mut cluster = pair(Backend::Redis).relayed().dashboard_flags(&["--down-after", "1m"]).start();
    let keys = cluster.keys_in(0, "key", 100);
    set_all(&mut cluster.client(), &keys, "old");
    let id = start_slowly(&cluster, MOVE_ALL);
    let copied = || strings(&cluster.servers[1].client().call("KEYS key:*")).len();
    wait_until("a copy", || copied() > 0);
    cluster.relays[1].swallow_replies();
    wait_until("a reply to be lost", || cluster.relays[1].swallowed_bytes() > 0);
    set_all(&mut cluster.client(), &keys, "new");
    cluster.relays[1].restore();
    let_finish(&cluster, id);
    assert!(cluster.dashboard.get("/metrics").metric("slotway_migration_retries_total") > 0.0);
    keys.iter().for_each(|key| cluster.client().expect(["GET", key], "new"));
    assert_eq!([0, 1].map(|group| key_count(&cluster.servers[group])), [0, 100]);
}

#[test]
fn a_job_whose_target_is_gone_says_so_and_can_be_cancelled_by_force() {
    let cluster = pair(Backend::Redis).start();
    heavy(&cluster);
    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.servers[1].kill();
    await_job(&cluster, "a reason", |job| job.note.as_ref().is_some_and(|note| note.contains("g2")));
    cluster.admin(format!("jobs cancel {id} --force")).expect(0, "keys may be left");
    assert_eq!((latest_job(&cluster).state, key_count(&cluster.servers[0])), (JobState::Cancelled, 300));
}

#[test]
fn a_frozen_proxy_neither_blocks_a_move_nor_writes_to_the_old_owner() {
    let cluster = pair(Backend::Redis).proxies(2).start();
    let ledger = Ledger::start(&cluster.proxies, &cluster.keys_in(0, "counter", 4));
    cluster.proxies[1].freeze();
    cluster.admin(MOVE_ALL).success();
    assert!(topology(&cluster.dashboard).groups[0].slots.is_empty());
    cluster.dashboard.freeze();
    cluster.proxies[1].thaw();
    cluster.proxies[1].client().expect("PING", "PONG");
    cluster.dashboard.thaw();
    let audit = ledger.finish();
    assert!(audit.lost == 0 && audit.repeated == 0, "{audit:?}");
    assert_eq!(key_count(&cluster.servers[0]), 0);
}

fn a_full_cache_is_drained_only_if_eviction_is_accepted(backend: Backend) {
    let cluster = pair(backend).start();
    let mut client = cluster.client();
    fill(&mut client, 40_000);
    let large = cluster.key_in(0, "large");
    repeat(&mut client, &large, 2000, "redis.call('HSET', k, n, n .. string.rep('x', 600))");
    let used: u64 = cluster.primary(1).client().info("used_memory").unwrap().parse().unwrap();
    let (mut target, drain) = (cluster.primary(1).client(), "group drain g1 --yes");
    target.ok(args!["CONFIG", "SET", "maxmemory", used + 2_500_000]);
    cluster.admin(format!("{drain} --accept-eviction")).expect(1, "lacks memory");
    target.ok("CONFIG SET maxmemory-policy allkeys-lru");
    cluster.admin(drain).expect(1, "take --accept-eviction");
    assert_eq!(target.info("evicted_keys").unwrap(), "0");

    cluster.admin(format!("{drain} --accept-eviction")).expect(0, "may evict");
    assert_eq!(key_count(cluster.primary(0)), 0);
    assert!((10_000..40_000).contains(&client.integer("DBSIZE")));
    assert!([0, 2000].contains(&client.integer(["HLEN", &large])));
    assert_tidy(&cluster);
}
on_both_backends!(a_full_cache_is_drained_only_if_eviction_is_accepted);
