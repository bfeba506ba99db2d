//! Which replica takes over from a primary that has failed, and when none does.

use slotway_harness::{Backend, Error, Null, on_backends, on_both_backends};

use crate::support::*;

fn a_killed_primary_is_replaced_without_waiting_for_down_after(backend: Backend) {
    let cluster = one_group(backend, 1).dashboard_flags(&["--down-after", "1h"]).start();
    let [old, new] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[new]);
    let ledger = ledger(&cluster);
    old.kill();
    assert_only_writes_in_flight_failed(&ledger.finish());
    assert_eq!(cluster.primary(0).port(), new.port());
    let steps =
        ["+odown", "+try-failover", "+selected-slave", "+promoted-slave", "+switch-master", "+failover-end"];
    assert_eq!(events(&cluster, &steps), steps);
    let metrics = cluster.dashboard.get("/metrics");
    assert_eq!(metrics.metric(r#"slotway_group_failovers_total{kind="unplanned"}"#), 1.0);

    old.restart();
    await_health(&cluster);
    old.client().expect("GET key", "kept");
}
on_backends!(a_killed_primary_is_replaced_without_waiting_for_down_after:
    redis6 = Redis6, redis = Redis, redis8 = Redis8, node = Node);

fn priority_comes_before_offset_and_offset_before_run_id(backend: Backend) {
    let cluster = one_group(backend, 4).start();
    let [primary, never, behind, ahead, unwanted] = &cluster.servers[..] else { unreachable!() };
    for (replica, priority) in [(never, 0), (behind, 10), (ahead, 10), (unwanted, 20)] {
        replica.client().ok(format!("CONFIG SET replica-priority {priority}"));
    }
    break_link(behind);
    write(&cluster, "first", &[ahead]);
    break_link(ahead);
    write(&cluster, "second", &[never, unwanted]);
    primary.kill();
    await_primary(&cluster, ahead);
    cluster.client().expect("MGET first second", ("kept", Null));
}

fn replicas_are_repointed_one_at_a_time(backend: Backend) {
    let cluster = one_group(backend, 3).start();
    write(&cluster, "key", &cluster.replicas(0));
    let steps = ["+slave-reconf-sent", "+slave-reconf-done"];
    let before = events(&cluster, &steps).len();
    cluster.servers[0].kill();
    await_event(&cluster, "+switch-master");
    await_metric(&cluster, "slotway_group_replicas_in_sync", 2);
    assert_eq!(events(&cluster, &steps)[before..], steps.repeat(2));
    assert_eq!(cluster.primary(0).client().info("sync_full").unwrap(), "0");
}

fn a_replica_that_was_long_disconnected_takes_an_operators_word(backend: Backend) {
    let cluster = one_group(backend, 1).proxy_flags(&["--hold-timeout", "300ms"]).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "old", &[replica]);
    cluster.admin("failover g1 --accept-data-loss --yes").expect(1, "is not down");
    break_link(replica);
    write(&cluster, "new", &[]);
    // The quorum cannot be reached, so a busy machine does not turn the short limit into a failover.
    cluster.admin("group set g1 --down-after 200ms --quorum 3").success();
    await_metric(&cluster, "slotway_group_replicas_in_sync", 0);
    cluster.admin("group set g1 --down-after 0s --quorum 0").success();
    primary.kill();

    await_obstacle(&cluster, "disconnected for too long");
    cluster.client().expect("GET old", Error("CLUSTERDOWN"));
    cluster.admin("check").expect(1, "slotway failover g1 --accept-data-loss");
    cluster.admin("failover g1 --yes").expect(1, "--accept-data-loss");
    cluster.admin("failover g1 --accept-data-loss").expect(1, "not confirmed");
    cluster.admin("failover g1 --accept-data-loss --yes").expect(0, "which holds 1 key");
    cluster.client().eventually("MGET old new", ("kept", Null));
}

fn a_replica_that_missed_a_failover_is_not_promoted(backend: Backend) {
    let cluster = one_group(backend, 2).start();
    let [first, second, stale] = &cluster.servers[..] else { unreachable!() };
    stale.freeze();
    first.kill();
    await_primary(&cluster, second);
    write(&cluster, "key", &[]);
    second.kill();
    await_obstacle(&cluster, "no good replica");
    stale.thaw();
    await_obstacle(&cluster, &format!("{} has not synced with this primary", stale.address()));
    assert_eq!(events(&cluster, &["+switch-master"]).len(), 1);
}

fn a_failover_is_finished_by_the_next_dashboard(backend: Backend) {
    let cluster = one_group(backend, 1).dashboard_flags(&["--down-after", "1h"]).start();
    let [primary, replica] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[replica]);
    // The replica answers probes but cannot be given a role, which stalls the failover at its first step.
    replica.client().ok("ACL SETUSER default -replicaof");
    primary.kill();
    await_event(&cluster, "+try-failover");
    cluster.dashboard.kill();
    replica.client().ok("ACL SETUSER default +replicaof");
    cluster.dashboard.restart();
    await_primary(&cluster, replica);
    cluster.client().eventually("GET key", "kept");
}

on_both_backends!(
    priority_comes_before_offset_and_offset_before_run_id,
    replicas_are_repointed_one_at_a_time,
    a_replica_that_was_long_disconnected_takes_an_operators_word,
    a_replica_that_missed_a_failover_is_not_promoted,
    a_failover_is_finished_by_the_next_dashboard,
);
