//! Blocking commands, in one group and across several.

use std::collections::BTreeSet;

use slotway_harness::{Backend, Cluster, Error, Null, on_both_backends};

use crate::{strings, wait_for_blocked};

fn a_waiter_is_woken_by_any_of_its_keys_and_keeps_their_priority(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let ([high, middle, low], mut waiter) = (cluster.split_keys(), cluster.client());
    let (mut watcher, mut producer) = (cluster.client(), cluster.proxies[1].client());
    for key in [&low, &high, &middle] {
        waiter.send(["BRPOP", &high, &middle, &low, "0"]);
        wait_for_blocked(&mut watcher, 1);
        producer.expect(["LPUSH", key, "job"], 1);
        waiter.expect_next((key, "job"));
    }
    producer.pipeline([&low, &middle, &high].map(|key| ["LPUSH", key, "job"]));
    for key in [&high, &middle, &low] {
        match backend {
            Backend::Redis6 => waiter.expect(["BLPOP", &high, &middle, &low, "0"], (key, "job")),
            _ => waiter.expect(["BLMPOP", "0", "3", &high, &middle, &low, "LEFT"], (key, ["job"])),
        }
    }
    waiter.expect(["BLPOP", &high, &low, "0.05"], Null);
    waiter.expect(["BLPOP", &high, "0.05"], Null);
}

fn each_element_goes_to_exactly_one_waiter(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).threads(2).start();
    let [first, second, done] = cluster.split_keys();
    let lines = [
        format!("BLPOP {first} {second} 0"),
        format!("BRPOP {second} {first} 0"),
        format!("BLPOP {first} 0"),
    ];
    let mut producer = cluster.client();
    let taken: Vec<String> = std::thread::scope(|scope| {
        let consume = |number: usize| {
            let (mut client, line, done) = (cluster.proxies[number % 2].client(), &lines[number % 3], &done);
            scope.spawn(move || {
                let elements = std::iter::repeat_with(|| {
                    let element = strings(&client.call(line)).remove(1);
                    client.integer(["INCR", done]);
                    element
                });
                elements.take_while(|element| element != "stop").collect::<Vec<_>>()
            })
        };
        let consumers: Vec<_> = (0..6).map(consume).collect();
        for number in 0..300 {
            producer.integer(format!("RPUSH {} {number}", [&first, &second][number % 2]));
        }
        producer.eventually(["GET", &done], "300");
        producer.integer(format!("RPUSH {first} stop stop stop stop stop stop"));
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    assert_eq!(taken.len(), 300);
    assert_eq!(
        taken.into_iter().collect::<BTreeSet<_>>(),
        (0..300).map(|number| number.to_string()).collect()
    );
}

fn nothing_is_taken_for_a_client_that_has_gone(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second], mut producer) = (cluster.split_keys(), cluster.client());
    for line in [
        format!("BLPOP {first} 0"),
        format!("BRPOP {second} {first} 0"),
        if backend == Backend::Redis6 {
            format!("BRPOP {first} 0")
        } else {
            format!("BLMPOP 0 1 {first} RIGHT COUNT 2")
        },
    ] {
        for _ in 0..10 {
            let mut leaver = cluster.client();
            leaver.send(&line);
            wait_for_blocked(&mut producer, 1);
            drop(leaver);
            producer.integer(["RPUSH", &first, "a", "b", "c"]);
            producer.eventually("INFO clients", slotway_harness::Contains("connected_clients:1\r"));
            producer.expect(["LPOP", &first, "9"], ["a", "b", "c"]);
        }
    }
}

