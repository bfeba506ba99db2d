//! Reads from replicas, only when asked for and only from fit ones.

use std::time::{Duration, Instant};

use slotway_harness::{Backend, Client, Cluster, Server, on_both_backends, wait_until};

/// How many GETs a server has run.
fn gets(server: &Server) -> u64 {
    let report = server.client().text("INFO commandstats");
    report
        .split_once("cmdstat_get:calls=")
        .map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
}

/// Reads `k` until `server` is the one that answers. Every answer must be one of `allowed`.
fn read_until_served_by(client: &mut Client, server: &Server, allowed: &[&str]) {
    wait_until("the read to reach the server", || {
        let before = gets(server);
        assert!(allowed.contains(&client.text("GET k").as_str()));
        gets(server) > before
    });
}

fn one_group_with_a_key(backend: Backend) -> Cluster {
    let cluster = Cluster::builder(backend).groups(1).replicas(1).start();
    let mut client = cluster.client();
    client.ok("SET k old");
    client.expect("WAIT 1 0", 1);
    cluster
}

fn readonly_sends_one_clients_reads_to_a_replica(backend: Backend) {
    let cluster = one_group_with_a_key(backend);
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0)[0]);
    let (mut opted_in, mut other) = (cluster.client(), cluster.client());
    opted_in.ok("READONLY");
    read_until_served_by(&mut opted_in, replica, &["old"]);
    let before = gets(replica);
    other.expect("GET k", "old");
    // In one pipeline a read is ordered with the client's own writes on both sides.
    slotway_harness::assert_reply(&opted_in.pipeline(["SET k new", "GET k"])[1], "new");
    opted_in.ok("READWRITE");
    opted_in.expect("GET k", "new");
    assert_eq!(gets(replica), before);
    assert!(gets(primary) >= 3);
}

fn a_replica_that_lags_or_dies_serves_no_reads(backend: Backend) {
    let cluster = one_group_with_a_key(backend);
    let (primary, replica, mut client) = (cluster.primary(0), cluster.replicas(0)[0], cluster.client());
    cluster.admin("group set g1 --replica-reads on --max-replica-lag 1s").success();
    read_until_served_by(&mut client, replica, &["old"]);

    // It goes on answering, but applies nothing.
    replica.client().ok("CLIENT PAUSE 600000 WRITE");
    client.ok("SET k new");
    // Until then, one late probe can send a read to the primary, and the next may rightly go to the replica again.
    let written = Instant::now();
    wait_until("the allowed lag to be over", || written.elapsed() > Duration::from_secs(1));
    client.expect("GET k", "new");
    read_until_served_by(&mut client, primary, &["old", "new"]);
    client.expect("GET k", "new");
    replica.client().ok("CLIENT UNPAUSE");
    read_until_served_by(&mut client, replica, &["old", "new"]);

    // It comes back empty, and its copy is slow to arrive.
    primary.client().ok("CONFIG SET repl-diskless-sync-delay 2");
    replica.kill();
    client.expect("GET k", "new");
    let _ = std::fs::remove_file(replica.folder().join("dump.rdb"));
    replica.restart();
    read_until_served_by(&mut client, replica, &["new"]);
}
on_both_backends!(readonly_sends_one_clients_reads_to_a_replica, a_replica_that_lags_or_dies_serves_no_reads);
