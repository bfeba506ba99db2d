//! `slotway failover` on a group that works.

use slotway_harness::{Backend, on_backends, on_both_backends, wait_until};

use crate::support::*;

fn nothing_is_lost_and_no_request_fails(backend: Backend) {
    let cluster = one_group(backend, 2).proxies(2).start();
    let ledger = ledger(&cluster);
    for options in ["--durability async", "--min-replicas-to-write 2", "--durability replicated"] {
        cluster.admin(format!("group set g1 {options}")).success();
        let before = cluster.primary(0).port();
        cluster.admin("failover g1 --yes").success();
        assert_ne!(cluster.primary(0).port(), before);
        ledger.await_progress();
    }
    ledger.finish().assert_flawless();
    await_health(&cluster);
    assert_eq!(
        cluster.dashboard.get("/metrics").metric(r#"slotway_group_failovers_total{kind="planned"}"#),
        3.0
    );
}
on_backends!(nothing_is_lost_and_no_request_fails: redis6 = Redis6, redis = Redis, redis8 = Redis8, node = Node);

fn no_message_is_missed_and_blocked_clients_stay_blocked(backend: Backend) {
    const MESSAGES_AFTERWARDS: usize = 10;
    let cluster = one_group(backend, 1).proxies(2).start();
    let (mut subscriber, mut consumer) = (cluster.proxies[1].client(), cluster.proxies[1].client());
    subscriber.expect("SUBSCRIBE news", ("subscribe", "news", 1));
    consumer.send("BLPOP jobs 0");
    wait_until("the pop to block", || cluster.proxies[1].client().info("blocked_clients").unwrap() == "1");
    cluster.admin("failover g1 --yes --detach").success();
    let (mut client, mut number, mut afterwards) = (cluster.client(), 0, 0);
    wait_until("the failover to end", || {
        for _ in 0..10 {
            number += 1;
            client.expect(format!("PUBLISH news {number}"), 1);
            subscriber.expect_next(("message", "news", number.to_string()));
        }
        afterwards += events(&cluster, &["+failover-end"]).len();
        afterwards == MESSAGES_AFTERWARDS
    });
    client.expect("RPUSH jobs one", 1);
    consumer.expect_next(["jobs", "one"]);
}

fn it_is_finished_by_the_next_dashboard(backend: Backend) {
    let cluster = one_group(backend, 1)
        .dashboard_flags(&["--down-after", "1h"])
        .proxy_flags(&["--hold-timeout", "1m"])
        .start();
    let (ledger, replica) = (ledger(&cluster), &cluster.servers[1]);
    // The failover stalls with the slots held and the old primary demoted.
    replica.client().ok("ACL SETUSER default -replicaof");
    cluster.admin("failover g1 --yes --detach").success();
    await_event(&cluster, "+selected-slave");
    cluster.admin("failover g1 --yes").expect(1, "in progress");
    cluster.dashboard.kill();
    replica.client().ok("ACL SETUSER default +replicaof");
    cluster.dashboard.restart();
    await_primary(&cluster, replica);
    ledger.finish().assert_flawless();
}

fn it_is_rolled_back_if_the_replica_will_not_lead(backend: Backend) {
    let cluster = one_group(backend, 1).dashboard_flags(&["--down-after", "2s"]).start();
    let ledger = ledger(&cluster);
    cluster.servers[1].client().ok("ACL SETUSER default -replicaof");
    cluster.admin("failover g1 --yes").expect(1, "did not become a primary in time");
    ledger.finish().assert_flawless();
    assert_eq!(cluster.primary(0).port(), cluster.servers[0].port());
    await_health(&cluster);
}

on_both_backends!(
    no_message_is_missed_and_blocked_clients_stay_blocked,
    it_is_finished_by_the_next_dashboard,
    it_is_rolled_back_if_the_replica_will_not_lead,
);

#[test]
fn a_replica_that_cannot_catch_up_is_given_up_without_holding_clients() {
    let cluster = one_group(Backend::Redis, 1).relayed().start();
    let ledger = ledger(&cluster);
    cluster.relays[0].swallow_from(is_replica);
    ledger.await_progress();
    cluster.admin("failover g1 --yes").expect(1, "did not catch up");
    ledger.finish().assert_flawless();
    assert_eq!(cluster.proxy().get("/metrics").metric("slotway_proxy_held_requests_total"), 0.0);
}

#[test]
fn the_target_can_be_named_and_a_wrong_one_is_refused() {
    let cluster = one_group(Backend::Redis, 2).proxies(0).start();
    let [primary, preferred, other] = [0, 1, 2].map(|number| cluster.servers[number].address());
    cluster.servers[1].client().ok("CONFIG SET replica-priority 1");
    cluster.admin("check").success();
    cluster.admin("failover g1 --dry-run").expect(0, &format!("{preferred} will take over from {primary}"));
    cluster.admin("failover g1").expect(1, "not confirmed");
    cluster.admin("failover g9 --yes").expect(1, "no group named");
    cluster.admin("failover g1 --yes --to 127.0.0.1:1").expect(1, "is not a server of group g1");
    cluster.admin(format!("failover g1 --yes --to {primary}")).expect(1, "is the primary already");
    cluster.admin(format!("failover g1 --yes --to {other}")).success();
    assert_eq!(cluster.primary(0).address(), other);

    cluster.servers[1].client().ok("CONFIG SET replica-priority 0");
    cluster.admin("check").success();
    cluster.admin(format!("failover g1 --yes --to {preferred}")).expect(1, "has priority 0");
}
