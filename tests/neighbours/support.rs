//! Clusters in which nothing gives up, and the planned changes that must go through.

use std::time::Duration;

use slotway_harness::{Backend, Client, Cluster, ClusterBuilder, Server, wait_until};
use slotway_protocol::slot::key_slot;

/// No timeout ends a wait here, so whatever wrongly waits for something else fails its test.
pub fn patient(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend)
        .proxy_flags(&["--backend-timeout", "10m", "--hold-timeout", "10m"])
        .dashboard_flags(&["--down-after", "5m"])
}

/// Starts a cluster in which only the first group has a replica.
pub fn start_with_one_replica(builder: ClusterBuilder, backend: Backend) -> Cluster {
    let mut cluster = builder.start();
    let address = cluster.servers.push_mut(Server::start(backend)).address();
    cluster.admin(format!("replica add g1 {address}")).success();
    cluster
}

/// A planned failover of the first group, once its replica is in sync.
#[track_caller]
pub fn fail_over(cluster: &Cluster) {
    let in_sync =
        || cluster.dashboard.get("/metrics").metric(r#"slotway_group_replicas_in_sync{group="g1"}"#);
    wait_until("the replica to be in sync", || in_sync() == 1.0);
    let before = cluster.primary(0).port();
    cluster.admin("failover g1 --yes").success();
    assert_ne!(cluster.primary(0).port(), before);
}

#[track_caller]
pub fn move_slot_of(cluster: &Cluster, key: &str, group: &str) {
    cluster.admin(format!("move --slots {} --to {group} --yes", key_slot(key.as_bytes()))).success();
}

/// The texts of the events so far that have this name.
pub fn events(cluster: &Cluster, name: &str) -> Vec<String> {
    let list = cluster.dashboard.get("/api/v1/events").json();
    let named = list["events"].as_array().expect("a list").iter().filter(|event| event["name"] == name);
    named.map(|event| event["text"].to_string()).collect()
}

#[track_caller]
pub fn assert_nobody_was_fenced(cluster: &Cluster, during: &str) {
    assert_eq!(events(cluster, "+fence"), [""; 0], "during {during}");
}

/// Sends `lines` without waiting for their replies, and returns once the proxy has read them.
#[track_caller]
pub fn begin<'a>(client: &mut Client, lines: impl IntoIterator<Item = &'a str>) {
    client.send_all(["ECHO read"].into_iter().chain(lines));
    client.expect_next("read");
}

#[track_caller]
pub fn assert_still_waits(client: &mut Client, line: &str) {
    println!("{line} should still wait");
    client.expect_silence(Duration::from_millis(1));
}

/// How often a server has run a command.
pub fn calls(server: &Server, command: &str) -> u64 {
    let statistics = server.client().info(&format!("cmdstat_{command}"));
    statistics.map_or(0, |it| it["calls=".len()..].split(',').next().unwrap().parse().unwrap())
}
