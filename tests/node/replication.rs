//! Replication between nodes and redis-server, in both directions.

use std::thread;

use slotway_harness::*;

use crate::support::{assert_same_data, block, catch_up, fill, node, number, play, wait_for_info};

/// Makes a test of `fn NAME(primary: Backend, replica: Backend)` for each pair that has a node in it.
macro_rules! on_mixed_pairs {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use slotway_harness::Backend::{Node, Redis};

            #[test]
            fn node_to_node() {
                super::$name(Node, Node);
            }

            #[test]
            fn node_to_redis() {
                super::$name(Node, Redis);
            }

            #[test]
            fn redis_to_node() {
                super::$name(Redis, Node);
            }
        }
    )+};
}
pub(crate) use on_mixed_pairs;

fn follow_through(relay: &Relay, replica: &Server) {
    replica.client().ok(args!["REPLICAOF", "127.0.0.1", relay.port()]);
    wait_for_info(replica, "master_link_status", "up");
}

fn a_chain_ends_equal_under_a_random_workload(primary: Backend, replica: Backend) {
    for (seed, diskless) in [(10, "yes"), (20, "no")] {
        let [first, second, third] =
            [primary, replica, primary].map(|it| Server::with_flags(it, &["--repl-diskless-sync", diskless]));
        play(&first, seed, 100);
        thread::scope(|scope| {
            scope.spawn(|| play(&first, seed + 1, 500));
            second.follow(&first);
            third.follow(&second);
        });
        play(&first, seed + 2, 300);
        [&second, &third].iter().for_each(|follower| catch_up(&first, follower));
        assert_eq!(number(&second, "unexpected_error_replies"), 0);
        assert_same_data(&second, &third);
        // Redis 7.0 leaves a few changes out of its stream, so there its own replica is the measure.
        if primary == Backend::Node {
            assert_same_data(&first, &second);
        }
    }
}

fn a_broken_link_resumes_from_the_backlog_while_that_reaches(primary: Backend, replica: Backend) {
    let (primary, replica) =
        (Server::with_flags(primary, &["--repl-backlog-size", "50kb"]), Server::start(replica));
    let (mut relay, mut client) = (Relay::to(&primary.address()), primary.client());
    follow_through(&relay, &replica);
    client.pipeline(["SELECT 5", "SET first v", "WAIT 1 0"]);
    for (missed_keys, full_syncs) in [(10, 1), (300, 2)] {
        relay.refuse();
        wait_for_info(&replica, "master_link_status", "down");
        fill(&mut client, 0..missed_keys, 1000);
        relay.restore();
        catch_up(&primary, &replica);
        assert_same_data(&primary, &replica);
        assert_eq!((number(&primary, "sync_full"), number(&primary, "sync_partial_ok")), (full_syncs, 1));
    }
}

fn wait_counts_the_replicas_that_have_the_write(primary: Backend, replica: Backend) {
    let (primary, replica) = (Server::start(primary), Server::start(replica));
    replica.follow(&primary);
    let mut client = primary.client();
    assert_reply(&client.pipeline(["SET k 1", "WAIT 1 0"])[1], 1);
    replica.client().expect("GET k", "1");
    replica.freeze();
    assert_reply(&client.pipeline(["SET k 2", "WAIT 1 50"])[1], 0);
    client.send("WAIT 1 0");
    replica.thaw();
    client.expect_next(1);
    client.expect("ROLE", ("master", Any, [("127.0.0.1", replica.port().to_string(), Any)]));
    replica.client().expect("ROLE", ("slave", "127.0.0.1", i32::from(primary.port()), "connected", Any));
    replica.client().expect("SET k 3", Error("READONLY"));
    replica.client().expect("WAIT 0 0", Error("cannot be used with replica"));
}

fn a_replica_logs_in_as_its_own_user(primary: Backend, replica: Backend) {
    let primary = Server::with_flags(primary, &["--requirepass", "admin"]);
    let mut admin = primary.client();
    admin.pipeline(["AUTH admin", "SET k v", "ACL SETUSER copier on >secret +psync +replconf +ping"]);
    let port = primary.port().to_string();
    let replica = Server::with_flags(
        replica,
        &["--slaveof", "127.0.0.1", &port, "--masteruser", "copier", "--masterauth", "wrong"],
    );
    replica.wait_for_log("WRONGPASS");
    replica.client().ok("CONFIG SET masterauth secret");
    replica.client().eventually("GET k", "v");
    assert!(!replica.log().contains("secret"));
}

