//! Client libraries with their default settings.

use slotway_harness::{Any, Backend, Client, Cluster, Port, on_both_backends, run};

use crate::programs::{node, python, url};

on_both_backends!(redis_py, ioredis, node_redis, redis_py_cluster, ioredis_cluster);

fn redis_py(backend: Backend) {
    let cluster = Cluster::start(backend);
    run(&mut python(&url(&cluster.proxy().address(), 0), "python redis_py.py plain")).success();
}

fn ioredis(backend: Backend) {
    let cluster = Cluster::start(backend);
    run(&mut node(&url(&cluster.proxy().address(), 0), "ioredis.js plain")).success();
}

fn node_redis(backend: Backend) {
    let cluster = Cluster::start(backend);
    run(&mut node(&url(&cluster.proxy().address(), 0), "node-redis.js")).success();
}

fn redis_py_cluster(backend: Backend) {
    let (_cluster, ports) = with_two_cluster_ports(backend);
    run(&mut python(&url(&ports[0].to_string(), 0), "python redis_py.py cluster")).success();
}

fn ioredis_cluster(backend: Backend) {
    let (_cluster, ports) = with_two_cluster_ports(backend);
    run(&mut node(&url(&ports[0].to_string(), 0), "ioredis.js cluster")).success();
}

/// Two proxies that present themselves as a Redis Cluster, once each knows of the other.
fn with_two_cluster_ports(backend: Backend) -> (Cluster, [Port; 2]) {
    let mut cluster = Cluster::builder(backend).proxies(0).start();
    let ports = [Port::reserve(), Port::reserve()];
    for port in &ports {
        cluster.add_proxy(&["--cluster-listen", &port.to_string()]);
    }
    for port in &ports {
        Client::connect(&port.to_string()).eventually("CLUSTER SLOTS", [Any, Any]);
    }
    (cluster, ports)
}
