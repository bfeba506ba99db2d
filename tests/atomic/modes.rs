//! `spread`, and a cluster that still has a released proxy or dashboard.

use slotway_harness::{Backend, Build, Cluster, Error, wait_until};

use crate::support::*;

#[test]
fn a_proxy_in_spread_keeps_its_ways_and_respects_the_locks_of_others() {
    let mut cluster = five_groups(Backend::Redis).proxies(1).start();
    let mut spreading = cluster.add_proxy(&["--cross-slot", "spread"]).client();
    let (pair, mut writer) = (Pair::new(&cluster, "pair"), cluster.client());
    spreading.expect(["MSETNX", &pair.home, "1", &pair.other, "1"], Error("CROSSSLOT"));
    spreading.expect(["WATCH", &pair.home, &pair.other], Error("CROSSSLOT"));
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    spreading.send(pair.look());
    let waits = || cluster.proxies[1].get("/metrics").metric("slotway_proxy_locked_out_requests_total");
    wait_until("the read to wait", || waits() == 1.0);
    unpause(cluster.primary(OTHER));
    spreading.expect_next(["1", "1"]);
}

#[test]
fn an_upgrade_turns_atomicity_on_with_the_last_released_proxy() {
    let cluster = Cluster::builder(Backend::Redis).released().proxies(2).start();
    let [a, b] = cluster.split_keys();
    let behaves_as_released = || {
        let mut client = cluster.client();
        client.eventually(["MSETNX", &a, "1", &b, "1"], Error("CROSSSLOT"));
        client.ok(["MSET", &a, "1", &b, "1"]);
    };
    cluster.proxy().upgrade();
    behaves_as_released();
    cluster.dashboard.upgrade();
    let says_why = || cluster.admin("status").stdout.contains("not atomic on any proxy");
    wait_until("status to say why", says_why);
    behaves_as_released();

    cluster.proxies[1].upgrade();
    assert_eq!(cluster.proxies[1].build(), Build::Current);
    cluster.proxies.iter().for_each(|proxy| proxy.client().eventually(["MSETNX", &a, "2", &b, "2"], 0));
    assert!(!says_why());

    cluster.dashboard.downgrade();
    behaves_as_released();
    cluster.dashboard.upgrade();
    cluster.client().eventually(["MSETNX", &a, "2", &b, "2"], 0);
}
