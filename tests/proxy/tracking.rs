//! Client-side caching.

use slotway_harness::{Backend, Client, Cluster, Null, on_both_backends};

fn expect_invalidation(client: &mut Client, key: &str) {
    client.expect_next(("invalidate", [key]));
}

fn a_key_that_was_read_in_any_way_is_invalidated(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let (keys, mut cache, mut writer) =
        (cluster.split_keys::<4>(), cluster.client().resp3(), cluster.proxies[1].client());
    cache.ok("CLIENT TRACKING ON");
    cache.expect(["MGET", &keys[0], &keys[1]], (Null, Null));
    cache.pipeline(["MULTI", &format!("GET {}", keys[2]), "EXEC"]);
    cache.pipeline([&format!("WATCH {}", keys[3]), "MULTI", &format!("GET {}", keys[3]), "EXEC"]);
    writer.ok("SET unread v");
    for key in &keys {
        writer.ok(["SET", key, "v"]);
        expect_invalidation(&mut cache, key);
    }
    cache.expect(["GET", &keys[0]], "v");
    cache.ok("CLIENT TRACKING OFF");
    writer.ok(["SET", &keys[0], "again"]);
    cache.expect("PING", "PONG");
    assert_eq!(cache.take_pushes(), []);
}

fn opting_in_and_out_and_noloop_choose_what_is_tracked(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let mut writer = cluster.client();
    for (mode, before_untracked, before_tracked) in
        [("OPTIN", "PING", "CLIENT CACHING YES"), ("OPTOUT", "CLIENT CACHING NO", "PING")]
    {
        let mut cache = cluster.client().resp3();
        cache.ok(format!("CLIENT TRACKING ON {mode} NOLOOP"));
        cache.pipeline([
            before_untracked,
            "GET untracked",
            before_tracked,
            "MULTI",
            "GET own",
            "GET tracked",
            "EXEC",
            "SET own v",
        ]);
        writer.pipeline(["SET untracked v", "SET tracked v"]);
        expect_invalidation(&mut cache, "tracked");
    }
}

fn broadcasts_come_from_every_group(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut cache, mut writer) = (cluster.client().resp3(), cluster.client());
    cache.ok("CLIENT TRACKING ON BCAST PREFIX user:");
    cache.ok("CLIENT TRACKING ON BCAST PREFIX page:");
    for (group, stem) in [(0, "user"), (1, "page"), (2, "user")] {
        let key = cluster.key_in(group, stem);
        writer.ok(["SET", &cluster.key_in(group, "other"), "v"]);
        writer.ok(["SET", &key, "v"]);
        expect_invalidation(&mut cache, &key);
    }
}

fn invalidations_can_be_redirected_to_a_client_on_another_thread(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(2).start();
    let (mut listener, mut old, mut modern) = (cluster.client(), cluster.client(), cluster.client().resp3());
    let (mut writer, id) = (cluster.client(), listener.integer("CLIENT ID"));
    listener.call("SUBSCRIBE __redis__:invalidate");
    for (cache, key) in [&mut old, &mut modern].into_iter().zip(cluster.split_keys::<2>()) {
        cache.ok(format!("CLIENT TRACKING ON REDIRECT {id}"));
        cache.expect(["HGETALL", &key], ());
        writer.expect(["HSET", &key, "f", "v"], 1);
        listener.expect_next(("message", "__redis__:invalidate", [&key]));
    }
    writer.expect(format!("CLIENT KILL ID {id}"), 1);
    modern.expect("GET k", Null);
    writer.ok("SET k v");
    modern.expect_next(("tracking-redir-broken", id));
}

fn a_client_is_told_to_flush_when_it_may_have_missed_something(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let (mut cache, mut writer) = (cluster.client().resp3(), cluster.client());
    cache.ok("CLIENT TRACKING ON");
    cache.expect("GET k", Null);
    cluster.primary(0).client().integer("CLIENT KILL TYPE normal");
    cache.expect_next(("invalidate", Null));
    cache.expect("GET k", Null);
    writer.ok("SET k v");
    expect_invalidation(&mut cache, "k");
    writer.ok("FLUSHALL");
    cache.expect_next(("invalidate", Null));
}

fn an_invalidation_never_overtakes_the_value(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([slow, cached], mut cache, mut direct) =
        (cluster.split_keys(), cluster.client().resp3(), cluster.primary(1).client());
    cache.ok("CLIENT TRACKING ON");
    cache.expect(["GET", &slow], Null);
    cluster.primary(0).freeze();
    cache.send_all([["GET", &slow], ["GET", &cached]]);
    slotway_harness::wait_until("the read", || direct.info("tracking_total_keys").unwrap() == "1");
    direct.ok(["SET", &cached, "new"]);
    cluster.primary(0).thaw();
    cache.expect_next(Null);
    cache.expect_next(Null);
    expect_invalidation(&mut cache, &cached);
}
on_both_backends!(
    a_key_that_was_read_in_any_way_is_invalidated,
    opting_in_and_out_and_noloop_choose_what_is_tracked,
    broadcasts_come_from_every_group,
    invalidations_can_be_redirected_to_a_client_on_another_thread,
    a_client_is_told_to_flush_when_it_may_have_missed_something,
    an_invalidation_never_overtakes_the_value,
);
