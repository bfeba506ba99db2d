//! A transaction that is stuck costs others only what they share with it.

use slotway_harness::{Backend, Cluster, Error, Null, assert_reply, wait_until};

use crate::support::*;

#[test]
fn a_hung_group_keeps_no_slot_of_another_locked() {
    let patient =
        two_proxies(Backend::Redis).proxy_flags(&["--backend-timeout", "10m", "--hold-timeout", "10m"]);
    let cluster = patient.dashboard_flags(&["--down-after", "5m"]).start();
    let ([a, b, c], mut stuck, mut counter) = (cluster.split_keys(), cluster.client(), cluster.client());
    cluster.primary(0).freeze();
    stuck.send(["MSET", &a, "late", &b, "late"]);
    counter.send("DBSIZE");
    for mut client in cluster.proxies.iter().map(|proxy| proxy.client()) {
        client.ok(["SET", &b, "plain"]);
        client.ok(["MSET", &b, "early", &c, "early"]);
        client.expect(["MGET", &b, &c], ["early", "early"]);
    }
    cluster.servers[0].thaw();
    stuck.expect_next("OK");
    stuck.expect(["MGET", &a, &b], ["late", "late"]);
    wait_until_no_records(&cluster);
}

#[test]
fn a_dead_group_refuses_the_whole_transaction() {
    let cluster = two_proxies(Backend::Redis).start();
    let ([a, b, c], mut client) = (cluster.split_keys(), cluster.client());
    cluster.primary(1).kill();
    client.expect(["MSET", &a, "1", &b, "1"], Error("CLUSTERDOWN group g2"));
    assert_reply(&transact(&mut client, &[format!("SET {c} 1"), format!("SET {b} 1")]), Error("EXECABORT"));
    client.expect(["MGET", &a, &c], [Null, Null]);
    client.ok(["MSET", &a, "2", &c, "2"]);
}

#[test]
fn without_a_dashboard_a_dead_proxy_stops_only_work_across_groups() {
    let cluster = two_proxies(Backend::Redis).proxy_flags(&["--hold-timeout", "1500ms"]).start();
    let ([a, b], mut client) = (cluster.split_keys(), cluster.client());
    client.ok(["MSET", &a, "1", &b, "1"]);
    cluster.dashboard.kill();
    cluster.proxies[1].kill();
    let refusal = format!("the proxy {} has to agree", cluster.proxies[1].address());
    client.expect(["MSET", &a, "2", &b, "2"], Error(&refusal));
    client.expect(["INCR", &a], 2);
    client.expect(["MGET", &a, &b], ["2", "1"]);
    cluster.dashboard.restart();
    client.eventually(["MSET", &a, "3", &b, "3"], "OK");
}

#[test]
fn records_can_be_neither_seen_nor_changed() {
    let cluster = five_groups(Backend::Redis).proxies(1).start();
    let (pair, mut writer, mut client) = (Pair::new(&cluster, "pair"), cluster.client(), cluster.client());
    for key in [RECORDS, "__slotway__:transit"] {
        for line in ["GET KEY", "HSET KEY a b", "DEL a KEY", "RENAME a KEY", "WATCH KEY", "EVAL return 1 KEY"]
        {
            client.expect(line.replace("KEY", key), Error("is Slotway's own"));
        }
    }
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    client.send_all(["DBSIZE", "KEYS *"]);
    let waits = || cluster.proxy().get("/metrics").metric("slotway_proxy_locked_out_requests_total");
    wait_until("DBSIZE to wait", || waits() == 1.0);
    unpause(cluster.primary(OTHER));
    client.expect_next(2);
    assert_eq!(client.read().as_array().map(<[_]>::len), Some(2));
}

#[test]
fn a_transaction_past_the_limit_is_refused_before_anything_runs() {
    let cluster = Cluster::start(Backend::Redis);
    let ([a, b], mut client) = (cluster.split_keys(), cluster.client());
    let mut lines = vec![format!("SET {a} 1")];
    lines.extend(std::iter::repeat_n(format!("RENAME {a} {b}"), 1000));
    lines.push(format!("SET {b} {}", "x".repeat(500_000)));
    assert_reply(&transact(&mut client, &lines), Error("a transaction across groups is limited to 384mb"));
    client.expect("DBSIZE", 0);
}
