//! Servers that die, stall or move, in groups with no replica to take over.

use slotway_harness::{
    Any, Backend, Cluster, Dashboard, Error, Null, Proxy, Server, on_both_backends, wait_until,
};

use crate::metric;

fn a_dead_group_fails_only_its_own_requests_and_is_redialled(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([dead, alive], mut client) = (cluster.split_keys(), cluster.client());
    client.ok(["MSET", &dead, "1", &alive, "2"]);
    // Saved, so that the server comes back with its data.
    cluster.primary(0).client().ok("SAVE");
    cluster.primary(0).kill();
    client.expect(["GET", &dead], Error("CLUSTERDOWN group g1"));

    client.send_all([["GET", &alive], ["INCR", &dead], ["ECHO", "between"], ["INCR", &alive]]);
    client.expect_next("2");
    client.expect_next(Error("the command had no effect"));
    client.expect_next("between");
    client.expect_next(3);
    client.expect(["MGET", &alive, &dead], Error("CLUSTERDOWN group g1"));
    client.expect(["DEL", &alive, &dead], Error("the command had no effect"));
    client.expect(["GET", &alive], "3");
    client.expect(["DEL", &alive], 1);
    client.expect("DBSIZE", Error("CLUSTERDOWN group g1"));
    assert_eq!(client.info("slotway_groups_unreachable").unwrap(), "1");
    client.expect("TIME", Any);
    assert!(metric(&cluster, r#"backend_failures_total{group="g1",outcome="not_run"}"#) >= 4.0);

    cluster.primary(0).restart();
    client.eventually(["GET", &dead], "1");
}

fn a_silent_group_times_out_and_late_replies_reach_nobody(backend: Backend) {
    let cluster =
        Cluster::builder(backend).proxy_flags(&["--backend-timeout", "2s", "--hold-timeout", "2s"]).start();
    let ([slow, fast], mut client, mut other) = (cluster.split_keys(), cluster.client(), cluster.client());
    client.ok(["MSET", &slow, "10", &fast, "20"]);
    cluster.primary(0).freeze();
    client.send_all([["GET", &fast], ["INCR", &slow], ["GET", &slow], ["INCR", &fast]]);
    client.expect_next("20");
    other.eventually(["GET", &fast], "21");
    client.expect_next(Error("outcome unknown: group g1: no reply within 2s"));
    client.expect_next(Error("CLUSTERDOWN group g1: no reply within 2s"));
    client.expect_next(21);
    other.expect(["GET", &slow], Error("CLUSTERDOWN group g1"));

    cluster.primary(0).thaw();
    other.eventually(["GET", &slow], "11");
    client.expect(["MGET", &fast, &slow], ("21", "11"));
}
on_both_backends!(
    a_dead_group_fails_only_its_own_requests_and_is_redialled,
    a_silent_group_times_out_and_late_replies_reach_nobody
);

#[test]
fn after_a_broken_connection_reads_are_sent_again_and_writes_are_not() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).relayed().start();
    let (mut writer, mut reader, mut direct) =
        (cluster.client(), cluster.client(), cluster.servers[0].client());
    writer.ok("MSET counter 0 other value");
    cluster.relays[0].swallow_replies();
    reader.send("GET other");
    writer.send_all(["GET counter", "INCR counter"]);
    direct.eventually("GET counter", "1");
    cluster.relays[0].cut();
    cluster.relays[0].restore();

    reader.expect_next("value");
    // Sent again, this read would have seen the write that came after it.
    writer.expect_next(Error("CLUSTERDOWN"));
    writer.expect_next(Error("outcome unknown"));
    writer.expect("GET counter", "1");
}

#[test]
fn a_name_is_looked_up_again_on_every_dial() {
    let (server, dashboard) = (Server::start(Backend::Redis), Dashboard::start(&[]));
    dashboard.admin(format!("create --replicas 0 --yes localhost:{}", server.port())).success();
    let hosts = server.folder().join("hosts");
    std::fs::write(&hosts, "127.0.0.2 localhost\n").unwrap();
    let proxy = Proxy::launch(&dashboard.url(), &[], |mut command| {
        command.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", &hosts);
        command
    });
    proxy.wait_until_ready();
    let mut client = proxy.client();
    client.expect("GET k", Error("connection refused"));
    // The library notices a change by the file's time in whole seconds.
    wait_until("the new address to be dialled", || {
        std::fs::write(&hosts, "127.0.0.1 localhost\n").unwrap();
        client.call("GET k").is_null()
    });
    client.expect("GET k", Null);
}
