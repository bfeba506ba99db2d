//! What clients see of a failover.

use slotway_harness::{Backend, Client, Cluster, Error, Null, assert_reply, on_both_backends, wait_until};

use crate::support::*;

fn requests_wait_and_only_writes_in_flight_fail(backend: Backend) {
    let cluster =
        Cluster::builder(backend).groups(2).replicas(1).relayed().dashboard_flags(IMPATIENT).start();
    let [lost, elsewhere] = cluster.split_keys();
    let (mut writer, mut reader, mut bystander) = (cluster.client(), cluster.client(), cluster.client());
    write(&cluster, &lost, &[&cluster.servers[2]]);
    cluster.admin("group set g1 --quorum 3").success();
    cluster.relays[0].swallow();
    writer.send(["APPEND", &lost, "!"]);
    reader.send(["GET", &lost]);
    await_metric(&cluster, "slotway_group_accusers", 2);
    bystander.expect(["INCR", &elsewhere], 1);

    cluster.admin("group set g1 --quorum 0").success();
    writer.expect_next(Error("ERR outcome unknown"));
    reader.expect_next("kept");
    writer.expect(["GET", &lost], "kept");
}

fn subscribers_and_blocked_clients_carry_on_after_a_power_cut(backend: Backend) {
    let cluster = one_group(backend, 1).relayed().dashboard_flags(IMPATIENT).start();
    let new = &cluster.servers[1];
    let (mut subscriber, mut consumer, mut client) = (cluster.client(), cluster.client(), cluster.client());
    client.ok("CONFIG SET notify-keyspace-events El");
    subscriber.expect("SUBSCRIBE news", ("subscribe", "news", 1));
    subscriber.expect("PSUBSCRIBE __keyevent@0__:rpush", ("psubscribe", "__keyevent@0__:rpush", 2));
    consumer.send("BLPOP jobs 0");
    wait_until("the pop to block", || client.info("blocked_clients").unwrap() == "1");

    cluster.relays[0].swallow();
    await_primary(&cluster, new);
    new.client().eventually("PUBSUB NUMSUB news", ("news", 1));
    new.client().eventually("PUBSUB NUMPAT", 1);
    client.expect("CONFIG GET notify-keyspace-events", ["notify-keyspace-events", "lE"]);
    client.expect("PUBLISH news hello", 1);
    subscriber.expect_next(("message", "news", "hello"));
    client.expect("RPUSH jobs one", 1);
    consumer.expect_next(["jobs", "one"]);
    subscriber.expect_next(["pmessage", "__keyevent@0__:rpush", "__keyevent@0__:rpush", "jobs"]);
}

fn blocked_clients_carry_on_after_a_crash(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let (mut consumer, mut reader) = (cluster.client(), cluster.client());
    consumer.send("BLPOP jobs 0");
    reader.send("XREAD BLOCK 0 STREAMS log $");
    wait_until("both to block", || cluster.client().info("blocked_clients").unwrap() == "2");
    cluster.servers[0].kill();
    let mut client = cluster.client();
    await_primary(&cluster, &cluster.servers[1]);
    client.expect("RPUSH jobs one", 1);
    client.expect("XADD log 1-1 field value", "1-1");
    consumer.expect_next(["jobs", "one"]);
    reader.expect_next([("log", [("1-1", ["field", "value"])])]);
}

fn wait_and_watch_do_not_vouch_for_what_came_before_a_failover(backend: Backend) {
    let cluster = one_group(backend, 2).start();
    let (mut writer, mut watcher) = (cluster.client(), cluster.client());
    writer.ok("SET key value");
    watcher.ok("WATCH guarded");
    cluster.servers[0].kill();
    await_event(&cluster, "+switch-master");
    cluster.client().eventually("SET other value", "OK");
    writer.expect("WAIT 1 60000", 0);
    writer.ok("SET key value");
    writer.expect("WAIT 1 60000", 1);
    watcher.pipeline(["MULTI", "SET guarded value", "EXEC"]);
    writer.expect("EXISTS guarded", 0);
}

fn a_replica_that_restarts_empty_serves_no_reads_until_it_has_synced(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[replica]);
    cluster.admin("group set g1 --replica-reads on").success();
    let mut client = cluster.client();
    let read_until_the_replica_serves = |client: &mut Client| {
        let hits = || replica.client().info("keyspace_hits").unwrap();
        let before = hits();
        wait_until("the replica to serve a read", || {
            client.pipeline(["GET key"; 20]).iter().for_each(|reply| assert_reply(reply, "kept"));
            hits() != before
        });
    };
    read_until_the_replica_serves(&mut client);
    primary.client().ok("CONFIG SET repl-diskless-sync yes");
    primary.client().ok("CONFIG SET repl-diskless-sync-delay 2");
    // The proxy wakes with a read to send, and still takes the replica for fresh.
    cluster.admin("group set g1 --max-replica-lag 1m").success();
    read_until_the_replica_serves(&mut client);
    cluster.proxy().freeze();
    replica.kill();
    let _ = std::fs::remove_file(replica.folder().join("dump.rdb"));
    replica.restart();
    wait_until("the proxy's users", || replica.client().call("ACL USERS").as_array().unwrap().len() > 2);
    client.send("GET key");
    cluster.proxy().thaw();
    client.expect_next("kept");
    read_until_the_replica_serves(&mut client);
}

on_both_backends!(
    requests_wait_and_only_writes_in_flight_fail,
    subscribers_and_blocked_clients_carry_on_after_a_power_cut,
    blocked_clients_carry_on_after_a_crash,
    wait_and_watch_do_not_vouch_for_what_came_before_a_failover,
    a_replica_that_restarts_empty_serves_no_reads_until_it_has_synced,
);

#[test]
fn commands_time_out_on_a_silent_server_that_nothing_can_replace() {
    let limits = ["--backend-timeout", "1s", "--hold-timeout", "1s"];
    let mut cluster =
        one_group(Backend::Redis, 0).relayed().proxy_flags(&limits).dashboard_flags(IMPATIENT).start();
    let mut client = cluster.client();
    client.eventually("SET key kept", "OK");
    cluster.relays[0].swallow();
    client.expect("GET key", Error("CLUSTERDOWN"));
    await_obstacle(&cluster, "the group has none");
    cluster.relays[0].restore();
    client.eventually("GET key", "kept");
    await_health(&cluster);
}

#[test]
fn full_coverage_refuses_every_key_while_a_group_is_down() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(2).dashboard_flags(&["--require-full-coverage"]).start();
    let (mut client, key) = (cluster.client(), cluster.key_in(1, "key"));
    cluster.servers[0].kill();
    client.eventually(["GET", &key], Error("CLUSTERDOWN"));
    cluster.servers[0].restart();
    client.eventually(["GET", &key], Null);
}
