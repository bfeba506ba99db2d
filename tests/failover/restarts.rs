//! A primary that restarts is examined before anybody uses it.

use slotway_harness::{Backend, Cluster, Error, Null, on_backends, on_both_backends, wait_until};

use crate::support::*;

/// Restarts the primary while the dashboard is dead, so that it is never seen to be away.
fn restart_unseen(cluster: &Cluster) {
    cluster.dashboard.kill();
    cluster.servers[0].restart();
    cluster.dashboard.restart();
}

/// Waits until the dashboard has stored that the primary holds keys.
fn await_note_of_data(cluster: &Cluster) {
    await_record(cluster, "the keys to be noticed", |record| record["data_offset"].is_u64());
}

fn an_empty_restart_does_not_wipe_the_replica(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[replica]);
    cluster.dashboard.freeze();
    primary.restart();
    let is_turned_away = || format!("{:?}", primary.client().call("ACL LOG")).contains("slotway-replica-");
    wait_until("the replica to try the empty primary", is_turned_away);
    replica.client().expect("GET key", "kept");
    let mut client = cluster.client();
    client.send("GET key");
    cluster.dashboard.thaw();
    client.expect_next("kept");
    await_health(&cluster);
    primary.client().expect("GET key", "kept");
}
on_backends!(an_empty_restart_does_not_wipe_the_replica: redis6 = Redis6, redis = Redis, node = Node);

fn a_primary_that_kept_its_data_resumes(backend: Backend) {
    let flags = ["--appendonly", "yes", "--appendfsync", "always"];
    let cluster = one_group(backend, 1).server_flags(&flags).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[replica]);
    cluster.dashboard.kill();
    replica.restart();
    primary.restart();
    cluster.dashboard.restart();
    cluster.client().eventually("GET key", "kept");
    await_health(&cluster);
    assert_eq!(cluster.primary(0).port(), primary.port());
}

fn a_replica_beats_an_old_snapshot(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "saved", &[]);
    primary.client().ok("SAVE");
    write(&cluster, "unsaved", &[replica]);
    replica.client().ok("CONFIG SET replica-priority 0");
    restart_unseen(&cluster);
    await_obstacle(&cluster, &format!("{} may have later data", replica.address()));
    replica.client().ok("CONFIG SET replica-priority 1");
    await_primary(&cluster, replica);
    cluster.client().eventually("MGET saved unsaved", ["kept", "kept"]);
}

fn empty_data_is_served_only_on_an_operators_word(backend: Backend) {
    let cluster = one_group(backend, 0).proxy_flags(&["--hold-timeout", "300ms"]).start();
    write(&cluster, "key", &[]);
    await_note_of_data(&cluster);
    restart_unseen(&cluster);
    await_obstacle(&cluster, "it came back without its data");
    cluster.client().expect("GET key", Error("CLUSTERDOWN"));
    cluster.admin("status").expect(0, "g1 is down: the primary restarted");
    cluster.admin("failover g1 --accept-data-loss --dry-run").expect(0, "which holds 0 keys");
    await_metric(&cluster, "slotway_group_down", 1);
    cluster.admin("failover g1 --accept-data-loss --yes").success();
    cluster.client().eventually("GET key", Null);
}

on_both_backends!(
    a_primary_that_kept_its_data_resumes,
    a_replica_beats_an_old_snapshot,
    empty_data_is_served_only_on_an_operators_word,
);

#[test]
fn a_cache_can_be_allowed_to_resume_empty() {
    let cluster = one_group(Backend::Redis, 0).dashboard_flags(&["--resume-empty"]).start();
    write(&cluster, "key", &[]);
    await_note_of_data(&cluster);
    restart_unseen(&cluster);
    cluster.client().eventually("GET key", Null);
}
