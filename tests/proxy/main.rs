//! The proxy as its clients see it.

mod back_pressure;
mod backend_faults;
mod blocking;
mod cluster_port;
mod command_page;
mod command_table;
mod connections;
mod following;
mod framing;
mod keyspace;
mod large_values;
mod lifecycle;
mod metrics;
mod modules;
mod pool;
mod pubsub;
mod replica_reads;
mod restarts;
mod scripted_dashboard;
mod scripts;
mod spread;
mod stamps;
mod tracking;
mod transactions;
mod user_scripts;
mod users;
mod waiters;

use slotway_harness::{Backend, Client, Cluster, ClusterBuilder, Value, wait_until};

/// A cluster whose writes across groups are not atomic.
fn spreading(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend).proxy_flags(&["--cross-slot", "spread"])
}

/// Waits until a server or proxy reports so many blocked clients.
fn wait_for_blocked(client: &mut Client, count: usize) {
    wait_until("clients to block", || client.info("blocked_clients") == Some(count.to_string()));
}

/// A metric of the cluster's first proxy.
fn metric(cluster: &Cluster, series: &str) -> f64 {
    cluster.proxy().get("/metrics").metric(&format!("slotway_proxy_{series}"))
}

/// Creates a user whose password is `secret`, and returns a connection that is logged in as it.
fn user(cluster: &Cluster, name: &str, rules: &str) -> Client {
    cluster.client().ok(format!("ACL SETUSER {name} reset on >secret {rules}"));
    let mut client = cluster.client();
    client.ok(["AUTH", name, "secret"]);
    client
}

/// The strings in an aggregate reply.
fn strings(reply: &Value) -> Vec<String> {
    reply
        .as_array()
        .expect("an array")
        .iter()
        .map(|item| item.as_str().expect("a string").to_owned())
        .collect()
}
