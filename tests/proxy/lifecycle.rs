//! Starting, stopping, and living without the dashboard.

use std::process::Command;

use slotway_harness::{
    Backend, Client, Cluster, Dashboard, Error, Null, Port, Proxy, Server, on_both_backends, run, tools,
    wait_until,
};

use crate::metric;

#[test]
fn a_proxy_says_what_it_waits_for_and_then_serves() {
    let dashboard = Dashboard::start(&[]);
    dashboard.kill();
    let proxy = Proxy::launch(&dashboard.url(), &[], |command| command);
    let mut client = proxy.client();
    client.expect("PING", "PONG");
    client.expect("GET k", Error("CLUSTERDOWN this proxy has not reached a dashboard yet"));
    assert_eq!(proxy.get("/readyz").status, 503);

    dashboard.restart();
    client.eventually("GET k", Error("run `slotway create`"));
    let server = Server::start(Backend::Redis);
    dashboard.admin(format!("create --replicas 0 --yes {}", server.address())).success();
    proxy.wait_until_ready();
    client.expect("GET k", Null);
}

fn a_proxy_serves_on_while_the_dashboard_is_down(backend: Backend) {
    let cluster = Cluster::start(backend);
    let [first, second] = cluster.split_keys();
    cluster.dashboard.kill();
    wait_until("the proxy to notice", || metric(&cluster, "dashboard_up") == 0.0);

    // A new protocol and database, so that every backend connection is dialled now.
    let mut client = cluster.client().resp3();
    client.ok("SELECT 5");
    client.ok(["MSET", &first, "1", &second, "2"]);
    let digest = client.text(["SCRIPT", "LOAD", "return redis.call('get', KEYS[1])"]);
    client.expect(["EVALSHA", &digest, "1", &second], "2");
    client.expect("CONFIG SET maxmemory-samples 7", Error("needs the dashboard"));
    assert_eq!(cluster.proxy().get("/readyz").status, 200);

    cluster.dashboard.restart();
    client.eventually("CONFIG SET maxmemory-samples 7", "OK");
    assert_eq!(metric(&cluster, r#"requests_total{command="mset"}"#), 1.0);
}
on_both_backends!(a_proxy_serves_on_while_the_dashboard_is_down);

#[test]
fn a_dashboard_that_lost_its_store_takes_no_routes_away() {
    let cluster = Cluster::start(Backend::Redis);
    cluster.client().ok("SET k v");
    cluster.dashboard.kill();
    std::fs::remove_dir_all(cluster.dashboard.folder().join("store")).unwrap();
    cluster.dashboard.restart();
    cluster.proxy().wait_for_log("it manages cluster");
    cluster.client().expect("GET k", "v");
}

#[test]
fn clients_past_the_limit_are_told_so() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--max-clients", "2"]).start();
    let mut admitted = vec![cluster.client(), cluster.client()];
    admitted.iter_mut().for_each(|client| client.expect("PING", "PONG"));
    let mut third = cluster.client();
    third.expect_next(Error("ERR max number of clients reached"));
    third.expect_closed();
    admitted.pop();
    wait_until("a place to be free", || {
        cluster.client().try_call("PING").is_ok_and(|reply| reply.as_error().is_none())
    });
}

#[test]
fn a_proxy_recovers_from_running_out_of_descriptors() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(0).start();
    let proxy = Proxy::launch(&cluster.dashboard.url(), &[], |command| {
        let mut limited = Command::new("sh");
        limited
            .args(["-c", "ulimit -n 64 && exec \"$0\" \"$@\""])
            .arg(command.get_program())
            .args(command.get_args());
        limited
    });
    proxy.wait_until_ready();
    let crowd: Vec<_> = (0..100).map(|_| Client::connect(&proxy.address())).collect();
    proxy.wait_for_log("cannot accept connections");
    drop(crowd);
    proxy.client().eventually("SET k v", "OK");
}

#[test]
fn bad_settings_stop_the_start_with_their_name() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (free, dashboard) = (Port::reserve().to_string(), Port::reserve().to_string());
    for (flags, cause) in [
        (["--listen", &taken.local_addr().unwrap().to_string()].as_slice(), "cannot listen on"),
        (&["--listen", &free, "--client-buffer-limit", "1kb"], "client_buffer_limit is 1kb"),
        (&["--listen", &free, "--backend-timeout", "0s"], "backend_timeout must be longer"),
    ] {
        run(tools::slotway().args(["proxy", "--dashboard", &dashboard]).args(flags)).expect(1, cause);
    }
}
