//! Servers that come back with other data than they had: older files, or a backup that an operator put there.

use slotway_harness::{Backend, Cluster, Error, Null, Server, wait_until};

use crate::support::{
    Backup, KEYS, assert_keys, await_event, await_health, await_no_problem, await_problem, durable, erase,
    fill, problems, set_keys, size,
};

/// One group that has lost its keys to a FLUSHALL, and a backup from before that.
fn flushed(backend: Backend) -> (Cluster, Backup) {
    let cluster = durable(backend, 1).groups(1).proxy_flags(&["--hold-timeout", "300ms"]).start();
    fill(&cluster, "key");
    let backup = Backup::of(&cluster.servers[0]);
    cluster.client().ok("FLUSHALL");
    await_health(&cluster);
    (cluster, backup)
}

fn a_backup_is_put_in_place(backend: Backend) {
    let (cluster, backup) = flushed(backend);
    let (primary, replica) = (&cluster.servers[0], &cluster.servers[1]);
    cluster.client().ok("SET since lost");
    replica.client().eventually("GET since", "lost");
    cluster.admin("maintenance g1 on").success();
    await_problem(&cluster.dashboard, "maintenance", "g1 is in maintenance");
    cluster.admin("failover g1 --yes").expect(1, "in maintenance");

    backup.put_on(primary);
    await_problem(&cluster.dashboard, "group", "g1 is down");
    cluster.admin("maintenance g1 off --yes").expect(1, "does not answer");
    cluster.dashboard.restart();
    primary.restart();
    cluster.admin("fix --yes").expect(1, "maintenance");
    cluster.admin("maintenance g1 off").expect(1, &format!("{} loses 1 key", replica.address()));
    replica.client().expect("GET since", "lost");
    assert_eq!(replica.client().info("role").as_deref(), Some("slave"));

    cluster.admin("maintenance g1 off --yes").success();
    assert_keys(&mut cluster.client(), "key");
    await_health(&cluster);
    assert_keys(&mut replica.client(), "key");
    await_no_problem(&cluster.dashboard, "maintenance");
}

#[test]
fn a_backup_is_put_in_place_under_maintenance() {
    a_backup_is_put_in_place(Backend::Redis);
}

#[test]
fn a_nodes_backup_is_put_in_place_under_maintenance() {
    a_backup_is_put_in_place(Backend::Node);
}

