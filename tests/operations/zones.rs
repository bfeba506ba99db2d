//! Placement, reads and failover by zone.

use slotway_harness::{Backend, Cluster, Dashboard, Server, on_both_backends, wait_until};

use crate::{gets, metric};

/// One group of three, whose primary is in the zone `a`, and a proxy in `c`.
fn spread(backend: Backend, replica_zones: [&str; 2]) -> Cluster {
    let builder = Cluster::builder(backend).groups(1).replicas(2).proxy_flags(&["--zone", "c"]);
    let cluster = builder.dashboard_flags(&["--down-after", "1s"]).start();
    for (server, zone) in cluster.servers.iter().zip(["a", replica_zones[0], replica_zones[1]]) {
        cluster.admin(["server", "zone", zone, &server.address()]).success();
    }
    let mut client = cluster.client();
    client.ok("SET k v");
    client.expect("WAIT 2 0", 2);
    cluster
}

#[test]
fn create_keeps_a_primary_and_its_replica_apart_and_check_says_when_they_are_not() {
    let (dashboard, servers) = (Dashboard::start(&[]), [(); 4].map(|()| Server::start(Backend::Node)));
    let [a1, b1, a2, b2] = servers.each_ref().map(Server::address);
    dashboard.admin(format!("server zone a {a1} {a2}")).success();
    dashboard.admin(format!("server zone b {b1} {b2}")).success();
    dashboard.admin(["server", "zone", "no spaces", &a1]).expect(2, "is not a zone");
    dashboard.admin(format!("create --replicas 1 --yes {a1} {b1} {a2} {b2}")).success();
    assert_eq!(dashboard.status()["groups"][0]["replicas"][0], b2);
    assert!(!dashboard.admin("check").success().contains("shared_zone"));
    dashboard.admin(format!("server zone a {b2}")).success();
    dashboard.restart();
    dashboard.admin("check").expect(0, &format!("{b2} is in zone a with the primary of group g1"));
    dashboard.admin(format!("replica remove g1 {b2}")).success();
    assert_eq!(dashboard.get("/api/v1/zones").json()["servers"].as_object().unwrap().len(), 3);
}

fn replica_reads_stay_in_the_proxys_zone_while_they_can(backend: Backend) {
    let cluster = spread(backend, ["b", "c"]);
    cluster.admin("group set g1 --replica-reads on --max-replica-lag 1m").success();
    cluster
        .admin("status")
        .expect(0, &format!("{}  {}", cluster.servers[2].address(), cluster.proxy().address()));
    let mut clients = [(); 8].map(|()| cluster.client());
    let mut read = || clients.iter_mut().for_each(|client| client.expect("GET k", "v"));
    let mut await_all_on = |server: &Server| {
        wait_until("every read to go there", || {
            let before = gets(server);
            read();
            gets(server) == before + 8
        });
        let before = (gets(server), metric(&cluster, "cross_zone_bytes_total"));
        (0..50).for_each(|_| read());
        assert_eq!(gets(server), before.0 + 400);
        metric(&cluster, "cross_zone_bytes_total") - before.1
    };
    // A GET and its reply take 27 bytes. The proxy's own traffic is far less than that of 400.
    assert!(await_all_on(&cluster.servers[2]) < 400.0 * 27.0 / 4.0);
    cluster.servers[2].kill();
    assert!(await_all_on(&cluster.servers[1]) >= 400.0 * 27.0);
    cluster.admin(["server", "zone", "c", &cluster.servers[0].address()]).success();
    assert_eq!(await_all_on(&cluster.servers[0]), 0.0);
}
on_both_backends!(replica_reads_stay_in_the_proxys_zone_while_they_can);

#[test]
fn a_planned_failover_goes_to_a_zone_with_a_proxy() {
    for (zones, best) in [(["b", "c"], 2), (["c", "b"], 1), (["a", "b"], 2), (["b", "a"], 1)] {
        let cluster = spread(Backend::Node, zones);
        let plan = format!("{} will take over", cluster.servers[best].address());
        cluster.admin("failover g1 --dry-run").expect(0, &plan);
    }
}

#[test]
fn an_automatic_failover_prefers_a_good_zone_but_never_to_data() {
    for (zones, lags, best) in [(["a", "c"], false, 2), (["c", "a"], false, 1), (["a", "c"], true, 1)] {
        let cluster = spread(Backend::Node, zones);
        if lags {
            cluster.servers[2].freeze();
            cluster.servers[0]
                .client()
                .integer(format!("CLIENT KILL USER slotway-replica-{}", run_id(&cluster, 2)));
            let mut client = cluster.client();
            client.ok("SET k later");
            client.expect("WAIT 1 0", 1);
        }
        cluster.servers[0].kill();
        cluster.servers[2].thaw();
        wait_until("a new primary", || cluster.primary(0).address() != cluster.servers[0].address());
        assert_eq!(cluster.primary(0).address(), cluster.servers[best].address(), "{zones:?}");
        cluster.client().eventually("GET k", if lags { "later" } else { "v" });
    }
}

fn run_id(cluster: &Cluster, server: usize) -> String {
    cluster.status()["servers"][server]["replication"]["run_id"].as_str().unwrap().to_owned()
}

#[test]
fn a_server_hands_over_before_it_stops_and_is_ready_once_it_is_a_copy_again() {
    let cluster = spread(Backend::Node, ["b", "c"]);
    let (server, address) = (&cluster.servers[0], cluster.servers[0].address());
    cluster.admin(["server", "hand-over", &address]).expect(0, "is the primary of g1");
    cluster.admin(["server", "hand-over", &address]).expect(0, "is not a primary");
    server.terminate();
    let is_ready = || cluster.admin(["server", "ready", &address]).stdout.contains("is ready");
    wait_until("it not to be ready", || !is_ready());
    server.restart();
    wait_until("it to be ready", is_ready);
    server.client().expect("GET k", "v");
    cluster.admin("server ready elsewhere:6379").expect(0, "in no group");
}