fn a_replica_hides_expired_keys_and_waits_for_the_del(primary: Backend, replica: Backend) {
    let (primary, replica) =
        (Server::with_flags(primary, &["--enable-debug-command", "yes"]), Server::start(replica));
    replica.follow(&primary);
    let [mut client, mut reader, mut subscriber] = [&primary, &replica, &replica].map(Server::client);
    subscriber.expect("SUBSCRIBE news", Any);
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1", "PUBLISH news hello"]);
    subscriber.expect_next(["message", "news", "hello"]);
    reader.eventually("GET k", Null);
    reader.expect("DBSIZE", 1);
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    reader.eventually("DBSIZE", 0);
}

on_mixed_pairs!(
    a_chain_ends_equal_under_a_random_workload,
    a_broken_link_resumes_from_the_backlog_while_that_reaches,
    wait_counts_the_replicas_that_have_the_write,
    a_replica_logs_in_as_its_own_user,
    a_replica_hides_expired_keys_and_waits_for_the_del,
);

#[test]
fn replicas_that_arrive_together_share_one_snapshot() {
    let primary = node(&["--repl-diskless-sync-delay", "600", "--repl-diskless-sync-max-replicas", "3"]);
    fill(&mut primary.client(), 0..3000, 1000);
    let port = primary.port().to_string();
    let replicas = [Backend::Node, Backend::Redis, Backend::Node]
        .map(|it| Server::with_flags(it, &["--replicaof", "127.0.0.1", &port]));
    for replica in &replicas {
        catch_up(&primary, replica);
        replica.client().expect("DBSIZE", 3000);
    }
    assert_eq!((number(&primary, "sync_full"), number(&primary, "total_forks")), (3, 1));
}

#[test]
fn sync_sends_a_snapshot_and_then_effects() {
    use std::io::{BufRead, BufReader, Read};
    let primary = node(&["--repl-ping-replica-period", "3600"]);
    let mut feed = primary.client();
    feed.send("SYNC");
    let mut input = BufReader::new(feed.stream().try_clone().unwrap());
    let header = input.by_ref().lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let mut snapshot = vec![0; header[1..].parse().unwrap()];
    input.read_exact(&mut snapshot).unwrap();
    assert!(snapshot.starts_with(b"REDIS0010"));
    let mut waiter = block(&primary, "BLPOP queue 0", 1);
    primary.client().pipeline([
        "GET k",
        "DEL k",
        "RPUSH queue x",
        "MULTI",
        "SET a 1",
        "SELECT 1",
        "INCR b",
        "EXEC",
        "EXPIRE b -1",
    ]);
    waiter.expect_next(Any);
    for expected in
        ["SELECT 0", "RPUSH queue x", "LPOP queue", "MULTI", "SET a 1", "SELECT 1", "INCR b", "EXEC", "DEL b"]
    {
        let words = expected.split(' ').count();
        let lines = Vec::from_iter(input.by_ref().lines().map(Result::unwrap).take(1 + 2 * words));
        assert_eq!(Vec::from_iter(lines.into_iter().skip(2).step_by(2)).join(" "), expected);
    }
}

fn stale_reads_can_be_refused(backend: Backend) {
    let (primary, replica) =
        (Server::start(backend), Server::with_flags(backend, &["--slave-priority", "7"]));
    primary.client().ok("SET k v");
    replica.follow(&primary);
    primary.kill();
    wait_for_info(&replica, "master_link_status", "down");
    let mut client = replica.client();
    client.expect("GET k", "v");
    client.expect("PSYNC ? -1", Error("NOMASTERLINK"));
    client.ok("CONFIG SET replica-serve-stale-data no");
    client.expect("GET k", Error("MASTERDOWN"));
    assert_eq!(number(&replica, "slave_priority"), 7);
}

