//! More connections than a process can take, and ten thousand that come at once.

use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slotway_harness::{Backend, Client, Cluster, Error, Expected, assert_reply, http, wait_for, wait_until};

const CLIENTS: usize = 10_000;

fn allow_descriptors(count: usize) {
    let most = getrlimit(Resource::Nofile).maximum;
    assert!(most.is_none_or(|most| most >= count as u64), "this test needs `ulimit -Hn` of {count}");
    setrlimit(Resource::Nofile, Rlimit { current: Some(count as u64), maximum: most }).unwrap();
}

#[test]
fn ten_thousand_clients_reconnect_to_a_restarted_proxy() {
    allow_descriptors(2 * CLIENTS);
    let cluster = Cluster::builder(Backend::Redis).threads(2).start();
    for round in 1..=2 {
        let idle_descriptors = cluster.proxy().descriptors();
        let connect = |number| {
            let mut client = cluster.client();
            client.send_all([format!("CLIENT SETNAME c{number}"), format!("INCRBY k{number} {number}")]);
            client
        };
        let mut clients = Vec::from_iter((0..CLIENTS).map(connect));
        for (number, client) in clients.iter_mut().enumerate() {
            client.expect_next("OK");
            // On a busy machine the storm is an overload. The sum shows that a refused command had no effect.
            let mut reply = client.read();
            wait_until("the proxy to have room", || {
                let is_refused = Error("TRYAGAIN the proxy is overloaded").matches(&reply);
                if is_refused {
                    reply = client.call(format!("INCRBY k{number} {number}"));
                }
                !is_refused
            });
            assert_reply(&reply, round * number);
        }
        assert!(cluster.primary(0).descriptors() < 50, "the storm reached a server");
        if round == 1 {
            cluster.proxy().restart();
        } else {
            drop(clients);
            wait_until("the sockets to close", || cluster.proxy().descriptors() < idle_descriptors + 20);
        }
    }
}

#[test]
fn a_crowd_at_the_admin_port_leaves_a_proxy_its_descriptors() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let (proxy, admin) = (cluster.proxy(), cluster.proxy().admin_address());
    proxy.limit(&format!("--nofile={}", proxy.descriptors() + 400));
    let crowd = Vec::from_iter((0..600).map(|_| TcpStream::connect(&admin).unwrap()));
    let response = wait_for("a refusal", || {
        http::request(&admin, "GET", "/healthz", &[], "").ok().filter(|response| response.status == 503)
    });
    assert_eq!(response.body, "the admin port has its 256 connections\n");
    cluster.client().ok("SET k v");
    drop(crowd);
    wait_until("the admin port to answer", || http::is_ok(&admin, "/healthz"));
}

#[test]
fn a_dashboard_recovers_from_running_out_of_descriptors() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    let (dashboard, primary) = (&cluster.dashboard, cluster.primary(0).address());
    dashboard.limit(&format!("--nofile={}", dashboard.descriptors() + 20));
    let crowd = Vec::from_iter((0..100).map(|_| TcpStream::connect(dashboard.address()).unwrap()));
    dashboard.wait_for_log("cannot accept connections");
    Client::connect(&cluster.proxy().address()).ok("SET k v");
    drop(crowd);
    wait_until("the dashboard to answer", || http::is_ok(&dashboard.address(), "/readyz"));
    cluster.admin("group set g1 --weight 2").success();
    assert_eq!(cluster.primary(0).address(), primary, "its own shortage was blamed on the primary");
}
