//! The janitor gives back what a proxy left between two groups.

use slotway_harness::{Backend, Client, Cluster, Unordered, args, on_backends, wait_until};
use slotway_topology::transit::{JOURNAL_KEY, Kind, Transit};

use crate::support::{StandIn, bare};

/// Takes the first step of a move, as a proxy would, and returns the staging key.
fn stage(client: &mut Client, proxy_id: &str, kind: Kind, key: &str) -> Vec<u8> {
    let staged = Transit { kind, proxy_id: proxy_id.into(), serial: 1, source_key: key.into() }.staging_key();
    let take = match kind {
        Kind::ListLeft => args!["LMOVE", key, staged, "LEFT", "LEFT"],
        Kind::ListRight => args!["LMOVE", key, staged, "RIGHT", "LEFT"],
        Kind::SetMember => args!["SMOVE", key, staged, "a"],
        Kind::Key => args!["RENAME", key, staged],
    };
    let replies = client.pipeline([take, args!["SADD", JOURNAL_KEY, staged]]);
    assert!(replies.iter().all(|reply| reply.as_error().is_none()), "{replies:?}");
    staged
}

fn await_empty_journal(client: &mut Client) {
    client.eventually(args!["EXISTS", JOURNAL_KEY], 0);
}

fn what_a_dead_proxy_left_goes_back(backend: Backend) {
    let cluster = bare(backend, 1).start();
    let mut client = cluster.servers[0].client();
    client.pipeline(["SELECT 4", "RPUSH list a b c", "SADD set a b", "SET string v EX 1000", "SET sent v"]);
    for (kind, key) in
        [(Kind::ListLeft, "list"), (Kind::ListRight, "list"), (Kind::SetMember, "set"), (Kind::Key, "string")]
    {
        stage(&mut client, "dead", kind, key);
    }
    let vanished = Transit { kind: Kind::Key, proxy_id: "dead".into(), serial: 2, source_key: "gone".into() };
    client.expect(args!["SADD", JOURNAL_KEY, vanished.staging_key()], 1);

    await_empty_journal(&mut client);
    client.expect("LRANGE list 0 -1", ["a", "b", "c"]);
    client.expect("SMEMBERS set", Unordered(["a", "b"]));
    assert!(client.integer("TTL string") > 0);
    client.expect("KEYS *", Unordered(["list", "set", "string", "sent"]));
}
on_backends!(what_a_dead_proxy_left_goes_back: redis6 = Redis6, redis = Redis, node = Node);

fn with_live_proxy(flags: &[&str]) -> (Cluster, StandIn, Client) {
    let cluster = bare(Backend::Redis, 1).dashboard_flags(flags).start();
    let proxy = StandIn::start(&cluster.dashboard, "live");
    let mut client = cluster.servers[0].client();
    client.ok("MSET first 1 second 2");
    stage(&mut client, "live", Kind::Key, "first");
    (cluster, proxy, client)
}

#[test]
fn a_live_proxy_is_left_to_finish() {
    let (cluster, _proxy, mut client) = with_live_proxy(&[]);
    stage(&mut client, "dead", Kind::Key, "second");
    let returned = || cluster.dashboard.get("/metrics").metric("slotway_dashboard_transits_returned_total");
    wait_until("the dead proxy's entry to close", || returned() >= 1.0);
    client.expect("GET second", "2");
    client.expect("EXISTS first", 0);
}

#[test]
fn a_live_proxy_is_not_waited_for_without_end() {
    let (_cluster, _proxy, mut client) = with_live_proxy(&["--transit-timeout", "1s"]);
    client.eventually("GET first", "1");
}

#[test]
fn a_name_that_was_taken_again_is_reported_and_nothing_is_overwritten() {
    let cluster = bare(Backend::Redis, 1).start();
    let mut client = cluster.servers[0].client();
    client.ok("SET name old");
    cluster.dashboard.freeze();
    let staged = stage(&mut client, "dead", Kind::Key, "name");
    client.ok("SET name new");
    cluster.dashboard.thaw();
    wait_until("check to fail", || cluster.admin("check").code == Some(1));
    cluster.admin("check").expect(1, r#"transit: data taken from "name" in database 0 cannot go back"#);
    client.expect(args!["MGET", "name", staged], ["new", "old"]);

    client.ok("RENAME name newer");
    client.eventually("GET name", "old");
    wait_until("check to pass", || cluster.admin("check").code == Some(0));
}
