//! A cluster with several dashboards.

use serde_json::Value;
use slotway_harness::{
    Backend, Cluster, ClusterBuilder, Dashboard, Etcd, Output, Proxy, run, tools, wait_until,
};

/// Longer than any test, so that a takeover which happens was not the lease's doing.
pub const ENDLESS_LEASE: [&str; 2] = ["--leader-lease", "600s"];

/// One group without replicas or proxies.
pub fn small() -> ClusterBuilder {
    Cluster::builder(Backend::Redis).groups(1).proxies(0)
}

/// `--store`, followed by `flags`.
pub fn on<'a>(store: &'a str, flags: &[&'a str]) -> Vec<&'a str> {
    [&["--store", store], flags].concat()
}

/// A proxy that knows all of these dashboards.
pub fn proxy_of(dashboards: &[&Dashboard]) -> Proxy {
    Proxy::start(&urls(dashboards), &[])
}

pub fn urls(dashboards: &[&Dashboard]) -> String {
    dashboards.iter().map(|dashboard| dashboard.url()).collect::<Vec<_>>().join(",")
}

pub fn metric(dashboard: &Dashboard, name: &str) -> f64 {
    dashboard.get("/metrics").metric(&format!("slotway_dashboard_{name}"))
}

#[track_caller]
pub fn await_lead(dashboard: &Dashboard) {
    dashboard.wait_until("the lead", || metric(dashboard, "leader") == 1.0);
}

#[track_caller]
pub fn await_following(dashboard: &Dashboard) {
    dashboard.wait_until("a leader to follow", || {
        metric(dashboard, "leader") == 0.0 && metric(dashboard, "ready") == 1.0
    });
}

/// Waits until each of `count` live proxies has applied the latest epoch.
#[track_caller]
pub fn await_proxies(dashboard: &Dashboard, count: usize) {
    wait_until("the proxies to follow", || {
        let status = dashboard.get("/api/v1/status").json();
        let proxies = status["proxies"].as_array().cloned().unwrap_or_default();
        proxies.len() == count && proxies.iter().all(|proxy| proxy["applied_epoch"] == status["epoch"])
    });
}

/// Does what etcd does when the leader's lease runs out, without the leader's clock having moved.
pub fn expire_leader(etcd: &Etcd) {
    let keys = etcd.ctl("get --prefix /slotway/dashboards/ --keys-only --sort-by CREATE").success();
    etcd.ctl(["del", keys.lines().next().unwrap()]).success();
}

pub fn weight(dashboard: &Dashboard) -> Value {
    dashboard.status()["groups"][0]["weight"].take()
}

/// The events of one name, as `slotway events` prints them.
pub fn events(dashboard: &Dashboard, name: &str) -> Vec<Value> {
    let lines = dashboard.admin("events --json --limit 9999").success();
    lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|event| event["name"] == name)
        .collect()
}

/// Runs a dashboard that is expected to stop by itself.
#[track_caller]
pub fn refused_start(flags: &[&str]) -> Output {
    run(tools::slotway().args(["dashboard", "--listen", "127.0.0.1:0"]).args(flags))
}
