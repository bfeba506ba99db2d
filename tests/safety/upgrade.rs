//! A cluster that the released build made has no stamps, and gets them in a rolling upgrade.

use slotway_harness::{Backend, Cluster, Ledger, Server, wait_until};

use crate::support::{
    Backup, KEYS, addresses, assert_keys, assert_untouched, await_event, await_health, await_problem,
    await_stamp, durable, fill, lose_store, size, stamp, stranger,
};

fn stamps_come_without_an_outage(backend: Backend) {
    let cluster = Cluster::builder(backend).released().groups(2).replicas(1).proxies(2).start();
    fill(&cluster, "key");
    assert!(cluster.servers.iter().all(|server| stamp(server).is_none()));
    let syncs = || Vec::from_iter(cluster.servers.iter().map(|it| it.client().info("sync_full")));
    let synced = syncs();

    let ledger = Ledger::start(&cluster.proxies, &cluster.split_keys::<4>());
    cluster.dashboard.upgrade();
    cluster.servers.iter().for_each(|server| drop(await_stamp(server)));
    await_health(&cluster);
    assert_eq!(syncs(), synced, "no replica copies its primary again");
    cluster.admin("failover g1 --yes").success();
    cluster.admin("move --slots 0-999 --to g2 --yes").success();
    ledger.await_progress();
    ledger.finish().assert_flawless();

    for (upgraded, serving) in [(0, 1), (1, 0)] {
        let keys = [0, 1].map(|group| cluster.key_in(group, &format!("during{upgraded}")));
        let ledger = Ledger::start(&cluster.proxies[serving..=serving], &keys);
        cluster.proxies[upgraded].upgrade();
        ledger.await_progress();
        ledger.finish().assert_flawless();
    }
    lose_store(&cluster.dashboard);
    cluster.admin(format!("recover --yes {}", addresses(&cluster.servers))).success();
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
    cluster.client().expect("DBSIZE", KEYS + 8);
}

#[test]
fn stamps_come_without_an_outage_on_redis() {
    stamps_come_without_an_outage(Backend::Redis);
}

#[test]
fn stamps_come_without_an_outage_on_redis_6() {
    stamps_come_without_an_outage(Backend::Redis6);
}

#[test]
fn stamps_come_without_an_outage_on_released_nodes() {
    stamps_come_without_an_outage(Backend::Node);
}

#[test]
fn a_stranger_that_came_before_the_upgrade_is_not_vouched_for() {
    let cluster = durable(Backend::Redis, 1).released().groups(1).start();
    let replica = &cluster.servers[1];
    fill(&cluster, "key");
    cluster.dashboard.terminate();
    Backup::of(&stranger(Backend::Redis)).put_on(replica);
    replica.restart();
    cluster.dashboard.upgrade();
    await_problem(&cluster.dashboard, "quarantine", "data without a stamp");
    await_stamp(&cluster.servers[0]);
    assert_untouched(replica);
}

#[test]
fn servers_that_restart_during_the_upgrade_are_stamped() {
    let cluster = durable(Backend::Redis, 1).released().start();
    fill(&cluster, "key");
    cluster.dashboard.terminate();
    cluster.servers.iter().for_each(Server::restart);
    cluster.dashboard.upgrade();
    await_health(&cluster);
    cluster.servers.iter().for_each(|server| drop(await_stamp(server)));
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_job_of_the_released_build_is_finished() {
    let cluster = Cluster::builder(Backend::Redis).released().groups(2).start();
    fill(&cluster, "key");
    let (target, before) = (&cluster.servers[1], size(&cluster.servers[1]));
    cluster.admin("move --slots 0-8191 --to g2 --yes --detach --key-rate-limit 5").success();
    wait_until("some copies", || size(target) > before + 3);
    cluster.dashboard.upgrade();
    cluster.admin("jobs limit 1 --key-rate-limit 0").success();
    await_event(&cluster.dashboard, "-job", "is done");
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
    assert_eq!(size(&cluster.servers[0]), 0);
}

#[test]
fn what_the_released_dashboard_does_in_between_is_no_old_store() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(1).start();
    fill(&cluster, "key");
    cluster.dashboard.downgrade();
    cluster.admin("move --slots 0-999 --to g2 --yes").success();
    cluster.admin("failover g1 --yes").success();
    assert_keys(&mut cluster.client(), "key");
    cluster.dashboard.upgrade();
    await_health(&cluster);
    wait_until("the new slots in the stamp", || stamp(cluster.primary(0)).unwrap().contains("[[1000,8191]]"));
    assert_keys(&mut cluster.client(), "key");
}
