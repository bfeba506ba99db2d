//! Loading backups and RDB files.

use std::fs;

use slotway_harness::{Any, Backend, Client, Cluster, Error, Server, args, on_both_backends, wait_until};
use slotway_workload::snapshot;

use crate::backup::{back_up, path};
use crate::support::*;

/// The path of the server's snapshot.
pub fn save(server: &Server) -> String {
    let mut client = server.client();
    client.ok("SAVE");
    format!("{}/dump.rdb", strings(&client.call("CONFIG GET dir"))[1])
}

fn source(backend: Backend, write: impl FnOnce(&mut Client)) -> (Server, String) {
    let server = Server::start(backend);
    write(&mut server.client());
    let file = save(&server);
    (server, file)
}

fn large_values_arrive_whole(backend: Backend) {
    // Versions of Redis describe one stream differently, so the source has the cluster's.
    let (server, file) = source(if backend == Backend::Node { Backend::Redis7 } else { backend }, |client| {
        client.ok("SELECT 3");
        let padded = "n .. string.rep('.', 200)";
        repeat(client, "list", 8000, &format!("redis.call('RPUSH', k, n, {padded})"));
        repeat(client, "set", 8000, &format!("redis.call('SADD', k, {padded})"));
        repeat(client, "hash", 8000, &format!("redis.call('HSET', k, n, {padded})"));
        repeat(client, "scores", 8000, &format!("redis.call('ZADD', k, n / 7, {padded})"));
        repeat(client, "stream", 8000, &format!("redis.call('XADD', k, n .. '-1', 'f' .. n % 2, {padded})"));
        repeat(client, "text", 300_000, "redis.call('APPEND', k, 'line ' .. n)");
        let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(1_500_000));
        client.ok([&b"SET"[..], b"noise", &noise]);
        client.pipeline([
            "ZADD scores inf top -inf bottom",
            "PEXPIREAT list 4102444800123",
            "XGROUP CREATE stream g 0",
            "XREADGROUP GROUP g ann COUNT 3 STREAMS stream >",
            "XDEL stream 2-1 8000-1",
        ]);
    });
    let cluster = pair(backend).start();
    cluster.admin(["restore", &file, "--yes"]).expect(0, "Restored 7 keys");
    assert_holds(&cluster, &snapshot(&mut server.client()));
    assert_tidy(&cluster);
    let mut client = cluster.client();
    client.ok("SELECT 3");
    client.expect("XPENDING stream g", (3, "1-1", "3-1", Any));
    client.expect("XADD stream 8000-1 f v", Error("equal or smaller"));
    client.expect("TTL set", -1);
    cluster.admin(["restore", &file, "--yes", "--replace"]).expect(0, "Overwrites 7 keys");
    assert_holds(&cluster, &snapshot(&mut server.client()));
}
on_both_backends!(large_values_arrive_whole);

#[test]
fn keys_that_exist_are_conflicts_unless_replaced_or_not_matched() {
    let (_server, file) = source(Backend::Redis7, |client| {
        client.pipeline(["MSET user:1 saved user:2 saved other saved", "SET brief x PX 300"]);
    });
    let cluster = pair(Backend::Redis).start();
    let mut client = cluster.client();
    client.ok("MSET user:1 live unrelated live");
    cluster
        .admin(["restore", &file, "--yes"])
        .expect(1, "has 1 of these keys, such as \"user:1\" in database 0");
    cluster.admin(["restore", &file, "--replace", "--dry-run"]).expect(0, "Overwrites 1 key.");
    cluster.admin(["restore", &file, "--replace"]).expect(1, "not confirmed");
    client.expect("DBSIZE", 2);
    cluster.admin(["restore", &file, "--yes", "--match", "o*"]).success();
    client.expect("MGET user:1 other", ["live", "saved"]);
    client.expect("DBSIZE", 3);
    cluster.admin(["restore", &file, "--yes", "--match", "user:*", "--replace"]).success();
    client.expect("MGET user:1 user:2 unrelated", ["saved", "saved", "live"]);
    // A restore that has finished gives the next one no right to its keys.
    cluster.admin(["restore", &file, "--yes", "--match", "o*"]).expect(1, "Nothing was written");
    wait_until("the key to expire", || {
        cluster
            .admin(["restore", &file, "--dry-run", "--match", "brief"])
            .success()
            .contains("time has passed")
    });
}

