//! Sentinel's protocol, beside a real Sentinel.

use slotway_harness::{
    Any, Backend, Client, Contains, Dashboard, Error, Etcd, Null, Port, Process, Server, Value, wait_for,
    wait_until,
};

use crate::support::*;

fn real_sentinel(port: &Port, primary: &Server) -> Process {
    let process = Process::unstarted("redis-sentinel");
    let path = process.folder().join("sentinel.conf");
    let config = format!(
        "bind 127.0.0.1\nport {}\nsentinel monitor g1 127.0.0.1 {} 1\n",
        port.number(),
        primary.port()
    );
    std::fs::write(&path, config).unwrap();
    let mut command = Backend::Redis.command();
    command.arg(path).arg("--sentinel");
    process.spawn(command);
    process.wait_until("its port", || port.is_open());
    process
}

fn connect(port: &Port) -> Client {
    Client::connect(&port.to_string())
}

/// Blanks the fields whose values differ between any two Sentinels, keeping their place and whether they
/// are numbers.
fn comparable(reply: Value) -> Value {
    const VARYING: [&str; 16] = [
        "config-epoch",
        "failover-timeout",
        "id",
        "info-refresh",
        "last-hello-message",
        "last-ok-ping-reply",
        "last-ping-reply",
        "last-ping-sent",
        "link-pending-commands",
        "link-refcount",
        "role-reported-time",
        "slave-repl-offset",
        "version",
        "voted-leader",
        "voted-leader-epoch",
        "down-after-milliseconds",
    ];
    let blank = |name: &Value, value: Value| match name.as_str() {
        Some("voted-leader") => Value::Null,
        Some(name) if VARYING.contains(&name) => {
            Value::Boolean(value.as_str().is_some_and(|text| text.parse::<u64>().is_ok()))
        }
        _ => comparable(value),
    };
    match reply {
        Value::Map(pairs) => {
            Value::Map(pairs.into_iter().map(|(name, value)| (name.clone(), blank(&name, value))).collect())
        }
        Value::Array(items) => {
            let before = std::iter::once(Value::Null).chain(items.clone());
            Value::Array(before.zip(items).map(|(name, value)| blank(&name, value)).collect())
        }
        reply => reply,
    }
}

#[test]
fn replies_are_those_of_a_real_sentinel() {
    let (etcd, [leading, following, real, peer]) = (Etcd::start(1), [(); 4].map(|()| Port::reserve()));
    let (store, addresses) = (etcd.url(), [leading.to_string(), following.to_string()]);
    let flags = |address| on(&store, &["--sentinel-listen", address, "--leader-lease", "600s"]);
    let cluster = small().replicas(1).dashboard_flags(&flags(&addresses[0])).start();
    let _follower = Dashboard::start(&flags(&addresses[1]));
    let _sentinels = [&real, &peer].map(|port| real_sentinel(port, &cluster.servers[0]));
    let (mut ours, mut theirs) = (connect(&following), connect(&real));
    ours.ok("SENTINEL SET g1 quorum 1");
    let count = |client: &mut Client, command| client.call(command).as_array().unwrap().len();
    wait_until("everyone to be known", || {
        let link = theirs
            .call("SENTINEL REPLICAS g1")
            .as_array()
            .unwrap()
            .first()
            .and_then(|one| one.field("master-link-status").cloned());
        link == Some(Value::bulk("ok"))
            && [&mut ours, &mut theirs].map(|client| count(client, "SENTINEL SENTINELS g1")) == [1, 1]
    });
    ours.eventually("SENTINEL CKQUORUM g1", Contains("OK 2 usable"));

    let commands = "SENTINEL MASTERS; sentinel master g1; SENTINEL REPLICAS g1; SENTINEL SLAVES g1; ROLE; PING; PING a
        SENTINEL GET-MASTER-ADDR-BY-NAME g1; SENTINEL GET-MASTER-ADDR-BY-NAME nobody; SENTINEL MASTER nobody
        SENTINEL REPLICAS nobody; SENTINEL FAILOVER nobody; SENTINEL CKQUORUM g1; SENTINEL RESET no*; SENTINEL
        SENTINEL MASTER; SENTINEL nonsense; SENTINEL SET g1 quorum; SENTINEL SET g1 quorum 0; SENTINEL SET g1 no 1
        SENTINEL SET g1 parallel-syncs 2 quorum 1; SENTINEL MASTER g1; AUTH a; AUTH default a; AUTH a b; HELLO 4
        CLIENT SETNAME 'a b'; CLIENT SETNAME a; CLIENT GETNAME; HELLO 2 no; CLIENT TRACKING ON OPTIN
        UNSUBSCRIBE; SUBSCRIBE a; PSUBSCRIBE b*
        PING; ROLE; UNSUBSCRIBE; PUNSUBSCRIBE b*; SUBSCRIBE";
    for hello in ["HELLO 2", "HELLO 3 AUTH default any SETNAME name"] {
        for command in [hello].into_iter().chain(commands.split([';', '\n']).map(str::trim)) {
            let [ours, theirs] = [&mut ours, &mut theirs].map(|client| {
                client.send(command);
                comparable(client.read())
            });
            assert_eq!(ours, theirs, "{command} after {hello}");
        }
    }
    let [our_peer, their_peer] = [&mut ours, &mut theirs]
        .map(|client| client.call("SENTINEL SENTINELS g1").as_array().unwrap()[0].clone());
    assert!(our_peer.pairs().map(|pair| pair.0).eq(their_peer.pairs().map(|pair| pair.0)));
    assert_eq!(our_peer.field("port"), Some(&Value::bulk(leading.number().to_string())));
    assert_eq!(our_peer.field("runid"), Some(&connect(&leading).call("SENTINEL MYID")));
    assert_eq!(ours.info("master0"), theirs.info("master0"));
    assert_eq!(cluster.status()["groups"][0]["parallel_syncs"], 2);
}

