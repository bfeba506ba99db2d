//! A primary that refuses writes still serves everything else, also on connections that are made only then.

use std::fs;

use slotway_harness::{Backend, Cluster, Error, args, on_both_backends};

use crate::support::*;

/// Each runs on a new connection, and must end as it does on the server itself. `;` parts commands.
const REQUESTS: &[&str] = &[
    "GET key",
    "SET key refused",
    "SELECT 3; GET key",
    "HELLO 3; MGET key other",
    "HELLO 3; CLIENT TRACKING ON; GET key",
    "WATCH key; GET key",
    "EVAL \"return redis.call('GET', KEYS[1])\" 1 key",
    "DBSIZE",
    "KEYS k*",
    "XREAD BLOCK 0 STREAMS log 0",
    "BLPOP jobs 0",
];

fn filled(backend: Backend, server_flags: &[&str]) -> Cluster {
    let cluster = patient(backend).groups(1).server_flags(server_flags).start();
    cluster.client().pipeline([
        "SET key zero",
        "XADD log 1-1 field value",
        "RPUSH jobs a a a a",
        "SELECT 3",
        "SET key three",
    ]);
    cluster
}

/// Tries a proxy that has lost its connections, and one that starts only now.
#[track_caller]
fn assert_serves_like_the_server(mut cluster: Cluster, refusal: &str) {
    let mut direct = cluster.servers[0].client();
    direct.eventually("SET other refused", Error(refusal));
    direct.call("CLIENT KILL TYPE normal");
    cluster.add_proxy(&[]);
    for proxy in &cluster.proxies {
        proxy.client().eventually("GET key", "zero");
        for request in REQUESTS {
            let [expected, actual] = [cluster.servers[0].client(), proxy.client()]
                .map(|mut it| it.pipeline(request.split("; ")).pop());
            assert_eq!(actual, expected, "{request}");
        }
        let (mut subscriber, channel) = (proxy.client(), proxy.address());
        subscriber.expect(["SUBSCRIBE", &channel], ("subscribe", &channel, 1));
        proxy.client().expect(["PUBLISH", &channel, "heard"], 1);
        subscriber.expect_next(("message", &channel, "heard"));
    }
}

fn one_whose_snapshots_fail_serves_reads(backend: Backend) {
    let cluster = filled(backend, &["--save", "3600 1"]);
    let server = &cluster.servers[0];
    fs::create_dir_all(server.folder().join("dump.rdb/in the way")).unwrap();
    server.client().call("BGSAVE");
    server.client().eventually("DEL other", Error("MISCONF"));
    assert_serves_like_the_server(cluster, "MISCONF");
}

fn one_that_is_out_of_memory_serves_reads(backend: Backend) {
    let cluster = filled(backend, &[]);
    cluster.servers[0].client().ok("CONFIG SET maxmemory 1");
    assert_serves_like_the_server(cluster, "OOM");
}
on_both_backends!(one_whose_snapshots_fail_serves_reads, one_that_is_out_of_memory_serves_reads);

/// A limit on the size of files stands in for a full disk. Redis would die of it.
#[test]
fn a_node_that_cannot_append_to_its_file_serves_reads() {
    let cluster = filled(Backend::Node, &["--appendonly", "yes"]);
    cluster.servers[0].limit("--fsize=1500000:");
    cluster.servers[0].client().eventually(args!["SET", "other", vec![b'x'; 100_000]], Error("MISCONF"));
    assert_serves_like_the_server(cluster, "MISCONF");
}
