//! PUBLISH and PUBSUB count the subscribers of all proxies.

use slotway_harness::{Any, Backend, Client, Cluster, Unordered, args, on_both_backends, wait_until};

use crate::support::*;

#[track_caller]
fn assert_counted(cluster: &Cluster, channel: &str, count: usize) {
    for proxy in &cluster.proxies {
        let mut client = proxy.client();
        client.expect(["PUBSUB", "NUMSUB", channel, "nobody"], (channel, count, "nobody", 0));
        client.expect(["PUBLISH", channel, "counted"], count);
    }
}

/// Unsubscribes, and reads past the messages that came before.
fn leave(client: &mut Client, command: &str) {
    client.send(command);
    while client.push().as_array().unwrap()[0].as_str() != Some(command) {}
}

fn every_proxy_counts_a_subscriber_from_its_confirmation(backend: Backend) {
    let cluster = two_proxies(backend.at_least_7()).start();
    let (mut crowd, mut publishers) = (Vec::new(), [0, 1].map(|number| client(&cluster, number)));
    for number in 0..12 {
        confirm(crowd.push_mut(client(&cluster, number)), "subscribe", "news");
        assert_counted(&cluster, "news", number + 1);
    }
    let _others = [("psubscribe", "n*"), ("psubscribe", "other*"), ("ssubscribe", "news")]
        .map(|(command, name)| subscribers(&cluster, 9, command, name));
    for publisher in &mut publishers {
        publisher.expect("PUBLISH news all", 21);
        publisher.expect("SPUBLISH news sharded", 9);
        publisher.expect("PUBSUB SHARDNUMSUB news", ("news", 9));
        publisher.expect("PUBSUB NUMPAT", 2);
        publisher.expect("PUBSUB CHANNELS", ["news"]);
        assert_eq!(publisher.info("pubsub_channels").unwrap(), "1");
        for (start, key) in
            [("PING", "{news}same"), ("WATCH {news}same", "{news}same"), ("PING", "b"), ("PING", "a")]
        {
            publisher.pipeline([start, "MULTI", &format!("SET {key} v"), "PUBLISH news inside"]);
            publisher.expect("EXEC", ("OK", 21));
        }
    }
    while let Some(mut subscriber) = crowd.pop() {
        leave(&mut subscriber, "unsubscribe");
        publishers.iter_mut().for_each(|publisher| publisher.expect("PUBLISH news fewer", crowd.len() + 9));
    }
    publishers[0].expect("PUBSUB CHANNELS", ());
}

fn connections_do_not_grow_with_subscribers_and_go_with_them(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let server = cluster.primary(0);
    let subscribed = || server.client().text("CLIENT LIST TYPE pubsub").lines().count();
    wait_until("each proxy to listen for the other", || subscribed() == 2);
    let mut crowd = Vec::from_iter((0..400).map(|number| client(&cluster, number)));
    crowd
        .iter_mut()
        .enumerate()
        .for_each(|(number, it)| it.send(args!["SUBSCRIBE", "news", format!("own{number}")]));
    crowd
        .iter_mut()
        .for_each(|subscriber| (0..2).for_each(|_| subscriber.expect_next(("subscribe", Any, Any))));
    let busy = connections(server);
    assert!(subscribed() == 6 && busy < 30, "{busy} connections");

    cluster.client().expect("PUBLISH own7 you", 1);
    crowd[7].expect_next(("message", "own7", "you"));
    // Any group may be the one on which a script publishes, and it sends the message once for each thread.
    server.client().expect("PUBLISH news hello", 4);
    crowd.iter_mut().for_each(|subscriber| subscriber.expect_next(("message", "news", "hello")));

    drop(crowd);
    cluster.client().eventually("PUBSUB NUMSUB news", ("news", 0));
    let is_listening = |line: &str| line.contains("resp=3") || line.contains("cmd=unsubscribe");
    wait_until("the connections to close", || {
        server.client().text("CLIENT LIST TYPE normal").lines().all(|line| !is_listening(line))
    });
}
on_both_backends!(
    every_proxy_counts_a_subscriber_from_its_confirmation,
    connections_do_not_grow_with_subscribers_and_go_with_them
);

#[test]
fn a_new_proxy_knows_the_counts_and_a_dead_one_drops_out_without_a_dashboard() {
    let mut cluster = two_proxies(Backend::Redis).start();
    let _crowd = subscribers(&cluster, 12, "subscribe", "news");
    cluster.add_proxy(&[]).client().expect("PUBLISH news first", 12);
    cluster.dashboard.kill();
    cluster.proxies[1].kill();
    for proxy in [0, 2] {
        cluster.proxies[proxy].client().eventually("PUBLISH news fewer", 6);
    }
}

#[test]
fn a_proxy_that_stood_still_holds_nobody_up_and_answers_by_the_new_counts() {
    let cluster = two_proxies(Backend::Redis).dashboard_flags(&["--proxy-timeout", "10m"]).start();
    let mut publisher = cluster.proxies[1].client();
    publisher.expect("PUBLISH news nobody", 0);
    cluster.proxies[1].freeze();
    let mut crowd = Vec::from_iter((0..10).map(|_| cluster.client()));
    crowd.iter_mut().for_each(|subscriber| confirm(subscriber, "subscribe", "news"));
    publisher.send("PUBLISH news all");
    cluster.proxies[1].thaw();
    publisher.expect_next(10);
}

#[test]
fn counts_are_shared_while_the_first_group_hangs() {
    let cluster = two_proxies(Backend::Redis).dashboard_flags(&["--down-after", "5m"]).start();
    let channel = cluster.key_in(1, "news");
    let _early = subscribers(&cluster, 4, "subscribe", &channel);
    cluster.primary(0).freeze();
    let _late = subscribers(&cluster, 4, "subscribe", &channel);
    cluster.proxies.iter().for_each(|proxy| proxy.client().expect(["PUBLISH", &channel, "all"], 8));
}

#[test]
fn names_too_long_for_one_letter_are_counted_too() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(2).start();
    let (name, mut crowd) = ("n".repeat(700_000), [(); 3].map(|()| cluster.client()));
    crowd.iter_mut().for_each(|subscriber| confirm(subscriber, "subscribe", &name));
    cluster.proxies[1].client().eventually(["PUBSUB", "NUMSUB", &name], (Any, 3));
}

#[test]
fn a_released_proxys_subscribers_are_heard_and_counted() {
    let cluster = Cluster::builder(Backend::Redis).released().groups(2).proxies(2).start();
    cluster.proxies[0].upgrade();
    let mut crowd = subscribers(&cluster, 6, "subscribe", "news");
    cluster.client().expect("PUBLISH news new", 6);
    cluster.proxies[1].client().integer("PUBLISH news released");
    for subscriber in &mut crowd {
        ["new", "released"].into_iter().for_each(|text| subscriber.expect_next(("message", "news", text)));
    }
    cluster.client().expect("PUBSUB CHANNELS", Unordered(["news"]));
}