#[test]
fn it_stops_before_a_server_evicts_and_resumes_once_there_is_room() {
    let (server, file) = source(Backend::Redis7, |client| fill(client, 30_000));
    let cluster = pair(Backend::Redis).server_flags(&["--maxmemory-policy", "allkeys-lru"]).start();
    let mut client = cluster.client();
    let used: u64 = cluster.primary(0).client().info("used_memory").unwrap().parse().unwrap();
    client.ok(args!["CONFIG", "SET", "maxmemory", used + 100_000]);
    cluster.admin(["restore", &file, "--yes"]).expect(1, "lacks memory");
    client.expect("DBSIZE", 0);

    client.ok(args!["CONFIG", "SET", "maxmemory", used + 2_000_000]);
    let stopped = cluster.admin(["restore", &file, "--yes"]);
    stopped.expect(1, "lacks memory");
    stopped.expect(1, "The same command resumes");
    assert!((1..30_000).contains(&client.integer("DBSIZE")));
    assert_eq!(client.info("evicted_keys").unwrap(), "0");

    let changed = client.text("RANDOMKEY");
    [&mut client, &mut server.client()].into_iter().for_each(|client| client.ok(["SET", &changed, "newer"]));
    client.ok("CONFIG SET maxmemory 0");
    cluster.dashboard.restart();
    cluster.admin(["restore", &file, "--yes"]).expect(0, "Resumes");
    client.expect("DBSIZE", 30_000);
    client.expect(["GET", &changed], "newer");
}

#[test]
fn it_goes_on_by_itself_after_the_death_of_a_primary_and_of_the_dashboard() {
    let (_server, file) = source(Backend::Redis7, |client| fill(client, 20_000));
    let cluster = pair(Backend::Redis).replicas(1).start();
    let (held, other) = (cluster.primary(0), cluster.primary(1));
    held.client().ok("CLIENT PAUSE 600000 WRITE");
    std::thread::scope(|scope| {
        scope.spawn(|| cluster.admin(["restore", &file, "--yes"]).success());
        wait_until("the first keys", || key_count(other) > 0);
        cluster.dashboard.restart();
        held.kill();
    });
    cluster.client().eventually("DBSIZE", 20_000);
}

#[test]
fn rules_settings_users_scripts_and_functions_come_back() {
    let library =
        |answer| format!("#!lua name=lib\nredis.register_function('f', function() return {answer} end)");
    let cluster = pair(Backend::Redis7).start();
    let mut client = cluster.client();
    cluster.admin("colocate add --prefix queue: --yes").success();
    client.ok("CONFIG SET maxmemory 1gb hash-max-listpack-entries 77");
    client.ok("ACL SETUSER app on >secret ~queue:* +get (~a* +set)");
    client.expect(["FUNCTION", "LOAD", &library(1)], "lib");
    let (digest, user) = (client.text("SCRIPT LOAD 'return 5'"), client.call("ACL GETUSER app"));
    client.ok("MSET queue:a 1 queue:b 2");
    let folder = back_up(&cluster);

    let other = Cluster::builder(Backend::Redis7).groups(3).start();
    let mut client = other.client();
    client.expect(["FUNCTION", "LOAD", &library(2)], "lib");
    other.admin(["restore", path(&folder), "--yes"]).expect(1, "another function library named \"lib\"");
    other
        .admin(["restore", path(&folder), "--yes", "--replace"])
        .expect(0, "as it is: the setting maxmemory");
    client.expect("FCALL f 0", 1);
    client.expect(["EVALSHA", &digest, "0"], 5);
    client.expect("ACL GETUSER app", &user);
    client.expect("CONFIG GET hash-max-listpack-entries", ["hash-max-listpack-entries", "77"]);
    other.admin("colocate list").expect(0, "queue:");
    client.ok("AUTH app secret");
    client.expect("GET queue:b", "2");
    assert_tidy(&other);
}

#[test]
fn a_bad_file_is_refused_with_the_place_and_the_cause() {
    let server = Server::with_flags(Backend::Redis7, &["--databases", "20"]);
    fill(&mut server.client(), 100);
    let (file, cluster) = (save(&server), pair(Backend::Redis).start());
    let whole = fs::read(&file).unwrap();
    server.client().pipeline(["SELECT 17", "SET far away"]);
    let cases = [
        (fs::read(save(&server)).unwrap(), "a database above 15"),
        (whole[..whole.len() - 30].to_vec(), "dump.rdb: the data ends early at byte"),
        ([&whole[..], b"*1\r\n$4\r\nPING\r\n"].concat(), "as in an append-only file"),
        ([b"REDIS0079", &whole[9..]].concat(), "RDB version 79"),
        (b"REDIS0010\x07\x03doc".to_vec(), "data of a module"),
        (b"some other file".to_vec(), "no RDB signature"),
        (Vec::new(), "dump.rdb is empty"),
    ];
    for (bytes, cause) in cases {
        fs::write(&file, bytes).unwrap();
        cluster.admin(["restore", &file, "--yes"]).expect(1, cause);
        cluster.client().expect("DBSIZE", 0);
    }
    fs::write(&file, whole).unwrap();
    fill(&mut cluster.client(), 100);
    start_slowly(&cluster, MOVE_ALL);
    cluster.admin(["restore", &file, "--yes", "--replace"]).expect(1, "job 1 is moving keys");
}
