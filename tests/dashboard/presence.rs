//! How proxies come, acknowledge and go.

use std::sync::mpsc;
use std::thread;

use serde_json::json;
use slotway_harness::{Backend, ClusterBuilder, Dashboard, Null, Server, wait_until};
use slotway_topology::access::{Role, user_name};
use slotway_topology::api;

use crate::support::*;

/// A cluster that gives up on a silent proxy as early as it can.
fn impatient() -> ClusterBuilder {
    bare(Backend::Redis, 1).dashboard_flags(&["--proxy-timeout", "2s", "--proxy-expiry", "2s"])
}

fn live_ids(dashboard: &Dashboard) -> Vec<String> {
    topology(dashboard).proxies.into_iter().map(|proxy| proxy.id).collect()
}

/// It does not try to log in, since that would count as a connection of the proxy's.
fn await_removal(server: &Server, id: &str) {
    server.client().eventually(["ACL", "GETUSER", &user_name(id, Role::Data)], Null);
}

#[test]
fn the_first_answer_follows_the_users_and_passes_over_absent_servers() {
    let cluster = bare(Backend::Redis, 2).replicas(1).start();
    let [primary, frozen, replica, dead] = &cluster.servers[..] else { unreachable!() };
    frozen.freeze();
    dead.kill();
    let first = register(&cluster.dashboard, "p");
    assert_eq!((first.groups.len(), first.proxies[0].address.as_str()), (2, "127.0.0.1:1"));
    for server in [primary, replica] {
        Role::ALL.into_iter().for_each(|role| drop(log_in(server, "p", role)));
    }
    frozen.thaw();
    await_admission(frozen, "p");
}

#[test]
fn a_poll_is_held_until_there_is_news() {
    let dashboard = Dashboard::start(&[]);
    let epoch = register(&dashboard, "p").epoch;
    let poll = |known| succeed(&dashboard, "POST", &api::sync_path("p"), sync_body(known, epoch));
    assert_eq!(poll(epoch), json!({"topology": null}));
    assert_eq!(dashboard.status()["proxies"][0]["applied_epoch"], epoch);
    register(&dashboard, "other");
    assert_eq!(poll(epoch)["topology"]["proxies"][0]["id"], "other");
}

#[test]
fn a_registration_is_tied_to_its_secret_and_a_reachable_address() {
    let dashboard = Dashboard::start(&[]);
    let mut body = sync_body(0, 0);
    body["cluster_address"] = json!("0.0.0.0:7");
    let answer = succeed(&dashboard, "POST", &api::sync_path("p"), body.clone());
    assert_eq!(answer["topology"]["proxies"][0]["cluster_address"], "127.0.0.1:7");
    body["secret"] = json!("another");
    refusal(&call(&dashboard, "POST", &api::sync_path("p"), body), 409, "conflict");
}

#[test]
fn a_proxy_that_leaves_loses_its_users() {
    let cluster = bare(Backend::Redis, 1).start();
    register(&cluster.dashboard, "p");
    succeed(&cluster.dashboard, "DELETE", &api::proxy_path("p"), json!(null));
    assert!(live_ids(&cluster.dashboard).is_empty());
    cluster.servers[0].client().eventually("ACL USERS", ["default"]);
}

#[test]
fn a_silent_proxy_keeps_its_users_for_as_long_as_it_is_connected() {
    let cluster = impatient().start();
    let (dashboard, server) = (&cluster.dashboard, &cluster.servers[0]);
    let cut_off = StandIn::start(dashboard, "cutoff");
    let mut serving = log_in(server, "cutoff", Role::Data);
    drop(cut_off);
    dashboard.restart();
    register(dashboard, "dead");
    // By the time the later one has expired, the earlier one has been looked at too.
    await_removal(server, "dead");
    assert!(live_ids(dashboard).is_empty());
    serving.ok("SET still serving");

    drop(serving);
    await_removal(server, "cutoff");
    let _returned = StandIn::start(dashboard, "cutoff");
    log_in(server, "cutoff", Role::Data);
}

#[test]
fn a_dashboard_that_is_cut_off_from_everything_forgets_no_proxy() {
    let mut cluster = impatient().relayed().start();
    let proxy = StandIn::start(&cluster.dashboard, "p");
    cluster.relays[0].refuse();
    drop(proxy);
    // Both limits are the same, so this is also the moment at which it would have been forgotten.
    wait_until("the proxy to be dropped", || live_ids(&cluster.dashboard).is_empty());
    let mut serving = log_in(&cluster.servers[0], "p", Role::Data);
    cluster.relays[0].restore();
    cluster.admin("check").success();
    serving.ok("SET still serving");
}

#[test]
fn time_in_which_the_dashboard_was_stopped_is_not_held_against_a_proxy() {
    let cluster = impatient().start();
    let epoch = register(&cluster.dashboard, "p").epoch;
    cluster.dashboard.freeze();
    // The outage itself, longer than both limits.
    thread::sleep(std::time::Duration::from_millis(2500));
    cluster.dashboard.thaw();
    let answer = succeed(&cluster.dashboard, "POST", &api::sync_path("p"), sync_body(epoch, epoch));
    assert_eq!(answer, json!({"topology": null}));
    log_in(&cluster.servers[0], "p", Role::Data);
}

#[test]
fn check_names_a_proxy_that_stays_behind() {
    let cluster = impatient().start();
    let _stuck = StandIn::with(&cluster.dashboard, "stuck", |_| false);
    let _healthy = StandIn::start(&cluster.dashboard, "healthy");
    let output = cluster.admin("check");
    output.expect(1, "proxy: the proxy at 127.0.0.1:1 is at epoch");
    output.expect(1, "found 1 fault");
}

#[test]
fn a_pause_returns_once_it_is_acknowledged() {
    let dashboard = Dashboard::start(&[]);
    let (seen, sightings) = mpsc::channel();
    let (permit, permits) = mpsc::channel::<()>();
    let proxy = StandIn::with(&dashboard, "p", move |_| {
        let _ = (seen.send(()), permits.recv());
        true
    });
    let pause = |duration_ms: u64, writes_only| {
        succeed(
            &dashboard,
            "PUT",
            api::PAUSE_ROUTE,
            json!({"duration_ms": duration_ms, "writes_only": writes_only}),
        );
        proxy.applied().pause.expect("it was acknowledged")
    };
    let first = thread::scope(|scope| {
        let pausing = scope.spawn(|| pause(600_000, false));
        sightings.recv().unwrap();
        assert!(topology(&dashboard).pause.is_some() && !pausing.is_finished());
        drop(permit);
        pausing.join().unwrap()
    });
    let second = pause(1, true);
    assert_ne!(second.id, first.id);
    assert_eq!((second.writes_only, second.until_unix_ms), (false, first.until_unix_ms));

    succeed(&dashboard, "DELETE", api::PAUSE_ROUTE, json!(null));
    assert_eq!(proxy.applied().pause, None);
    succeed(&dashboard, "PUT", api::PAUSE_ROUTE, json!({"duration_ms": 50, "writes_only": true}));
    wait_until("the pause to run out", || topology(&dashboard).pause.is_none());
}
