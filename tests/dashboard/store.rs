//! The folder store under crashes, rivals and damage.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use serde_json::json;
use slotway_harness::{Backend, Dashboard, Output, http, run, tools, wait_until};
use slotway_topology::api;

use crate::support::{bare, call, refusal, register, succeed, topology};

fn start_on(store: &Path) -> Output {
    run(tools::slotway().args(["dashboard", "--listen", "127.0.0.1:0", "--store"]).arg(store))
}

#[test]
fn every_acknowledged_change_survives_kill_9() {
    let cluster = bare(Backend::Redis, 1).start();
    let dashboard = &cluster.dashboard;
    let (address, first) = (dashboard.address(), topology(dashboard));
    let acknowledged = AtomicU64::new(first.groups[0].max_replica_lag_ms);
    let change_until_killed = || loop {
        let next = acknowledged.load(Ordering::SeqCst) + 1;
        let body = json!({"max_replica_lag_ms": next}).to_string();
        match http::request(
            &address,
            "PATCH",
            "/api/v1/groups/g1",
            &["Content-Type: application/json"],
            &body,
        ) {
            Ok(response) if response.status == 200 => acknowledged.store(next, Ordering::SeqCst),
            _ => break,
        }
    };
    for _ in 0..20 {
        let goal = acknowledged.load(Ordering::SeqCst) + 2;
        thread::scope(|scope| {
            scope.spawn(change_until_killed);
            wait_until("changes to flow", || acknowledged.load(Ordering::SeqCst) >= goal);
            dashboard.kill();
        });
        dashboard.restart();
        let after = topology(dashboard);
        let (stored, told) = (after.groups[0].max_replica_lag_ms, acknowledged.load(Ordering::SeqCst));
        assert!(stored == told || stored == told + 1, "{stored} is stored and {told} was acknowledged");
        assert_eq!(after.epoch - first.epoch, stored - first.groups[0].max_replica_lag_ms);
        assert_eq!(after.cluster_id, first.cluster_id);
    }
}

#[test]
fn a_half_written_file_is_ignored() {
    let dashboard = Dashboard::start(&[]);
    let before = topology(&dashboard);
    dashboard.kill();
    fs::write(dashboard.folder().join("store/unfinished"), "slotway-store 1 ".repeat(1000)).unwrap();
    dashboard.restart();
    let after = register(&dashboard, "p");
    dashboard.restart();
    assert_eq!((&after.cluster_id, &after), (&before.cluster_id, &topology(&dashboard)));
}

#[test]
fn one_dashboard_at_a_time_uses_a_store() {
    let dashboard = Dashboard::start(&[]);
    start_on(&dashboard.folder().join("store")).expect(1, "in use by another dashboard");
    assert!(dashboard.terminate().success());
}

#[test]
fn a_newer_or_damaged_store_is_refused_and_left_as_it_is() {
    let dashboard = Dashboard::start(&[]);
    let script = json!({"generation": 0, "scripts": [{"body": "return 1", "pinned": true}]});
    succeed(&dashboard, "POST", api::SCRIPTS_ROUTE, script);
    dashboard.kill();
    let store = dashboard.folder().join("store");
    let record = store.join("cluster.record");
    let sound = fs::read_to_string(&record).unwrap();
    for (content, complaint) in [
        (sound.replace("slotway-store 1", "slotway-store 2"), "cluster.record has format 2"),
        (sound.replace("\"epoch\": 1", "\"epoch\": 9"), "cluster.record is damaged (its checksum"),
        (String::new(), "cluster.record is damaged"),
    ] {
        fs::write(&record, &content).unwrap();
        start_on(&store).expect(1, complaint);
        assert_eq!(fs::read_to_string(&record).unwrap(), content);
    }
    fs::remove_file(&record).unwrap();
    start_on(&store).expect(1, "cluster.record is damaged (it is missing)");
}

#[test]
fn a_change_that_cannot_be_stored_is_not_made() {
    let cluster = bare(Backend::Redis, 1).start();
    let dashboard = &cluster.dashboard;
    let before = topology(dashboard);
    let obstacle = dashboard.folder().join("store/unfinished");
    fs::create_dir(&obstacle).unwrap();
    let response = call(dashboard, "PUT", api::SETTINGS_ROUTE, json!({"values": [["hz", "20"]]}));
    assert!(refusal(&response, 503, "unavailable").contains("cluster.record"));
    assert_eq!(topology(dashboard), before);
    cluster.servers[0].client().expect("CONFIG GET hz", ["hz", "10"]);

    fs::remove_dir(&obstacle).unwrap();
    cluster.admin("group set g1 --weight 2").success();
    assert_eq!(topology(dashboard).epoch, before.epoch + 1);
}
