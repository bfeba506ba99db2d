//! Stopping a proxy, and replacing it while its clients carry on.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use slotway_harness::{
    Any, Backend, Client, Cluster, Contains, Error, Ledger, Null, Port, Process, Proxy, Value, run, tools,
    wait_until,
};

use crate::wait_for_blocked;

fn takeover_command(cluster: &Cluster, dashboard: &str) -> std::process::Command {
    let (proxy, mut command) = (cluster.proxy(), tools::slotway());
    command.args(["proxy", "--threads", "2", "--dashboard", dashboard]);
    command.args(["--listen", &proxy.address(), "--admin-listen", &proxy.admin_address()]);
    command
}

/// Returns once `old` has exited by itself.
fn replace(cluster: &Cluster, old: &Process) -> Process {
    let mut command = takeover_command(cluster, &cluster.dashboard.url());
    command.arg("--takeover");
    let new = Process::start("the new proxy", command);
    assert!(old.wait_for_exit().success());
    new.wait_for_log("took over");
    new
}

#[test]
fn a_takeover_under_load_refuses_no_connection_and_fails_no_request() {
    let cluster = Cluster::start(Backend::Redis);
    let ledger = Ledger::start(&cluster.proxies, &cluster.split_keys::<6>());
    let (running, visits) = (AtomicBool::new(true), AtomicU64::new(0));
    thread::scope(|scope| {
        let visitor = scope.spawn(|| {
            while running.load(Ordering::Relaxed) {
                let count = visits.fetch_add(1, Ordering::Relaxed) + 1;
                cluster.client().expect("INCR visits", count as i64);
                thread::yield_now();
            }
        });
        let pipeliner = scope.spawn(|| {
            let (mut client, mut count) = (cluster.client(), 0);
            while running.load(Ordering::Relaxed) {
                let batch = (0..500).flat_map(|_| ["MULTI", "INCR piped", "EXEC"]);
                for reply in client.pipeline(batch).chunks(3) {
                    count += 1;
                    assert_eq!(reply[2], Value::Array(vec![Value::Integer(count)]));
                }
            }
        });
        let replacing = scope.spawn(|| {
            let second = replace(&cluster, cluster.proxy());
            let third = replace(&cluster, &second);
            let goal = visits.load(Ordering::Relaxed) + 10;
            wait_until("more visits", || visits.load(Ordering::Relaxed) >= goal || visitor.is_finished());
            ledger.finish().assert_flawless();
            (third, visitor, pipeliner)
        });
        let outcome = replacing.join();
        running.store(false, Ordering::Relaxed);
        let (_third, visitor, pipeliner) = outcome.unwrap();
        visitor.join().unwrap();
        pipeliner.join().unwrap();
        assert_eq!(cluster.proxy().get("/readyz").status, 200);
        assert_eq!(cluster.status()["proxies"].as_array().unwrap().len(), 1);
    });
}

#[test]
fn a_client_that_is_handed_over_keeps_its_session() {
    let cluster = Cluster::start(Backend::Redis);
    let mut admin = cluster.client();
    admin.ok("ACL SETUSER app on >secret ~app:* +@all");
    let mut client = cluster.client().resp3();
    for command in ["AUTH app secret", "SELECT 3", "CLIENT SETNAME worker", "SET app:k v"] {
        client.ok(command);
    }
    let id = client.integer("CLIENT ID");
    let [mut halfway, mut popper, mut reader, mut subscriber] = [(); 4].map(|()| cluster.client());
    halfway.expect("PING", "PONG");
    halfway.send_raw("*2\r\n$4\r\nECHO\r\n$5\r\nhe");
    popper.send_all(["BLPOP queue 0", "ECHO after"]);
    reader.send("XREAD BLOCK 0 STREAMS log $");
    subscriber.expect("SUBSCRIBE news", Any);
    wait_for_blocked(&mut admin, 2);
    admin.ok("ACL SETUSER default >locked");
    let mut stranger = cluster.client();
    stranger.expect("GET k", Error("NOAUTH"));

    let _new = replace(&cluster, cluster.proxy());

    client.expect("GET app:k", "v");
    client.expect("GET other", Error("NOPERM"));
    client.expect("CLIENT ID", id);
    client.expect("CLIENT INFO", Contains("name=worker"));
    client.send("GET app:missing");
    assert_eq!(client.read_raw(), b"_\r\n");
    halfway.send_raw("llo\r\n");
    halfway.expect_next("hello");
    admin.expect("RPUSH queue job", 1);
    popper.expect_next(("queue", "job"));
    popper.expect_next("after");
    admin.expect("XADD log 1-1 f v", "1-1");
    reader.expect_next([("log", [("1-1", ("f", "v"))])]);
    stranger.expect("GET k", Error("NOAUTH"));
    admin.expect("PUBLISH news still", 1);
    subscriber.expect_next(("message", "news", "still"));
}