#[test]
fn maintenance_that_changes_nothing_costs_nothing() {
    let cluster = durable(Backend::Redis, 1).start();
    cluster.admin("maintenance g1 on").success();
    fill(&cluster, "key");
    cluster.admin("move --slots 0-9 --to g2 --yes").expect(1, "g1 is in maintenance");
    cluster.admin("maintenance g1 off").success();
    assert_eq!(cluster.servers[0].client().info("sync_full").as_deref(), Some("1"));
    cluster.admin("move --slots 0-9 --to g2 --yes").success();
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_backup_that_was_put_in_place_without_maintenance_is_not_overwritten() {
    let (cluster, backup) = flushed(Backend::Redis);
    let (primary, replica) = (&cluster.servers[0], &cluster.servers[1]);
    backup.put_on(primary);
    wait_until("the failover", || cluster.primary(0).port() == replica.port());
    primary.restart();
    await_problem(&cluster.dashboard, "quarantine", &primary.address());
    assert_keys(&mut primary.client(), "key");
    cluster.admin(format!("failover g1 --to {} --accept-data-loss --yes", primary.address())).success();
    assert_keys(&mut cluster.client(), "key");
    assert_keys(&mut replica.client(), "key");
}

#[test]
fn a_group_that_comes_back_with_less_data_says_so() {
    for replicas in [0, 1] {
        let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(replicas).start();
        fill(&cluster, "key");
        cluster.servers.iter().for_each(|server| server.client().ok("SAVE"));
        fill(&cluster, "later");
        cluster.admin("check").success();
        cluster.servers.iter().for_each(|server| server.freeze());
        cluster.servers.iter().for_each(|server| server.kill());
        cluster.servers.iter().for_each(Server::restart);
        await_problem(&cluster.dashboard, "less_data", &format!("about {} keys", 2 * KEYS));
        assert_keys(&mut cluster.client(), "key");
        cluster.dashboard.restart();
        cluster.admin("check").expect(1, "less data");
        cluster.admin("fix --yes").expect(0, "less data");
        await_health(&cluster);
    }
}

#[test]
fn a_restart_that_loses_nothing_is_no_problem() {
    let cluster = durable(Backend::Redis, 0).groups(1).start();
    fill(&cluster, "key");
    cluster.servers[0].restart();
    assert_keys(&mut cluster.client(), "key");
    assert_eq!(problems(&cluster.dashboard), []);
}

/// The primary has come back with old data, and the replica that has all of it is away.
fn waiting_for_its_replica() -> Cluster {
    let builder = Cluster::builder(Backend::Redis).groups(1).replicas(1).relayed();
    let mut cluster = builder.proxy_flags(&["--hold-timeout", "300ms"]).start();
    fill(&cluster, "key");
    cluster.servers[0].client().ok("SAVE");
    fill(&cluster, "later");
    cluster.dashboard.kill();
    cluster.relays[1].refuse();
    cluster.servers[0].restart();
    cluster.dashboard.restart();
    await_problem(&cluster.dashboard, "group", "which does not answer, may have later data");
    cluster
}

#[test]
fn removing_the_replica_that_a_group_waits_for_takes_consent() {
    let mut cluster = waiting_for_its_replica();
    let remove = format!("replica remove g1 {} --yes", cluster.relays[1].address());
    cluster.admin(remove).expect(1, "--accept-data-loss");
    cluster.client().expect("GET key:0", Error("CLUSTERDOWN"));
    cluster.relays[1].restore();
    assert_keys(&mut cluster.client(), "later");
}

#[test]
fn a_server_that_returns_after_a_loss_was_accepted_keeps_its_data() {
    let mut cluster = waiting_for_its_replica();
    let (replica, loss) = (cluster.relays[1].address(), format!("{} keys", 2 * KEYS));
    cluster.admin("failover g1 --accept-data-loss --yes").success();
    cluster.client().eventually("GET later:0", Null);
    cluster.relays[1].restore();
    await_problem(&cluster.dashboard, "quarantine", &replica);
    assert_keys(&mut cluster.servers[1].client(), "later");
    cluster.admin(format!("server wipe {replica} --yes")).expect(0, &loss);
    await_event(&cluster.dashboard, "+accept-data-loss", &loss);
    await_health(&cluster);
}

/// An append-only file does not say how old it is, and twenty keys are too few for the store to have counted.
#[test]
fn a_replica_that_shows_its_primarys_file_to_be_old_keeps_its_data() {
    let cluster = durable(Backend::Redis, 1).groups(1).dashboard_flags(&["--down-after", "1s"]).start();
    let (primary, replica) = (&cluster.servers[0], &cluster.servers[1]);
    cluster.client().ok("SET first kept");
    let old = Backup::of(primary);
    cluster.client().pipeline((0..20).map(|number| format!("SET later:{number} kept")));
    await_health(&cluster);
    cluster.dashboard.kill();
    replica.kill();
    old.put_on(primary);
    primary.restart();
    cluster.dashboard.restart();
    await_event(&cluster.dashboard, "+reboot", "serves again");
    replica.restart();
    await_problem(&cluster.dashboard, "quarantine", "(21 keys)");
    replica.client().expect("GET later:0", "kept");
}

#[test]
fn a_source_keeps_its_copies_if_the_target_loses_the_real_ones() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    let (source, target) = (&cluster.servers[0], &cluster.servers[1]);
    set_keys(&mut cluster.client(), "key");
    let (keys, moved) = (size(source), cluster.key_in(0, "key"));
    // The source can be read and stamped, but not cleaned.
    source.client().ok("ACL SETUSER default -unlink");
    cluster.admin("move --slots 0-8191 --to g2 --yes").expect(1, "");
    assert_eq!(cluster.status()["groups"][0]["slots"], serde_json::json!([]));
    erase(target);
    target.restart();
    await_problem(&cluster.dashboard, "group", "came back without its data");
    cluster.admin("failover g2 --accept-data-loss --yes").success();
    source.client().ok("ACL SETUSER default +unlink");
    cluster.admin("jobs resume 1").success();
    await_problem(&cluster.dashboard, "job", "may have the last copy");
    cluster.admin("jobs cancel 1 --force").success();
    assert!(size(source) >= keys);
    cluster.admin("fix --yes").success();
    cluster.client().expect(["GET", &moved], &moved);
}
