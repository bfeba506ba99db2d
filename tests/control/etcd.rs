//! Trouble in etcd itself.

use slotway_harness::{Dashboard, Etcd, wait_until};

use crate::support::*;

#[test]
fn losing_any_one_member_costs_neither_a_change_nor_the_lead() {
    let etcd = Etcd::start(3);
    let store = etcd.url();
    let flags = on(&store, &["--leader-lease", "30s"]);
    let cluster = small().dashboard_flags(&flags).start();
    let follower = Dashboard::start(&flags);
    let change = |weight: usize| follower.admin(format!("group set g1 --weight {weight}")).success();

    // The one in use, which closes nothing.
    etcd.members[0].freeze();
    change(2);
    etcd.members[0].thaw();

    etcd.wait_until_ready();
    let statuses = etcd.ctl("endpoint status").success();
    let leads = |index: &usize| {
        statuses.lines().any(|line| line.contains(&etcd.address(*index)) && line.contains("true"))
    };
    etcd.members[(0..3).find(leads).unwrap()].kill();
    change(3);

    assert_eq!(weight(&cluster.dashboard), 3.0);
    assert_eq!([metric(&cluster.dashboard, "terms_total"), metric(&follower, "terms_total")], [1.0, 0.0]);
}

#[test]
fn without_etcd_the_leader_steps_down_and_proxies_carry_on() {
    let etcd = Etcd::start(1);
    let cluster = small().proxies(1).dashboard_flags(&on(&etcd.url(), &["--leader-lease", "4s"])).start();
    let dashboard = &cluster.dashboard;

    etcd.members[0].kill();
    dashboard.wait_until("it to step down", || dashboard.get("/readyz").status == 503);
    assert_eq!((dashboard.get("/healthz").status, metric(dashboard, "leader")), (200, 0.0));
    dashboard.admin("status").expect(1, "no leading dashboard is in reach");
    cluster.client().ok("SET key value");
    let mut server = cluster.servers[0].client();
    wait_until("its work to be cancelled", || {
        !server.text("CLIENT LIST").contains("name=slotway-dashboard-")
    });

    etcd.members[0].respawn();
    await_lead(dashboard);
    dashboard.admin("group set g1 --weight 2").success();
    await_proxies(dashboard, 1);
}

#[test]
fn the_leader_compacts_the_history() {
    let etcd = Etcd::start(1);
    let _cluster = small().dashboard_flags(&on(&etcd.url(), &["--etcd-history", "100ms"])).start();
    wait_until("a compaction", || etcd.ctl("get anything --rev 2").stderr.contains("has been compacted"));
}
