//! Filling a cluster, and starting, parking and ending jobs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use slotway_harness::{Backend, Client, Cluster, ClusterBuilder, Server, Value, args, wait_for};
use slotway_topology::api::{self, Job};
use slotway_workload::{Snapshot, differences, snapshot};

/// All of the first group's slots, in a cluster of two, to the second.
pub const MOVE_ALL: &str = "move --slots 0-8191 --to g2 --yes";
pub const MOVE_BACK: &str = "move --slots 0-8191 --to g1 --yes";

pub fn pair(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend).groups(2)
}

/// Sets `key:0` and so on to 100 bytes each.
pub fn fill(client: &mut Client, count: usize) {
    set_all(client, &(0..count).map(|number| format!("key:{number}")).collect::<Vec<_>>(), &"x".repeat(100));
}

pub fn set_all(client: &mut Client, keys: &[String], value: &str) {
    for keys in keys.chunks(500) {
        let pairs = keys.iter().flat_map(|key| [key.as_str(), value]);
        client.ok(["MSET"].into_iter().chain(pairs).collect::<Vec<_>>());
    }
}

/// Runs a Lua statement for each `n` from 1 to `count`, with `key` as `k`.
pub fn repeat(client: &mut Client, key: &str, count: usize, statement: &str) {
    let script = format!("local k = KEYS[1] for n = 1, {count} do {statement} end return 'OK'");
    client.ok(args!["EVAL", script, 1, key]);
}

pub fn latest_job(cluster: &Cluster) -> Job {
    let mut jobs: Vec<Job> = serde_json::from_value(cluster.dashboard.get(api::JOBS_ROUTE).json()).unwrap();
    jobs.pop().expect("a job")
}

#[track_caller]
pub fn await_job(cluster: &Cluster, what: &str, condition: impl Fn(&Job) -> bool) -> Job {
    wait_for(what, || Some(latest_job(cluster)).filter(&condition))
}

/// Starts a job that copies too slowly ever to finish, and returns its id once it has copied something.
#[track_caller]
pub fn start_slowly(cluster: &Cluster, command: &str) -> u64 {
    cluster.admin(format!("{command} --detach --key-rate-limit 1")).success();
    await_job(cluster, "the copy to begin", |job| job.parts[0].progress.keys_copied > 0).id
}

/// Lifts a job's limit and waits until it is done.
#[track_caller]
pub fn let_finish(cluster: &Cluster, id: u64) {
    // It may be done already.
    cluster.admin(format!("jobs limit {id} --key-rate-limit 0"));
    cluster.admin(format!("jobs watch {id}")).success();
}

pub fn key_count(server: &Server) -> i64 {
    server.key_count()
}

pub fn strings(reply: &Value) -> Vec<String> {
    reply.as_array().expect("an array").iter().map(|item| item.as_str().expect("text").to_owned()).collect()
}

/// Asserts that every key is on its owner, and that no job has left anything behind.
#[track_caller]
pub fn assert_tidy(cluster: &Cluster) {
    cluster.admin("check").success();
    for group in 0..cluster.status()["groups"].as_array().unwrap().len() {
        assert_no_own_keys(cluster.primary(group));
    }
}

#[track_caller]
pub fn assert_no_own_keys(server: &Server) {
    let mut client = server.client();
    for database in 0..16 {
        client.ok(args!["SELECT", database]);
        let mut own = strings(&client.call("KEYS __slotway__:*"));
        // Redis 6.2 has no functions to keep it in.
        own.retain(|name| name != "__slotway__:stamp");
        assert_eq!(own, [""; 0]);
    }
}

/// One key of each type that is copied in pieces.
pub fn write_large_keys(client: &mut Client) {
    let padded = "n .. string.rep('.', 100)";
    for (key, add) in
        [("list", "'RPUSH', k"), ("set", "'SADD', k"), ("hash", "'HSET', k, n"), ("scores", "'ZADD', k, n")]
    {
        repeat(client, key, 11_000, &format!("redis.call({add}, {padded})"));
    }
    repeat(client, "stream", 11_000, &format!("redis.call('XADD', k, n, 'f', {padded})"));
    client.pipeline([
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g ann COUNT 3 STREAMS stream >",
        "XDEL stream 2",
    ]);
    client.pipeline([
        "SETRANGE text 1200000 x",
        "PEXPIREAT hash 4102444800000",
        "SELECT 1",
        "SET small 1",
        "SELECT 0",
    ]);
}

pub fn change_large_keys(client: &mut Client) {
    let member = format!("5{}", ".".repeat(100));
    let removals = [format!("SREM set {member}"), format!("ZREM scores {member}")];
    client.pipeline(removals);
    client.pipeline([
        "SADD set new",
        "ZADD scores 7 new",
        "ZPOPMIN scores",
        "HSET hash new 1",
        "HDEL hash 1",
        "DEL text",
    ]);
}

/// Gives the user `copier` the rules that one refusal of `dry_run` lists, which must then pass.
#[track_caller]
pub fn grant_what_is_listed(cluster: &Cluster, dry_run: &str, server: &Server) {
    let refusal = cluster.admin(dry_run);
    refusal.expect(1, "+scan");
    let rules = refusal.stderr.rsplit_once("for them: ").unwrap().1.trim();
    server.client().ok(format!("ACL SETUSER copier {rules}"));
    cluster.admin(dry_run).success();
}

#[track_caller]
pub fn assert_holds(cluster: &Cluster, expected: &Snapshot) {
    let mut different = differences(&snapshot(&mut cluster.client()), expected);
    different.iter_mut().for_each(|line| *line = line.chars().take(400).collect());
    assert!(different.is_empty(), "{different:#?}");
}

/// Runs `work` while another thread keeps calling `step`, which it has done at least once before `work` starts.
pub fn while_repeating<T>(mut step: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    step();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                step();
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}
