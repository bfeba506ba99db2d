//! Keys pass between any two kinds of server, in both directions.

use slotway_harness::{
    Any, Backend, Client, Cluster, Error, Server, Unordered, args, assert_reply, on_backends, wait_until,
};

use crate::backup::{back_up, path};
use crate::data::mixed;
use crate::restore::save;
use crate::support::*;

const ALL: [Backend; 6] =
    [Backend::Redis6, Backend::Redis7, Backend::Redis72, Backend::Redis8, Backend::Valkey, Backend::Node];
const KEYS: [&str; 12] = [
    "text",
    "list",
    "numbers",
    "words",
    "hash",
    "scores",
    "stream",
    "many:list",
    "many:set",
    "many:hash",
    "many:scores",
    "many:stream",
];
const FAR_MS: i64 = 4_102_444_800_000;

/// Gives each of [`KEYS`] a value, behind `prefix`. The last is too large for one DUMP.
fn write_all(client: &mut Client, prefix: &str) {
    let mut lines = Vec::from(
        [
            "SET @text value PXAT 4102444800000",
            "RPUSH @list a 1 -70000 ''",
            "SADD @numbers 1 70000",
            "SADD @words a 2",
            "HSET @hash f v n 12",
            "ZADD @scores 0.1 a inf b 3 4",
        ]
        .map(String::from),
    );
    for stream in ["stream", "many:stream"] {
        let padding = if stream == "stream" { String::new() } else { "x".repeat(300_000) };
        lines.extend((1..6).map(|number| format!("XADD @{stream} {number}-1 f {number}{padding}")));
        lines.extend(
            ["XGROUP CREATE # g 0", "XREADGROUP GROUP g ann COUNT 2 STREAMS # >", "XDEL # 3-1"]
                .map(|it| it.replace('#', &format!("@{stream}"))),
        );
    }
    for number in 0..1100 {
        let adds =
            ["RPUSH @many:list e#", "SADD @many:set e#", "HSET @many:hash e# #", "ZADD @many:scores #.5 e#"];
        lines.extend(adds.map(|line| line.replace('#', &number.to_string())));
    }
    let replies = client.pipeline(lines.iter().map(|line| line.replace('@', prefix)));
    assert_eq!(replies.iter().find(|reply| reply.as_error().is_some()), None);
}

#[track_caller]
fn assert_has_all(client: &mut Client, prefix: &str) {
    let mut call = |line: &str| client.call(line.replace('@', prefix));
    assert_reply(&call("GET @text"), "value");
    let now_ms = call("TIME").as_array().unwrap()[0].as_str().unwrap().parse::<i64>().unwrap() * 1000;
    assert!((now_ms + call("PTTL @text").as_integer().unwrap() - FAR_MS).abs() < 60_000);
    assert_reply(&call("LRANGE @list 0 -1"), ["a", "1", "-70000", ""]);
    assert_reply(&call("SMEMBERS @numbers"), Unordered(["1", "70000"]));
    assert_reply(&call("SMEMBERS @words"), Unordered(["a", "2"]));
    assert_reply(&call("HMGET @hash f n"), ["v", "12"]);
    assert_reply(&call("ZRANGEBYSCORE @scores 0.1 0.1"), ["a"]);
    assert_reply(&call("ZRANGE @scores 1 -1 WITHSCORES"), ["4", "3", "b", "inf"]);
    for count in ["LLEN @many:list", "SCARD @many:set", "HLEN @many:hash", "ZCOUNT @many:scores 0.5 1099.5"] {
        assert_reply(&call(count), 1100);
    }
    assert_reply(&call("LINDEX @many:list 1050"), "e1050");
    for stream in ["@stream", "@many:stream"] {
        assert_reply(
            &call(&format!("XRANGE {stream} - +")),
            [("1-1", Any), ("2-1", Any), ("4-1", Any), ("5-1", Any)],
        );
        assert_reply(
            &call(&format!("XPENDING {stream} g - + 9")),
            [("1-1", "ann", Any, 1), ("2-1", "ann", Any, 1)],
        );
    }
}

