//! Nobody sees half of a transaction, or writes into the middle of one.

use std::sync::atomic::{AtomicI64, Ordering};

use slotway_harness::{Backend, Client, Cluster, Unordered, args, on_both_backends};
use slotway_protocol::slot::key_slot;

use crate::support::*;

on_both_backends!(
    a_reader_sees_all_of_a_transaction_or_none,
    a_moved_key_or_element_is_in_exactly_one_place,
    a_command_on_several_keys_is_all_or_nothing,
    a_flush_or_swap_is_seen_on_all_groups_at_once,
);

fn accounts(cluster: &Cluster) -> [String; 6] {
    let accounts = cluster.split_keys();
    accounts.iter().for_each(|account| cluster.client().ok(["SET", account, "100"]));
    accounts
}

fn pay(client: &mut Client, accounts: &[String]) {
    let chosen = fastrand::choose_multiple(accounts, 2);
    let reply = transact(client, &[format!("DECRBY {} 7", chosen[0]), format!("INCRBY {} 7", chosen[1])]);
    assert!(reply.as_array().is_some_and(|it| it.iter().all(|it| it.as_integer().is_some())), "{reply:?}");
}

fn audit(client: &mut Client, accounts: &[String]) {
    let balances = match fastrand::bool() {
        true => client.call(format!("MGET {}", accounts.join(" "))),
        false => transact(client, &Vec::from_iter(accounts.iter().map(|it| format!("GET {it}")))),
    };
    assert_eq!(balances.as_array().map(|it| it.iter().map(number).sum()), Some(600), "{balances:?}");
}

fn a_reader_sees_all_of_a_transaction_or_none(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let accounts = accounts(&cluster);
    let (pay, audit) = (|it: &mut Client| pay(it, &accounts), |it: &mut Client| audit(it, &accounts));
    let count = |client: &mut Client| client.expect("DBSIZE", 6);
    together(&cluster.proxies, &[&pay, &pay, &audit, &count], 150, || {});
    wait_until_no_records(&cluster);
}

