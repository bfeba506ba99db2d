//! Sentinel clients that lose their proxy.

use std::process::Command;

use slotway_harness::{Backend, Client, Cluster, Port, Process};

use crate::programs::{node, python, url};

fn moves_to_the_other_proxy(program: impl FnOnce(&str) -> Command) {
    let port = Port::reserve();
    let flags = ["--sentinel-listen", &port.to_string()];
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).dashboard_flags(&flags).start();
    let first = cluster.proxy().port().to_string();
    Client::connect(&port.to_string())
        .eventually("SENTINEL GET-MASTER-ADDR-BY-NAME slotway", ("127.0.0.1", &*first));
    let second = cluster.add_proxy(&[]).port();

    let client = Process::start("client", program(&url(&port.to_string(), 0)));
    client.wait_for_log(&format!("served by port {first}"));
    cluster.proxy().kill();
    client.wait_for_log(&format!("served by port {second}"));
}

#[test]
fn redis_py() {
    moves_to_the_other_proxy(|url| python(url, "python sentinel_redis_py.py"));
}

#[test]
fn ioredis() {
    moves_to_the_other_proxy(|url| node(url, "sentinel-ioredis.js"));
}
