//! Servers that are not the cluster's at all.

use serde_json::json;
use slotway_harness::{Backend, Cluster, Dashboard, Error, Server, http};
use slotway_topology::api;

use crate::support::{
    Backup, KEYS, assert_keys, assert_untouched, await_health, await_problem, await_stamp, durable, fill,
    set_keys, size, stamp, stranger,
};

/// Gives the server's address to somebody else's Redis.
fn replace(server: &Server, backend: Backend) {
    Backup::of(&stranger(backend)).put_on(server);
    server.restart();
}

fn a_stranger_is_overwritten_only_with_consent(backend: Backend) {
    let cluster = durable(backend, 1).groups(1).start();
    let replica = &cluster.servers[1];
    fill(&cluster, "key");
    replace(replica, backend);
    await_problem(&cluster.dashboard, "quarantine", "data without a stamp");
    cluster.admin("fix --yes").expect(1, "quarantine");
    cluster.admin("failover g1 --yes").expect(1, "");
    let (wipe, loss) = (format!("server wipe {}", replica.address()), format!("{KEYS} keys"));
    cluster.admin(format!("{wipe} --dry-run")).expect(0, &loss);
    cluster.admin(&wipe).expect(1, "not confirmed");
    assert_untouched(replica);

    let shown = json!([{"server": replica.address(), "whose": "data without a stamp", "keys": KEYS - 1}]);
    let body = json!({"address": replica.address(), "agreed_losses": shown}).to_string();
    let headers = ["Content-Type: application/json"];
    let answer =
        http::request(&cluster.dashboard.address(), "POST", api::SERVER_WIPE_ROUTE, &headers, &body).unwrap();
    assert!(answer.status == 409 && answer.body.contains("more than the plan stated"), "{answer:?}");
    assert_untouched(replica);

    cluster.admin(format!("{wipe} --yes")).expect(0, &loss);
    assert_keys(&mut replica.client(), "key");
    await_health(&cluster);
}

#[test]
fn a_stranger_at_a_replicas_address_is_overwritten_only_with_consent() {
    a_stranger_is_overwritten_only_with_consent(Backend::Redis);
}

#[test]
fn a_strange_node_at_a_replicas_address_is_overwritten_only_with_consent() {
    a_stranger_is_overwritten_only_with_consent(Backend::Node);
}

#[test]
fn a_stranger_at_the_primarys_address_is_failed_over_from_and_removed_untouched() {
    let cluster = durable(Backend::Redis, 1).groups(1).start();
    let primary = &cluster.servers[0];
    fill(&cluster, "key");
    replace(primary, Backend::Redis);
    assert_keys(&mut cluster.client(), "key");
    cluster.client().ok("SET later kept");
    await_problem(&cluster.dashboard, "quarantine", "data without a stamp");
    cluster.admin(format!("replica remove g1 {} --yes", primary.address())).success();
    await_health(&cluster);
    assert_untouched(primary);
}

#[test]
fn a_stranger_is_not_served_when_the_group_has_no_other_server() {
    let cluster = durable(Backend::Redis, 0).proxy_flags(&["--hold-timeout", "300ms"]).start();
    let (server, key) = (&cluster.servers[0], cluster.key_in(0, "theirs"));
    fill(&cluster, "key");
    let own = Backup::of(server);
    replace(server, Backend::Redis);
    await_problem(&cluster.dashboard, "quarantine", "data without a stamp");
    cluster.client().expect(["GET", &key], Error("CLUSTERDOWN"));
    cluster.client().expect("FLUSHDB", Error("CLUSTERDOWN"));
    cluster.admin(format!("server wipe {} --yes", server.address())).expect(1, "is down");
    cluster.admin("move --slots 0-8191 --to g2 --yes").expect(1, "");
    assert_untouched(server);

    own.put_on(server);
    server.restart();
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn two_clusters_do_not_fight_over_a_server() {
    let [ours, theirs] =
        [(); 2].map(|()| Cluster::builder(Backend::Redis).groups(1).replicas(1).relayed().start());
    fill(&ours, "key");
    fill(&theirs, "theirs");
    let (shared, marked) = (&theirs.servers[1], await_stamp(&theirs.servers[1]));
    ours.relays[1].redirect(&shared.address());
    await_problem(&ours.dashboard, "quarantine", "of another cluster");
    ours.admin("fix --yes").expect(1, "of another cluster");
    ours.admin(format!("server wipe {} --yes", ours.relays[1].address()))
        .expect(1, "another Slotway cluster");
    set_keys(&mut theirs.client(), "later");
    assert_keys(&mut shared.client(), "later");
    assert_eq!(stamp(shared), Some(marked));
    assert_eq!(theirs.servers[0].client().info("sync_full").as_deref(), Some("1"));
    theirs.admin("check").success();
}

#[test]
fn another_clusters_server_is_refused_while_its_dashboard_is_down() {
    let theirs = Cluster::builder(Backend::Redis).groups(1).start();
    let server = &theirs.servers[0];
    await_stamp(server);
    theirs.dashboard.kill();
    let ours = Dashboard::start(&[]);
    ours.admin(format!("create --yes {}", server.address())).expect(1, "another Slotway cluster");
    set_keys(&mut theirs.client(), "theirs");
    let keys = size(server);
    ours.admin(format!("create --adopt --yes {}", server.address())).expect(1, "another Slotway cluster");
    assert_eq!(size(server), keys);
    assert_keys(&mut theirs.client(), "theirs");
}
