//! Losing the leading dashboard, in every way.

use slotway_harness::{Dashboard, Etcd, Process, Relay, http, wait_until};

use crate::support::*;

#[test]
fn followers_serve_the_api_and_take_over_without_waiting_for_the_lease() {
    let etcd = Etcd::start(1);
    let store = etcd.url();
    let flags = on(&store, &ENDLESS_LEASE);
    let cluster = small().dashboard_flags(&flags).start();
    let (first, second, third) = (&cluster.dashboard, Dashboard::start(&flags), Dashboard::start(&flags));
    let (proxy, all) = (proxy_of(&[&third, &second]), urls(&[first, &second, &third]));
    let mut client = proxy.client();
    let sha1 = client.text("SCRIPT LOAD 'return 7'");
    cluster.servers[0].client().eventually(["EVALSHA", &sha1, "0"], 7);

    third.admin("group set g1 --weight 2").success();
    third.admin("group set g9 --weight 2").expect(1, "g9");
    assert_eq!(weight(first), 2.0);
    wait_until("three members", || third.status()["dashboards"][2]["address"] == third.address());
    assert!(third.admin("status").success().contains(&format!("{}  leader", first.address())));
    assert_eq!([first, &second, &third].map(|dashboard| metric(dashboard, "leader")), [1.0, 0.0, 0.0]);
    assert!(!second.get("/metrics").body.contains("slotway_group_slots"));

    first.wait_until("the script to be stored", || metric(first, "scripts") == 1.0);
    first.kill();
    await_lead(&second);
    second.admin(format!("group set g1 --weight 3 --dashboard {all}")).success();
    await_proxies(&second, 1);
    assert_eq!(
        [metric(&second, "terms_total"), metric(&second, "leader_changes_total"), metric(&second, "scripts")],
        [1.0, 2.0, 1.0]
    );

    assert!(second.terminate().success());
    await_lead(&third);
    assert_eq!(weight(&third), 3.0);
    let elected = events(&third, "+elected-leader");
    let latest: Vec<_> =
        elected.iter().rev().take(2).map(|event| event["subject"]["address"].clone()).collect();
    assert_eq!(latest, [third.address(), second.address()]);

    // Alone, it takes over from its own former self.
    third.restart();
    await_proxies(&third, 1);
    client.expect(["EVALSHA", &sha1, "0"], 7);
}

#[test]
fn a_frozen_leader_is_replaced_when_its_lease_ends_and_returns_as_a_follower() {
    let etcd = Etcd::start(1);
    let store = etcd.url();
    let cluster = small().dashboard_flags(&on(&store, &["--leader-lease", "4s"])).start();
    let (old, new) = (&cluster.dashboard, Dashboard::start(&on(&store, &ENDLESS_LEASE)));
    let _proxy = proxy_of(&[old, &new]);

    old.freeze();
    // Passed on to the frozen leader, and not left there.
    let stuck = Process::start("status", new.admin_command("status"));
    await_lead(&new);
    assert!(stuck.wait_for_exit().success());
    let change = Process::start(
        "set",
        new.admin_command(format!("group set g1 --weight 2 --dashboard {}", urls(&[old, &new]))),
    );
    assert!(change.wait_for_exit().success());
    await_proxies(&new, 1);

    old.thaw();
    assert_eq!(metric(old, "leader"), 0.0);
    await_following(old);
    assert_eq!(weight(old), 2.0);
}

/// The worst case: the old leader's clock has not moved, and it cannot learn the news from etcd.
#[test]
fn a_deposed_leader_changes_neither_the_store_nor_a_server() {
    let etcd = Etcd::start(1);
    let mut relay = Relay::to(&etcd.address(0));
    let relayed = format!("etcd://{}", relay.address());
    let cluster = small().replicas(1).dashboard_flags(&on(&relayed, &ENDLESS_LEASE)).start();
    let (old, new) = (&cluster.dashboard, Dashboard::start(&on(&etcd.url(), &ENDLESS_LEASE)));

    old.freeze();
    relay.swallow();
    expire_leader(&etcd);
    await_lead(&new);
    // Both go against what the old leader knows, so it would undo them.
    let proxy = proxy_of(&[&new]);
    new.admin("failover g1 --yes").success();
    let mut servers: Vec<_> = cluster.servers.iter().map(|server| server.client()).collect();
    servers[0].eventually("INFO replication", slotway_harness::Contains("master_link_status:up"));
    servers.iter_mut().for_each(|server| server.ok("CONFIG RESETSTAT"));

    old.thaw();
    let address = old.address();
    let change = std::thread::spawn(move || {
        http::request(
            &address,
            "PATCH",
            "/api/v1/groups/g1",
            &["Content-Type: application/json"],
            r#"{"weight":9}"#,
        )
    });
    // It gets as far as naming its new connections, and then waits for etcd to confirm its term.
    for server in &mut servers {
        let is_waiting =
            |line: &str| line.contains("name=slotway-dashboard-") && line.contains("cmd=client|list");
        wait_until("the old leader to dial again", || server.text("CLIENT LIST").lines().any(is_waiting));
    }
    assert_eq!(change.join().unwrap().unwrap().status, 503);
    assert_eq!(metric(old, "leader"), 1.0, "it still takes itself for the leader");
    for server in &mut servers {
        let commands = server.text("INFO commandstats");
        assert!(
            ["replicaof", "slaveof", "acl|deluser"].iter().all(|name| !commands.contains(name)),
            "{commands}"
        );
    }
    proxy.client().ok("SET key value");

    relay.restore();
    await_following(old);
    assert_eq!(weight(old), 1.0);
    assert_eq!(cluster.primary(0).address(), cluster.servers[1].address());
}

#[test]
fn the_next_leader_finishes_a_failover() {
    let etcd = Etcd::start(1);
    let store = etcd.url();
    let flags = on(&store, &ENDLESS_LEASE);
    let cluster = small().replicas(1).dashboard_flags(&flags).start();
    let (old, new) = (&cluster.dashboard, Dashboard::start(&flags));
    let (proxy, [primary, replica]) = (proxy_of(&[old, &new]), [&cluster.servers[0], &cluster.servers[1]]);
    let observers = || old.status()["health"][0]["observers"].take();
    wait_until("the follower and the proxy to count as observers", || observers() == 3);
    proxy.client().ok("SET key value");
    replica.client().eventually("GET key", "value");

    // A replica that refuses to be promoted keeps the failover in its middle.
    let mut direct = replica.client();
    direct.ok("ACL SETUSER default -replicaof -slaveof");
    primary.kill();
    wait_until("the promotion to be tried", || direct.text("INFO errorstats").contains("NOPERM"));
    old.kill();
    direct.ok("ACL SETUSER default +@all");

    await_lead(&new);
    direct.eventually("INFO replication", slotway_harness::Contains("role:master"));
    proxy.client().eventually("APPEND key ''", 5);
    assert_eq!(new.status()["groups"][0]["primary"], replica.address());
}
