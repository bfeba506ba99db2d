//! What a comparison with one Redis cannot show: transactions under contention and faults.

use slotway_harness::{
    Backend, Client, Cluster, Contains, Error, Null, Value, assert_reply, on_both_backends,
};

use crate::metric;

/// Sends `commands` between MULTI and EXEC in one write, and returns EXEC's reply.
fn exec(client: &mut Client, commands: &[&str]) -> Value {
    client.pipeline([&["MULTI"], commands, &["EXEC"]].concat()).pop().unwrap()
}

fn watch_makes_concurrent_increments_exact(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    cluster.client().ok("SET counter 0");
    std::thread::scope(|scope| {
        for number in 0..4 {
            let mut client = cluster.proxies[number % 2].client();
            scope.spawn(move || {
                let mut done = 0;
                while done < 50 {
                    client.ok("WATCH counter");
                    let next = client.text("GET counter").parse::<u32>().unwrap() + 1;
                    done += u32::from(!exec(&mut client, &[&format!("SET counter {next}")]).is_null());
                }
            });
        }
    });
    cluster.client().expect("GET counter", "200");
    assert!(metric(&cluster, "backend_connections") < 10.0, "borrowed connections are not reused");
}

fn a_borrowed_connection_carries_no_watch_to_the_next_client(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let mut client = cluster.client();
    for ending in ["UNWATCH", "RESET", "QUIT"] {
        let mut earlier = cluster.client();
        earlier.ok("WATCH old");
        earlier.call(ending);
        client.ok("WATCH new");
        client.ok("SET old changed");
        assert_reply(&exec(&mut client, &["SET new v"]), ["OK"]);
    }
}

fn a_watch_that_may_have_been_lost_fails_the_transaction(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let mut client = cluster.client();
    client.ok("WATCH k");
    cluster.primary(0).client().integer("CLIENT KILL TYPE normal");
    client.expect("GET k", Null);
    assert_reply(&exec(&mut client, &["SET k v"]), Null);
    client.expect("GET k", Null);
}

fn a_watched_transaction_stays_in_its_slot_wherever_that_lives(backend: Backend) {
    let cluster = crate::spreading(backend).groups(1).start();
    let mut client = cluster.client();
    client.expect("WATCH a b", Error("CROSSSLOT Keys in request don't hash to the same slot: 'a' and 'b'"));
    client.ok("WATCH a");
    client.ok("MULTI");
    client.expect("SET {a}1 v", "QUEUED");
    client.expect("SET b v", Error("slotway colocate add"));
    client.expect("EXEC", Error("EXECABORT"));
    client.expect("DBSIZE", 0);
}

fn a_spread_transaction_is_checked_whole_before_any_part_runs(backend: Backend) {
    let cluster = crate::spreading(backend).start();
    let ([first, second, third], mut client) = (cluster.split_keys(), cluster.client());
    let [first, second, third] = [first, second, third].map(|key| format!("SET {key} v"));
    cluster.primary(1).client().ok("CONFIG SET maxmemory 1");
    assert_reply(
        &exec(&mut client, &[&first, &second]),
        Error("EXECABORT Transaction discarded because of: OOM"),
    );
    assert_reply(&exec(&mut client, &[&second]), Error("EXECABORT Transaction discarded because of: OOM"));
    cluster.primary(2).kill();
    assert_reply(
        &exec(&mut client, &[&first, &third]),
        Error("EXECABORT Transaction discarded because of: CLUSTERDOWN"),
    );
    cluster.primary(0).client().expect("DBSIZE", 0);
}

fn parts_run_in_the_order_of_their_last_commands(backend: Backend) {
    let cluster = crate::spreading(backend).start();
    let ([queue, job], mut producer, mut consumer) =
        (cluster.split_keys(), cluster.client(), cluster.primary(0).client());
    let mut jobs = cluster.primary(1).client();
    for round in 0..100 {
        consumer.send(["BLPOP", &queue, "0"]);
        producer.send_all([
            "MULTI",
            &format!("LLEN {queue}"),
            &format!("SET {job} {round}"),
            &format!("RPUSH {queue} go"),
            "EXEC",
        ]);
        consumer.expect_next((&queue, "go"));
        jobs.expect(["GET", &job], round.to_string());
        (0..5).for_each(|_| drop(producer.read()));
    }
}

fn any_command_may_stand_in_a_transaction(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second], mut client) = (cluster.split_keys(), cluster.client());
    let (set, rename, get) =
        (format!("SET {first} v"), format!("RENAME {first} {second}"), format!("MGET {first} {second}"));
    let reply = exec(&mut client, &[&set, &rename, &get, "DBSIZE", "SELECT 1", &get]);
    assert_reply(&reply, ("OK", "OK", (Null, "v"), 1, "OK", (Null, Null)));
    let reply = exec(&mut client, &["CLIENT INFO", &format!("BLPOP {first} {second} 0"), "WAIT 1 0", "PING"]);
    assert_reply(&reply, (Contains(" db=1 "), Null, 0, "PONG"));
}
on_both_backends!(
    watch_makes_concurrent_increments_exact,
    a_borrowed_connection_carries_no_watch_to_the_next_client,
    a_watch_that_may_have_been_lost_fails_the_transaction,
    a_watched_transaction_stays_in_its_slot_wherever_that_lives,
    a_spread_transaction_is_checked_whole_before_any_part_runs,
    parts_run_in_the_order_of_their_last_commands,
    any_command_may_stand_in_a_transaction,
);
