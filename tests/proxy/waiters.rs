//! Many blocked clients on few connections: their order, their share of the jobs, and what ends their waits.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::Duration;

use slotway_harness::{
    Backend, Client, Cluster, Error, Null, Protocol, Server, on_backends, on_both_backends, wait_until,
};

use crate::{strings, wait_for_blocked};

/// Has each client send its line, once those before it are blocked.
fn line_up(observer: &mut Client, clients: &mut [Client], line: impl Fn(usize) -> String) {
    for (number, client) in clients.iter_mut().enumerate() {
        client.send(line(number));
        wait_for_blocked(observer, number + 1);
    }
}

fn number(client: &mut Client, field: &str) -> usize {
    client.info(field).expect("the field exists").parse().unwrap()
}

fn waiters_are_served_in_order_of_arrival_across_threads(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).threads(3).start();
    let ([jobs, idle, done], mut observer) = (cluster.split_keys(), cluster.client());
    let mut producer = cluster.proxies[1].client();
    let mut workers = [(); 12].map(|()| cluster.client());
    let lines = [
        format!("BLPOP {jobs} 0"),
        format!("BLPOP {idle} {jobs} 0"),
        format!("BLMOVE {jobs} {{{jobs}}}done LEFT RIGHT 0"),
        format!("BLMOVE {jobs} {done} LEFT RIGHT 0"),
    ];
    line_up(&mut observer, &mut workers, |number| lines[number % 4].clone());
    // A client that comes right behind the push must not overtake those who wait.
    producer.expect(format!("RPUSH {jobs} 0 1 2 3 4 5"), 6);
    let replies = observer.pipeline([format!("RPUSH {jobs} 6 7 8 9 10 11 12"), format!("BLPOP {jobs} 0")]);
    assert_eq!(strings(&replies[1]), [&jobs, "12"]);
    for (number, worker) in workers.iter_mut().enumerate() {
        match number % 4 {
            0 | 1 => worker.expect_next((&jobs, number.to_string())),
            _ => worker.expect_next(number.to_string()),
        }
    }
    producer.expect(["LRANGE", &done, "0", "-1"], ["3", "7", "11"]);

    producer.ok("XGROUP CREATE log workers $ MKSTREAM");
    line_up(&mut observer, &mut workers, |it| {
        format!("XREADGROUP GROUP workers w{it} COUNT 1 BLOCK 0 STREAMS log >")
    });
    producer.pipeline((1..=12).map(|it| format!("XADD log {it}-1 f v")));
    observer.expect("XREADGROUP GROUP workers late COUNT 1 BLOCK 1 STREAMS log >", Null);
    for (number, worker) in workers.iter_mut().enumerate() {
        worker.expect_next([("log", [(format!("{}-1", number + 1), ["f", "v"])])]);
    }
}

fn a_crowd_of_workers_takes_a_few_connections_and_sends_nothing_while_it_waits(backend: Backend) {
    const WORKERS: usize = 600;
    let cluster = Cluster::builder(backend).proxies(2).threads(2).start();
    let queue =
        |number: usize| if number.is_multiple_of(2) { "shared".to_owned() } else { format!("own{number}") };
    let mut workers = Vec::from_iter((0..WORKERS).map(|it| cluster.proxies[it / 2 % 2].client()));
    workers.iter_mut().enumerate().for_each(|(it, worker)| worker.send(["BLPOP", &queue(it), "0"]));
    cluster.proxies.iter().for_each(|proxy| wait_for_blocked(&mut proxy.client(), WORKERS / 2));

    let mut direct = cluster.primary(0).client();
    assert!(number(&mut direct, "connected_clients") < 30);
    let looks = |direct: &mut Client| direct.info("cmdstat_llen");
    wait_until("the looks to stop", || {
        let before = looks(&mut direct);
        workers[0].expect_silence(Duration::from_millis(2200));
        before == looks(&mut direct)
    });
    cluster.client().pipeline((0..WORKERS).map(|it| format!("RPUSH {} {it}", queue(it))));
    let jobs = BTreeSet::from_iter(workers.iter_mut().map(|worker| strings(&worker.read()).remove(1)));
    assert_eq!(jobs, (0..WORKERS).map(|it| it.to_string()).collect());
    cluster.client().expect("DBSIZE", 0);
}

