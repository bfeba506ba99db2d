//! `maxmemory` and its policies.

use std::ops::Range;

use slotway_harness::*;

use crate::support::{assert_same_data, catch_up, fill, node, number};

const VALUE_BYTES: usize = 10_000;

/// Limits the server to what it uses now, less `values` values.
fn squeeze(server: &Server, values: usize) -> i64 {
    let limit_bytes = number(server, "used_memory") - (values * VALUE_BYTES) as i64;
    server.client().ok(args!["CONFIG", "SET", "maxmemory", limit_bytes]);
    limit_bytes
}

fn on_keys(name: &str, numbers: Range<usize>) -> Vec<String> {
    Vec::from_iter(std::iter::once(name.to_owned()).chain(numbers.map(|number| format!("key:{number}"))))
}

fn filled(policy: &str) -> (Server, Client) {
    let server = node(&["--maxmemory-policy", policy, "--maxmemory-eviction-tenacity", "100"]);
    let mut client = server.client();
    fill(&mut client, 0..400, VALUE_BYTES);
    (server, client)
}

#[test]
fn without_eviction_only_commands_that_add_are_refused() {
    for policy in ["noeviction", "volatile-lru"] {
        let (server, mut client) = filled(policy);
        squeeze(&server, 100);
        client.expect("SET k v", Error("OOM command not allowed when used memory > 'maxmemory'."));
        assert_reply(&client.pipeline(["MULTI", "GET k", "EXEC"])[2], Error("EXECABORT"));
        client.expect("STRLEN key:0", VALUE_BYTES);
        client.expect(on_keys("DEL", 0..200), 200);
        client.ok("SET k v");
    }
}

#[test]
fn every_policy_keeps_memory_at_the_limit_and_volatile_ones_spare_persistent_keys() {
    for scope in ["allkeys", "volatile"] {
        for choice in
            ["lru", "lfu", "random", "ttl"].into_iter().filter(|&it| it != "ttl" || scope == "volatile")
        {
            let (server, mut client) = filled(&format!("{scope}-{choice}"));
            client.pipeline((100..400).map(|index| args!["EXPIRE", format!("key:{index}"), 10_000 + index]));
            let limit_bytes = squeeze(&server, 100);
            fill(&mut client, 400..450, VALUE_BYTES);
            assert!(number(&server, "used_memory") < limit_bytes + 200_000, "{scope}-{choice}");
            assert!((130..180).contains(&number(&server, "evicted_keys")), "{scope}-{choice}");
            assert_eq!(
                client.integer(on_keys("EXISTS", 0..100)) == 100,
                scope == "volatile",
                "{scope}-{choice}"
            );
            if choice == "ttl" {
                client.expect(on_keys("EXISTS", 100..230), 0);
                client.expect(on_keys("EXISTS", 280..400), 120);
            }
        }
    }
}

#[test]
fn keys_in_use_outlive_the_rest() {
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let (server, mut client) = filled(policy);
        if policy == "allkeys-lru" {
            server.wait_until("the keys to grow old", || client.integer("OBJECT IDLETIME key:399") > 0);
        }
        client.pipeline([(); 20].map(|()| on_keys("TOUCH", 0..100)));
        squeeze(&server, 150);
        assert!(client.integer("DBSIZE") <= 260);
        assert!(client.integer(on_keys("EXISTS", 0..100)) >= 95, "{policy}");
    }
}

#[test]
fn evictions_reach_replicas_and_subscribers() {
    let ((primary, mut client), replica) = (filled("allkeys-random"), node(&["--maxmemory", "1"]));
    replica.follow(&primary);
    let mut subscriber = primary.client();
    subscriber.expect("SUBSCRIBE __keyevent@0__:evicted", Any);
    client.ok("CONFIG SET notify-keyspace-events Ee");
    squeeze(&primary, 100);
    subscriber.expect_next(("message", Any, Contains("key:")));
    client.ok("CONFIG SET maxmemory 0");
    catch_up(&primary, &replica);
    assert_same_data(&primary, &replica);
}
