//! What counts as a failure, and what does not.

use slotway_harness::{Backend, Error, Proxy, http, on_both_backends, wait_until};
use slotway_topology::api;

use crate::support::*;

fn a_frozen_primary_is_replaced_and_returns_as_a_replica(backend: Backend) {
    let cluster = one_group(backend, 1).dashboard_flags(IMPATIENT).start();
    let [old, new] = &cluster.servers[..] else { unreachable!() };
    let ledger = ledger(&cluster);
    old.freeze();
    await_primary(&cluster, new);
    write(&cluster, "later", &[]);
    old.thaw();
    await_health(&cluster);
    old.client().eventually("GET later", "kept");
    assert_only_writes_in_flight_failed(&ledger.finish());
}

fn a_script_that_outlasts_down_after_causes_no_failover(backend: Backend) {
    let cluster = one_group(backend, 1).dashboard_flags(&["--down-after", "2s"]).start();
    let script = "local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end \
                  local start = now() while now() - start < 3 do end return 'done'";
    cluster.client().expect(["EVAL", script, "1", "key"], "done");
    cluster.servers[0].client().expect("CONFIG GET lua-time-limit", ["lua-time-limit", "1500"]);
    await_health(&cluster);
    assert_eq!(events(&cluster, &["+odown"]), [""; 0]);
}

on_both_backends!(
    a_frozen_primary_is_replaced_and_returns_as_a_replica,
    a_script_that_outlasts_down_after_causes_no_failover,
);

#[test]
fn a_primary_that_is_loading_is_alive() {
    let flags = ["--enable-debug-command", "yes", "--loading-process-events-interval-bytes", "1024"];
    let cluster = one_group(Backend::Redis.at_least_7(), 1)
        .server_flags(&flags)
        .dashboard_flags(&["--down-after", "2s"])
        .start();
    let mut direct = cluster.servers[0].client();
    direct.ok("CONFIG SET rdbcompression no");
    direct.pipeline((0..60).map(|number| format!("SET key{number} {}", "x".repeat(2000))));
    direct.ok("CONFIG SET key-load-delay 50000");
    direct.send("DEBUG RELOAD");
    cluster.servers[0].client().eventually("DBSIZE", Error("LOADING"));
    direct.expect_next("OK");
    await_health(&cluster);
    assert_eq!(events(&cluster, &["+odown"]), [""; 0]);
}

#[test]
fn a_bad_link_causes_a_failover_only_if_the_quorum_allows_it() {
    let mut cluster = one_group(Backend::Redis, 1).relayed().dashboard_flags(IMPATIENT).start();
    for is_cut_off in [is_dashboard, is_proxy] {
        cluster.relays[0].swallow_from(is_cut_off);
        await_metric(&cluster, "slotway_group_accusers", 1);
        cluster.admin("status").expect(0, "1 of 2 observers cannot reach the primary of g1; the quorum is 2");
        cluster.relays[0].restore();
        await_metric(&cluster, "slotway_group_accusers", 0);
    }
    await_event(&cluster, "+sdown");
    assert_eq!(events(&cluster, &["+odown"]), [""; 0]);

    cluster.admin("group set g1 --quorum 3").success();
    cluster.admin("check").expect(1, "has a quorum of 3, but only 2");
    await_metric(&cluster, "slotway_group_replicas_in_sync", 1);
    cluster.admin("group set g1 --quorum 1").success();
    cluster.relays[0].swallow_from(is_proxy);
    await_primary(&cluster, &cluster.servers[1]);
}

#[test]
fn a_dashboard_that_was_paused_blames_nobody() {
    let cluster =
        one_group(Backend::Redis, 1).dashboard_flags(&["--down-after", "2s", "--quorum", "1"]).start();
    let ledger = ledger(&cluster);
    cluster.dashboard.freeze();
    let is_missed = || cluster.proxy().get("/metrics").metric("slotway_proxy_dashboard_up") == 0.0;
    wait_until("the proxy to give up on the dashboard", is_missed);
    cluster.dashboard.thaw();
    await_event(&cluster, "-tilt");
    ledger.finish().assert_flawless();
    assert_eq!(events(&cluster, &["+odown"]), [""; 0]);
}

/// Every run has an id and a port of its own, and none lasts for `down_after`.
#[test]
fn a_proxy_in_a_crash_loop_does_not_keep_a_hung_primary_in_place() {
    let flags = ["--down-after", "2s", "--proxy-timeout", "600s"];
    let cluster = one_group(Backend::Redis, 1).dashboard_flags(&flags).start();
    let crash = || {
        let proxy = Proxy::start(&cluster.dashboard.address(), &[]);
        proxy.wait_until_ready();
        proxy.kill();
    };
    (0..3).for_each(|_| crash());
    cluster.servers[0].freeze();
    wait_until("the promotion", || {
        crash();
        cluster.primary(0).port() == cluster.servers[1].port()
    });
    write(&cluster, "later", &[]);
}

#[test]
fn the_runs_of_one_crashing_observer_are_no_quorum() {
    let cluster = one_group(Backend::Redis, 1).proxies(2).start();
    let primary = cluster.servers[0].address();
    for run in 0..5 {
        let report = serde_json::json!({"observer": {"dashboard": format!("d:1 {run}")}, "suspects": {&primary: true}});
        let headers = ["Content-Type: application/json"];
        let answer = http::request(
            &cluster.dashboard.address(),
            "POST",
            api::REPORTS_ROUTE,
            &headers,
            &report.to_string(),
        );
        assert_eq!(answer.unwrap().status, 200);
        assert_eq!(cluster.status()["health"][0]["accusers"], 1);
    }
    assert_eq!(events(&cluster, &["+odown"]), [""; 0]);
}
