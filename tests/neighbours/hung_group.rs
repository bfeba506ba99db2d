//! While one group hangs, the others change and serve as if it did not.

use slotway_harness::{
    Any, Backend, Client, Cluster, Contains, Expected, Ledger, Null, on_both_backends, wait_until,
};

use crate::support::*;

/// The second group is the one that hangs.
fn three_groups(backend: Backend) -> Cluster {
    start_with_one_replica(patient(backend).threads(2), backend)
}

/// Requests that are made while the second group hangs, each on a connection of its own. `;` parts the commands of
/// one request, `<well>` is a hash tag of the first group and `<hung>` one of the second.
struct Requests<'a> {
    waiting: &'a [&'a str],
    /// These may do without the second group.
    free: &'a [&'a str],
}

/// Fails the first group over and moves the slot of `<well>`, while `requests` are under way.
fn change_healthy_groups(cluster: &Cluster, stem: &str, requests: Requests<'_>) {
    let [well, hung] = [0, 1].map(|group| format!("{{{}}}", cluster.key_in(group, stem)));
    let named = |line: &str| line.replace("<well>", &well).replace("<hung>", &hung);
    let setup = ["MSET <well>a 1 <well>b 2 <hung>a 3 <hung>b 4", "SADD <well>set 1", "SADD <hung>set 2"];
    cluster.client().pipeline(setup.map(named));
    let mut clients: Vec<_> =
        requests.waiting.iter().chain(requests.free).map(|it| (named(it), cluster.client())).collect();
    // WAIT asks the groups that its client has written to.
    clients.iter_mut().for_each(|(_, client)| client.ok(named("MSET <well>written 1 <hung>written 1")));
    let ledger = Ledger::start(&cluster.proxies, &[named("<well>count"), cluster.key_in(2, stem)]);

    cluster.servers[1].freeze();
    for (request, client) in &mut clients {
        begin(client, request.split("; "));
        request.split("; ").skip(1).for_each(|_| client.expect_next(Any));
    }
    fail_over(cluster);
    assert_nobody_was_fenced(cluster, &format!("a failover beside {stem}"));
    move_slot_of(cluster, &well, "g3");
    assert_nobody_was_fenced(cluster, &format!("a move beside {stem}"));
    ledger.finish().assert_flawless();
    for (request, client) in &mut clients[..requests.waiting.len()] {
        assert_still_waits(client, request);
    }

    cluster.servers[1].thaw();
    cluster.client().pipeline(["RPUSH <hung>list 1 2 3", "XADD <hung>log * field value"].map(named));
    for (request, client) in &mut clients {
        let reply = client.read();
        assert!(Any.matches(&reply), "{request} answered {reply:?}");
    }
}

fn reads_that_wait_for_it_hold_up_no_change(backend: Backend) {
    let cluster = three_groups(backend);
    let (mut client, mut scans) = (cluster.client(), vec!["SCAN 0".to_owned()]);
    cluster.split_keys::<6>().iter().for_each(|key| client.ok(["SET", key, "1"]));
    loop {
        match client.call(scans.last().unwrap()).as_array().unwrap()[0].as_str().unwrap() {
            "0" => break,
            cursor => scans.push(format!("SCAN {cursor}")),
        }
    }
    let mut free =
        vec!["RANDOMKEY", "RANDOMKEY", "RANDOMKEY", "INFO", "TIME", "SLOWLOG GET", "CONFIG GET maxmemory"];
    free.extend(["PUBSUB CHANNELS", "PUBSUB NUMPAT", "PUBSUB NUMSUB <hung>", "SCRIPT EXISTS abc"]);
    free.extend(scans.iter().map(String::as_str));
    let waiting = &[
        "DBSIZE",
        "KEYS *",
        "GET <hung>a",
        "MGET <well>a <hung>a",
        "EXISTS <well>a <hung>a",
        "SUNION <well>set <hung>set",
        "WATCH <hung>a",
        "MULTI; GET <well>a; GET <hung>a; EXEC",
        "WAIT 1 1",
        "BLPOP <hung>list 0",
        "BLPOP <well>list <hung>list 0",
        "XREAD BLOCK 0 STREAMS <well>log <hung>log 0 0",
    ];
    change_healthy_groups(&cluster, "reads", Requests { waiting, free: &free });
}

