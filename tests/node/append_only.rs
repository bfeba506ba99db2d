//! The append-only file.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;

use slotway_harness::*;

use crate::support::{assert_same_data, block, node, number, play, refusal, wait_for_info};

const ALWAYS: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];

fn first_increment(server: &Server) -> PathBuf {
    server.folder().join("appendonlydir/appendonly.aof.1.incr.aof")
}

fn rewrite(server: &Server) {
    server.client().expect("BGREWRITEAOF", Contains("started"));
    wait_for_info(server, "aof_rewrite_in_progress", "0");
}

fn started_on_copy(source: &Server, backend: Backend) -> Server {
    let copy = Server::unstarted(backend);
    run(tools::on_path("cp").arg("-R").arg(source.folder().join("appendonlydir")).arg(copy.folder()))
        .success();
    copy.restart_with(&ALWAYS);
    copy
}

/// Counts `key` up in transactions until the server dies, and returns the last count that it acknowledged.
fn count_until_killed(mut client: Client, key: &str) -> i64 {
    let mut acknowledged = 0;
    loop {
        let commands =
            ["MULTI".to_owned(), format!("INCR {key}"), format!("RPUSH {key}:log x"), "EXEC".to_owned()];
        match commands.iter().map(|command| client.try_call(command)).collect::<Result<Vec<_>, _>>() {
            Ok(replies) => acknowledged = replies[3].as_array().unwrap()[0].as_integer().unwrap(),
            Err(_) => return acknowledged,
        }
    }
}

#[test]
fn kill_9_loses_nothing_acknowledged_even_during_rewrites() {
    let server = node(
        &[
            &ALWAYS[..],
            &["--auto-aof-rewrite-min-size", "1", "--auto-aof-rewrite-percentage", "1", "--hz", "100"],
        ]
        .concat(),
    );
    let keys = ["a", "b", "c", "d"];
    for round in 0..6 {
        let acknowledged = thread::scope(|scope| {
            let writers = keys
                .map(|key| (key, server.client()))
                .map(|(key, client)| scope.spawn(move || count_until_killed(client, key)));
            server.wait_until("rewrites under load", || {
                number(&server, "aof_rewrites") > round && number(&server, "total_commands_processed") > 500
            });
            server.kill();
            writers.map(|writer| writer.join().unwrap())
        });
        server.restart();
        let mut client = server.client();
        for (key, acknowledged) in keys.into_iter().zip(acknowledged) {
            let count = client.integer(["INCRBY", key, "0"]);
            assert!(count >= acknowledged, "{key} is {count} after {acknowledged} was acknowledged");
            client.expect(format!("LLEN {key}:log"), count);
        }
    }
}

#[test]
fn a_random_workload_replays_in_the_node_and_in_redis() {
    for writer in [Backend::Node, Backend::Redis] {
        // Under `everysec`, Redis may put a write off while it syncs.
        let flags = ["--appendonly", "yes", "--appendfsync", "no", "--aof-timestamp-enabled", "yes"];
        let source = Server::with_flags(writer, &flags);
        play(&source, 2, 200);
        rewrite(&source);
        play(&source, 3, 600);
        let [in_node, in_redis] = [Backend::Node, Backend::Redis].map(|it| started_on_copy(&source, it));
        assert_same_data(&in_node, &in_redis);
        // Redis 7.0 leaves a few changes out of its log, so there its own replay is the measure.
        if writer == Backend::Node {
            assert_same_data(&source, &in_node);
        }
    }
}

#[test]
fn served_waiters_and_expired_keys_are_logged_as_their_effects() {
    let server = node(&ALWAYS);
    let mut waiter = block(&server, "BLPOP queue 0", 1);
    let mut client = server.client();
    client.pipeline(["RPUSH queue a b", "SET n 5 PX 1", "PUBLISH channel unlogged"]);
    waiter.expect_next(["queue", "a"]);
    client.eventually("EXISTS n", 0);
    client.expect("INCR n", 1);
    server.restart();
    assert_reply(
        &Value::Array(server.client().pipeline(["LRANGE queue 0 -1", "GET n", "TTL n"])),
        (["b"], "1", -1),
    );
    assert!(!fs::read_to_string(first_increment(&server)).unwrap().contains("unlogged"));
}

#[test]
fn a_torn_end_is_cut_off_wherever_it_tears() {
    let server = node(&ALWAYS);
    server.client().ok("SET kept v");
    let whole_bytes = fs::read(first_increment(&server)).unwrap().len();
    server.client().pipeline(["MULTI", "SET a 1", "SET b 2", "EXEC"]);
    let full = fs::read(first_increment(&server)).unwrap();
    let cuts = (whole_bytes + 1..full.len()).step_by(13).chain([full.len() - 14, full.len() - 1]);
    let zeroed = [&full[..whole_bytes + 20], &[0; 5000]].concat();
    for (index, torn) in cuts.map(|length| full[..length].to_vec()).chain([zeroed]).enumerate() {
        server.kill();
        fs::write(first_increment(&server), &torn).unwrap();
        if index == 0 {
            assert!(
                refusal(&server, &[&ALWAYS[..], &["--aof-load-truncated", "no"]].concat())
                    .contains("unfinished")
            );
            assert_eq!(fs::read(first_increment(&server)).unwrap(), torn);
        }
        server.restart_with(&ALWAYS);
        assert_eq!(server.log().match_indices("WARN truncated").count(), index + 1);
        assert_eq!(fs::read(first_increment(&server)).unwrap(), full[..whole_bytes]);
        server.client().expect("KEYS *", ["kept"]);
    }
    server.client().ok("SET after v");
    server.restart();
    server.client().expect("DBSIZE", 2);
}

