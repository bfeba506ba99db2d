//! Logging in, CLIENT, CONFIG, INFO and the refusals.

use std::time::Duration;

use slotway_harness::{Any, Backend, Cluster, Contains, Error, Null, SecretFile, Server, on_both_backends};

use crate::{metric, wait_for_blocked};

#[test]
fn a_password_is_asked_for_as_redis_asks() {
    let secret = SecretFile::new("secret");
    let cluster =
        Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--password-file", secret.path()]).start();
    let oracle = Server::start(Backend::Redis7);
    let mut admin = oracle.client();
    admin.ok("CONFIG SET requirepass secret");
    let lines = [
        "GET k",
        "PING",
        "nosuch",
        "GET",
        "EXEC",
        "HELLO 3",
        "HELLO 3 AUTH default wrong",
        "AUTH wrong",
        "AUTH bob secret",
        "AUTH secret",
        "GET k",
        "AUTH wrong",
        "GET k",
        "RESET",
        "GET k",
        "AUTH default secret",
        "GET k",
        "RESET",
        "DEL 1 2 3 4 5 6 7 8 9 10",
    ];
    let (mut ours, mut theirs) = (cluster.client(), oracle.client());
    for line in lines {
        ours.expect(line, theirs.call(line));
    }
    ours.expect_closed();

    // What follows AUTH in the same write is no longer bound by the limits before it.
    let replies = cluster.client().pipeline(["AUTH secret", "DEL 1 2 3 4 5 6 7 8 9 10"]);
    slotway_harness::assert_reply(&replies[1], 0);
    assert!(!cluster.proxy().log().contains("secret"));
}

fn clients_on_any_thread_can_be_listed_and_killed(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(2).start();
    let [mut admin, mut named, mut subscriber] = [(); 3].map(|()| cluster.client());
    named.ok("CLIENT SETNAME worker");
    named.ok("CLIENT SETINFO lib-name tests");
    named.ok("SELECT 3");
    subscriber.expect("SUBSCRIBE news", ("subscribe", "news", 1));
    let id = named.integer("CLIENT ID");

    let line = admin.text(format!("CLIENT LIST ID {id}"));
    assert!(
        [" name=worker ", " db=3 ", " lib-name=tests ", " cmd=client|id "]
            .iter()
            .all(|field| line.contains(field)),
        "{line}"
    );
    assert_eq!(admin.text("CLIENT LIST").lines().count(), 3);
    admin.expect("CLIENT LIST TYPE pubsub", Contains(" flags=P db=0 sub=1 "));
    admin.expect("CLIENT GETNAME", Null);

    admin.expect(format!("CLIENT KILL ID {id}"), 1);
    named.expect_closed();
    admin.ok(format!("CLIENT KILL {}", subscriber.stream().local_addr().unwrap()));
    subscriber.expect_closed();
    admin.expect("CLIENT KILL TYPE normal", 0);
    admin.expect("CLIENT KILL TYPE normal SKIPME no", 1);
    admin.expect_closed();
}

fn replies_can_be_turned_off_and_skipped(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    client.send_all([
        "INCR a",
        "CLIENT REPLY OFF",
        "INCR a",
        "MGET a b c",
        "nosuch",
        "INCR b",
        "CLIENT REPLY ON",
    ]);
    client.send_all(["CLIENT REPLY SKIP", "INCR a", "CLIENT REPLY SKIP", "CLIENT REPLY ON", "MGET a b"]);
    client.expect_next(1);
    client.expect_next("OK");
    client.expect_next("OK");
    client.expect_next(("3", "1"));
}

fn a_pause_holds_on_every_proxy(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let (mut admin, mut writer, mut reader) =
        (cluster.client(), cluster.proxies[1].client(), cluster.proxies[1].client());
    admin.ok("CLIENT PAUSE 600000 WRITE");
    writer.send("SET k v");
    writer.expect_silence(Duration::from_millis(200));
    reader.expect("GET k", Null);
    admin.ok("CLIENT UNPAUSE");
    writer.expect_next("OK");
    admin.ok("CLIENT PAUSE 100");
    reader.expect("GET k", "v");
}

fn wait_covers_the_groups_that_the_client_wrote_to(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).replicas(1).start();
    let ([lagging, healthy], mut client, mut other) =
        (cluster.split_keys(), cluster.client(), cluster.client());
    cluster.replicas(0)[0].freeze();
    client.ok(["SET", &healthy, "1"]);
    client.expect("WAIT 1 0", 1);
    client.ok(["SET", &lagging, "1"]);
    client.expect("WAIT 1 100", 0);
    client.send("WAIT 1 0");
    wait_for_blocked(&mut other, 1);
    other.expect(["GET", &lagging], "1");
    cluster.replicas(0)[0].thaw();
    client.expect_next(1);
}

