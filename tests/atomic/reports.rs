//! What operators and their tools are told.

use slotway_harness::{Backend, Cluster, Contains, Error, Server, Value, on_both_backends, wait_until};

use crate::support::*;

on_both_backends!(histograms_are_added_up, save_is_set_on_every_server_and_timeout_on_every_proxy);

#[test]
fn the_slow_log_and_the_metrics_name_the_prefixes_that_want_a_rule() {
    let cluster = two_proxies(Backend::Redis).start();
    let (mut client, mut other) = (cluster.client(), cluster.proxies[1].client());
    let (job, queue) = (cluster.key_in(0, "job:"), cluster.key_in(1, "queue:"));
    let lines = [format!("SET {job} v"), format!("RPUSH {queue} v")];
    let mut across_groups = || {
        let entries = other.call("SLOWLOG GET 1000");
        Vec::from_iter(
            entries
                .as_array()
                .unwrap()
                .iter()
                .map(|it| format!("{it:?}"))
                .filter(|it| it.contains("across groups")),
        )
    };
    client.ok("CONFIG SET slowlog-log-slower-than 0");
    client.ok("CLIENT SETNAME producer");
    wait_until("the threshold to arrive", || {
        transact(&mut client, &lines).as_array().is_some() && !across_groups().is_empty()
    });
    let entry = across_groups().remove(0);
    for part in ["EXEC", "us for its slots; prefixes job: queue:)", "producer"] {
        assert!(entry.contains(part), "{entry}");
    }
    cluster.proxies[1].client().ok("SLOWLOG RESET");
    assert_eq!(across_groups(), [""; 0]);
    let locks = || {
        cluster
            .proxy()
            .get("/metrics")
            .metric(r#"slotway_proxy_locking_commands_total{prefixes="job: queue:"}"#)
    };
    let before = locks();
    assert_eq!(cluster.proxy().get("/metrics").metric("slotway_proxy_lock_wait_seconds_count"), before);

    cluster.admin("colocate add --prefix job:*: --yes").expect(1, "a prefix is not a pattern");
    cluster.admin("colocate add --prefix queue: --yes").success();
    cluster.admin("colocate add --prefix job: --prefix queue: --yes").success();
    transact(&mut client, &lines).as_array().expect("replies");
    assert_eq!(locks(), before);
    assert_eq!(cluster.servers.iter().map(|it| it.client().integer(["EXISTS", &job, &queue])).max(), Some(2));
    cluster.admin("colocate add --prefix a*b --literal --yes").success();
    cluster.admin("colocate add --prefix a*b --prefix job: --literal --yes").expect(1, "different slots");
    cluster.admin("colocate remove --prefix a*b --prefix job: --prefix queue: --yes").success();
    client.expect(["GET", &job], "v");
}

#[test]
fn errorstats_counts_what_clients_got_and_refusals_are_logged() {
    let cluster =
        Cluster::builder(Backend::Redis).threads(2).proxy_flags(&["--cross-slot", "refuse"]).start();
    for mut client in [cluster.client(), cluster.client()] {
        client.pipeline(["MSET a 1 b 2", "SET a x", "LPOP a", "SHUTDOWN", "NOSUCH hunter2"]);
        client.expect(["EVAL", "return redis.error_reply('a:b c')", "1", "a"], Error("a:b"));
    }
    cluster.primary(0).client().expect("AUTH nobody nothing", Error("WRONGPASS"));
    let mut client = cluster.client();
    let counts = "# Errorstats\r\nerrorstat_CROSSSLOT:count=2\r\nerrorstat_ERR:count=6\r\nerrorstat_WRONGTYPE:count=2\r\n";
    client.expect("INFO errorstats", counts);
    client.expect("INFO stats", Contains("total_error_replies:10\r\n"));
    client.ok("CONFIG RESETSTAT");
    client.expect("INFO errorstats", "# Errorstats\r\n");
    ["CROSSSLOT", "shutdown", "NOSUCH"].iter().for_each(|word| cluster.proxy().wait_for_log(word));
    assert!(!cluster.proxy().log().contains("hunter2"));
}

fn histograms_are_added_up(backend: Backend) {
    let cluster = Cluster::start(backend.at_least_7());
    for mut client in [cluster.client(), cluster.client().resp3()] {
        client.ok("CONFIG RESETSTAT");
        client.pipeline((0..300).map(|number| format!("APPEND {number} v")));
        let reply = client.call("LATENCY HISTOGRAM append nosuch");
        let stats = reply.field("append").filter(|_| reply.pairs().count() == 1).expect("one command");
        let buckets = Vec::from_iter(stats.field("histogram_usec").unwrap().pairs());
        assert!(buckets.is_sorted_by(|one, next| one.0 < next.0 && one.1 <= next.1), "{buckets:?}");
        assert_eq!([stats.field("calls").unwrap(), buckets.last().unwrap().1], [&Value::Integer(300); 2]);
    }
}

fn save_is_set_on_every_server_and_timeout_on_every_proxy(backend: Backend) {
    let (cluster, alone) = (two_proxies(backend).start(), Server::start(Backend::Redis.at_least_7()));
    let mut client = cluster.client();
    client.ok(["CONFIG", "SET", "save", "900 1"]);
    for line in ["CONFIG SET timeout soon", "CONFIG SET timeout -1"] {
        assert_eq!(client.call(line), alone.client().call(line));
    }
    let [mut blocked, mut subscriber] = [(); 2].map(|()| cluster.proxies[1].client());
    blocked.send("BLPOP jobs 0");
    subscriber.call("SUBSCRIBE news");
    let mut idle = cluster.proxies[1].client();
    client.ok("CONFIG SET timeout 1");
    idle.expect_closed();
    let mut client = cluster.client();
    client.expect("CONFIG GET timeout", ["timeout", "1"]);
    client.expect("PUBLISH news m", 1);
    client.expect("RPUSH jobs one", 1);
    blocked.expect_next(["jobs", "one"]);
    for mut server in cluster.servers.iter().map(Server::client) {
        server.expect("CONFIG GET save", ["save", "900 1"]);
        server.expect("CONFIG GET timeout", ["timeout", "0"]);
    }
}
