//! Commands across groups that are not atomic, under contention and faults. The differential tests cover their replies.

use slotway_harness::{Backend, Cluster, Error, Null, Unordered, on_both_backends, wait_until};

use crate::{spreading, strings};

fn concurrent_transfers_neither_lose_nor_repeat(backend: Backend) {
    let cluster = spreading(backend).proxies(2).start();
    let ([source, near, far], mut client) = (cluster.split_keys(), cluster.client());
    let elements: Vec<String> = (0..200).map(|number| number.to_string()).collect();
    client.integer(format!("RPUSH {source} {}", elements.join(" ")));
    std::thread::scope(|scope| {
        for (number, destination) in [&near, &far, &far, &near].into_iter().enumerate() {
            let (mut client, source) = (cluster.proxies[number % 2].client(), &source);
            scope.spawn(move || while !client.call(["RPOPLPUSH", source, destination]).is_null() {});
        }
    });
    let mut moved = [&near, &far].map(|key| strings(&client.call(["LRANGE", key, "0", "-1"]))).concat();
    moved.sort_by_key(|element| element.parse::<u32>().unwrap());
    assert_eq!(moved, elements);

    let mut rivals = [cluster.client(), cluster.proxies[1].client()];
    for _ in 0..30 {
        client.ok("FLUSHALL");
        client.ok(["SET", &source, "prize"]);
        rivals.iter_mut().zip([&near, &far]).for_each(|(rival, name)| rival.send(["RENAME", &source, name]));
        assert_eq!(
            rivals.iter_mut().map(|rival| rival.read()).filter(|reply| reply.as_error().is_none()).count(),
            1
        );
        client.expect("DBSIZE", 1);
    }
}

fn a_transfer_that_cannot_be_delivered_is_given_back(backend: Backend) {
    let cluster = spreading(backend).start();
    let ([source, destination], mut client) = (cluster.split_keys(), cluster.client());
    cluster.primary(1).client().ok("CONFIG SET maxmemory 1");
    client.expect(["RPUSH", &source, "a", "b"], 2);
    client.expect(["EXPIRE", &source, "1000"], 1);
    client.expect(["LMOVE", &source, &destination, "LEFT", "LEFT"], Error("OOM"));
    client.expect(["RENAME", &source, &destination], Error("OOM"));
    client.expect(["LRANGE", &source, "0", "-1"], ["a", "b"]);
    assert!(client.integer(["TTL", &source]) > 900);
    client.expect("DBSIZE", 1);
}

fn a_write_that_only_some_groups_ran_says_so(backend: Backend) {
    let cluster = spreading(backend).start();
    let [dead, alive] = cluster.split_keys();
    cluster.primary(0).kill();
    let doubt = Error("outcome unknown: only some groups ran the command: group g1");
    cluster.client().expect(["DEL", &alive, &dead], doubt);
}

fn data_in_transit_survives_the_death_of_its_proxy(backend: Backend) {
    let cluster = spreading(backend).proxies(2).dashboard_flags(&["--proxy-timeout", "2s"]).start();
    let ([source, destination], mut doomed, mut survivor) =
        (cluster.split_keys(), cluster.client(), cluster.proxies[1].client());
    doomed.expect(["HSET", &source, "field", "value"], 1);
    // The destination answers the look that comes first, and holds the write that follows.
    cluster.primary(1).client().ok("CLIENT PAUSE 600000 WRITE");
    doomed.send(["RENAME", &source, &destination]);
    survivor.eventually(["EXISTS", &source], 0);
    survivor.expect("KEYS *", ());
    cluster.proxy().kill();
    survivor.eventually(["HGETALL", &source], ("field", "value"));
    wait_until("the journal to be cleared", || cluster.primary(0).client().integer("DBSIZE") == 1);
}

fn refusing_depends_on_slots_and_spares_reads(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).proxy_flags(&["--cross-slot", "refuse"]).start();
    let mut client = cluster.client();
    client.pipeline(["SADD a 1", "SADD b 2"]);
    for line in
        ["MSET a 1 b 2", "DEL a b", "RENAME a b", "SUNIONSTORE a b", "SMOVE a b 1", "BLPOP a b 0", "COPY a b"]
    {
        client.expect(line, Error("CROSSSLOT"));
    }
    let replies =
        client.pipeline(["MULTI", "SCARD a", "SCARD b", "EXEC", "MULTI", "SCARD a", "DEL b", "EXEC"]);
    slotway_harness::assert_reply(&replies[3], (1, 1));
    slotway_harness::assert_reply(&replies[7], Error("EXECABORT"));
    client.expect("SUNION a b", Unordered(["1", "2"]));
    client.expect("MGET x y", (Null, Null));
    client.ok("MSET {t}a 1 {t}b 2");
}

fn sort_patterns_must_settle_their_slot(backend: Backend) {
    let cluster = spreading(backend.at_least_7()).start();
    cluster.admin("colocate add --prefix app: --yes").success();
    let ([destination], mut client) = (cluster.split_keys(), cluster.client());
    client.pipeline([
        "RPUSH {t}ids 1 2",
        "MSET {t}w1 9 {t}w2 3",
        "RPUSH app:ids 1 2",
        "MSET app:w1 9 app:w2 3",
    ]);
    client.expect("SORT {t}ids BY {t}w* GET # GET {t}w*", ["2", "3", "1", "9"]);
    client.expect(format!("SORT app:ids BY app:w* STORE {destination}"), 2);
    client.expect(["LRANGE", &destination, "0", "-1"], ["2", "1"]);
    for line in
        ["SORT {t}ids BY w*", "SORT {t}ids GET *{t}", "SORT app:ids BY ap*", "SORT_RO app:ids GET {t}w*"]
    {
        client.expect(line, Error("CROSSSLOT"));
    }
}
on_both_backends!(
    concurrent_transfers_neither_lose_nor_repeat,
    a_transfer_that_cannot_be_delivered_is_given_back,
    a_write_that_only_some_groups_ran_says_so,
    data_in_transit_survives_the_death_of_its_proxy,
    refusing_depends_on_slots_and_spares_reads,
    sort_patterns_must_settle_their_slot,
);
