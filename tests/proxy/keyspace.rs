//! Many groups as one keyspace.

use std::collections::BTreeSet;

use slotway_harness::{Backend, Cluster, Contains, Error, Null, Unordered, on_both_backends};

use crate::strings;

fn a_scan_can_move_between_proxies(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let mut clients = [cluster.client(), cluster.proxies[1].client().resp3()];
    let keys: BTreeSet<String> = (0..2000).map(|number| format!("key:{number}")).collect();
    clients[0].pipeline(
        keys.iter().map(|key| ["SET", key, "v"]).chain([["SET", "unmatched", "v"], ["SADD", "key:set", "m"]]),
    );

    let (mut cursor, mut found, mut calls) = ("0".to_owned(), BTreeSet::new(), 0);
    while calls == 0 || cursor != "0" {
        let reply = clients[calls % 2].call(format!("SCAN {cursor} MATCH key:* COUNT 50 TYPE string"));
        let [next, page] = reply.as_array().unwrap() else { panic!("{reply:?}") };
        found.extend(strings(page));
        (cursor, calls) = (next.as_str().unwrap().to_owned(), calls + 1);
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
    }
    assert!(calls > 20);
    assert_eq!(found, keys);
}

fn keys_outside_their_owner_are_not_shown(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second, stray], mut client) = (cluster.split_keys(), cluster.client());
    client.expect("RANDOMKEY", Null);
    client.ok(["MSET", &first, "1", &second, "2"]);
    cluster.primary(0).client().ok(["MSET", &stray, "3", "__slotway__:own", "4"]);
    client.expect("KEYS *", Unordered([&first, &second]));
    client.expect("SCAN 0", ("0", Unordered([&first, &second])));
    let drawn: BTreeSet<_> = (0..200).map(|_| client.text("RANDOMKEY")).collect();
    assert_eq!(drawn, [first, second].into());
}

fn databases_are_separate_on_every_group(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second], mut client) = (cluster.split_keys(), cluster.client());
    let replies = client.pipeline([
        &format!("MSET {first} 0 {second} 0"),
        "SELECT 15",
        &format!("MSET {first} 15"),
        "DBSIZE",
    ]);
    slotway_harness::assert_reply(&replies[3], 1);
    client.ok("SWAPDB 0 15");
    client.expect(["MGET", &first, &second], ("0", "0"));
    client.expect(["MOVE", &second, "0"], 1);
    client.ok("FLUSHDB");
    client.ok("SELECT 0");
    client.expect(["MGET", &first, &second], ("15", "0"));
    client.ok("FLUSHALL");
    client.expect("DBSIZE", 0);
}

fn a_colocated_database_is_exact_and_keys_move_into_it(backend: Backend) {
    let cluster = Cluster::start(backend);
    cluster.admin("colocate add --db 2 --yes").success();
    let (keys, mut client) = (cluster.split_keys::<3>(), cluster.client());
    for key in &keys {
        client.ok(["SET", key, "v", "EX", "1000"]);
        client.expect(["COPY", key, &format!("{key}-copy"), "DB", "2"], 1);
        client.expect(["MOVE", key, "2"], 1);
        client.expect(["MOVE", key, "2"], 0);
    }
    client.expect("DBSIZE", 0);
    client.expect("SWAPDB 0 2", Error("CROSSSLOT databases 0 and 2"));
    client.ok("SELECT 2");
    assert!(keys.iter().all(|key| client.integer(["TTL", key]) > 900));
    client.expect(["EVAL", "return #redis.call('keys', '*')", "0"], 6);
    client.expect(["MSETNX", "a", "1", "b", "2"], 1);
    cluster.admin("check").success();
}

fn a_flush_does_not_start_unless_every_group_answers(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([_, kept], mut client) = (cluster.split_keys(), cluster.client());
    client.ok(["SET", &kept, "v"]);
    cluster.primary(0).kill();
    client.expect("FLUSHALL", Error("the command had no effect"));
    client.expect(["GET", &kept], "v");
}

fn monitor_shows_every_group_and_proxy(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let (mut monitor, mut client) = (cluster.client(), cluster.proxies[1].client());
    monitor.ok("MONITOR");
    for key in cluster.split_keys::<3>() {
        client.ok(["SET", &key, "v"]);
        monitor.expect_next(Contains(&format!(r#""SET" "{key}" "v""#)));
    }
    monitor.expect("GET k", Error("can't interact with the keyspace"));
    monitor.expect("RESET", "RESET");
    monitor.expect("GET k", Null);
}
on_both_backends!(
    a_scan_can_move_between_proxies,
    keys_outside_their_owner_are_not_shown,
    databases_are_separate_on_every_group,
    a_colocated_database_is_exact_and_keys_move_into_it,
    a_flush_does_not_start_unless_every_group_answers,
    monitor_shows_every_group_and_proxy,
);
