//! Caching clients that share their connections hear what each would hear alone, and are never left with a stale value.

use std::collections::HashSet;

use slotway_harness::{Any, Backend, Client, Cluster, Null, args, on_backends, on_both_backends};

use crate::support::*;

fn caching(cluster: &Cluster, options: &str) -> Client {
    let mut client = cluster.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

/// Asserts that the next invalidations name these keys, one each.
#[track_caller]
fn expect_stale(client: &mut Client, keys: &[&str]) {
    keys.iter().for_each(|&key| client.expect_next(("invalidate", [key])));
}

fn each_of_a_crowd_hears_of_its_own_keys_in_every_mode(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let modes = ["", "OPTIN", "OPTOUT", "NOLOOP", "OPTIN NOLOOP", "BCAST PREFIX", "BCAST NOLOOP PREFIX"];
    let mut crowd = Vec::new();
    for (number, mode) in modes.iter().cycle().take(140).enumerate() {
        let own = format!("own:{number}:");
        let prefixes = if mode.contains("BCAST") { format!("{own} PREFIX common") } else { String::new() };
        let mut client = caching(&cluster, &format!("{mode} {prefixes}"));
        let (before_kept, before_other) = match *mode {
            "OPTOUT" => ("PING", "CLIENT CACHING NO"),
            "OPTIN" | "OPTIN NOLOOP" => ("CLIENT CACHING YES", "PING"),
            _ => ("PING", "PING"),
        };
        let other = if mode.contains("OPT") || mode.contains("BCAST") { "GET other" } else { "PING" };
        client.pipeline([before_other, other, before_kept, &format!("MGET {own} common")]);
        crowd.push((client, own));
    }
    assert!(connections(cluster.primary(0)) < 20);
    let mut writer = cluster.client();
    writer.ok("SET other v");
    crowd.iter().for_each(|(_, own)| writer.ok(["SET", own, "v"]));
    writer.ok("SET common v");
    crowd.iter_mut().for_each(|(client, own)| expect_stale(client, &[own, "common"]));
}

/// Returns the keys that the client has heard of, up to one that another client writes now.
fn heard(cluster: &Cluster, client: &mut Client) -> HashSet<String> {
    client.expect("GET k:end", Any);
    cluster.client().ok("SET k:end v");
    let mut keys = HashSet::new();
    while !keys.remove("k:end") {
        let push = client.push();
        keys.extend(
            push.as_array().unwrap()[1].as_array().unwrap().iter().map(|it| it.as_str().unwrap().to_owned()),
        );
    }
    keys
}

fn noloop_hides_a_clients_writes_from_it_alone(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let set = |keys: &[&str]| HashSet::from_iter(keys.iter().map(|key| key.to_string()));
    for mode in ["NOLOOP", "NOLOOP BCAST PREFIX k:"] {
        let [mut writer, mut neighbour] = [(); 2].map(|()| caching(&cluster, mode));
        for client in [&mut writer, &mut neighbour] {
            client.pipeline(["GET k:plain", "GET k:queued", "GET k:scripted", "GET k:kept"]);
        }
        writer.pipeline(["SET k:plain v", "MULTI", "INCR k:queued", "EXEC"]);
        assert_eq!(heard(&cluster, &mut writer), set(&[]), "{mode}");
        writer.call(args!["EVAL", "return redis.call('set', 'k:scripted', 'v')", 1, "declared"]);
        let mut keys = heard(&cluster, &mut neighbour);
        keys.extend(heard(&cluster, &mut neighbour));
        assert_eq!(keys, set(&["k:plain", "k:queued", "k:scripted"]), "{mode}");

        // A write that changes nothing leaves the key tracked.
        let mut client = caching(&cluster, mode);
        client.pipeline(["GET k:plain", "SET k:plain other NX"]);
        cluster.client().ok("SET k:plain changed");
        expect_stale(&mut client, &["k:plain"]);
    }
}
on_backends!(noloop_hides_a_clients_writes_from_it_alone: redis = Redis, node = Node, redis6 = Redis6, redis8 = Redis8, valkey = Valkey);

fn what_a_script_or_a_blocked_read_has_returned_is_invalidated(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let (mut cache, mut writer) = (caching(&cluster, ""), cluster.client());
    cache.send("XREAD BLOCK 0 STREAMS log 0");
    writer.expect("XADD log 1-1 f v", "1-1");
    while cache.read().as_array().is_some_and(|it| it[0].as_str() == Some("invalidate")) {}
    writer.expect("XADD log 2-1 f v", "2-1");
    expect_stale(&mut cache, &["log"]);

    let mut cache = caching(&cluster, "");
    cache.expect(args!["EVAL", "return redis.call('get', KEYS[1])", 1, "k"], Null);
    writer.ok("SET k v");
    expect_stale(&mut cache, &["k"]);
}
on_both_backends!(
    each_of_a_crowd_hears_of_its_own_keys_in_every_mode,
    what_a_script_or_a_blocked_read_has_returned_is_invalidated
);

#[test]
fn past_the_tables_limit_keys_are_invalidated_and_none_is_forgotten() {
    let flags = ["--tracking-table-limit", "1mb"];
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxy_flags(&flags).start();
    let (mut cache, keys) =
        (caching(&cluster, ""), Vec::from_iter((0..3000).map(|it| format!("{it:01000}"))));
    let key_of = |push: &slotway_harness::Value| {
        push.as_array().unwrap()[1].as_array().unwrap()[0].as_str().unwrap().to_owned()
    };
    keys.chunks(100).for_each(|keys| _ = cache.pipeline(keys.iter().map(|key| ["GET", key])));
    cache.expect("PING", "PONG");
    let mut stale = HashSet::<String>::from_iter(cache.take_pushes().iter().map(key_of));
    assert!((2000..2500).contains(&stale.len()), "{} were invalidated", stale.len());

    cluster.client().pipeline(keys.iter().map(|key| ["SET", key, "v"]));
    while stale.len() < keys.len() {
        assert!(stale.insert(key_of(&cache.push())));
    }
}

#[test]
fn invalidations_can_be_redirected_to_another_proxy_while_a_third_hangs() {
    let cluster = two_proxies(Backend::Redis).proxies(3).start();
    cluster.proxies[2].freeze();
    let (mut listener, mut cache, mut writer) =
        (cluster.proxies[1].client(), cluster.client().resp3(), cluster.client());
    let id = listener.integer("CLIENT ID");
    confirm(&mut listener, "subscribe", "__redis__:invalidate");
    cache.ok(format!("CLIENT TRACKING ON REDIRECT {id}"));
    cache.expect("GET k", Null);
    writer.ok("SET k v");
    listener.expect_next(("message", "__redis__:invalidate", ["k"]));

    cache.expect("GET k", "v");
    cluster.proxies[1..].iter().for_each(|proxy| proxy.kill());
    writer.ok("SET k w");
    cache.expect_next(("tracking-redir-broken", id));
}

#[test]
fn only_those_who_read_from_a_group_flush_when_it_is_lost_and_flushall_is_told_once() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    let (keys, mut writer) = (cluster.split_keys::<2>(), cluster.client());
    let [mut hit, mut spared] = keys.each_ref().map(|key| {
        let mut cache = caching(&cluster, "");
        cache.expect(["GET", key], Null);
        cache
    });
    cluster.primary(0).client().integer("CLIENT KILL TYPE normal");
    hit.expect_next(("invalidate", Null));
    writer.ok(["SET", &keys[1], "v"]);
    expect_stale(&mut spared, &[&keys[1]]);

    hit.expect(["MGET", &keys[0], &keys[1]], (Null, "v"));
    writer.ok("FLUSHALL");
    hit.expect_next(("invalidate", Null));
    // A server may send its report after its reply. One that arrived after the next read would be passed on too.
    (0..2).for_each(|group| cluster.primary(group).client().expect("PING", "PONG"));
    hit.expect(["MGET", &keys[0], &keys[1]], (Null, Null));
    writer.ok(["SET", &keys[0], "v"]);
    expect_stale(&mut hit, &[&keys[0]]);
}

#[test]
fn a_script_that_answers_with_several_lines_shifts_no_other_caching_clients_replies() {
    let cluster = Cluster::builder(Backend::Redis8).groups(1).start();
    let [mut odd, mut neighbour] = [(); 2].map(|()| caching(&cluster, ""));
    neighbour.ok("SET k v");
    for surplus in ["+forged", ">2\\r\\n+invalidate\\r\\n_"] {
        odd.send(args!["EVAL", format!("error('first\\r\\n{surplus}\\r\\n')"), 1, "k"]);
        neighbour.expect("GET k", "v");
        assert!(odd.read().as_error().is_some());
        odd.expect("GET k", "v");
    }
}
