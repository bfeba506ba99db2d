//! Keys that go in pieces.

use slotway_harness::{Backend, Client, Cluster, Value, args, on_backends};
use slotway_workload::snapshot;

use crate::support::*;

/// With the padding, enough to pass the megabyte above which a key goes in pieces.
const MEMBERS: usize = 3000;
const MEMBER: &str = "n .. string.rep('x', 600)";

/// Makes a large key of each type, in slots of their own on the first group, and returns their names.
fn large_keys(cluster: &Cluster) -> [String; 6] {
    let names = ["hash", "set", "zset", "list", "stream", "string"].map(|stem| cluster.key_in(0, stem));
    let calls = [
        "'HSET', k, n, #",
        "'SADD', k, #",
        "'ZADD', k, n / 3, #",
        "'RPUSH', k, #",
        "'XADD', k, n, 'f', #",
        "'APPEND', k, #",
    ];
    let mut client = cluster.client();
    for (name, call) in names.iter().zip(calls) {
        repeat(&mut client, name, MEMBERS, &format!("redis.call({})", call.replace('#', MEMBER)));
        assert!(client.integer(["MEMORY", "USAGE", name]) > 1 << 20, "{name}");
    }
    names
}

fn stream_state(client: &mut Client, name: &str) -> Vec<Value> {
    let pending = client.call(args!["XPENDING", name, "readers", "-", "+", 1000]);
    let without_idle_time =
        |entry: &Value| Value::Array([0, 1, 3].map(|at| entry.as_array().unwrap()[at].clone()).into());
    let mut state: Vec<_> = pending.as_array().unwrap().iter().map(without_idle_time).collect();
    let info = client.call(["XINFO", "STREAM", name]);
    let fields = ["length", "last-generated-id", "entries-added", "max-deleted-entry-id"];
    state.extend(fields.iter().filter_map(|field| info.field(field).cloned()));
    state.push(client.call(["XINFO", "GROUPS", name]));
    state
}

fn large_keys_arrive_whole_without_a_dump(backend: Backend) {
    let cluster = pair(backend).start();
    let (names, mut client) = (large_keys(&cluster), cluster.client());
    let stream = &names[4];
    for line in [
        "XGROUP CREATE # readers 0",
        "XGROUP CREATE # idle $",
        "XGROUP CREATECONSUMER # readers lazy",
        "XREADGROUP GROUP readers first COUNT 30 STREAMS # >",
        "XREADGROUP GROUP readers second COUNT 30 STREAMS # >",
        "XCLAIM # readers second 0 20-0 RETRYCOUNT 7",
        "XACK # readers 25-0",
        "XTRIM # MINID 10",
        "XDEL # 40-0 3000-0",
    ] {
        assert_eq!(client.call(line.replace('#', stream)).as_error(), None, "{line}");
    }
    names.iter().for_each(|name| client.expect(["PEXPIREAT", name, "4102444800000"], 1));
    let (before, groups) = (snapshot(&mut client), stream_state(&mut client, stream));
    cluster.admin(MOVE_ALL).success();
    assert!(!cluster.primary(0).client().text("INFO commandstats").contains("cmdstat_dump"));
    assert_eq!(stream_state(&mut client, stream), groups);
    assert_holds(&cluster, &before);
    assert_tidy(&cluster);
}
on_backends!(large_keys_arrive_whole_without_a_dump: redis = Redis, redis8 = Redis8, node = Node);

#[test]
fn a_large_hash_keeps_its_fields_deadlines() {
    let cluster = pair(Backend::Redis8).start();
    let (name, mut client) = (cluster.key_in(0, "hash"), cluster.client());
    repeat(&mut client, &name, MEMBERS, &format!("redis.call('HSET', k, n, {MEMBER})"));
    client.expect(format!("HPEXPIREAT {name} 4102444800000 FIELDS 1 7"), [1]);
    cluster.admin(MOVE_ALL).success();
    client.expect(format!("HPEXPIRETIME {name} FIELDS 2 7 8"), [4_102_444_800_000_i64, -1]);
}