fn a_proxy_that_is_further_from_the_server_gets_its_share(backend: Backend) {
    const JOBS: usize = 30;
    let cluster = Cluster::builder(backend).groups(1).proxies(2).relayed().start();
    let status = cluster.status();
    let far =
        status["proxies"].as_array().unwrap().iter().find(|it| it["address"] == cluster.proxies[1].address());
    cluster.relays[0].delay_from(far.unwrap()["id"].as_str().unwrap(), Duration::from_millis(5));
    let mut producer = cluster.client();
    producer.ok("XGROUP CREATE log workers $ MKSTREAM");
    for (pop, push) in [
        ("BLPOP jobs 0", "RPUSH jobs job"),
        ("XREADGROUP GROUP workers me COUNT 1 BLOCK 0 STREAMS log >", "XADD log * f v"),
    ] {
        let (sender, served) = mpsc::channel();
        std::thread::scope(|scope| {
            for (index, proxy) in cluster.proxies.iter().enumerate() {
                for _ in 0..JOBS {
                    let (mut worker, sender) = (proxy.client(), sender.clone());
                    worker.send(pop);
                    scope.spawn(move || worker.read().as_array().map(|_| sender.send(index)));
                }
                wait_for_blocked(&mut proxy.client(), JOBS);
            }
            // One job at a time, so that the nearer proxy would be first for each. The GET gives the far one
            // time to catch up.
            let mut serve = || {
                cluster.proxies[1].client().call("GET pace");
                producer.call(push);
                served.recv_timeout(slotway_harness::PATIENCE).unwrap()
            };
            let far_share: usize = (0..JOBS).map(|_| serve()).sum();
            cluster.client().pipeline([push; JOBS]);
            assert!((JOBS / 6..=JOBS * 5 / 6).contains(&far_share), "{far_share} of {JOBS} for {pop}");
        });
    }
}

fn nothing_is_moved_or_read_for_a_client_that_has_just_hung_up(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(3).start();
    let ([source, elsewhere], mut observer) = (cluster.split_keys(), cluster.client());
    let (log, mut direct) = (format!("{{{source}}}log"), cluster.primary(0).client());
    observer.ok(["XGROUP", "CREATE", &log, "workers", "$", "MKSTREAM"]);
    for (block, push) in [
        (format!("BLMOVE {source} {{{source}}}near LEFT LEFT 0"), format!("RPUSH {source} job")),
        (format!("BRPOPLPUSH {source} {elsewhere} 0"), format!("RPUSH {source} job")),
        (format!("XREADGROUP GROUP workers me BLOCK 0 STREAMS {log} >"), format!("XADD {log} * f v")),
    ] {
        for _ in 0..10 {
            let mut clients = [cluster.client(), cluster.client()];
            line_up(&mut observer, &mut clients, |_| block.clone());
            let [leaver, mut stayer] = clients;
            // The proxy's threads find the hang-up and the job together.
            cluster.proxy().freeze();
            drop(leaver);
            direct.call(&push);
            cluster.proxy().thaw();
            assert!(!stayer.read().is_null());
            wait_for_blocked(&mut observer, 0);
        }
    }
}

/// Each case is what makes a client block, and what is then done to it. Redis itself says what must come of that.
fn a_wait_ends_as_on_one_server(backend: Backend) {
    let (cluster, oracle) = (Cluster::builder(backend).threads(2).start(), Server::start(backend));
    let consume = "XREADGROUP GROUP g c BLOCK 0 STREAMS s >";
    let mut cases = vec![
        ("BLPOP k k 0", vec!["SET k text", "DEL k", "ZADD k 1 a", "DEL k", "RPUSH k a b"]),
        ("BRPOP j k 0", vec!["RPUSH {k}other a b", "RENAME {k}other k"]),
        ("BRPOP k 0", vec!["SELECT 3", "RPUSH k a b", "SWAPDB 2 3", "SELECT 2"]),
        ("BLPOP k 0", vec!["FLUSHALL", "RPUSH k a"]),
        ("BZPOPMIN k 0", vec!["ZADD k 1.5 a inf b"]),
        ("BZPOPMAX j k 0", vec!["ZADD k 0.1 a inf b"]),
        ("BLMOVE k k LEFT RIGHT 0", vec!["RPUSH k a b"]),
        ("BRPOPLPUSH k {k}text 0", vec!["SET {k}text 1", "RPUSH k a"]),
        ("XREAD COUNT 1 BLOCK 0 STREAMS j s $ $", vec!["DEL s", "SET s text", "DEL s", "XADD s 5-1 f v"]),
        ("XREAD BLOCK 0 STREAMS s 5-1", vec!["XADD s 5-1 f v", "XADD s 6-1 f v"]),
        ("XREADGROUP BLOCK 0 NOACK GROUP g block COUNT 2 STREAMS s >", vec!["XADD s 5-1 f v"]),
        (consume, vec!["XGROUP DESTROY s g"]),
    ];
    if backend != Backend::Redis6 {
        cases.extend([
            ("BLMPOP 0 2 j k RIGHT COUNT 2", vec!["RPUSH k a b c"]),
            ("BZMPOP 0 2 j k MIN COUNT 2", vec!["ZADD k 1 a 2.5 b 3 c"]),
            (consume, vec!["DEL s"]),
            (consume, vec!["SET s text"]),
            (consume, vec!["PEXPIRE s 1"]),
            (consume, vec!["FLUSHDB"]),
        ]);
    }
    for (index, (block, steps)) in cases.iter().enumerate() {
        for protocol in
            [Protocol::Resp2, Protocol::Resp3].into_iter().take(if steps.len() == 1 { 2 } else { 1 })
        {
            let run = |mut waiter: Client, mut other: Client| {
                other.pipeline(["FLUSHALL", "SELECT 2", "XGROUP CREATE s g $ MKSTREAM"]);
                waiter.ok("SELECT 2");
                waiter.send(block);
                wait_for_blocked(&mut other, 1);
                steps.iter().for_each(|step| assert_eq!(other.call(step).as_error(), None));
                (waiter.read_raw().escape_ascii().to_string(), other.call("TYPE k"))
            };
            assert_eq!(
                run(cluster.client().speaking(protocol), cluster.client()),
                run(oracle.client().speaking(protocol), oracle.client()),
                "case {index}: {block}"
            );
        }
    }
}

