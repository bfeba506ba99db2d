//! `replicated` durability and `min_replicas_to_write`.

use std::time::Duration;

use slotway_harness::{Backend, Error, on_backends, on_both_backends, wait_until};

use crate::support::*;

fn a_write_is_not_acknowledged_before_a_replica_has_it(backend: Backend) {
    let mut cluster = one_group(backend, 1).relayed().start();
    cluster.admin("group set g1 --durability replicated").success();
    cluster.relays[0].swallow_from(is_replica);
    let mut client = cluster.client();
    client.send("SET key kept");
    cluster.servers[0].client().eventually("GET key", "kept");
    client.expect_silence(Duration::from_millis(300));
    cluster.relays[0].restore();
    client.read();
    client.ok("SET other kept");
    cluster.servers[1].client().expect("GET other", "kept");
}

fn nothing_acknowledged_is_lost_though_the_replicas_lag(backend: Backend) {
    let mut cluster = one_group(backend, 2).relayed().start();
    cluster.admin("group set g1 --durability replicated").success();
    let [primary, preferred, other] = &cluster.servers[..] else { unreachable!() };
    let ledger = ledger(&cluster);
    preferred.client().ok("CONFIG SET replica-priority 1");
    break_link(preferred);
    ledger.await_progress();
    cluster.relays[0].swallow_from(is_replica);
    wait_until("writes that reach no replica", || cluster.relays[0].swallowed_bytes() > 0);
    primary.kill();
    cluster.relays[0].refuse();
    await_primary(&cluster, other);
    // The other replica's password is still wrong, and writes need it now.
    cluster.admin("fix").expect(1, "connection refused");
    let audit = ledger.finish();
    assert_eq!((audit.lost, audit.repeated), (0, 0), "{audit:?}");
}
on_backends!(nothing_acknowledged_is_lost_though_the_replicas_lag: redis = Redis, redis8 = Redis8, node = Node);

fn no_replica_is_promoted_while_the_only_copy_may_be_out_of_reach(backend: Backend) {
    let cluster = one_group(backend, 2).start();
    cluster.admin("group set g1 --durability replicated").success();
    let [primary, behind, ahead] = &cluster.servers[..] else { unreachable!() };
    break_link(behind);
    write(&cluster, "key", &[]);
    ahead.freeze();
    primary.kill();
    await_obstacle(&cluster, &format!("acknowledged writes may have been only on {}", ahead.address()));
    ahead.thaw();
    await_primary(&cluster, ahead);
    cluster.client().eventually("GET key", "kept");
}

fn a_replica_that_died_earlier_does_not_block_a_promotion(backend: Backend) {
    let cluster = one_group(backend, 2).dashboard_flags(IMPATIENT).start();
    cluster.admin("group set g1 --durability replicated").success();
    let [primary, dead, living] = &cluster.servers[..] else { unreachable!() };
    dead.kill();
    write(&cluster, "key", &[]);
    await_record(&cluster, "the dead replica to be written off", |record| {
        record["members"][dead.address()].is_null() && record["departed"][0].is_null()
    });
    primary.kill();
    await_primary(&cluster, living);
    cluster.client().eventually("GET key", "kept");
}

fn writes_are_refused_with_too_few_replicas(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    cluster.admin("group set g1 --min-replicas-to-write 1").success();
    let mut client = cluster.client();
    client.ok("SET key kept");
    cluster.servers[1].kill();
    client.eventually("SET key kept", Error("NOREPLICAS"));
    client.expect("GET key", "kept");
    cluster.admin("group set g1 --min-replicas-to-write 0").success();
    client.ok("SET key changed");
}

on_both_backends!(
    a_write_is_not_acknowledged_before_a_replica_has_it,
    no_replica_is_promoted_while_the_only_copy_may_be_out_of_reach,
    a_replica_that_died_earlier_does_not_block_a_promotion,
    writes_are_refused_with_too_few_replicas,
);

#[test]
fn without_a_replica_a_write_fails_rather_than_falling_back_to_async() {
    let limits = ["--backend-timeout", "1s", "--hold-timeout", "1s"];
    let cluster = one_group(Backend::Redis, 1).proxy_flags(&limits).start();
    cluster.admin("group set g1 --durability replicated").success();
    cluster.servers[1].kill();
    cluster.client().expect("SET key value", Error("ERR outcome unknown"));
}

#[test]
fn options_that_would_stop_every_write_are_refused() {
    let cluster = one_group(Backend::Redis, 1).proxies(0).start();
    cluster.admin("group set g1 --min-replicas-to-write 2").expect(1, "would need 2 of its replicas");
    cluster.admin("group set g1 --down-after 1ms").expect(2, "down_after must be from 200ms");
    cluster.admin("group set g1 --durability replicated").expect(0, "replicated");
    cluster.admin(format!("replica remove g1 {}", cluster.servers[1].address())).expect(1, "it would have 0");
}
