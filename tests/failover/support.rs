//! What the failover tests have in common.

use slotway_harness::{Audit, Backend, Cluster, ClusterBuilder, Ledger, Server, wait_for, wait_until};

/// For tests in which a server falls silent. The others keep the default, which a busy machine does not reach.
pub const IMPATIENT: &[&str] = &["--down-after", "1s"];
pub const LEDGER_CLIENTS: usize = 4;

/// One group, whose primary is `servers[0]`.
pub fn one_group(backend: Backend, replicas: usize) -> ClusterBuilder {
    Cluster::builder(backend).groups(1).replicas(replicas)
}

/// Counts in the first group, through every proxy.
pub fn ledger(cluster: &Cluster) -> Ledger {
    Ledger::start(&cluster.proxies, &cluster.keys_in(0, "ledger", LEDGER_CLIENTS))
}

/// A crash may fail the one write that each client has in flight, and may fail nothing else.
#[track_caller]
pub fn assert_only_writes_in_flight_failed(audit: &Audit) {
    let is_in_doubt = |error: &String| error.starts_with("ERR outcome unknown");
    assert!(audit.errors.len() <= LEDGER_CLIENTS && audit.errors.iter().all(is_in_doubt), "{audit:?}");
    assert_eq!(audit.repeated, 0, "{audit:?}");
}

/// Writes a key through the proxy, and waits until `replicas` have it.
#[track_caller]
pub fn write(cluster: &Cluster, key: &str, replicas: &[&Server]) {
    cluster.client().ok(["SET", key, "kept"]);
    replicas.iter().for_each(|replica| replica.client().eventually(["GET", key], "kept"));
}

#[track_caller]
pub fn await_primary(cluster: &Cluster, server: &Server) {
    wait_until("the promotion", || cluster.primary(0).port() == server.port());
}

/// Waits until `check` finds no fault and every replica of the first group may be promoted.
#[track_caller]
pub fn await_health(cluster: &Cluster) {
    await_metric(cluster, "slotway_group_replicas_in_sync", cluster.replicas(0).len());
    wait_until("check to pass", || cluster.admin("check").code == Some(0));
}

/// Waits until the first group is down for a reason that contains `text`.
#[track_caller]
pub fn await_obstacle(cluster: &Cluster, text: &str) {
    let obstacle = || cluster.dashboard.get("/api/v1/status").json()["health"][0]["obstacle"].to_string();
    cluster.dashboard.wait_until(&format!("an obstacle with {text:?}"), || obstacle().contains(text));
}

/// Waits for a value of one of the first group's metrics.
#[track_caller]
pub fn await_metric(cluster: &Cluster, name: &str, value: usize) {
    let series = format!(r#"{name}{{group="g1"}}"#);
    wait_until(&format!("{name} to be {value}"), || {
        cluster.dashboard.get("/metrics").metric(&series) == value as f64
    });
}

/// The names of the events so far that are among `wanted`, in order.
pub fn events(cluster: &Cluster, wanted: &[&str]) -> Vec<String> {
    let list = cluster.dashboard.get("/api/v1/events").json();
    let names =
        list["events"].as_array().unwrap().iter().map(|event| event["name"].as_str().unwrap().to_owned());
    names.filter(|name| wanted.contains(&name.as_str())).collect()
}

#[track_caller]
pub fn await_event(cluster: &Cluster, name: &str) {
    wait_for(name, || events(cluster, &[name]).pop());
}

/// Waits until what the dashboard has stored about the first group's roles meets `condition`.
#[track_caller]
pub fn await_record(cluster: &Cluster, what: &str, condition: impl Fn(&serde_json::Value) -> bool) {
    wait_until(what, || {
        let text = std::fs::read_to_string(cluster.dashboard.folder().join("store/cluster.record")).unwrap();
        let (_header, json) = text.split_once('\n').unwrap();
        condition(&serde_json::from_str::<serde_json::Value>(json).unwrap()["records"]["0"])
    });
}

/// Keeps a replica from replicating, without the dashboard's being able to tell why.
pub fn break_link(replica: &Server) {
    let mut client = replica.client();
    client.ok("CONFIG SET masterauth wrong");
    client.expect("CLIENT KILL TYPE master", 1);
}

/// Tells the connections through a relay apart by their first bytes, in a cluster without a password.
pub fn is_proxy(opening: &str) -> bool {
    opening.contains("AUTH")
}

pub fn is_replica(opening: &str) -> bool {
    !is_proxy(opening) && opening.contains("PING")
}

pub fn is_dashboard(opening: &str) -> bool {
    !is_proxy(opening) && !is_replica(opening)
}
