//! Deadlines, and the commands that walk or move keys.

use std::collections::BTreeSet;

use slotway_harness::*;

use crate::support::{fill, node, number, wait_for_info};

fn keys_expire_in_every_database_without_being_touched(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    for db in [0, 15] {
        client.ok(args!["SELECT", db]);
        client.pipeline((0..3000).map(|index| args!["SET", index, "v", "PX", 1 + index % 50]));
    }
    client.ok("SET stays v");
    wait_for_info(&server, "expired_keys", "6000");
    client.expect("KEYS *", ["stays"]);
}

fn an_expired_key_is_invisible_before_it_is_deleted(backend: Backend) {
    let server = Server::with_flags(backend, &["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let mut after_expiry =
        |command: &str| client.pipeline(["FLUSHALL", "SET k 5 PX 1", "DEBUG SLEEP 0.005", command]).remove(3);
    assert_reply(&after_expiry("DBSIZE"), 1);
    assert_reply(&after_expiry("KEYS *"), ());
    assert_reply(&after_expiry("SCAN 0"), ("0", ()));
    assert_reply(&after_expiry("RANDOMKEY"), Null);
    assert_reply(&after_expiry("TTL k"), -2);
    assert_reply(&after_expiry("DEL k"), 0);
    assert_reply(&after_expiry("RENAME k j"), Error("no such key"));
    assert_reply(&after_expiry("INCR k"), 1);
}

fn scan_returns_every_key_that_stays_while_the_table_grows_and_shrinks(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    fill(&mut client, 0..500, 1);
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    for round in 0.. {
        let page = client.call(["SCAN", &cursor, "COUNT", "40", "MATCH", "key:*"]);
        let [next, keys] = page.as_array().unwrap() else { panic!("{page:?}") };
        seen.extend(keys.as_array().unwrap().iter().cloned());
        cursor = next.as_str().unwrap().to_owned();
        assert!(cursor.parse::<u64>().unwrap() < 1 << 40);
        if cursor == "0" {
            break;
        }
        let verb = if round % 2 == 0 { "MSET" } else { "DEL" };
        client.expect(
            Vec::from_iter(std::iter::once(verb.to_owned()).chain((0..6000).map(|it| it.to_string()))),
            Any,
        );
    }
    assert_eq!(seen.len(), 500);
}

on_both_backends!(
    keys_expire_in_every_database_without_being_touched,
    an_expired_key_is_invisible_before_it_is_deleted,
    scan_returns_every_key_that_stays_while_the_table_grows_and_shrinks,
);

#[test]
fn large_values_and_databases_are_freed_in_the_background() {
    let server = node(&[]);
    let (mut client, empty_bytes) = (server.client(), number(&server, "used_memory"));
    client.expect(
        Vec::from_iter(
            ["SADD", "set"].map(String::from).into_iter().chain((0..5000).map(|it| format!("m{it}"))),
        ),
        5000,
    );
    fill(&mut client, 0..100, 100_000);
    assert!(number(&server, "used_memory") > empty_bytes + 10_000_000);
    client.pipeline(["DEL set", "FLUSHALL"]);
    wait_for_info(&server, "lazyfreed_objects", "101");
    assert!(number(&server, "used_memory") < empty_bytes + 1_000_000);
}

#[test]
fn migrate_deletes_only_what_the_target_took() {
    let (source, target) = (node(&[]), Server::with_flags(Backend::Redis, &["--requirepass", "secret"]));
    let (mut from, mut to) = (source.client(), target.client());
    from.pipeline(["SET a 1 EX 1000", "RPUSH b x"]);
    to.pipeline(["AUTH secret", "SELECT 3", "SET b taken"]);
    let migrate = format!("MIGRATE 127.0.0.1 {} '' 3 60000", target.port());
    from.expect(format!("{migrate} KEYS a"), Error("NOAUTH"));
    from.expect(format!("{migrate} AUTH secret KEYS b a missing"), Error("BUSYKEY"));
    from.expect("KEYS *", ["b"]);
    assert!(to.integer("TTL a") > 0);
    from.ok(format!("{migrate} AUTH secret REPLACE COPY KEYS b"));
    to.expect("LPOP b", "x");
    from.expect(format!("{migrate} KEYS a"), "NOKEY");
}
