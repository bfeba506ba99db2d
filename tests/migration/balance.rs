//! Balancing by load, and pinned slots.

use slotway_harness::{Backend, Cluster};
use slotway_protocol::slot::key_slot;
use slotway_topology::api::{self, LoadPlan};

use crate::support::*;

/// Has each key read so many times, through all proxies.
fn read(cluster: &Cluster, keys: &[String], times: usize) {
    for proxy in &cluster.proxies {
        let reads = keys.iter().cycle().take(keys.len() * times / cluster.proxies.len());
        proxy.client().pipeline(reads.map(|key| ["GET", key]));
    }
}

fn load(cluster: &Cluster) -> LoadPlan {
    serde_json::from_value(cluster.dashboard.get(api::LOAD_ROUTE).json()).unwrap()
}

fn owner(cluster: &Cluster, key: &str) -> String {
    let located = cluster.admin(["locate", key, "--json"]).success();
    serde_json::from_str::<serde_json::Value>(&located).unwrap()["group"].as_str().unwrap().to_owned()
}

#[test]
fn busy_slots_are_shared_out() {
    let cluster = pair(Backend::Node).proxies(2).start();
    cluster.admin("rebalance --by load --yes").expect(0, "no request with a key");
    let keys = cluster.keys_in(0, "busy", 20);
    set_all(&mut cluster.client(), &keys, "v");
    read(&cluster, &keys, 2000);
    cluster.admin("rebalance --dry-run").expect(0, "Nothing");
    let plan = load(&cluster);
    let [first, second] = &plan.groups[..] else { panic!("{plan:?}") };
    assert!(
        second.before == 0 && first.after + second.after == first.before && plan.note.is_none(),
        "{plan:?}"
    );
    assert!(first.after.abs_diff(second.after) < first.before / 5, "{plan:?}");
    cluster.admin("rebalance --by load --dry-run").expect(0, "AFTERWARDS");
    assert_eq!(key_count(cluster.primary(1)), 0);
    cluster.admin("rebalance --by load --yes").success();
    assert!((4..=16).contains(&key_count(cluster.primary(1))));
    assert_eq!(load(&cluster).moves, []);
    assert_tidy(&cluster);
}

#[test]
fn one_hot_slot_is_named_and_not_moved_about() {
    let cluster = pair(Backend::Node).start();
    let key = cluster.key_in(0, "hot");
    read(&cluster, std::slice::from_ref(&key), 20_000);
    let note = format!("slot {} gets 100% of all requests", key_slot(key.as_bytes()));
    cluster.admin("rebalance --by load --yes").expect(0, &note);
    assert_eq!(owner(&cluster, &key), "g1");
}

#[test]
fn a_pinned_slot_keeps_its_server_until_it_is_unpinned() {
    let mut cluster = pair(Backend::Node).start();
    let key = cluster.key_in(0, "hot");
    let slot = key_slot(key.as_bytes());
    cluster.client().ok(["SET", &key, "v"]);
    cluster.add_group(0);
    cluster.admin("group set g3 --weight 0").success();
    cluster.admin(format!("pin add --slots {slot} --to g3 --dry-run")).success();
    cluster.admin("pin list").expect(0, "No slot is pinned");
    cluster.admin(format!("pin add --slots {slot} --to g3 --yes")).success();
    cluster.dashboard.restart();
    cluster.admin("pin list").expect(0, &slot.to_string());
    for by in ["slots", "memory", "load"] {
        read(&cluster, &cluster.keys_in(0, "other", 20), 100);
        cluster.admin(format!("rebalance --by {by} --threshold 0 --yes")).success();
        assert_eq!(cluster.status()["groups"][2]["slots"], serde_json::json!([[slot, slot]]), "{by}");
    }
    for command in [&format!("move --slots {slot} --to g1 --yes"), "group drain g3 --yes"] {
        cluster.admin(command).expect(1, &format!("slotway pin remove --slots {slot}"));
    }
    cluster.admin(format!("pin remove --slots {slot}")).success();
    cluster.admin("group drain g3 --yes").success();
    cluster.client().expect(["GET", &key], "v");
    assert_tidy(&cluster);
}

#[test]
fn a_slot_that_is_moving_cannot_be_pinned() {
    let cluster = pair(Backend::Node).start();
    fill(&mut cluster.client(), 1000);
    start_slowly(&cluster, MOVE_ALL);
    cluster.admin("pin add --slots 7").expect(1, "it moves some of these slots");
    cluster.admin("pin add --slots 9000").success();
}