fn keys_are_imported_moved_and_renamed_from(backend: Backend) {
    let source = Server::start(backend);
    write_all(&mut source.client(), "");
    for other in ALL.into_iter().filter(|&other| other != backend) {
        println!("with {other:?}");
        let (cluster, _second) = mixed(other, backend);
        cluster.admin(format!("import redis://{} --once --yes", source.address())).success();
        let mut client = cluster.client();
        assert_has_all(&mut client, "");

        // The slot of `b` is in the first half, and that of `a` in the second.
        cluster.admin("move --slots 8192-16383 --to g2 --yes").success();
        for (prefix, command) in [("{a}1", "RENAME"), ("{a}2", "COPY")] {
            write_all(&mut client, prefix);
            for key in KEYS {
                assert_eq!(
                    client.call(format!("{command} {prefix}{key} {{b}}{prefix}{key}")).as_error(),
                    None,
                    "{key}"
                );
            }
            assert_has_all(&mut client, &format!("{{b}}{prefix}"));
        }
        client.expect("SINTERSTORE {b}both {a}2words words", 2);
        client.expect("ZRANGESTORE {b}first {a}2scores 0 0", 1);
        cluster.admin("move --slots 8192-16383 --to g1 --yes").success();
        ["", "{a}2"].iter().for_each(|prefix| assert_has_all(&mut client, prefix));
    }
}
on_backends!(keys_are_imported_moved_and_renamed_from: redis6 = Redis6, redis7 = Redis7, redis8 = Redis8, valkey = Valkey, node = Node);

fn a_backup_is_restored_on_any_other_kind_from(backend: Backend) {
    let cluster = pair(backend).replicas(1).start();
    write_all(&mut cluster.client(), "");
    let folder = back_up(&cluster);
    for other in ALL {
        println!("with {other:?}");
        let other = Cluster::builder(other).groups(1).start();
        other.admin(["restore", path(&folder), "--yes"]).success();
        assert_has_all(&mut other.client(), "");
    }
}
on_backends!(a_backup_is_restored_on_any_other_kind_from: redis6 = Redis6, redis8 = Redis8, valkey = Valkey);

fn a_cluster_is_exported_to_any_other_kind_from(backend: Backend) {
    let cluster = pair(backend).start();
    write_all(&mut cluster.client(), "");
    for other in ALL {
        println!("with {other:?}");
        let target = Server::start(other);
        cluster.admin(format!("export {} --yes --detach", target.address())).success();
        cluster.admin(format!("jobs finish {}", latest_job(&cluster).id)).success();
        assert_has_all(&mut target.client(), "");
    }
}
on_backends!(a_cluster_is_exported_to_any_other_kind_from: redis6 = Redis6, redis8 = Redis8, valkey = Valkey);

#[test]
fn a_restore_keeps_what_only_new_servers_have_or_names_the_key() {
    let cluster = Cluster::builder(Backend::Valkey).groups(1).start();
    let (mut client, padding) = (cluster.client(), "x".repeat(2 << 20));
    for (key, value) in [("small", "v"), ("large", &padding)] {
        client.expect(["HSET", key, "a", value, "b", "2"], 2);
        client.expect(format!("HPEXPIREAT {key} {FAR_MS} FIELDS 1 a"), [1]);
    }
    let (folder, old, new) =
        (back_up(&cluster), pair(Backend::Redis7).start(), pair(Backend::Redis8).start());
    old.admin(["restore", path(&folder), "--yes"]).expect(1, "hash fields that expire");
    new.admin(["restore", path(&folder), "--yes"]).success();
    for key in ["small", "large"] {
        new.client().expect(format!("HPEXPIRETIME {key} FIELDS 2 a b"), [FAR_MS, -1]);
    }

    let source = Server::start(Backend::Redis8);
    let (mut client, add) =
        (source.client(), ["XADD", "events", "IDMP", "producer", "1", "*", "f", &padding]);
    let id = client.text(add);
    client.pipeline(["XGROUP CREATE events g 0", "XREADGROUP GROUP g ann STREAMS events >"]);
    client.expect(format!("XNACK events g FAIL IDS 1 {id}"), 1);
    old.admin(["restore", &save(&source), "--yes"]).expect(1, "in the key \"events\"");
    old.client().expect("DBSIZE", 0);
    new.admin(["restore", &save(&source), "--yes"]).success();
    new.client().expect(add, id.as_str());
    new.client().expect("XPENDING events g - + 1", [(id.as_str(), "", Any, 1)]);
}

