//! Running a cluster from a file, across zones, for several tenants, past its capacity, and in containers.

mod apply;
mod containers;
mod overload;
mod tenants;
mod zones;

use slotway_harness::{Cluster, Server};

/// A metric of the cluster's first proxy.
fn metric(cluster: &Cluster, series: &str) -> f64 {
    cluster.proxy().get("/metrics").metric(&format!("slotway_proxy_{series}"))
}

fn gets(server: &Server) -> u64 {
    server
        .client()
        .info("cmdstat_get")
        .map_or(0, |line| line.split(['=', ',']).nth(1).unwrap().parse().unwrap())
}
