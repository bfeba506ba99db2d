//! WATCH over keys of any groups.

use slotway_harness::{Backend, Client, Null, assert_reply, on_both_backends};
use slotway_protocol::slot::key_slot;

use crate::support::*;

on_both_backends!(a_change_of_any_watched_key_stops_the_transaction, optimistic_payments_lose_nothing);

fn a_change_of_any_watched_key_stops_the_transaction(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let ([a, b, c], mut client, mut rival) =
        (cluster.split_keys(), cluster.client(), cluster.proxies[1].client());
    for written in [vec![&a], vec![&c], vec![&a, &b, &c]] {
        let lines = Vec::from_iter(written.iter().map(|key| format!("SET {key} mine")));
        for changed in [&a, &b] {
            rival.ok(["MSET", &a, "old", &b, "old", &c, "old"]);
            client.ok(["WATCH", &a]);
            client.ok(["WATCH", &b, &a]);
            rival.ok(["SET", changed, "old"]);
            assert_reply(&transact(&mut client, &lines), Null);
            client.expect(["MGET", &a, &b, &c], ["old"; 3]);
        }
        client.ok(["WATCH", &a, &b]);
        rival.ok(["SET", &c, "unwatched"]);
        assert_reply(&transact(&mut client, &lines), vec!["OK"; written.len()]);
    }
    client.ok(["WATCH", &a, &b]);
    rival.ok(["SET", &b, "changed"]);
    client.ok("UNWATCH");
    assert_reply(&transact(&mut client, &[format!("RENAME {b} {a}"), "DBSIZE".into()]), ("OK", 2));

    client.ok(["WATCH", &a, &b]);
    cluster.admin(format!("move --slots {} --to g3 --yes", key_slot(b.as_bytes()))).success();
    rival.ok(["SET", &b, "where nobody watches"]);
    assert_reply(&transact(&mut client, &[format!("SET {a} mine")]), Null);
}

fn optimistic_payments_lose_nothing(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let accounts: [String; 4] = cluster.split_keys();
    accounts.iter().for_each(|account| cluster.client().ok(["SET", account, "100"]));
    let pay = |client: &mut Client| loop {
        let [payer, payee] = fastrand::choose_multiple(&accounts, 2)[..] else { unreachable!() };
        client.ok(["WATCH", payer, payee]);
        let [had, has] = [payer, payee].map(|account| number(&client.call(["GET", account])));
        let reply =
            transact(client, &[format!("SET {payer} {}", had - 7), format!("SET {payee} {}", has + 7)]);
        if !reply.is_null() {
            return assert_reply(&reply, ["OK", "OK"]);
        }
    };
    let audit = |client: &mut Client| {
        let balances = client.call(format!("MGET {}", accounts.join(" ")));
        assert_eq!(balances.as_array().map(|it| it.iter().map(number).sum()), Some(400), "{balances:?}");
    };
    together(&cluster.proxies, &[&pay, &pay, &audit], 40, || {});
}
