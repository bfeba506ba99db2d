//! Observers that probe seldom, because of traffic or the cluster's size, still notice everything.

use slotway_harness::{Backend, Client, Cluster, Error, Ledger, Proxy, Relay, Server, wait_until};

use crate::support::*;

/// Long enough for fewer than ten probes a second, and for many idle proxies to rely on the leader.
const RELAXED: &[&str] = &["--down-after", "3s"];

/// For how many seconds the proxy's probes have left the server alone.
fn seconds_without_probe(server: &mut Client) -> u64 {
    let clients = server.text("CLIENT LIST");
    let probes = clients.lines().filter(|line| line.contains(" cmd=info ") && line.contains(" user=slotway"));
    let idle = |line: &str| line.split(' ').find_map(|field| field.strip_prefix("idle=")?.parse().ok());
    probes.filter_map(idle).min().unwrap_or(0)
}

#[test]
fn a_primary_that_answers_requests_needs_no_probes() {
    let cluster = one_group(Backend::Redis, 1).start();
    await_health(&cluster);
    let (mut client, mut primary) = (cluster.client(), cluster.servers[0].client());
    wait_until("the probes to pause", || {
        client.ok("SET key value");
        seconds_without_probe(&mut primary) >= 2
    });
}

/// The quorum takes every observer.
fn is_replaced(proxies: usize, is_busy: bool, fault: fn(&Server)) {
    let cluster = one_group(Backend::Redis, 1).proxies(proxies).threads(1).dashboard_flags(RELAXED).start();
    cluster.admin(format!("group set g1 --quorum {}", proxies + 1)).success();
    await_health(&cluster);
    let ledger = is_busy.then(|| ledger(&cluster));
    fault(&cluster.servers[0]);
    await_primary(&cluster, &cluster.servers[1]);
    write(&cluster, "later", &[]);
    ledger.into_iter().for_each(|ledger| assert_only_writes_in_flight_failed(&ledger.finish()));
}

#[test]
fn a_hung_or_dead_primary_is_found_by_a_busy_proxy() {
    is_replaced(1, true, |primary| primary.freeze());
    is_replaced(1, true, |primary| primary.kill());
}

#[test]
fn a_hung_or_dead_primary_is_found_by_an_idle_proxy() {
    is_replaced(1, false, |primary| primary.freeze());
    is_replaced(1, false, |primary| primary.kill());
}

#[test]
fn a_hung_primary_is_found_by_many_idle_proxies() {
    is_replaced(10, false, |primary| primary.freeze());
}

#[test]
fn a_busy_proxy_that_is_cut_off_with_the_primary_stops_writing() {
    let mut cluster = one_group(Backend::Redis, 1).relayed().proxies(0).dashboard_flags(RELAXED).start();
    await_health(&cluster);
    let mut relay = Relay::to(&cluster.dashboard.address());
    let proxy = Proxy::start(&relay.address(), &["--hold-timeout", "100ms"]);
    let (mut client, mut primary) = (proxy.client(), cluster.servers[0].client());
    wait_until("the probes to pause", || {
        client.eventually("SET key before", "OK");
        seconds_without_probe(&mut primary) >= 2
    });
    relay.refuse();
    cluster.relays[0].swallow_from(|opening| !is_proxy(opening));
    cluster.servers[1].client().ok("REPLICAOF NO ONE");
    client.eventually("SET key racing", Error("cannot tell whether the group's primary has been replaced"));
    cluster.relays[0].restore();
}

/// Each pass of a monitor reads the stamp.
fn passes(server: &Server) -> u64 {
    let line = server.client().info("cmdstat_function|list").expect("it has been examined");
    line["calls=".len()..].split(',').next().unwrap().parse().unwrap()
}

#[test]
fn the_idle_servers_of_a_large_cluster_are_examined_seldom_and_still_looked_after() {
    const GROUPS: usize = 30;
    let cluster = Cluster::builder(Backend::Redis.at_least_7())
        .groups(GROUPS)
        .replicas(1)
        .dashboard_flags(RELAXED)
        .start();
    let (primaries, replicas) = cluster.servers.split_at(GROUPS);
    let key = cluster.key_in(5, "key");
    cluster.client().ok(["SET", &key, "kept"]);
    let ledger = Ledger::start(&cluster.proxies, &[cluster.key_in(GROUPS - 1, "ledger")]);
    let await_rest = |idle: &Server| {
        let busy = &primaries[GROUPS - 1];
        wait_until("an idle server to be examined half as often as a busy one", || {
            let before = [idle, busy].map(passes);
            wait_until("ten passes", || passes(busy) >= before[1] + 10);
            2 * (passes(idle) - before[0]) <= passes(busy) - before[1]
        });
    };
    await_rest(&primaries[0]);
    primaries[0].kill();
    primaries[1].freeze();
    replicas[2].client().ok("REPLICAOF NO ONE");
    primaries[3].client().ok("FUNCTION FLUSH");
    replicas[4].restart();
    primaries[5].restart();
    for group in [0, 1, 5] {
        wait_until("the promotion", || cluster.primary(group).port() == replicas[group].port());
    }
    cluster.client().expect(["GET", &key], "kept");
    for replica in [&replicas[2], &replicas[4]] {
        wait_until("the replica to follow", || {
            replica.client().info("master_link_status").as_deref() == Some("up")
        });
    }
    wait_until("the stamp", || primaries[3].client().info("number_of_libraries").as_deref() == Some("1"));

    await_rest(&primaries[6]);
    let has_users = || format!("{:?}", primaries[6].client().call("ACL USERS")).matches("slotway").count();
    let before = has_users();
    let second = Proxy::start(&cluster.dashboard.address(), &[]);
    assert!(has_users() > before);
    second.terminate();
    wait_until("its users to go", || has_users() == before);
    ledger.finish().assert_flawless();
}