/// The same commands go to an unmoved twin of each key, which says what it must hold in the end.
fn written_throughout(backend: Backend, kinds: &[(usize, &str)]) -> Cluster {
    let cluster = pair(backend).start();
    let (names, mut client) = (large_keys(&cluster), cluster.client());
    client.ok(["XGROUP", "CREATE", &names[4], "readers", "0"]);
    let twin = |name: &str| format!("{{{}}}{name}", cluster.key_in(1, "twin"));
    let twins = names.each_ref().map(|name| twin(name));
    names.iter().zip(&twins).for_each(|(name, twin)| client.expect(["COPY", name, twin], 1));
    let mut turn = 0;
    let write = || {
        turn += 1;
        let lines =
            kinds.iter().flat_map(|(at, line)| [&names[*at], &twins[*at]].map(|key| line.replace('#', key)));
        let replies =
            client.pipeline(lines.map(|line| line.replace('%', &turn.to_string())).collect::<Vec<_>>());
        assert!(replies.iter().all(|reply| reply.as_error().is_none()), "{replies:?}");
        std::thread::sleep(std::time::Duration::from_millis(2));
    };
    while_repeating(write, || cluster.admin(format!("{MOVE_ALL} --rate-limit 8mb")).success());
    let all = snapshot(&mut client);
    assert_eq!(stream_state(&mut client, &names[4]), stream_state(&mut client, &twins[4]));
    for (name, twin) in names.into_iter().zip(twins) {
        assert!(all[&(0, name.clone().into())] == all[&(0, twin.into())], "{name} differs from its twin");
    }
    assert_tidy(&cluster);
    cluster
}

fn cut_overs(cluster: &Cluster) -> Vec<String> {
    let events = cluster.dashboard.get("/api/v1/events").body;
    events
        .split("\"slots ")
        .skip(1)
        .filter_map(|text| Some(text.split_once(" have left")?.0.to_owned()))
        .collect()
}

#[test]
fn collections_under_constant_writes_are_followed_by_member() {
    let cluster = written_throughout(
        Backend::Redis,
        &[
            (0, "HINCRBY # counter 1"),
            (0, "HDEL # %"),
            (0, "HSET # new% v"),
            (0, "PEXPIREAT # 41024448%000000"),
            (1, "SADD # %"),
            (1, "SREM # 1%"),
            (2, "ZADD # 500.% new%"),
            (2, "ZINCRBY # 0.001 rising"),
            (2, "ZPOPMIN #"),
        ],
    );
    assert_copied_once(&cluster);
}

#[track_caller]
fn assert_copied_once(cluster: &Cluster) {
    assert_eq!(cluster.dashboard.get("/metrics").metric("slotway_migration_keys_total"), 6.0);
}

fn a_queue_a_log_and_a_bitmap_are_followed(backend: Backend) {
    let writes = [
        (3, "RPUSH # a% b%"),
        (3, "LPOP #"),
        (3, "LSET # 5 %"),
        (4, "XADD # MAXLEN 3000 9000-% f v"),
        (4, "XREADGROUP GROUP readers ann COUNT 2 STREAMS # >"),
        (4, "XACK # readers %0-0 %5-0"),
        (5, "APPEND # %"),
        (5, "SETRANGE # %000 new"),
        (5, "SETBIT # %777 1"),
    ];
    assert_copied_once(&written_throughout(backend, &writes));
}
on_backends!(a_queue_a_log_and_a_bitmap_are_followed: redis = Redis, redis6 = Redis6, redis8 = Redis8, node = Node);

fn changes_at_the_other_end_and_within_are_followed(backend: Backend) {
    let writes = [
        (3, "LPUSH # a% b% c%"),
        (3, "LMOVE # # RIGHT LEFT"),
        (3, "LTRIM # 1 2999"),
        (3, "LSET # -7 %"),
        (4, "XADD # 9000-% f v"),
        (4, "XREADGROUP GROUP readers ann COUNT 3 STREAMS # >"),
        (4, "XCLAIM # readers bob 0 %-0 JUSTID"),
        (4, "XDEL # %3-0"),
        (5, "BITFIELD # INCRBY u8 %1 3 SET u16 %555 9"),
    ];
    assert_copied_once(&written_throughout(backend, &writes));
}
on_backends!(changes_at_the_other_end_and_within_are_followed: redis = Redis, redis8 = Redis8, node = Node);

#[test]
fn a_large_key_that_keeps_changing_as_a_whole_is_cut_over_alone() {
    let writes =
        [(3, "LPUSH # %"), (3, "LINSERT # AFTER % x"), (4, "XGROUP CREATE # g% $"), (5, "BITOP NOT # #")];
    let cluster = written_throughout(Backend::Redis, &writes);
    let cut_overs = cut_overs(&cluster);
    for stem in ["list", "stream", "string"] {
        let is_alone =
            |key: String| cut_overs.contains(&slotway_protocol::slot::key_slot(key.as_bytes()).to_string());
        assert!((0..20).any(|number| is_alone(format!("{stem}:{number}"))), "{stem}: {cut_overs:?}");
    }
}
