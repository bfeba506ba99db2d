//! Everything that a slot holds follows it, between any two kinds of server.

use slotway_harness::{Any, Backend, Cluster, Server, args, on_backends, on_both_backends};
use slotway_topology::transit::{JOURNAL_KEY, Kind, Transit};
use slotway_workload::{Generator, Options, snapshot};

use crate::dashboard::StandIn;
use crate::support::*;

/// One group of each kind. The first owns every slot.
pub fn mixed(source: Backend, target: Backend) -> (Cluster, Server) {
    let (cluster, other) = (Cluster::builder(source).groups(1).start(), Server::start(target));
    cluster.admin(format!("group add g2 {}", other.address())).success();
    (cluster, other)
}

fn every_type_goes_there_and_back(target: Backend) {
    let (cluster, other) = mixed(Backend::Redis, target);
    let mut client = cluster.client();
    for database in [0, 7, 15] {
        client.ok(args!["SELECT", database]);
        for line in [
            "SET '' 'an empty name' PXAT 4102444800123",
            "RPUSH list a b",
            "SADD set 1 2",
            "ZADD zset 0.1 a inf b",
            "HSET hash f v",
            "PFADD sketch a b",
            "XADD stream 1-1 f v",
            "XADD stream 2-1 f v",
            "XGROUP CREATE stream group 0",
            "XREADGROUP GROUP group reader COUNT 1 STREAMS stream >",
        ] {
            assert_eq!(client.call(line).as_error(), None, "{line}");
        }
    }
    let options = Options { is_cluster: true, ..Options::default() };
    let (before, mut generator) = (snapshot(&mut client), Generator::writes(5, options));
    cluster.admin("move --slots 0-16383 --to g2 --yes").success();
    assert_holds(&cluster, &before);
    assert_eq!(key_count(&cluster.servers[0]), 0);

    generator.play(&mut cluster.client(), 150);
    let before = snapshot(&mut client);
    cluster.admin("move --slots 0-16383 --to g1 --yes").success();
    assert_holds(&cluster, &before);
    assert_eq!(key_count(&other), 0);
}
on_backends!(every_type_goes_there_and_back: redis = Redis, node = Node);

#[test]
fn changes_to_keys_that_were_copied_already_are_caught_up() {
    let (cluster, other) = mixed(Backend::Redis, Backend::Redis);
    let (mut client, oracle) = (cluster.client(), Server::start(Backend::Redis));
    let setup = [
        "MSET gone 1 changed 1 renamed 1 moved 1 timed 1",
        "XADD s 1-1 f v",
        "XGROUP CREATE s g 0",
        "SELECT 9",
    ];
    let changes = [
        "DEL gone",
        "INCR changed",
        "RENAME renamed new",
        "MOVE moved 3",
        "COPY changed copy DB 4",
        "PEXPIREAT timed 4102444800000",
        "XREADGROUP GROUP g c STREAMS s >",
        "XSETID s 9-9",
        "EVAL \"redis.call('SET', KEYS[1], 'x')\" 1 scripted",
    ];
    for client in [&mut client, &mut oracle.client()] {
        client.pipeline(setup);
        fill(client, 200);
    }
    cluster.admin("move --slots 0-16383 --to g2 --yes --detach --key-rate-limit 20").success();
    other.client().eventually("EXISTS gone changed renamed moved timed s", 6);
    cluster.admin("jobs limit 1 --key-rate-limit 1").success();
    cluster.client().pipeline(changes);
    oracle.client().pipeline(changes);
    let_finish(&cluster, 1);
    assert_holds(&cluster, &snapshot(&mut oracle.client()));
}

fn swaps_while_a_job_ends_leave_no_key_behind(backend: Backend) {
    let cluster = pair(backend).start();
    let (mut client, mut home) = (cluster.client(), 0);
    fill(&mut client, 40);
    for (command, step) in [(MOVE_ALL, "clean"), (MOVE_BACK, "done")] {
        cluster.admin(format!("{command} --detach")).success();
        await_job(&cluster, "the job's end", |job| [step, "done"].contains(&job.parts[0].step.as_str()));
        // Only so many, since the clean-up has to get through all databases between two swaps.
        for _ in 0..200 {
            let next = (home + 7) % 16;
            client.pipeline([args!["SWAPDB", home, next], args!["SELECT", next]]);
            client.expect("DBSIZE", 40);
            home = next;
        }
        await_job(&cluster, "the job to be over", |job| job.state.is_over());
        assert_tidy(&cluster);
    }
}
on_both_backends!(swaps_while_a_job_ends_leave_no_key_behind);

