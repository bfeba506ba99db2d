//! What freezes and fences make of each proxy's progress.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value, json};
use slotway_harness::{Backend, Cluster, Dashboard, wait_until};
use slotway_topology::access::{Role, user_name};
use slotway_topology::api::{self, ProxyProgress, SyncAnswer};

use crate::support::*;

fn sync(dashboard: &Dashboard, known_epoch: u64, progress: &ProxyProgress) -> SyncAnswer {
    let mut body = sync_body(known_epoch, progress.applied_epoch());
    body["progress"] = json!(progress);
    serde_json::from_value(succeed(dashboard, "POST", &api::sync_path("p"), body)).unwrap()
}

/// Runs `work` while the proxy `p` keeps calling. `report` sees each answer, and what is about to be acknowledged.
fn beside_proxy(
    cluster: &Cluster,
    report: impl Fn(&SyncAnswer, &mut ProxyProgress) + Sync,
    work: impl FnOnce(),
) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (dashboard, is_over) = (&cluster.dashboard, AtomicBool::new(false));
    let mut progress = ProxyProgress { epoch: register(dashboard, "p").epoch, ..ProxyProgress::default() };
    let _connections = Vec::from_iter(cluster.servers.iter().map(|server| log_in(server, "p", Role::Data)));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                let answer = sync(dashboard, progress.epoch, &progress);
                progress.epoch = answer.response.topology.as_ref().map_or(progress.epoch, |it| it.epoch);
                progress.serial += 1;
                report(&answer, &mut progress);
            }
        });
        let _stop = Stop(&is_over);
        work();
    });
}

fn fence_events(dashboard: &Dashboard) -> Vec<Value> {
    let events = dashboard.get("/api/v1/events").json()["events"].as_array().unwrap().clone();
    events.into_iter().filter(|event| event["name"] == "+fence").collect()
}

#[test]
fn a_late_poll_does_not_lower_what_a_proxy_has_acknowledged() {
    let dashboard = Dashboard::start(&[]);
    register(&dashboard, "released");
    let epoch = register(&dashboard, "p").epoch;
    // Each names an old topology as the last it has received, so it is answered at once.
    for applied in [epoch, epoch - 1] {
        succeed(&dashboard, "POST", &api::sync_path("released"), sync_body(1, applied));
    }
    for (serial, draining) in [(2, vec![]), (1, vec![epoch])] {
        sync(&dashboard, 1, &ProxyProgress { serial, epoch, draining, ..ProxyProgress::default() });
    }
    let proxies = dashboard.status()["proxies"].take();
    assert_eq!([&proxies[0]["applied_epoch"], &proxies[1]["applied_epoch"]], [epoch, epoch]);
}

#[test]
fn a_failover_waits_neither_for_an_earlier_freeze_nor_for_another_group() {
    let (cluster, named) = (bare(Backend::Redis, 2).replicas(1).start(), Mutex::new(Vec::new()));
    let report = |answer: &SyncAnswer, progress: &mut ProxyProgress| {
        (progress.draining, progress.behind) = (vec![1], [(1, 1)].into());
        let freezes = answer.response.topology.iter().flat_map(|topology| &topology.holds);
        named.lock().unwrap().extend(freezes.map(|it| answer.failover_freezes == [it.id]));
    };
    beside_proxy(&cluster, report, || drop(cluster.admin("failover g1 --yes").success()));
    assert_eq!(fence_events(&cluster.dashboard), [Value::Null; 0]);
    let named = named.into_inner().unwrap();
    assert!(!named.is_empty() && !named.contains(&false), "{named:?}");
}

#[test]
fn a_cut_over_is_put_off_for_a_proxy_that_is_at_work_on_its_slots() {
    let (cluster, seen) = (bare(Backend::Redis, 2).start(), Mutex::new(Vec::new()));
    let report = |answer: &SyncAnswer, progress: &mut ProxyProgress| {
        let Some(topology) = &answer.response.topology else { return };
        let mut seen = seen.lock().unwrap();
        let freezes = topology.holds.iter().filter(|it| !it.slots.is_empty()).map(|it| it.id);
        seen.extend(freezes.clone());
        seen.dedup();
        progress.draining = freezes.filter(|_| seen.len() == 1).collect();
    };
    beside_proxy(&cluster, report, || drop(cluster.admin("move --slots 0-9 --to g2 --yes").success()));
    assert_eq!((seen.into_inner().unwrap().len(), fence_events(&cluster.dashboard)), (2, Vec::new()));
}

#[test]
fn a_freeze_does_not_wait_for_a_proxy_that_has_died() {
    let cluster = bare(Backend::Redis, 1).replicas(1).dashboard_flags(&["--proxy-timeout", "60s"]).start();
    register(&cluster.dashboard, "dead");
    cluster.admin("failover g1 --yes").success();
    let events = fence_events(&cluster.dashboard);
    assert!(matches!(&events[..], [only] if only.to_string().contains("has no connection")), "{events:?}");
}

#[test]
fn a_clients_command_does_not_wait_for_a_proxy_that_has_died() {
    let cluster = Cluster::builder(Backend::Redis).dashboard_flags(&["--proxy-timeout", "10m"]).start();
    register(&cluster.dashboard, "dead");
    let mut client = cluster.client();
    for command in ["ACL SETUSER app on >secret", "SCRIPT FLUSH", "CLIENT PAUSE 1 WRITE", "CLIENT UNPAUSE"] {
        client.ok(command);
    }
    cluster.client().ok("AUTH app secret");
}

#[test]
fn a_proxy_that_was_forgotten_is_let_in_group_by_group_as_it_catches_up() {
    let cluster = bare(Backend::Redis, 2).start();
    let dashboard = &cluster.dashboard;
    let is_admitted = |group| {
        format!("{:?}", cluster.primary(group).client().call("ACL USERS"))
            .contains(&user_name("p", Role::Data))
    };
    let epoch = sync(dashboard, 1, &ProxyProgress::of_applied_epoch(1)).response.topology.unwrap().epoch;
    assert_eq!([0, 1].map(is_admitted), [false, false]);
    sync(dashboard, 1, &ProxyProgress { serial: 2, epoch, draining: Vec::new(), behind: [(1, 1)].into() });
    wait_until("the first group to admit it", || is_admitted(0));
    assert!(!is_admitted(1));
    sync(dashboard, 1, &ProxyProgress { serial: 3, epoch, ..ProxyProgress::default() });
    wait_until("the second group to admit it", || is_admitted(1));
}
