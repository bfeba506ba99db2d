//! The API's error shape, its health checks and its metrics.

use serde_json::json;
use slotway_harness::{Backend, Dashboard, http, wait_until};
use slotway_topology::api;

use crate::support::{bare, call, refusal, sync_body, topology};

#[test]
fn every_failure_has_the_same_shape() {
    let dashboard = Dashboard::start(&[]);
    let before = topology(&dashboard);
    let mut bad_address = sync_body(0, 0);
    bad_address["address"] = json!("nowhere");
    for (method, path, body, status, code, cause) in [
        ("GET", "/api/v1/nothing", json!(null), 404, "not_found", "no route"),
        ("PUT", api::STATUS_ROUTE, json!(null), 405, "invalid", "does not take PUT"),
        ("POST", api::CLUSTER_ROUTE, json!({"servers": [], "dryrun": true}), 422, "invalid", "dryrun"),
        ("POST", api::CLUSTER_ROUTE, json!({"servers": []}), 400, "invalid", "number of servers"),
        ("POST", api::CLUSTER_ROUTE, json!({"servers": ["x"]}), 400, "invalid", "port is missing"),
        ("POST", api::GROUPS_ROUTE, json!({"name": "g", "primary": "x:1"}), 409, "conflict", "create"),
        ("PATCH", "/api/v1/groups/g9", json!({"weight": 2}), 404, "not_found", "g9"),
        ("PATCH", "/api/v1/groups/%FF", json!({}), 400, "invalid", "UTF-8"),
        ("POST", api::LOCATE_ROUTE, json!({"key": "k", "database": 16}), 400, "invalid", "database 16"),
        ("POST", "/api/v1/proxies/a:b/sync", sync_body(0, 0), 400, "invalid", "letters and digits"),
        ("POST", "/api/v1/proxies/a/sync", bad_address, 400, "invalid", "nowhere"),
    ] {
        let message = refusal(&call(&dashboard, method, path, body), status, code);
        assert!(message.contains(cause), "{method} {path}: {message}");
    }
    for (header, status) in [("Content-Type: application/json", 400), ("Content-Type: text/plain", 415)] {
        let response = http::request(&dashboard.address(), "PUT", api::PAUSE_ROUTE, &[header], "{").unwrap();
        refusal(&response, status, "invalid");
    }
    assert_eq!(topology(&dashboard), before);
}

#[test]
fn metrics_and_status_follow_the_servers() {
    let cluster = bare(Backend::Redis, 2).dashboard_flags(&["--down-after", "200ms"]).start();
    assert_eq!(cluster.dashboard.get("/healthz").status, 200);
    let metric = |series: &str| cluster.dashboard.get("/metrics").metric(series);
    assert_eq!(metric(r#"slotway_group_slots{group="g2"}"#), 8192.0);
    assert_eq!(metric("slotway_dashboard_epoch"), topology(&cluster.dashboard).epoch as f64);
    cluster.servers[0].client().ok(["SET", &cluster.key_in(0, "key"), "1"]);
    wait_until("the key to be counted", || metric(r#"slotway_server_keys{group="g1"}"#) == 1.0);

    cluster.servers[1].kill();
    wait_until("the server to be down", || cluster.status()["servers"][1]["state"] == "down");
    wait_until("only that server to be down", || metric("slotway_server_up") == 1.0);
    assert_eq!(metric(r#"slotway_server_up{group="g2"}"#), 0.0);
}