#[test]
fn transactions_stay_whole_and_none_fails_while_slots_move_and_primaries_and_proxies_change() {
    let cluster = two_proxies(Backend::Redis).replicas(1).start();
    let accounts = accounts(&cluster);
    let (pay, audit) = (|it: &mut Client| pay(it, &accounts), |it: &mut Client| audit(it, &accounts));
    together(&cluster.proxies, &[&pay, &pay, &audit], 50, || {
        for (index, account) in accounts.iter().enumerate().take(3) {
            let (slot, target) = (key_slot(account.as_bytes()), (index + 1) % 3 + 1);
            cluster.admin(format!("move --slots {slot} --to g{target} --yes")).success();
            cluster.admin(format!("failover g{} --yes", index + 1)).success();
            let visitor = slotway_harness::Proxy::start(&cluster.dashboard.url(), &[]);
            (0..10).for_each(|_| {
                [&pay, &audit as Round<'_>].iter().for_each(|round| round(&mut visitor.client()))
            });
            assert!(visitor.terminate().success());
        }
    });
    wait_until_no_records(&cluster);
    cluster.admin("check").success();
}

#[test]
fn a_plain_write_never_lands_between_the_steps_of_a_transaction() {
    let cluster = two_proxies(Backend::Redis).start();
    let ([counter, aside], raised) = (cluster.split_keys(), AtomicI64::new(0));
    cluster.client().ok(["SET", &counter, "0"]);
    let there_and_back = |client: &mut Client| {
        let reply =
            transact(client, &[format!("RENAME {counter} {aside}"), format!("RENAME {aside} {counter}")]);
        slotway_harness::assert_reply(&reply, ["OK", "OK"]);
    };
    let raise = |client: &mut Client| {
        client.integer(["INCR", &counter]);
        raised.fetch_add(1, Ordering::Relaxed);
    };
    together(&cluster.proxies, &[&there_and_back, &raise, &raise], 60, || {});
    cluster.client().expect(["GET", &counter], raised.into_inner().to_string());
}

fn a_moved_key_or_element_is_in_exactly_one_place(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let [key, other_key, list, other_list, set, other_set] = cluster.split_keys();
    cluster.client().pipeline([
        args!["SET", key, 1],
        args!["RPUSH", list, "job"],
        args!["SADD", set, "member"],
    ]);
    let shuttle = |client: &mut Client| {
        for (from, to) in [(0, 1), (1, 0)] {
            let (keys, lists, sets) = ([&key, &other_key], [&list, &other_list], [&set, &other_set]);
            client.call(["RENAME", keys[from], keys[to]]);
            client.call(["LMOVE", lists[from], lists[to], "LEFT", "RIGHT"]);
            client.call(["SMOVE", sets[from], sets[to], "member"]);
        }
    };
    let look = |client: &mut Client| {
        for pair in [[&key, &other_key], [&list, &other_list], [&set, &other_set]] {
            client.expect(["EXISTS", pair[0], pair[1]], 1);
        }
        client.expect(["SUNION", &set, &other_set], ["member"]);
        client.expect("DBSIZE", 3);
        assert_eq!(client.call("KEYS *").as_array().map(<[_]>::len), Some(3));
    };
    together(&cluster.proxies, &[&shuttle, &look], 40, || {});
    let mut client = cluster.client();
    assert_eq!(client.integer(["LLEN", &list]) + client.integer(["LLEN", &other_list]), 1);
}

fn a_command_on_several_keys_is_all_or_nothing(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let [a, b, c] = cluster.split_keys();
    let write = |client: &mut Client| {
        let value = fastrand::u32(..);
        let line = match fastrand::u8(..3) {
            0 => format!("MSET {a} {value} {b} {value} {c} {value}"),
            1 => format!("MSETNX {c} {value} {b} {value} {a} {value}"),
            _ => format!("DEL {b} {c} {a}"),
        };
        let reply = client.call(&line);
        let whole = if line.starts_with("DEL") { 3 } else { 1 };
        assert!(
            reply.as_str() == Some("OK") || [Some(0), Some(whole)].contains(&reply.as_integer()),
            "{line}: {reply:?}"
        );
    };
    let look = |client: &mut Client| {
        let values = client.call(["MGET", &a, &b, &c]);
        assert!(values.as_array().is_some_and(|it| it[0] == it[1] && it[1] == it[2]), "{values:?}");
    };
    together(&cluster.proxies, &[&write, &write, &look], 150, || {});
}

fn a_flush_or_swap_is_seen_on_all_groups_at_once(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let [a, b, c] = cluster.split_keys();
    let change = |client: &mut Client| {
        client.ok(["MSET", &a, "1", &b, "1", &c, "1"]);
        client.ok(*fastrand::choice(&["FLUSHALL", "FLUSHDB", "SWAPDB 0 1", "SWAPDB 15 0"]).unwrap());
    };
    let look = |client: &mut Client| {
        let counts = [client.integer(["EXISTS", &a, &b, &c]), client.integer("DBSIZE")];
        assert!(counts.iter().all(|count| count % 3 == 0), "{counts:?}");
    };
    together(&cluster.proxies, &[&change, &look], 40, || {});
    let mut client = cluster.client();
    let lines = [
        "FLUSHALL".into(),
        format!("MSET {a} 1 {b} 2"),
        "DBSIZE".into(),
        "KEYS *".into(),
        format!("DEL {a} {c}"),
    ];
    slotway_harness::assert_reply(&transact(&mut client, &lines), ("OK", "OK", 2, Unordered([&a, &b]), 1));
    wait_until_no_records(&cluster);
    // Redis 6.2 keeps its stamp in a key.
    let stamps = if backend.chosen() == Backend::Redis6 { cluster.servers.len() } else { 0 };
    let keys_on =
        |server: &slotway_harness::Server| server.client().text("INFO keyspace").matches("keys=").count();
    assert_eq!(
        cluster.servers.iter().map(keys_on).sum::<usize>(),
        1 + stamps,
        "no record is left in another database"
    );
    cluster.admin("check").success();
}