fn a_newcomer_behind_others_is_answered_as_if_it_had_tried(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(2).start();
    let ([high, awaited, low], mut client) = (cluster.split_keys(), cluster.client());
    let mut waiters = [cluster.client(), cluster.client()];
    client.pipeline(["a", "b"].map(|key| ["XGROUP", "CREATE", key, "g", "$", "MKSTREAM"]));
    let lines = [format!("BLPOP {awaited} 0"), "XREADGROUP GROUP g first BLOCK 0 STREAMS a >".into()];
    line_up(&mut client, &mut waiters, |number| lines[number].clone());

    client.pipeline([&low, &high].map(|key| ["RPUSH", key, "job"]));
    for key in [&high, &low] {
        client.expect(["BLPOP", &high, &awaited, &low, "0.001"], (key, "job"));
    }
    client.expect(["BLPOP", &high, &awaited, &low, "0.001"], Null);
    client.expect(["BLMOVE", &awaited, &low, "UP", "DOWN", "0"], Error("ERR syntax"));
    client.ok(["SET", &awaited, "text"]);
    client.expect(["BLPOP", &awaited, "0"], Error("WRONGTYPE"));
    client.expect(["DEL", &awaited], 1);
    client.expect(["RPUSH", &awaited, "one", "two"], 2);
    client.expect(["BLPOP", &awaited, "0.001"], (&awaited, "two"));
    waiters[0].expect_next((&awaited, "one"));

    client.expect("XADD b 1-1 f v", "1-1");
    client.expect("XREADGROUP GROUP g second BLOCK 0 STREAMS a b > >", [("b", [("1-1", ["f", "v"])])]);
    client.expect("XREADGROUP GROUP g second COUNT x BLOCK 0 STREAMS a >", Error("ERR value is not"));
    client.expect("XREADGROUP GROUP g second BLOCK 0 STREAMS a none > >", Error("NOGROUP"));
    client.expect("XREADGROUP GROUP g second BLOCK 1 STREAMS a >", Null);
}

fn a_move_wakes_those_who_wait_for_its_destination(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).threads(1).start();
    let (mut producer, mut stages) = (cluster.client(), [(); 3].map(|()| cluster.client()));
    let lines = ["BLPOP c 0", "BLMOVE b c LEFT LEFT 0", "BRPOPLPUSH a b 0"];
    line_up(&mut producer, &mut stages, |number| lines[number].into());
    producer.expect("RPUSH a job", 1);
    stages[0].expect_next(("c", "job"));
}

fn waiters_outlast_lost_connections_and_a_full_server(backend: Backend) {
    let cluster = Cluster::builder(backend).relayed().start();
    let ([jobs, log], mut client) = (cluster.split_keys(), cluster.client());
    let (mut waiters, mut direct) = ([cluster.client(), cluster.client()], cluster.servers[0].client());
    client.expect(["XADD", &log, "1-1", "f", "v"], "1-1");
    line_up(&mut client, &mut waiters, |_| format!("BLPOP {jobs} 0"));
    // The reports of these jobs are lost, and the server is full by the time that they are found.
    cluster.proxy().freeze();
    cluster.relays[0].cut();
    direct.expect(["RPUSH", &jobs, "a", "b", "c"], 3);
    cluster.servers.iter().for_each(|server| server.client().ok("CONFIG SET maxmemory 1"));
    cluster.proxy().thaw();
    waiters[0].expect_next((&jobs, "a"));
    waiters[1].expect_next((&jobs, "b"));
    client.expect(["BLPOP", &format!("{{{jobs}}}none"), &jobs, "0"], (&jobs, "c"));
    client.expect(["BLPOP", &jobs, "0.01"], Null);
    client.expect(format!("XREAD BLOCK 0 STREAMS {jobs} {log} 0 0"), [(&log, [("1-1", ["f", "v"])])]);
    client.expect(["SET", &jobs, "1"], Error("OOM"));
}