fn an_element_popped_as_its_client_leaves_is_put_back(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let (mut direct, mut observer) = (cluster.primary(0).client(), cluster.client());
    let pop = if backend == Backend::Redis6 { "BLPOP list 0" } else { "BLMPOP 0 1 list LEFT COUNT 2" };
    for (block, fill, read, expected) in [
        (pop, "RPUSH list a b c", "LRANGE list 0 -1", vec!["a", "b", "c"]),
        ("BZPOPMAX ranks 0", "ZADD ranks 1 a 2 b", "ZRANGE ranks 0 -1 WITHSCORES", vec!["a", "1", "b", "2"]),
    ] {
        let mut leaver = cluster.client();
        leaver.send(block);
        wait_for_blocked(&mut observer, 1);
        // The client leaves while the pop for it waits at the server.
        cluster.proxy().freeze();
        direct.integer(fill);
        direct.ok("CLIENT PAUSE 60000 WRITE");
        cluster.proxy().thaw();
        wait_for_blocked(&mut direct, 1);
        drop(leaver);
        direct.ok("CLIENT UNPAUSE");
        observer.eventually("INFO clients", slotway_harness::Contains("connected_clients:1\r"));
        observer.expect(read, expected);
    }
}

fn a_waiter_can_be_unblocked_from_another_thread(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(2).start();
    let ([first, second], mut waiter, mut admin) = (cluster.split_keys(), cluster.client(), cluster.client());
    let id = waiter.integer("CLIENT ID");
    admin.expect(format!("CLIENT UNBLOCK {id}"), 0);
    for keys in [first.clone(), format!("{first} {second}")] {
        waiter.send_all([format!("BZPOPMIN {keys} 0"), format!("BLPOP {keys} 0"), "PING".into()]);
        admin.eventually(format!("CLIENT UNBLOCK {id}"), 1);
        waiter.expect_next(Null);
        admin.eventually(format!("CLIENT UNBLOCK {id} ERROR"), 1);
        waiter.expect_next(Error("UNBLOCKED"));
        waiter.expect_next("PONG");
    }
}

fn streams_and_moves_block_across_groups(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second], mut producer) = (cluster.split_keys(), cluster.client());
    let mut waiters = [cluster.client(), cluster.client(), cluster.client()];
    producer.expect(["XADD", &second, "1-1", "old", "entry"], "1-1");
    producer.pipeline([&first, &second].map(|key| ["XGROUP", "CREATE", key, "workers", "$", "MKSTREAM"]));
    waiters[0].send(format!("XREAD BLOCK 0 STREAMS {first} {second} $ $"));
    waiters[1].send(format!("XREAD BLOCK 0 STREAMS {second} $"));
    waiters[2].send(format!("XREADGROUP GROUP workers me BLOCK 0 STREAMS {first} {second} > >"));
    wait_for_blocked(&mut producer, 3);
    producer.expect(["XADD", &second, "2-1", "new", "entry"], "2-1");
    waiters.iter_mut().for_each(|waiter| waiter.expect_next([(&second, [("2-1", ["new", "entry"])])]));

    producer.ok("FLUSHALL");
    waiters[0].send(["BLMOVE", &first, &second, "LEFT", "RIGHT", "0"]);
    wait_for_blocked(&mut producer, 1);
    producer.expect(["RPUSH", &first, "job"], 1);
    waiters[0].expect_next("job");
    producer.expect("KEYS *", [&second]);
}

fn a_long_block_is_no_timeout_and_holds_up_nobody(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).proxy_flags(&["--backend-timeout", "2s"]).start();
    let (mut patient, mut other) = (cluster.client(), cluster.client());
    patient.send_all(["SET earlier 1", "BLPOP queue 0"]);
    patient.expect_next("OK");
    other.expect("BLPOP another 3", Null);
    other.expect("RPUSH queue job", 1);
    patient.expect_next(("queue", "job"));
}
on_both_backends!(
    a_waiter_is_woken_by_any_of_its_keys_and_keeps_their_priority,
    each_element_goes_to_exactly_one_waiter,
    nothing_is_taken_for_a_client_that_has_gone,
    an_element_popped_as_its_client_leaves_is_put_back,
    a_waiter_can_be_unblocked_from_another_thread,
    streams_and_moves_block_across_groups,
    a_long_block_is_no_timeout_and_holds_up_nobody,
);
