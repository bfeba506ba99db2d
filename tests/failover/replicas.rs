//! Replicas that are added, removed, moved and repaired.

use slotway_harness::{Backend, Cluster, Server, on_both_backends, wait_until};

use crate::support::*;

fn a_replica_can_be_added_promoted_and_removed(backend: Backend) {
    let cluster = one_group(backend, 0).start();
    let (old, new) = (&cluster.servers[0], Server::start(backend));
    write(&cluster, "key", &[]);
    cluster.admin("failover g1 --yes").expect(1, "no good replica: the group has none");
    cluster.admin(format!("replica add g1 {} --dry-run", new.address())).success();
    assert!(cluster.replicas(0).is_empty());
    cluster.admin(format!("replica add g1 {}", new.address())).success();
    assert_ne!(new.client().info("master_repl_offset").unwrap(), "0", "the stream has not begun");
    new.client().expect("GET key", "kept");
    cluster.admin("failover g1 --yes").success();

    cluster.admin(format!("replica remove g1 {}", new.address())).expect(1, "is the primary");
    cluster.admin(format!("replica remove g1 {}", old.address())).success();
    let mut removed = old.client();
    removed.expect("ACL USERS", ["default"]);
    removed.expect("GET key", "kept");
    assert_eq!(removed.info("role").unwrap(), "master");
    cluster.admin(format!("replica remove g1 {}", old.address())).expect(1, "is not a replica of group g1");
    cluster.admin(format!("replica add g1 {}", old.address())).expect(1, "only an empty server can join");
    cluster.admin(format!("replica add g1 {}", new.address())).expect(1, "already belongs to group g1");
    await_health(&cluster);
}

fn a_group_that_loses_its_replicas_takes_a_spare(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).replicas(2).start();
    let [own, foreign] = cluster.split_keys();
    cluster.client().ok(["MSET", &own, "kept", &foreign, "kept"]);
    cluster.admin("group set g1 --down-after 500ms").success();
    cluster.admin("group set g2 --durability replicated").success();
    cluster.replicas(0).iter().for_each(|replica| replica.kill());
    await_event(&cluster, "+spare");
    let spare = cluster.replicas(0).pop().unwrap();
    await_event(&cluster, "+slave-reconf-sent");
    spare.client().eventually(["GET", &own], "kept");
    spare.client().expect(["EXISTS", &foreign], 0);
    assert_eq!(cluster.replicas(1).len(), 1);
}

#[test]
fn a_spare_is_not_taken_while_it_has_the_only_copy_of_a_write() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(2).start();
    cluster.admin("group set g1 --durability replicated --down-after 60s").success();
    cluster.admin("group set g2 --down-after 500ms").success();
    let (primary, [spare, lagging]) =
        (cluster.primary(0), <[_; 2]>::try_from(cluster.replicas(0)).ok().unwrap());
    spare.client().ok("CONFIG SET replica-priority 200");
    lagging.client().ok("CLIENT PAUSE 600000 WRITE");
    let key = cluster.key_in(0, "key");
    write(&cluster, &key, &[spare]);
    cluster.replicas(1).iter().for_each(|replica| replica.kill());
    await_record(&cluster, "the spare to be chosen", |record| record["leaving"] == spare.address());
    primary.kill();
    await_primary(&cluster, spare);
    cluster.client().expect(["GET", &key], "kept");
}

fn a_replica_that_follows_the_wrong_server_is_corrected(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let (replica, stranger) = (&cluster.servers[1], Server::start(backend));
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", stranger.port()));
    await_event(&cluster, "+fix-slave-config");
    write(&cluster, "key", &[replica]);
}

fn fix_undoes_changes_made_on_the_servers(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    let users = primary.client().call("ACL USERS");
    let ours =
        users.as_array().unwrap().iter().filter_map(|user| user.as_str()).filter(|user| *user != "default");
    ours.for_each(|user| primary.client().expect(["ACL", "DELUSER", user], 1));
    wait_until("the link to break", || replica.client().info("master_link_status").unwrap() == "down");
    cluster.admin("check").expect(1, "is not in sync");
    cluster.admin("fix").expect(0, "No fault");
    write(&cluster, "key", &[replica]);
}

on_both_backends!(
    a_replica_can_be_added_promoted_and_removed,
    a_group_that_loses_its_replicas_takes_a_spare,
    a_replica_that_follows_the_wrong_server_is_corrected,
    fix_undoes_changes_made_on_the_servers,
);