#[test]
fn blocked_clients_keep_their_order_through_a_takeover() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).threads(2).start();
    let (mut producer, mut workers) = (cluster.client(), [(); 12].map(|()| cluster.client()));
    for (count, worker) in workers.iter_mut().rev().enumerate() {
        worker.send("BLPOP jobs 0");
        wait_for_blocked(&mut producer, count + 1);
    }
    let _new = replace(&cluster, cluster.proxy());
    wait_for_blocked(&mut producer, 12);
    producer.expect("RPUSH jobs 0 1 2 3 4 5 6 7 8 9 10 11", 12);
    for (number, worker) in workers.iter_mut().rev().enumerate() {
        worker.expect_next(("jobs", number.to_string()));
    }
}

#[test]
fn a_new_proxy_that_never_gets_ready_takes_nothing() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let mut client = cluster.client();
    client.ok("SET k v");
    run(&mut takeover_command(&cluster, &cluster.dashboard.url())).expect(1, "cannot listen on");

    let nobody = Port::reserve();
    let mut command = takeover_command(&cluster, &nobody.to_string());
    command.arg("--takeover");
    let new = Process::start("the new proxy", command);
    new.wait_for_log("waiting for a topology");
    (0..10).for_each(|_| cluster.client().expect("GET k", "v"));
    new.kill();
    cluster.proxy().wait_for_log("a takeover failed");
    client.expect("GET k", "v");

    let _new = replace(&cluster, cluster.proxy());
    client.expect("GET k", "v");
}

#[test]
fn with_nobody_to_take_over_from_a_proxy_just_starts() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--takeover"]).start();
    cluster.client().expect("GET k", Null);
}

#[test]
fn on_sigterm_a_proxy_finishes_what_was_begun_and_withdraws() {
    let cluster = Cluster::builder(Backend::Redis).proxy_flags(&["--shutdown-timeout", "10m"]).start();
    let [mut idle, mut blocked, mut queueing, mut halfway] = [(); 4].map(|()| cluster.client());
    blocked.send("BLPOP queue 0");
    queueing.ok("MULTI");
    halfway.send_raw("PING\r\n*3\r\n$3\r\nSET\r\n$1\r\nk");
    halfway.expect_next("PONG");
    wait_for_blocked(&mut idle, 1);
    thread::scope(|scope| {
        let stopping = scope.spawn(|| cluster.proxy().terminate());
        blocked.expect_next(Null);
        idle.expect_closed();
        halfway.send_raw("\r\n$1\r\nv\r\n");
        halfway.expect_next("OK");
        queueing.expect("GET k", "QUEUED");
        queueing.expect("EXEC", ["v"]);
        assert!(stopping.join().unwrap().success());
    });
    assert_eq!(cluster.status()["proxies"].as_array().unwrap().len(), 0);
}

#[test]
fn a_client_that_never_finishes_does_not_keep_a_proxy_from_stopping() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--shutdown-timeout", "100ms"]).start();
    let mut client = cluster.client();
    client.ok("MULTI");
    assert!(cluster.proxy().terminate().success());
    client.expect_closed();
}

#[test]
fn a_stopping_proxy_leaves_discovery_before_it_closes_its_port() {
    let (sentinel, ports) = (Port::reserve().to_string(), [Port::reserve(), Port::reserve()]);
    let flags = ["--sentinel-listen", &sentinel];
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(0).dashboard_flags(&flags).start();
    let start = |port: &Port| {
        Proxy::start(
            &cluster.dashboard.url(),
            &["--cluster-listen", &port.to_string(), "--shutdown-delay", "10m"],
        )
    };
    let (leaving, mut sentinel) = (start(&ports[0]), Client::connect(&sentinel));
    let lookup = "SENTINEL GET-MASTER-ADDR-BY-NAME slotway";
    sentinel.eventually(lookup, ("127.0.0.1", &*leaving.port().to_string()));
    let staying = start(&ports[1]);
    let nodes = |port: &Port| Client::connect(&port.to_string()).text("CLUSTER NODES").lines().count();
    assert_eq!(nodes(&ports[1]), 2);

    leaving.ask_to_stop();
    wait_until("it to leave", || ports.iter().all(|port| nodes(port) == 1));
    sentinel.expect(lookup, ("127.0.0.1", &*staying.port().to_string()));
    assert_eq!(leaving.get("/readyz").status, 503);
    leaving.client().ok("SET k v");
}