fn waiters_are_served_though_the_server_forgets_what_it_tracks(backend: Backend) {
    let flags = ["--tracking-table-max-keys", "4"];
    let cluster = Cluster::builder(backend).groups(1).threads(1).server_flags(&flags).start();
    let (mut producer, mut workers) = (cluster.client(), [(); 24].map(|()| cluster.client()));
    line_up(&mut producer, &mut workers, |number| format!("BZPOPMIN z{} 0", number / 3));
    producer.pipeline((0..8).map(|key| format!("ZADD z{key} 0 m0 1 m1 2 m2")));
    for (number, worker) in workers.iter_mut().enumerate() {
        let rank = number % 3;
        worker.expect_next([format!("z{}", number / 3), format!("m{rank}"), rank.to_string()]);
    }
}

#[test]
fn a_group_that_is_down_fails_newcomers_and_keeps_no_waiter_from_its_other_keys() {
    let mut cluster = Cluster::builder(Backend::Redis).relayed().start();
    let ([lost, healthy], mut client) = (cluster.split_keys(), cluster.client());
    let mut waiters = [(); 2].map(|()| cluster.client());
    line_up(&mut client, &mut waiters, |_| format!("BLPOP {lost} {healthy} 0"));
    cluster.relays[0].refuse();
    client.expect(["BLPOP", &lost, "0"], Error("CLUSTERDOWN"));
    client.expect(["RPUSH", &healthy, "a"], 1);
    waiters[0].expect_next((&healthy, "a"));
    cluster.servers[0].client().expect(["RPUSH", &lost, "b"], 1);
    cluster.relays[0].restore();
    waiters[1].expect_next((&lost, "b"));
}

#[test]
fn a_command_may_wait_for_thousands_of_keys_up_to_a_limit() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).threads(2).start();
    let line =
        |count: usize| format!("BLPOP {} 0", Vec::from_iter((0..count).map(|it| format!("k{it}"))).join(" "));
    let (mut client, mut waiters) = (cluster.client(), [(); 2].map(|()| cluster.client()));
    client.expect(line(16_385), Error("ERR a command cannot wait for more than 16384 keys"));
    line_up(&mut client, &mut waiters, |_| line(3000));
    client.expect("RPUSH k2999 a b", 2);
    waiters[0].expect_next(("k2999", "a"));
    waiters[1].expect_next(("k2999", "b"));
}

#[test]
fn a_database_in_which_nobody_waits_any_more_gives_its_connection_up() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).threads(1).start();
    let (mut staying, mut passing) = (cluster.client(), cluster.client());
    let is_tracked = |database: u8| {
        let clients = cluster.primary(0).client().text("CLIENT LIST");
        clients.lines().any(|line| line.contains(" flags=t ") && line.contains(&format!(" db={database} ")))
    };
    staying.send("BLPOP jobs 0");
    passing.ok("SELECT 5");
    passing.send("BLPOP jobs 0");
    wait_until("both databases to be tracked", || is_tracked(0) && is_tracked(5));
    drop(passing);
    wait_until("the connection to be closed", || !is_tracked(5));
    cluster.client().expect("RPUSH jobs one", 1);
    staying.expect_next(["jobs", "one"]);
}

on_both_backends!(
    waiters_are_served_in_order_of_arrival_across_threads,
    a_crowd_of_workers_takes_a_few_connections_and_sends_nothing_while_it_waits,
    a_proxy_that_is_further_from_the_server_gets_its_share,
    nothing_is_moved_or_read_for_a_client_that_has_just_hung_up,
    a_newcomer_behind_others_is_answered_as_if_it_had_tried,
    a_move_wakes_those_who_wait_for_its_destination,
    waiters_outlast_lost_connections_and_a_full_server,
);
on_backends!(waiters_are_served_though_the_server_forgets_what_it_tracks: redis = Redis, node = Node, redis6 = Redis6);
on_backends!(a_wait_ends_as_on_one_server: redis = Redis7, node = Node, redis6 = Redis6, redis8 = Redis8, valkey = Valkey);