fn writes_that_wait_for_it_hold_up_no_change(backend: Backend) {
    let cluster = three_groups(backend);
    let across_groups = &[
        "INCR <hung>count",
        "MSET <well>c 1 <hung>c 2",
        "DEL <well>d <hung>d",
        "MULTI; INCR <well>f; INCR <hung>f; EXEC",
        "RENAME <well>a <hung>g",
        "RENAME <hung>a <well>g",
        "COPY <well>b <hung>h",
        "SUNIONSTORE <well>i <well>set <hung>set",
        "SUNIONSTORE <hung>i <well>set <hung>set",
        "SMOVE <well>set <hung>set 1",
        "BLMOVE <hung>list <well>list LEFT LEFT 0",
    ];
    change_healthy_groups(&cluster, "writes", Requests { waiting: across_groups, free: &[] });
    let waiting = &["FLUSHALL", "FLUSHDB", "SWAPDB 3 4"];
    let free = &["SCRIPT LOAD 'return 1'", "SCRIPT FLUSH", "CONFIG SET slowlog-max-len 100", "SLOWLOG RESET"];
    change_healthy_groups(&cluster, "everywhere", Requests { waiting, free });
}

fn listeners_are_confirmed_at_once_and_hear_it_when_it_is_back(backend: Backend) {
    let cluster = patient(backend).groups(2).start();
    let [well, hung] = [0, 1].map(|group| cluster.key_in(group, "news"));
    let [mut client, mut subscriber, mut leaver, mut monitor] = [(); 4].map(|()| cluster.client());
    let [mut cache, mut broadcast] = [(); 2].map(|()| cluster.client().resp3());
    leaver.expect(["SUBSCRIBE", &well], ("subscribe", &well, 1));

    cluster.servers[1].freeze();
    leaver.expect("UNSUBSCRIBE", ("unsubscribe", &well, 0));
    leaver.expect(["GET", &well], Null);
    subscriber.expect(["SUBSCRIBE", &well], ("subscribe", &well, 1));
    subscriber.expect("PSUBSCRIBE news:*", ("psubscribe", "news:*", 2));
    client.expect(["PUBLISH", &well, "hello"], 2);
    subscriber.expect_next(("message", &well, "hello"));
    subscriber.expect_next(("pmessage", "news:*", &well, "hello"));
    cache.ok("CLIENT TRACKING ON");
    cache.expect(["GET", &well], Null);
    broadcast.ok("CLIENT TRACKING ON BCAST PREFIX news:");
    monitor.ok("MONITOR");
    client.ok(["SET", &well, "during"]);
    [&mut cache, &mut broadcast].into_iter().for_each(|it| it.expect_next(("invalidate", [&well])));
    skip_until(&mut monitor, Contains("during"));

    cluster.servers[1].thaw();
    let mut direct = cluster.servers[1].client();
    direct.eventually(["PUBSUB", "NUMSUB", &well], (&well, 1));
    direct.eventually("PUBSUB NUMPAT", 1);
    client.expect(["EVAL", "return redis.call('PUBLISH', ARGV[1], 'back')", "1", &hung, &well], 2);
    subscriber.expect_next(("message", &well, "back"));
    subscriber.expect_next(("pmessage", "news:*", &well, "back"));
    wait_until("MONITOR to reach it", || direct.text("CLIENT LIST").contains("flags=O"));
    [&mut cache, &mut broadcast].into_iter().for_each(|it| it.expect(["GET", &hung], Null));
    client.ok(["SET", &hung, "afterwards"]);
    [&mut cache, &mut broadcast].into_iter().for_each(|it| skip_until(it, ("invalidate", [&hung])));
    skip_until(&mut monitor, Contains("afterwards"));
}

#[track_caller]
fn skip_until(client: &mut Client, expected: impl Expected) {
    while !expected.matches(&client.push()) {}
}

on_both_backends!(
    reads_that_wait_for_it_hold_up_no_change,
    writes_that_wait_for_it_hold_up_no_change,
    listeners_are_confirmed_at_once_and_hear_it_when_it_is_back,
);
