//! A read that may have caused a failure is not sent on to cause another.

use slotway_harness::{Backend, Cluster, Error, Ledger, args, on_both_backends, wait_until};

use crate::support::*;

const WRITERS: usize = 4;

/// `request` has `#` in the place of a read that would keep a server busy for many seconds.
fn assert_stalls_one_primary_only(request: &[&str]) {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    let ([old, new], [mut culprit, mut bystander]) =
        ([&cluster.servers[0], &cluster.servers[1]], [(); 2].map(|()| cluster.client()));
    let members =
        |batch: usize| Vec::from_iter((0..1000).map(|number| format!("{batch}:{number}"))).join(" ");
    culprit.pipeline((0..50).map(|batch| format!("SADD s {}", members(batch))));
    culprit.ok("SET key kept");
    new.client().eventually("GET key", "kept");
    cluster.admin("group set g1 --down-after 1s").success();

    // Short enough for the server to read it together with what comes before it, whose replies it then holds up.
    let slow = format!("SUNION{}", " s".repeat(2000));
    culprit.send_all(request.iter().map(|line| line.replace('#', &slow)));
    wait_until("the primary to be suspected", || !events(&cluster, "+sdown").is_empty());
    bystander.send("GET key");
    wait_until("the promotion", || cluster.primary(0).port() == new.port());
    old.freeze();

    bystander.expect_next("kept");
    (1..request.len()).for_each(|_| drop(culprit.read()));
    culprit.expect_next(Error("g1"));
    culprit.ok("SET key served");
    assert_eq!(calls(new, "sunion"), 0);
}

#[test]
fn a_read_that_stalls_a_primary_is_not_sent_to_the_next() {
    assert_stalls_one_primary_only(&["#"]);
}

#[test]
fn a_stalling_read_behind_a_quick_one_is_not_sent_on() {
    assert_stalls_one_primary_only(&["GET key", "#"]);
}

#[test]
fn a_stalling_read_in_a_transaction_is_not_sent_on() {
    assert_stalls_one_primary_only(&["MULTI", "#", "EXEC"]);
}

fn a_reply_past_the_servers_limit_is_not_asked_for_again(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let (server, mut culprit) = (&cluster.servers[0], cluster.client());
    let megabyte = "x".repeat(1 << 20);
    for field in 0..3 {
        culprit.pipeline([
            args!["RPUSH", "list", &megabyte],
            args!["HSET", "hash", field, &megabyte],
            args!["APPEND", "text", &megabyte],
        ]);
    }
    server.client().ok(["CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0"]);
    // To a proxy this looks like any broken connection, after which it does repeat a GET.
    for (request, most_calls) in [("lrange list 0 -1", 1), ("hgetall hash", 1), ("get text", 2)] {
        let command = request.split(' ').next().unwrap();
        let ledger = Ledger::start(&cluster.proxies, &cluster.keys_in(0, command, WRITERS));
        server.client().ok("CONFIG RESETSTAT");
        culprit.expect(request, Error("g1"));
        let audit = ledger.finish();
        assert!((1..=most_calls).contains(&calls(server, command)), "{request}: {}", calls(server, command));
        // Only the writes that shared its connection at that moment are in doubt.
        assert!(
            audit.lost == 0 && audit.repeated == 0 && audit.errors.len() <= WRITERS,
            "{request}: {audit:?}"
        );
        culprit.expect("LLEN list", 3);
    }
}
on_both_backends!(a_reply_past_the_servers_limit_is_not_asked_for_again);