#[test]
fn a_failover_is_started_and_announced() {
    let port = Port::reserve();
    let cluster = small().replicas(1).dashboard_flags(&["--sentinel-listen", &port.to_string()]).start();
    let [first, second] = [0, 1].map(|index| cluster.servers[index].port());
    let (mut client, mut listener, mut patterns) = (connect(&port), connect(&port), connect(&port).resp3());
    listener.expect("SUBSCRIBE +switch-master", ("subscribe", "+switch-master", 1));
    patterns.send("PSUBSCRIBE +?down");
    patterns.read();

    client.ok("SENTINEL FAILOVER g1");
    listener.expect_next(("message", "+switch-master", &*format!("g1 127.0.0.1 {first} 127.0.0.1 {second}")));
    client.expect("SENTINEL GET-MASTER-ADDR-BY-NAME g1", ("127.0.0.1", &*second.to_string()));

    client.ok("SENTINEL SET g1 down-after-milliseconds 1000 quorum 2");
    client.expect("SENTINEL CKQUORUM g1", Error("NOQUORUM"));
    client.ok("SENTINEL SET g1 quorum 1");
    cluster.servers[0].kill();
    let payload = |client: &mut Client| {
        client.read().as_array().unwrap()[2..]
            .iter()
            .map(|word| word.as_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    let replica_down = format!("+sdown slave 127.0.0.1:{first} 127.0.0.1 {first} @ g1 127.0.0.1 {second}");
    wait_until("the replica to be down", || payload(&mut patterns) == replica_down);
    client.eventually("SENTINEL FAILOVER g1", Error("NOGOODSLAVE"));
    cluster.servers[1].kill();
    wait_until("the primary to be down", || {
        payload(&mut patterns) == format!("+odown master g1 127.0.0.1 {second}")
    });
    client.eventually("INFO sentinel", Contains("name=g1,status=odown"));
}

#[test]
fn the_name_of_the_cluster_follows_its_proxies_and_outlasts_the_leader() {
    let (etcd, port) = (Etcd::start(1), Port::reserve());
    let store = etcd.url();
    // So long that only its closed port can tell of a proxy's death.
    let common = ["--proxy-timeout", "10m", "--cluster-name", "shop", "--leader-lease", "600s"];
    let mut cluster = small().dashboard_flags(&on(&store, &common)).start();
    let _follower =
        Dashboard::start(&[on(&store, &common), vec!["--sentinel-listen", &port.to_string()]].concat());
    let (mut client, mut listener) = (connect(&port), connect(&port));
    let lookup = "SENTINEL GET-MASTER-ADDR-BY-NAME shop";
    client.expect(lookup, Null);

    let first = cluster.add_proxy(&[]).port().to_string();
    client.eventually(lookup, ("127.0.0.1", &*first));
    listener.expect("SUBSCRIBE +switch-master", Any);
    let second = cluster.add_proxy(&[]).port().to_string();
    client.expect(lookup, ("127.0.0.1", &*first));
    client.expect("SENTINEL FAILOVER shop", Error("ERR shop stands for a proxy"));

    cluster.proxies[0].kill();
    listener.expect_next((
        "message",
        "+switch-master",
        &*format!("shop 127.0.0.1 {first} 127.0.0.1 {second}"),
    ));
    cluster.dashboard.freeze();
    client.expect(lookup, ("127.0.0.1", &*second));
    cluster.dashboard.thaw();

    assert!(cluster.proxies[1].terminate().success());
    let flags = |client: &mut Client| client.call("SENTINEL MASTER shop").field("flags").cloned();
    wait_for("the name to be down", || {
        flags(&mut client).filter(|flags| *flags == Value::bulk("s_down,o_down,master"))
    });
}

#[test]
fn bad_input_ends_only_its_own_connection() {
    let port = Port::reserve();
    let _dashboard = Dashboard::start(&["--sentinel-listen", &port.to_string()]);
    let mut client = connect(&port);
    client.expect("GET key", Error("ERR unknown command 'get'"));
    for round in 0..3 {
        let channels = (0..100).map(|number| format!("{round}:{number}"));
        client.send(std::iter::once("SUBSCRIBE".to_owned()).chain(channels).collect::<Vec<_>>());
    }
    (1..=200).for_each(|count| client.expect_next(("subscribe", Any, count)));
    client.expect_next(Error("ERR a client has at most 256"));

    let mut oversized = connect(&port);
    oversized.send_raw(b"*1\r\n$1025\r\n");
    oversized.expect_next(Error("ERR Protocol error"));
    oversized.expect_closed();
    let mut browser = connect(&port);
    browser.send_raw(b"POST / HTTP/1.1\r\n\r\nPING\r\n");
    browser.expect_closed();
    client.expect("PING", ("pong", ""));
}