fn what_would_undermine_the_cluster_is_refused_from_scripts_too(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    client.ok("SET k v");
    let migrate = format!("MIGRATE 127.0.0.1 {} k 0 100", cluster.primary(0).port());
    for line in [
        "REPLICAOF NO ONE",
        "SHUTDOWN",
        &migrate,
        "DEBUG SLEEP 0",
        "MODULE LOAD x",
        "CONFIG SET dir .",
        "CONFIG REWRITE",
        "ACL SAVE",
        "SYNC",
    ] {
        client.expect(line, Error("is not available through Slotway: "));
    }
    for line in ["REPLICAOF NO ONE", "SHUTDOWN", &migrate, "DEBUG SLEEP 0", "CONFIG SET dir ."] {
        client.expect(format!("EVAL 'return redis.call(unpack(ARGV))' 1 k {line}"), Error("ERR"));
    }
    client.expect("GET k", "v");
    client.expect("CLUSTER SLOTS", Error("cluster support disabled"));
    assert_eq!(metric(&cluster, r#"refused_commands_total{reason="unavailable"}"#), 9.0);
}

fn info_and_diagnostics_cover_every_group(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second, third], mut client) = (cluster.split_keys(), cluster.client());
    client.ok(["MSET", &first, "1", &second, "2", &third, "3"]);
    client.expect(["EXPIRE", &third, "1000"], 1);
    client.expect("INFO keyspace", Contains("db0:keys=3,expires=1,"));
    client.expect("INFO commandstats", Contains("cmdstat_mset:calls=3,"));
    assert_eq!(client.info("redis_version"), cluster.primary(0).client().info("redis_version"));

    let settings = ["slowlog-log-slower-than 0", "slowlog-max-len 10000", "maxmemory 100mb"];
    // Redis 6.2 takes one setting at a time.
    for some in settings.chunks(if backend == Backend::Redis6 { 1 } else { 3 }) {
        client.ok(format!("CONFIG SET {}", some.join(" ")));
    }
    assert_eq!(client.info("maxmemory_human").unwrap(), "300.00M");
    client.pipeline([["STRLEN", &first], ["STRLEN", &second], ["STRLEN", &third]]);
    let entries = format!("{:?}", client.call("SLOWLOG GET -1"));
    assert!([first, second, third].iter().all(|key| entries.contains(&format!(r#"["STRLEN", "{key}"]"#))));
    assert_eq!(client.call("SLOWLOG GET 2").as_array().unwrap().len(), 2);
    client.ok("CONFIG SET slowlog-log-slower-than -1");
    client.ok("SLOWLOG RESET");
    client.expect("SLOWLOG LEN", 0);

    slotway_harness::assert_reply(client.call("MEMORY STATS").field("keys.count").unwrap(), 3);
    client.ok("SAVE");
    assert!(cluster.servers.iter().all(|server| server.folder().join("dump.rdb").exists()));
    for line in [
        "LASTSAVE",
        "LATENCY LATEST",
        "MEMORY DOCTOR",
        "MODULE LIST",
        "LOLWUT",
        "COMMAND COUNT",
        "CLIENT HELP",
        "ROLE",
    ] {
        client.expect(line, Any);
    }
}
on_both_backends!(
    clients_on_any_thread_can_be_listed_and_killed,
    replies_can_be_turned_off_and_skipped,
    a_pause_holds_on_every_proxy,
    wait_covers_the_groups_that_the_client_wrote_to,
    what_would_undermine_the_cluster_is_refused_from_scripts_too,
    info_and_diagnostics_cover_every_group,
);

#[test]
fn the_version_is_the_lowest_and_servers_credentials_stay_hidden() {
    let (new, old) = (Server::start(Backend::Redis8), Server::start(Backend::Redis6));
    let dashboard = slotway_harness::Dashboard::start(&[]);
    dashboard.admin(format!("create --replicas 0 --yes {} {}", new.address(), old.address())).success();
    let proxy = slotway_harness::Proxy::start(&dashboard.url(), &[]);
    let mut client = proxy.client();
    assert_eq!(client.info("redis_version"), old.client().info("redis_version"));
    [&new, &old].iter().for_each(|server| server.client().ok("CONFIG SET masterauth hidden"));
    client.expect("CONFIG GET masterauth", ("masterauth", ""));
    client.expect("CONFIG GET port", ("port", proxy.port().to_string()));
}
