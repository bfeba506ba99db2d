//! With no dashboard, the loss of a replica stops writes only if that replica may have taken over.

use slotway_harness::{Backend, Client, Cluster, Error, Ledger, on_both_backends, wait_until};

use crate::support::calls;

const IN_DOUBT: Error = Error("cannot tell whether the group's primary has been replaced");
/// Far more than a proxy needs to see that a replica is gone, and to make up its mind.
const PROBES_TO_NOTICE: u64 = 15;

fn without_dashboard(backend: Backend, hold_timeout: &str) -> Cluster {
    let flags = ["--hold-timeout", hold_timeout];
    let cluster = Cluster::builder(backend).groups(1).replicas(1).proxy_flags(&flags).start();
    cluster.client().ok("SET key before");
    cluster.servers[1].client().eventually("GET key", "before");
    cluster.dashboard.kill();
    wait_until("the proxy to notice", || {
        cluster.proxy().get("/metrics").metric("slotway_proxy_dashboard_up") == 0.0
    });
    await_probes(&cluster, 3);
    cluster
}

/// Waits until the proxy has asked the primary about its replicas `count` more times.
fn await_probes(cluster: &Cluster, count: u64) {
    let (before, mut own) = (calls(&cluster.servers[0], "info"), 0);
    wait_until("the proxy's probes", || {
        own += 1;
        calls(&cluster.servers[0], "info") >= before + own + count
    });
}

fn a_replica_that_dies_and_restarts_stops_no_write(backend: Backend) {
    let cluster = without_dashboard(backend, "2s");
    let ledger = Ledger::start(&cluster.proxies, &["one".into(), "other".into()]);
    cluster.servers[1].kill();
    await_probes(&cluster, PROBES_TO_NOTICE);
    ledger.await_progress();
    cluster.servers[1].restart();
    await_probes(&cluster, PROBES_TO_NOTICE);
    ledger.finish().assert_flawless();
}

#[track_caller]
fn assert_writes_stop(cluster: &Cluster, client: &mut Client) {
    client.eventually("SET key racing", IN_DOUBT);
    await_probes(cluster, 3);
    client.expect("SET stale 1", IN_DOUBT);
    cluster.servers[0].client().expect("EXISTS stale", 0);
}

fn a_replica_that_is_silent_or_promoted_stops_writes(backend: Backend) {
    let cluster = without_dashboard(backend, "100ms");
    let ([primary, replica], mut client) = ([&cluster.servers[0], &cluster.servers[1]], cluster.client());
    replica.freeze();
    primary.client().expect("CLIENT KILL TYPE replica", 1);
    assert_writes_stop(&cluster, &mut client);
    replica.thaw();
    wait_until("the replica to follow again", || {
        primary.client().text("INFO replication").contains("state=online")
    });
    client.eventually("SET key between", "OK");
    await_probes(&cluster, 3);

    replica.client().ok("REPLICAOF NO ONE");
    assert_writes_stop(&cluster, &mut client);
    // It may have died as the primary, with writes that no other server has.
    replica.kill();
    await_probes(&cluster, 3);
    assert_writes_stop(&cluster, &mut client);
    cluster.dashboard.restart();
    client.eventually("SET key after", "OK");
}

on_both_backends!(
    a_replica_that_dies_and_restarts_stops_no_write,
    a_replica_that_is_silent_or_promoted_stops_writes
);
