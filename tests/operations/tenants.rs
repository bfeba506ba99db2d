//! Users' limits, and the count of what they take.

use std::time::{Duration, Instant};

use slotway_harness::{Backend, Client, Cluster, Error, Expected, Null, args, wait_for, wait_until};
use slotway_topology::api::{self, Tenants};

use crate::metric;

/// Two proxies of two threads, and the users `app` and `other`.
fn shared() -> Cluster {
    let cluster = Cluster::builder(Backend::Node).groups(2).proxies(2).threads(2).start();
    for name in ["app", "other"] {
        cluster.client().ok(format!("ACL SETUSER {name} on >word ~* &* +@all"));
    }
    cluster
}

fn login(cluster: &Cluster, user: &str) -> Client {
    let mut client = cluster.client();
    client.ok(["AUTH", user, "word"]);
    client
}

#[test]
fn connections_are_limited_on_each_proxy_and_the_limit_changes_live() {
    let cluster = shared();
    cluster.admin("tenant set app --connections 2").success();
    let (first, mut second, mut third) = (login(&cluster, "app"), login(&cluster, "app"), cluster.client());
    third.expect("AUTH app word", Error("user 'app' has reached its limit of 2 connections"));
    third.expect("HELLO 3 AUTH app word", Error("limit of 2 connections"));
    third.expect("ACL WHOAMI", "default");
    second.ok("AUTH app word");
    cluster.proxies[1].client().ok("AUTH app word");
    drop(first);
    third.eventually("AUTH app word", "OK");
    second.expect("RESET", "RESET");
    let _fourth = login(&cluster, "app");
    cluster.admin("tenant set app --connections 0").expect(0, "app");
    second.ok("AUTH app word");
}

#[test]
fn the_default_users_limit_leaves_room_for_those_who_log_in() {
    let cluster = shared();
    cluster.admin("tenant set default --connections 1").success();
    let mut first = cluster.client();
    first.eventually("GET k", Null);
    let mut second = cluster.client();
    second.expect("GET k", Error("user 'default' has reached its limit of 1 connections"));
    login(&cluster, "app").expect("GET k", Null);
    drop(first);
    second.eventually("GET k", Null);
}

#[test]
fn a_user_past_a_rate_is_slowed_on_all_threads_together_and_loses_nothing() {
    let cluster = shared();
    cluster.client().ok(args!["SET", "large", "x".repeat(100_000)]);
    // Each takes a second's allowance, of which a tenth may pass at once.
    for (limit, request, count) in [
        ("--requests-per-second 400", "INCR n", 100),
        ("--requests-per-second 0 --bytes-per-second 2mb", "GET large", 6),
    ] {
        cluster.admin(format!("tenant set app {limit}")).success();
        let (mut clients, began) = ([(); 4].map(|()| login(&cluster, "app")), Instant::now());
        for _ in 0..count {
            clients.iter_mut().for_each(|client| client.send(request));
            assert!(clients.iter_mut().all(|client| client.read().as_error().is_none()));
        }
        assert!(began.elapsed() > Duration::from_millis(800), "{limit}: {:?}", began.elapsed());
    }
    cluster.client().expect("GET n", "400");
    assert!(metric(&cluster, "user_slowed_requests_total{user=\"app\"}") > 0.0);
}

#[test]
fn a_slowed_user_holds_up_nobody_and_goes_on_when_its_limit_is_lifted() {
    let cluster = shared();
    cluster.admin("tenant set app --requests-per-second 1").success();
    let mut client = login(&cluster, "app");
    client.send_all(["INCR n"; 1000]);
    client.expect_next(1);
    assert!(login(&cluster, "other").text("GET n").parse::<u32>().unwrap() < 100);
    cluster.admin("move --slots 0-16383 --to g1 --yes").success();
    cluster.admin("tenant set app --requests-per-second 0").success();
    (2..=1000).for_each(|count| client.expect_next(count));
}

#[test]
fn a_user_past_its_memory_is_refused_and_then_closed() {
    let cluster = shared();
    cluster.admin("tenant set app --memory 1kb").expect(2, "at least 1mb");
    cluster.admin("tenant set app --memory 2mb").success();
    let (mut hoarder, mut client, value) =
        (login(&cluster, "app"), login(&cluster, "app"), "x".repeat(100_000));
    let refusal = Error("user 'app' has reached its limit of 2mb of memory");
    hoarder.ok("MULTI");
    wait_until("the transaction to be refused", || refusal.matches(&hoarder.call(["SET", "k", &value])));
    hoarder.expect("EXEC", Error("EXECABORT"));
    client.eventually("GET k", Null);

    let mut sender = login(&cluster, "app");
    sender.send_raw("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$3000000\r\n");
    sender.expect_next(Error("user 'app' sends more than its limit of 2mb of memory"));

    hoarder.call("SUBSCRIBE news");
    let mut other = login(&cluster, "other");
    let mut publish = || other.integer(["PUBLISH", "news", &value]);
    wait_until("its other connection to be refused", || {
        publish() == 1 && refusal.matches(&client.call("GET k"))
    });
    client.expect("PING", "PONG");
    wait_until("the subscriber to be closed", || publish() == 0);
    client.eventually("GET k", Null);
    assert_eq!(metric(&cluster, "evicted_clients_total{limit=\"user_memory\"}"), 1.0);
}

#[test]
fn what_each_user_takes_is_in_the_metrics_and_the_api() {
    let cluster = shared();
    let mut clients = [login(&cluster, "app"), cluster.proxies[1].client()];
    clients[1].ok("AUTH app word");
    for client in &mut clients {
        client.pipeline(["SET k v", "GET k", "LPUSH k v"]);
    }
    // A request counts for the user that gets its reply, so each AUTH does.
    for (series, value) in
        [("requests_total", 4.0), ("errors_total", 1.0), ("connections", 1.0), ("received_bytes_total", 76.0)]
    {
        assert_eq!(metric(&cluster, &format!("user_{series}{{user=\"app\"}}")), value, "{series}");
    }
    let tenants =
        || serde_json::from_value::<Tenants>(cluster.dashboard.get(api::TENANTS_ROUTE).json()).unwrap();
    let usage = tenants().users.remove("app").unwrap().usage;
    assert_eq!((usage.connections, usage.requests, usage.errors, usage.received_bytes), (2, 8, 2, 152));
    assert!(usage.sent_bytes > 100 && usage.latency_counts.iter().sum::<u64>() >= 6, "{usage:?}");
    cluster.admin("tenant list").expect(0, "app");
    cluster.client().expect("ACL DELUSER app", 1);
    wait_for("its labels to go", || (!tenants().users.contains_key("app")).then_some(()));
}

#[test]
fn limits_outlast_the_dashboard_and_reach_a_new_proxy() {
    let mut cluster = shared();
    cluster.admin("tenant set app --connections 1").success();
    cluster.dashboard.restart();
    cluster.add_proxy(&[]);
    cluster.dashboard.kill();
    for proxy in &cluster.proxies {
        let mut first = proxy.client();
        first.ok("AUTH app word");
        proxy.client().expect("AUTH app word", Error("limit of 1 connections"));
    }
}