#[test]
fn fields_keep_their_expiry_times_between_redis_and_valkey() {
    let (cluster, _valkey) = mixed(Backend::Redis8, Backend::Valkey);
    let mut client = cluster.client();
    for (key, value) in [("packed", "v".to_owned()), ("table", "v".repeat(100))] {
        client.expect(args!["HSET", key, "a", value, "b", 2, "c", 3], 3);
        client.expect(format!("HPEXPIREAT {key} {FAR_MS} FIELDS 1 c"), [1]);
        client.expect(format!("HPEXPIREAT {key} {} FIELDS 1 a", FAR_MS + 5), [1]);
    }
    for group in ["g2", "g1"] {
        cluster.admin(format!("move --slots 0-16383 --to {group} --yes")).success();
        for key in ["packed", "table"] {
            client.expect(format!("HPEXPIRETIME {key} FIELDS 3 a b c"), [FAR_MS + 5, -1, FAR_MS]);
        }
    }
}

#[test]
fn what_a_group_cannot_hold_is_refused_by_name_and_changes_nothing() {
    let large = format!("HSET a f v padding {}", "x".repeat(2 << 20));
    let cases = [
        (vec!["HSET a f v", "HEXPIRE a 1000 FIELDS 1 f"], "hash fields that expire"),
        (vec![&large, "HEXPIRE a 1000 FIELDS 1 f"], "hash fields that expire"),
        (vec!["XADD a IDMP producer 1 * f v"], "IDMP producers"),
        (
            vec![
                "XADD a 1-1 f v",
                "XGROUP CREATE a g 0",
                "XREADGROUP GROUP g ann STREAMS a >",
                "XNACK a g FAIL IDS 1 1-1",
            ],
            "XNACK",
        ),
    ];
    for other in [Backend::Redis7, Backend::Node] {
        let (cluster, _second) = mixed(Backend::Redis8, other);
        cluster.admin("move --slots 0-8191 --to g2 --yes").success();
        let (mut client, mut direct) = (cluster.client(), cluster.servers[0].client());
        client.ok("SET b old");
        for (lines, cause) in &cases {
            direct.call("DEL a");
            lines.iter().for_each(|line| assert_eq!(direct.call(line).as_error(), None));
            for line in ["RENAME a b", "COPY a b REPLACE"] {
                client.expect(line, Error(cause));
            }
            let refusal = cluster.admin("move --slots 15495 --to g2 --yes");
            refusal.expect(1, cause);
            refusal.expect(1, "\"a\"");
            cluster.admin(format!("jobs cancel {}", latest_job(&cluster).id));
            client.expect("GET b", "old");
            client.expect("EXISTS a", 1);
        }
    }
}

#[test]
fn a_large_stream_keeps_its_producers_and_released_entries() {
    let (cluster, second) = mixed(Backend::Redis8, Backend::Redis8);
    let (mut direct, padding) = (cluster.servers[0].client(), "x".repeat(2 << 20));
    for key in ["settings", "released"] {
        direct.expect(["XADD", key, "1-1", "f", &padding], "1-1");
    }
    direct.pipeline(["XGROUP CREATE released g 0", "XREADGROUP GROUP g ann STREAMS released >"]);
    direct.expect("XNACK released g FAIL IDS 1 1-1", 1);
    direct.ok("XCFGSET settings IDMP-DURATION 77");
    let add = ["XADD", "produced", "IDMP", "producer", "1", "*", "f", &padding];
    let id = direct.call(add);
    cluster.admin("move --slots 0-16383 --to g2 --yes").success();
    let mut moved = second.client();
    moved.expect(add, &id);
    assert_reply(moved.call("XINFO STREAM settings").field("idmp-duration").unwrap(), 77);
    moved.expect("XPENDING released g - + 1", [("1-1", "", Any, 1)]);
}

#[test]
fn valkey_shows_its_own_version_and_replicates_on_two_channels() {
    let flags = ["--dual-channel-replication-enabled", "yes"];
    let cluster = Cluster::builder(Backend::Valkey).groups(1).replicas(1).server_flags(&flags).start();
    cluster.client().ok("SET key value");
    wait_until("the replica to have the key", || cluster.servers[1].client().integer("EXISTS key") == 1);
    let version = cluster.servers[0].client().info("valkey_version").unwrap();
    assert_eq!(cluster.status()["servers"][0]["version"], version);
}
