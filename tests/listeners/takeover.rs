//! A takeover carries subscribers and caching clients over.

use slotway_harness::{Any, Backend, Build, Client, Cluster, Null, Process, Value, args, on_both_backends};

use crate::support::*;

/// Replaces the process on the first proxy's ports, and returns once `old` has exited by itself.
fn replace(cluster: &Cluster, old: &Process, build: Build) -> Process {
    let (proxy, mut command) = (cluster.proxy(), build.command());
    command.args(["proxy", "--takeover", "--threads", "2", "--dashboard", &cluster.dashboard.url()]);
    command.args(["--listen", &proxy.address(), "--admin-listen", &proxy.admin_address()]);
    let new = Process::start("the new proxy", command);
    assert!(old.wait_for_exit().success());
    new.wait_for_log("took over");
    new
}

fn subscribers_miss_nothing_and_hear_nothing_twice(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let mut crowd = subscribers(&cluster, 8, "subscribe", "news");
    crowd.extend(subscribers(&cluster, 2, "psubscribe", "n*"));
    // This one has more waiting for it than its socket holds.
    let mut slow = subscribers(&cluster, 1, "subscribe", "bulk").remove(0);
    let large = |number: u8| vec![number; 1 << 20];
    (0..12).for_each(|number| cluster.client().expect(args!["PUBLISH", "bulk", large(number)], 1));

    let mut proxies = Vec::new();
    let sent = publishing(cluster.proxies[1].client(), "news", None, || {
        let second = replace(&cluster, cluster.proxy(), Build::Current);
        proxies.push(replace(&cluster, &second, Build::Current));
    });
    assert_all_heard(&cluster, &mut crowd, "news", sent);
    (0..12).for_each(|number| slow.expect_next(("message", "bulk", &large(number))));
    cluster.client().eventually("PUBSUB NUMSUB news", ("news", 8));
    crowd[0].expect("UNSUBSCRIBE", ("unsubscribe", "news", 0));
}
on_both_backends!(subscribers_miss_nothing_and_hear_nothing_twice);

/// Reads past the flushes, of which there has to be one, to the invalidation of `key`.
#[track_caller]
fn expect_flush_and_then(client: &mut Client, key: &str) {
    let mut stale = || client.push().as_array().unwrap().last().unwrap().clone();
    assert!(stale().is_null());
    assert_eq!(
        std::iter::repeat_with(stale).find(|it| !it.is_null()),
        Some(Value::Array(vec![Value::bulk(key)]))
    );
}

#[test]
fn caching_clients_are_told_to_flush_and_go_on_tracking() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).threads(2).start();
    let [mut plain, mut opting, mut broadcast] = [(); 3].map(|()| cluster.client().resp3());
    let (mut listener, mut redirecting) = (cluster.client(), cluster.client());
    plain.ok("CLIENT TRACKING ON");
    opting.pipeline(["CLIENT TRACKING ON OPTIN", "CLIENT CACHING YES"]);
    broadcast.ok("CLIENT TRACKING ON BCAST PREFIX k");
    redirecting.ok(format!("CLIENT TRACKING ON REDIRECT {}", listener.integer("CLIENT ID")));
    confirm(&mut listener, "subscribe", "__redis__:invalidate");

    let _new = replace(&cluster, cluster.proxy(), Build::Current);
    [&mut plain, &mut opting, &mut redirecting].into_iter().for_each(|cache| cache.expect("GET k", Null));
    broadcast.expect("PING", "PONG");
    listener.send("PING");
    cluster.client().ok("SET k v");
    [&mut plain, &mut opting, &mut broadcast].into_iter().for_each(|cache| expect_flush_and_then(cache, "k"));
    let mut told = std::iter::repeat_with(|| listener.push()).filter_map(|it| it.as_array()?.get(2).cloned());
    assert!(told.next().unwrap().is_null());
    // A search for a client that was on neither proxy ends in a flush, which may come last.
    assert!(told.next().is_some_and(|it| it.is_null() || it == Value::Array(vec![Value::bulk("k")])));
}

#[test]
fn with_a_released_proxy_on_either_side_listeners_are_closed_and_others_move() {
    let cluster = Cluster::builder(Backend::Redis).released().groups(1).start();
    let (mut plain, mut proxies) = (cluster.client(), Vec::<Process>::new());
    for build in [Build::Current, Build::Released] {
        let (mut subscriber, mut cache) = (cluster.client(), cluster.client().resp3());
        confirm(&mut subscriber, "subscribe", "news");
        cache.ok("CLIENT TRACKING ON");
        proxies.push(replace(&cluster, proxies.last().unwrap_or(cluster.proxy()), build));
        [subscriber, cache].iter_mut().for_each(Client::expect_closed);
        plain.expect("INCR k", Any);
    }
}