/// As a snapshot that was taken during the first job does.
fn what_a_past_job_left_is_removed_beside_a_running_one(backend: Backend) {
    let cluster = pair(backend).start();
    fill(&mut cluster.client(), 100);
    cluster.admin(MOVE_ALL).success();
    let id = start_slowly(&cluster, MOVE_BACK);
    let mut server = cluster.primary(0).client();
    server.pipeline([
        "SELECT 5",
        "MSET __slotway__:staging:1:0 x __slotway__:copied:1:0 x __slotway__:imported:1 x",
        "HSET __slotway__:ledger 1:1:writer:0 token 1:1:keys 3",
    ]);
    server.eventually("KEYS *", ["__slotway__:ledger"]);
    server.expect("HKEYS __slotway__:ledger", ["1:2:writer:0"]);
    let_finish(&cluster, id);
    server.expect("HSET __slotway__:ledger 1:2:keys 3", 1);
    server.eventually("DBSIZE", 0);
    assert_tidy(&cluster);
}
on_both_backends!(what_a_past_job_left_is_removed_beside_a_running_one);

#[test]
fn data_in_transit_goes_back_before_its_key_leaves() {
    let cluster = pair(Backend::Redis).dashboard_flags(&["--transit-timeout", "1h"]).start();
    let (_live, key) = (StandIn::start(&cluster.dashboard, "p"), cluster.key_in(0, "queue"));
    let transit =
        Transit { kind: Kind::ListLeft, proxy_id: "p".into(), serial: 1, source_key: key.clone().into() };
    let staged = transit.staging_key();
    cluster.primary(0).client().pipeline([
        args!["RPUSH", key, "b"],
        args!["RPUSH", staged, "a"],
        args!["SADD", JOURNAL_KEY, staged],
    ]);
    cluster.admin(MOVE_ALL).success();
    cluster.client().expect(args!["LRANGE", key, 0, -1], ["a", "b"]);
    assert_tidy(&cluster);
}

#[test]
fn a_move_finishes_in_several_cut_overs_when_writes_outrun_the_copy() {
    let cluster = pair(Backend::Redis).start();
    let (keys, mut client, mut round) = (cluster.keys_in(0, "hot", 40), cluster.client(), 0);
    set_all(&mut client, &keys, &"x".repeat(60_000));
    let write = || {
        round += 1;
        client.pipeline(keys.iter().map(|key| ["APPEND", key, "x"]));
        std::thread::sleep(std::time::Duration::from_millis(10));
    };
    // Each round of catching up takes half a second, which is time enough to write every key again.
    while_repeating(write, || cluster.admin(format!("{MOVE_ALL} --key-rate-limit 80")).success());
    assert!(cluster.dashboard.get("/metrics").metric("slotway_migration_cut_overs_total") > 1.0);
    keys.iter().for_each(|key| client.expect(["STRLEN", key], 60_000 + round));
    assert_tidy(&cluster);
}

/// Codis read its whole keyspace for each slot, and moved some 500 keys a second.
#[test]
fn a_move_scans_each_server_a_fixed_number_of_times_however_many_slots_it_has() {
    let cluster = pair(Backend::Redis).start();
    fill(&mut cluster.client(), 10_000);
    cluster.admin(MOVE_ALL).success();
    for (server, command) in cluster.servers.iter().flat_map(|server| [(server, "scan"), (server, "eval")]) {
        let statistics = server.client().text("INFO commandstats");
        let (_, rest) = statistics.split_once(&format!("cmdstat_{command}:calls=")).unwrap();
        assert!(rest.split(',').next().unwrap().parse::<u64>().unwrap() < 100, "{statistics}");
    }
}

#[test]
fn pending_entries_that_are_read_again_during_a_move_keep_their_delivery_counts() {
    let cluster = pair(Backend::Redis).start();
    let (keys, mut client) = (cluster.keys_in(0, "stream", 100), cluster.client());
    let read = |key: &String, from: &str| format!("XREADGROUP GROUP readers ann STREAMS {key} {from}");
    for key in &keys {
        client.pipeline([
            format!("XADD {key} 1-1 f v"),
            format!("XGROUP CREATE {key} readers 0"),
            read(key, ">"),
        ]);
    }
    let id = start_slowly(&cluster, MOVE_ALL);
    client.pipeline(keys.iter().map(|key| read(key, "0")));
    let_finish(&cluster, id);
    for key in &keys {
        client.expect(format!("XPENDING {key} readers - + 1"), [("1-1", "ann", Any, 2)]);
    }
}