#[test]
fn other_damage_stops_start_up_with_its_place_and_changes_nothing() {
    let server = node(&ALWAYS);
    server.client().pipeline(["SET a 1", "SET b 22222", "SET c 3"]);
    server.kill();
    let good = fs::read_to_string(first_increment(&server)).unwrap();
    let command = "*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$5\r\n22222\r\n";
    let place = format!("appendonly.aof.1.incr.aof: at byte {}", good.find(command).unwrap());
    for (sound, damaged) in [
        ("*3", "?3"),
        ("SET", "SXT"),
        ("$5", "$4"),
        ("$5", "$500"),
        ("$3\r\nSET", "$6\r\nSELECT"),
        ("SET", "\0\0\0"),
    ] {
        let text = good.replace(command, &command.replace(sound, damaged));
        fs::write(first_increment(&server), &text).unwrap();
        let said = refusal(&server, &ALWAYS);
        assert!(said.contains(&place), "{damaged:?}: {said}");
        assert_eq!(fs::read_to_string(first_increment(&server)).unwrap(), text);
    }
    let manifest = server.folder().join("appendonlydir/appendonly.aof.manifest");
    fs::write(&manifest, "file missing.aof seq 1 type i\n").unwrap();
    assert!(refusal(&server, &ALWAYS).contains("missing.aof"));
    fs::write(&manifest, "file x seq one type i\n").unwrap();
    assert!(refusal(&server, &ALWAYS).contains("line 1 is damaged"));
    fs::remove_file(&manifest).unwrap();
    assert!(refusal(&server, &ALWAYS).contains("no manifest lists it"));
}

#[test]
fn turning_it_on_keeps_the_data_and_a_rewrite_leaves_two_files() {
    let server = node(&[]);
    server.client().pipeline(["SET from-snapshot v", "SAVE"]);
    server.restart_with(&ALWAYS);
    server.client().pipeline([
        "CONFIG SET appendonly no",
        "SET while-off v",
        "CONFIG SET appendonly yes",
        "INCR n",
    ]);
    server.client().expect("WAITAOF 0 0 0", (Any, 0));
    assert_reply(&server.client().pipeline(["INCR n", "WAITAOF 1 0 0"])[1], [1, 0]);
    rewrite(&server);
    server.restart();
    server.client().expect("MGET from-snapshot while-off n", ["v", "v", "2"]);
    assert_eq!(fs::read_dir(server.folder().join("appendonlydir")).unwrap().count(), 3);
    run(tools::on_path("redis-check-aof").arg(server.folder().join("appendonlydir/appendonly.aof.manifest")))
        .success();
}

#[test]
fn the_single_file_of_redis_6_is_adopted() {
    let (old, server) = (Server::with_flags(Backend::Redis6, &ALWAYS), Server::unstarted(Backend::Node));
    old.client().expect("HSET before f v", 1);
    rewrite(&old);
    old.client().pipeline(["SET after v EX 1000", "SELECT 2", "LPUSH list x"]);
    fs::copy(old.folder().join("appendonly.aof"), server.folder().join("appendonly.aof")).unwrap();
    server.restart_with(&ALWAYS);
    server.client().ok("SET new v");
    server.restart();
    let replies = server.client().pipeline(["EXISTS before after new", "SELECT 2", "LPOP list"]);
    assert_reply(&Value::Array(replies), (3, "OK", "x"));
}

#[test]
fn waitaof_counts_our_file_and_the_replicas() {
    let [primary, replica] = [(); 2].map(|()| node(&["--appendonly", "yes"]));
    let unlogged = node(&[]);
    unlogged.client().expect("WAITAOF 1 0 0", Error("appendonly is disabled"));
    [&replica, &unlogged].iter().for_each(|it| it.follow(&primary));
    let mut client = primary.client();
    client.ok("SET k v");
    client.expect("WAITAOF 1 1 0", [1, 1]);
    client.expect("WAIT 2 0", 2);
    client.expect("WAITAOF 1 2 50", (1, Any));
    replica.restart();
    replica.client().expect("GET k", "v");
}

#[test]
fn a_replica_keeps_its_primarys_snapshot_when_the_files_are_on_another_mount() {
    let (replica, mount) = (Server::unstarted(Backend::Node), tempfile::tempdir_in("/dev/shm").unwrap());
    let device = |path: &Path| fs::metadata(path).unwrap().dev();
    assert_ne!(device(&replica.folder()), device(mount.path()));
    std::os::unix::fs::symlink(mount.path(), replica.folder().join("appendonlydir")).unwrap();
    replica.restart_with(&ALWAYS);
    replica.client().ok("SET old v");
    let primary = node(&[]);
    primary.client().ok("SET new v");
    replica.follow(&primary);
    // A rewrite would also store the data, but only later.
    assert_eq!(number(&replica, "aof_rewrites"), 0);
    replica.restart();
    replica.client().expect("KEYS *", ["new"]);
}
