//! Keys on a group that does not own them outlive every job, unless the operator agrees to lose them.

use serde_json::json;
use slotway_harness::{Backend, Cluster, Null, args, on_both_backends, run_with_input};
use slotway_topology::api;

use crate::dashboard::{call, refusal};
use crate::support::*;

fn a_strays_home_comes_to_it_and_a_cancel_spares_it(backend: Backend) {
    let cluster = pair(backend).start();
    let (stray, mut client) = (cluster.key_in(0, "stray"), cluster.client());
    set_all(&mut client, &cluster.keys_in(0, "key", 50), "1");
    cluster.primary(1).client().ok(["SET", &stray, "only"]);
    cluster.admin(format!("jobs cancel {}", start_slowly(&cluster, MOVE_ALL))).success();
    cluster.primary(1).client().expect("KEYS *", [stray.as_str()]);

    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.dashboard.restart();
    client.expect("DBSIZE", 51);
    let_finish(&cluster, id);
    client.expect(["GET", &stray], "only");
    client.expect("DBSIZE", 51);
    assert_tidy(&cluster);
}
on_both_backends!(a_strays_home_comes_to_it_and_a_cancel_spares_it);

#[test]
fn a_name_on_two_groups_stops_a_job_before_it_changes_anything() {
    let cluster = pair(Backend::Redis).start();
    let key = cluster.key_in(0, "both:");
    cluster.client().ok(["SET", &key, "real"]);
    cluster.primary(1).client().ok(["SET", &key, "stray"]);
    for (id, command) in [(1, MOVE_ALL), (2, "colocate add --prefix both: --yes")] {
        cluster.admin(command).expect(1, &format!("the key \"{key}\" on two groups"));
        cluster.admin(format!("jobs cancel {id}")).success();
        cluster.client().expect(["GET", &key], "real");
        cluster.primary(1).client().expect(["GET", &key], "stray");
    }
}

/// Three groups, and the rule's future owner and the two others.
fn with_rule_pending(backend: Backend) -> (Cluster, u64, usize, [usize; 2]) {
    let cluster = Cluster::start(backend);
    let plan: serde_json::Value =
        serde_json::from_str(&cluster.admin("colocate add --prefix q: --dry-run --json").stdout).unwrap();
    let slot = plan["plan"]["rule"]["slot"].as_u64().unwrap() as u16;
    let home = crate::dashboard::topology(&cluster.dashboard).slot_table().owner(slot).unwrap();
    let others = [(home + 1) % 3, (home + 2) % 3];
    set_all(&mut cluster.client(), &cluster.keys_in(others[0], "q:own", 30), "1");
    let id = start_slowly(&cluster, "colocate add --prefix q: --yes");
    (cluster, id, home, others)
}

fn a_new_rule_gathers_the_strays_that_are_made_meanwhile(backend: Backend) {
    let (cluster, id, home, others) = with_rule_pending(backend);
    let [near, far] = <[String; 2]>::try_from(cluster.keys_in(others[0], "q:stray", 2)).unwrap();
    cluster.primary(home).client().ok(["SET", &near, "near"]);
    cluster.primary(others[1]).client().ok(["SET", &far, "far"]);
    let_finish(&cluster, id);
    cluster.client().expect(["MGET", &near, &far], ["near", "far"]);
    cluster.client().expect("DBSIZE", 32);
    assert_tidy(&cluster);
}
on_both_backends!(a_new_rule_gathers_the_strays_that_are_made_meanwhile);

#[test]
fn one_groups_key_never_overwrites_the_copy_of_anothers() {
    let (cluster, id, home, others) = with_rule_pending(Backend::Redis);
    others.iter().for_each(|&group| cluster.primary(group).client().ok(args!["SET", "q:both", group]));
    cluster.admin(format!("jobs limit {id} --key-rate-limit 0"));
    cluster.admin(format!("jobs watch {id}")).expect(1, "\"q:both\" is on two groups");
    cluster.admin(format!("jobs cancel {id}")).success();
    for group in others {
        cluster.primary(group).client().expect("GET q:both", group.to_string().as_str());
    }
    assert_eq!(key_count(cluster.primary(home)), 0);
}