fn writes_can_require_a_replica_that_keeps_up(backend: Backend) {
    let primary = Server::with_flags(backend, &["--min-slaves-to-write", "1", "--min-slaves-max-lag", "1"]);
    let (replica, mut client) = (Server::start(backend), primary.client());
    client.expect("SET k v", Error("NOREPLICAS"));
    client.expect("GET k", Null);
    replica.follow(&primary);
    client.eventually("SET k v", "OK");
    replica.freeze();
    client.eventually("SET k v", Error("NOREPLICAS"));
}

on_both_backends!(stale_reads_can_be_refused, writes_can_require_a_replica_that_keeps_up);

#[test]
fn a_writable_replica_expires_its_own_keys_and_keeps_them_to_itself() {
    let [primary, replica, below] = [(); 3].map(|()| node(&["--replica-read-only", "no"]));
    replica.follow(&primary);
    below.follow(&replica);
    replica.client().pipeline(["SET own v", "SET brief v PX 1"]);
    primary.client().ok("SET shared v");
    wait_for_info(&replica, "expired_keys", "1");
    catch_up(&primary, &below);
    below.client().expect("KEYS *", ["shared"]);
}

#[test]
fn a_silent_link_is_dropped_by_both_ends() {
    let [primary, replica] = [(); 2].map(|()| node(&["--repl-ping-replica-period", "1"]));
    let relay = Relay::to(&primary.address());
    follow_through(&relay, &replica);
    relay.swallow();
    [&primary, &replica].iter().for_each(|server| server.client().ok("CONFIG SET repl-timeout 1"));
    wait_for_info(&primary, "connected_slaves", "0");
    wait_for_info(&replica, "master_link_status", "down");
}

#[test]
fn a_snapshot_that_cannot_be_loaded_leaves_the_replica_its_data() {
    let (primary, replica) = (Server::start(Backend::Redis8), node(&[]));
    primary.client().pipeline(["HSET h f v", "HEXPIRE h 1000 FIELDS 1 f"]);
    replica
        .client()
        .pipeline(["SET precious v".to_owned(), format!("REPLICAOF 127.0.0.1 {}", primary.port())]);
    replica.wait_for_log("its snapshot cannot be used");
    replica.client().expect("GET precious", "v");
}

#[test]
fn a_long_script_on_a_replica_delays_the_stream_and_yields_to_a_stop_signal() {
    let (primary, replica) = (node(&[]), node(&["--busy-reply-threshold", "1"]));
    replica.follow(&primary);
    let [mut client, mut looper, mut other] = [&primary, &replica, &replica].map(Server::client);
    // Frozen, so that both requests are found in the same round.
    [&mut looper, &mut other].into_iter().for_each(|client| client.expect("PING", "PONG"));
    replica.freeze();
    looper.send("EVAL 'while true do end' 0");
    other.send("PING");
    replica.thaw();
    other.read();
    other.eventually("PING", Error("BUSY"));
    assert_reply(&client.pipeline(["SET k v", "WAIT 1 50"])[1], 0);
    other.ok("SCRIPT KILL");
    looper.expect_next(Error("killed"));
    client.expect("WAIT 1 0", 1);
    other.expect("GET k", "v");

    looper.send("EVAL 'while true do end' 0");
    other.eventually("PING", Error("BUSY"));
    assert!(replica.terminate().success());
}

#[test]
fn a_replica_that_arrives_during_a_save_joins_it() {
    let primary = node(&["--repl-diskless-sync", "no", "--enable-debug-command", "yes"]);
    let mut client = primary.client();
    client.ok("DEBUG POPULATE 50000");
    let [early, late] = [(); 2].map(|()| Server::start(Backend::Redis));
    // The save may end before the second replica asks; then both start over.
    wait_until("two replicas to share a save", || {
        [&early, &late].iter().for_each(|replica| replica.client().ok("REPLICAOF NO ONE"));
        wait_for_info(&primary, "connected_slaves", "0");
        let forks = number(&primary, "total_forks");
        for (replica, count) in [(&early, "1"), (&late, "2")] {
            replica.client().ok(args!["REPLICAOF", "127.0.0.1", primary.port()]);
            wait_for_info(&primary, "connected_slaves", count);
            client.call("INCR n");
        }
        client.expect("WAIT 2 0", 2);
        number(&primary, "total_forks") == forks + 1
    });
    let count = client.call("GET n");
    [&early, &late]
        .iter()
        .for_each(|replica| replica.client().expect("MGET n key:49999", (&count, "value:49999")));
}
