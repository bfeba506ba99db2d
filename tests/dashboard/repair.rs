//! Servers that restart or stray are put right, and `check` reports what is not.

use slotway_harness::{Backend, Error, Port, wait_until};
use slotway_topology::access::Role;

use crate::support::{StandIn, auth, await_admission, bare, log_in, register};

#[test]
fn a_restarted_server_admits_proxies_only_after_the_dashboard_has_seen_it() {
    let cluster = bare(Backend::Redis, 1).start();
    let server = &cluster.servers[0];
    register(&cluster.dashboard, "p");
    server.restart();
    await_admission(server, "p");

    cluster.dashboard.kill();
    server.restart();
    server.client().expect(auth("p", Role::Data), Error("WRONGPASS"));
    cluster.dashboard.restart();
    await_admission(server, "p");
}

#[test]
fn a_replica_is_pointed_at_its_primary_again() {
    let cluster = bare(Backend::Redis, 1).replicas(1).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    let _proxy = StandIn::start(&cluster.dashboard, "p");
    primary.client().ok("SET key value");
    replica.restart();
    await_admission(replica, "p");
    let mut client = log_in(replica, "p", Role::Data);
    assert_eq!(client.info("role").as_deref(), Some("slave"));
    client.eventually("GET key", "value");

    let nowhere = Port::reserve();
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", nowhere.number()));
    primary.client().ok("SET key later");
    client.eventually("GET key", "later");
    wait_until("check to pass", || cluster.admin("check").code == Some(0));
}

#[test]
fn a_replica_that_was_promoted_by_hand_is_left_alone_while_its_primary_is_away() {
    let cluster = bare(Backend::Redis, 1).replicas(1).server_flags(&["--replica-priority", "0"]).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    primary.kill();
    cluster.admin("check").expect(1, "primary of g1, is unreachable: connection refused");
    cluster.dashboard.wait_for_log("has priority 0");
    replica.client().ok("REPLICAOF NO ONE");
    cluster.admin("check").expect(1, &format!("does not replicate {}", primary.address()));
    assert_eq!(replica.client().info("role").as_deref(), Some("master"));
}

#[test]
fn a_primary_that_was_made_a_replica_leads_again() {
    let cluster = bare(Backend::Redis, 1).start();
    let (mut client, nowhere) = (cluster.servers[0].client(), Port::reserve());
    client.ok(format!("REPLICAOF 127.0.0.1 {}", nowhere.number()));
    client.eventually("SET key value", "OK");
    cluster.admin("check").success();
}

#[test]
fn check_finds_stray_keys_among_many() {
    let cluster = bare(Backend::Redis, 2).start();
    let mut client = cluster.servers[0].client();
    client.ok("SELECT 9");
    client.pipeline(cluster.keys_in(0, "own", 5000).iter().map(|key| ["SET", key, "1"]));
    client.ok(["SET", &format!("__slotway__:{{{}}}", cluster.key_in(1, "internal")), "1"]);
    cluster.admin("check").success();

    let tag = cluster.key_in(1, "stray");
    client.ok(["SET", &format!("{{{tag}}}\n"), "1"]);
    cluster.admin("check").expect(1, &format!(r#"the key "{{{tag}}}\n" in database 9"#));
    let report: serde_json::Value = serde_json::from_str(&cluster.admin("check --json").stdout).unwrap();
    assert_eq!(report["faults"][0]["kind"], "stray_keys");
}
