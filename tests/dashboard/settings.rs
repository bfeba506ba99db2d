//! CONFIG SET reaches every server, present and future.

use serde_json::{Value, json};
use slotway_harness::http::Response;
use slotway_harness::{Backend, Dashboard, Server};
use slotway_topology::api;

use crate::support::{await_admission, bare, call, refusal, register, topology};

fn set(dashboard: &Dashboard, values: Value) -> Response {
    call(dashboard, "PUT", api::SETTINGS_ROUTE, json!({"values": values}))
}

#[track_caller]
fn assert_setting(server: &Server, name: &str, value: &str) {
    server.client().expect(["CONFIG", "GET", name], [name, value]);
}

#[test]
fn settings_reach_replicas_and_restarted_and_added_servers() {
    let mut cluster = bare(Backend::Redis.at_least_7(), 2).replicas(1).start();
    let values = json!([["MAXMEMORY-policy", "allkeys-lru"], ["hash-max-listpack-entries", "7"]]);
    assert_eq!(set(&cluster.dashboard, values).status, 200);
    let assert_has_both = |server: &Server| {
        assert_setting(server, "maxmemory-policy", "allkeys-lru");
        assert_setting(server, "hash-max-ziplist-entries", "7");
    };
    cluster.servers.iter().for_each(assert_has_both);

    cluster.dashboard.restart();
    cluster.add_group(0);
    assert_has_both(&cluster.servers[4]);
    let older = Server::start(Backend::Redis6);
    cluster.admin(format!("group add older {}", older.address())).success();
    assert_has_both(&older);

    register(&cluster.dashboard, "p");
    cluster.servers[1].restart();
    await_admission(&cluster.servers[1], "p");
    assert_has_both(&cluster.servers[1]);
}

#[test]
fn repeating_a_setting_overrides_a_change_made_by_hand() {
    let cluster = bare(Backend::Redis, 2).start();
    set(&cluster.dashboard, json!([["slowlog-max-len", "5"]]));
    cluster.servers.iter().for_each(|server| server.client().ok("CONFIG SET slowlog-max-len 6"));
    set(&cluster.dashboard, json!([["slowlog-max-len", "5"]]));
    cluster.servers.iter().for_each(|server| assert_setting(server, "slowlog-max-len", "5"));
}

#[test]
fn a_refused_setting_changes_nothing() {
    let cluster = bare(Backend::Redis, 2).start();
    let response = set(&cluster.dashboard, json!([["hz", "20"], ["maxmemory-policy", "bogus"]]));
    let from_redis = cluster.servers[0].client().call("CONFIG SET hz 20 maxmemory-policy bogus");
    assert_eq!(refusal(&response, 422, "server_refused").as_bytes(), from_redis.as_error().unwrap());

    let response = set(&cluster.dashboard, json!([["hz", "20"], ["tcp-keepalive", "1"]]));
    assert!(refusal(&response, 400, "invalid").contains("not a data setting"));
    cluster.servers.iter().for_each(|server| assert_setting(server, "hz", "10"));
    assert!(topology(&cluster.dashboard).settings.is_empty());
}

#[test]
fn a_server_that_refuses_a_stored_setting_cannot_join() {
    let cluster = bare(Backend::Redis.at_least_7(), 1).start();
    register(&cluster.dashboard, "p");
    assert_eq!(set(&cluster.dashboard, json!([["latency-tracking", "no"]])).status, 200);
    let older = Server::start(Backend::Redis6);
    cluster
        .admin(format!("group add g2 {}", older.address()))
        .expect(1, "refuses the setting latency-tracking");
    assert_eq!(topology(&cluster.dashboard).groups.len(), 1);
    older.client().expect("ACL USERS", ["default"]);
}