fn fix_takes_strays_home_and_keeps_both_where_the_name_is_taken(backend: Backend) {
    let cluster = Cluster::start(backend);
    let [free, taken, twice, large] = <[String; 4]>::try_from(cluster.keys_in(0, "stray", 4)).unwrap();
    let (mut client, mut wrong) = (cluster.client(), cluster.primary(1).client());
    client.ok(["SET", &taken, "real"]);
    wrong.ok(["MSET", &free, "found", &taken, "other", &twice, "1"]);
    repeat(&mut wrong, &large, 3000, "redis.call('HSET', k, n, string.rep('x', 600))");
    cluster.primary(2).client().ok(["SET", &twice, "2"]);
    cluster.admin("fix --dry-run").expect(1, "stray_keys");
    cluster.admin("fix --yes").expect(1, "rename one of the two");
    client.expect(["MGET", &free, &taken], ["found", "real"]);
    client.expect(["HLEN", &large], 3000);
    wrong.expect(["MGET", &free, &taken], (Null, "other"));
    let mut values: Vec<_> = cluster.servers.iter().map(|it| it.client().call(["GET", &twice])).collect();
    values.retain(|value| !value.is_null());
    assert!(values.len() == 2 && values[0] != values[1], "{values:?}");
    client.expect("DBSIZE", 6);

    let mut discard = cluster.dashboard.admin_command("fix --discard");
    run_with_input(&mut discard, b"y\n").expect(0, &format!("{} loses", cluster.primary(1).address()));
    client.expect("DBSIZE", 4);
    assert_tidy(&cluster);
}
on_both_backends!(fix_takes_strays_home_and_keeps_both_where_the_name_is_taken);

#[test]
fn fix_neither_overwrites_nor_deletes_what_changed_after_the_delivery() {
    let cluster = pair(Backend::Redis).start();
    let (mut client, mut wrong) = (cluster.client(), cluster.primary(1).client());
    set_all(&mut wrong, &cluster.keys_in(0, "stray", 30), "old");
    // It exits 1, since the strays are still there when it returns.
    cluster.admin("fix --yes --detach --key-rate-limit 4");
    let delivered = slotway_harness::wait_for("two deliveries", || {
        Some(strings(&client.call("KEYS stray*"))).filter(|keys| keys.len() >= 2)
    });
    client.ok(["SET", &delivered[0], "newer"]);
    wrong.ok(["SET", &delivered[1], "newer"]);
    cluster.dashboard.restart();
    let_finish(&cluster, 1);
    client.expect(["MGET", &delivered[0], &delivered[1]], ["newer", "old"]);
    wrong.expect("KEYS *", [delivered[1].as_str()]);
}

#[test]
fn a_discard_is_refused_if_there_is_more_to_lose_than_was_agreed() {
    let cluster = pair(Backend::Redis).proxies(0).start();
    let (keys, mut wrong) = (cluster.keys_in(0, "stray", 3), cluster.primary(1).client());
    set_all(&mut wrong, &keys[..2], "1");
    let task = json!({"strays": {"discard": true}});
    let plan =
        call(&cluster.dashboard, "POST", api::JOBS_ROUTE, json!({"task": task, "dry_run": true})).json();
    assert_eq!(plan["losses"][0]["keys"], 2);
    set_all(&mut wrong, &keys, "1");
    let request = json!({"task": task, "agreed_losses": plan["losses"]});
    let answer = call(&cluster.dashboard, "POST", api::JOBS_ROUTE, request);
    assert!(refusal(&answer, 409, "conflict").contains("loses 3 keys"));
    wrong.expect("DBSIZE", 3);
}
