//! A server at its maxmemory refuses a transaction before the commit, or not at all.

use slotway_harness::{Backend, Cluster, Error, Null, Server, assert_reply, on_both_backends};

use crate::support::*;

on_both_backends!(
    a_full_group_refuses_only_what_needs_memory,
    a_committed_part_runs_on_a_server_that_has_filled_up
);

fn fill(server: &Server) {
    server.client().ok("CONFIG SET maxmemory 1");
}

fn a_full_group_refuses_only_what_needs_memory(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([a, b, c], mut client) = (cluster.split_keys(), cluster.client());
    let many = Vec::from_iter((0..24_000).map(|number| format!("many:{number}")));
    client.ok(format!("MSET {a} 1 {b} 2 {} x", many.join(" x ")));
    client.expect(["RPUSH", &c, "job"], 1);
    for full in 0..2 {
        fill(cluster.primary(full));
        client.expect(["MSET", &a, "new", &b, "new"], Error("OOM"));
        assert_reply(&transact(&mut client, &[format!("INCR {a}"), format!("INCR {b}")]), Error("OOM"));
        client.expect(["LMOVE", &c, &format!("{{{a}}}list"), "LEFT", "LEFT"], Error("OOM"));
        client.expect(["MGET", &a, &b], ["1", "2"]);
        client.expect(["LLEN", &c], 1);
    }
    client.ok(["RENAME", &a, &b]);
    client.expect(["MGET", &a, &b], (Null, "1"));
    client.expect(format!("DEL {b} {}", many.join(" ")), 24_001);
    client.ok("FLUSHALL");
    client.expect("DBSIZE", 0);
    wait_until_no_records(&cluster);
}

fn a_committed_part_runs_on_a_server_that_has_filled_up(backend: Backend) {
    let cluster = five_groups(backend).proxies(1).start();
    let (pair, mut writer) = (Pair::new(&cluster, "pair"), cluster.client());
    let hash = format!("{{{}}}hash", pair.other);
    let lines = [
        format!("SET {} {}", pair.home, "x".repeat(500)),
        format!("HSET {hash} f v"),
        format!("HGET {hash} g"),
    ];
    begin_until(&cluster, &mut writer, &[&lines[..], &[format!("INCR {hash}")]].concat(), Stage::Prepared);
    fill(cluster.primary(OTHER));
    unpause(cluster.primary(HOME));
    writer.expect_next(("OK", 1, Null, Error("WRONGTYPE")));
    writer.expect(["HGET", &hash, "f"], "v");
    wait_until_no_records(&cluster);
}
