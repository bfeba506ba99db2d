//! Replacing the released program with this one, a part at a time.

use std::fs;

use slotway_harness::{Backend, Build, Cluster, Process};

#[track_caller]
fn assert_runs(process: &Process, build: Build) {
    let expected = fs::canonicalize(build.command().get_program()).unwrap();
    assert_eq!(fs::read_link(format!("/proc/{}/exe", process.pid())).unwrap(), expected);
}

#[test]
fn each_part_is_upgraded_in_place_and_the_dashboard_goes_back() {
    let mut cluster =
        Cluster::builder(Backend::Node).released().groups(1).server_flags(&["--appendonly", "yes"]).start();
    cluster.client().ok("SET key kept");
    assert_runs(&cluster.dashboard, Build::Released);
    assert_runs(cluster.proxy(), Build::Released);
    assert_runs(&cluster.servers[0], Build::Released);
    cluster.dashboard.admin_from(Build::Current, "check").success();

    cluster.servers[0].upgrade();
    assert_runs(&cluster.servers[0], Build::Current);
    cluster.dashboard.upgrade();
    assert_runs(&cluster.dashboard, Build::Current);
    cluster.dashboard.admin_from(Build::Released, "status").expect(0, "g1");
    let new_proxy = cluster.add_proxy_from(Build::Current, &[]);
    assert_runs(new_proxy, Build::Current);
    new_proxy.client().expect("GET key", "kept");
    cluster.client().expect("GET key", "kept");

    cluster.proxy().upgrade();
    assert_runs(cluster.proxy(), Build::Current);
    cluster.dashboard.downgrade();
    assert_runs(&cluster.dashboard, Build::Released);
    cluster.add_proxy(&[]).client().expect("GET key", "kept");
    cluster.client().expect("GET key", "kept");
}
