//! A cluster client that sums over the nodes, or listens on each, gets every count and event once.

use slotway_harness::{Backend, Client, Cluster, Port, Value, wait_until};

use crate::support::*;

/// A cluster, and a way to connect to each of its two nodes.
fn two_nodes() -> (Cluster, impl Fn() -> [Client; 2]) {
    let mut cluster = Cluster::builder(Backend::Redis.at_least_7()).groups(2).proxies(0).threads(2).start();
    let ports = [Port::reserve(), Port::reserve()];
    ports.iter().for_each(|port| _ = cluster.add_proxy(&["--cluster-listen", &port.to_string()]));
    let nodes = move || ports.each_ref().map(|port| Client::connect(&port.to_string()));
    wait_until("both nodes", || {
        nodes().iter_mut().all(|node| node.text("CLUSTER NODES").lines().count() == 2)
    });
    (cluster, nodes)
}

#[test]
fn each_node_counts_its_own_clients() {
    let (cluster, nodes) = two_nodes();
    let mut crowd = Vec::from_iter((0..3).flat_map(|_| nodes()));
    crowd.iter_mut().for_each(|subscriber| confirm(subscriber, "subscribe", "news"));
    confirm(&mut crowd[0], "subscribe", "first");
    confirm(&mut crowd[0], "psubscribe", "x*");
    confirm(&mut crowd[1], "ssubscribe", "shard");
    let [mut first, mut second] = nodes();
    first.expect("PUBSUB NUMSUB news first", ("news", 3, "first", 1));
    second.expect("PUBSUB NUMSUB news first", ("news", 3, "first", 0));
    first.expect("PUBSUB CHANNELS", ["first", "news"]);
    second.expect("PUBSUB CHANNELS f*", ());
    second.expect("PUBSUB SHARDCHANNELS", ["shard"]);
    assert_eq!([&mut first, &mut second].map(|node| node.integer("PUBSUB NUMPAT")), [1, 0]);
    assert_eq!(first.text("CLIENT LIST TYPE pubsub").lines().count(), 3);
    cluster.client().expect("PUBSUB NUMSUB news", ("news", 6));
    first.expect("PUBLISH news all", 6);
    crowd.iter_mut().for_each(|subscriber| subscriber.expect_next(("message", "news", "all")));
}

/// What each of `listeners` gets before its `RESET`.
fn heard(listeners: &mut [Client]) -> Vec<Vec<Value>> {
    let until_reset = |listener: &mut Client| {
        listener.send("RESET");
        std::iter::from_fn(|| Some(listener.read()).filter(|it| it.as_str() != Some("RESET"))).collect()
    };
    listeners.iter_mut().map(until_reset).collect()
}

#[test]
fn each_keyspace_event_and_monitor_line_comes_from_one_node() {
    let (cluster, nodes) = two_nodes();
    let (mut client, mut events, mut monitors) = (cluster.client(), Vec::from(nodes()), nodes());
    client.ok("CONFIG SET notify-keyspace-events E$");
    events.push(cluster.client());
    events.iter_mut().for_each(|listener| confirm(listener, "psubscribe", "__keyevent@*"));
    monitors.iter_mut().for_each(|monitor| monitor.ok("MONITOR"));
    let keys = Vec::from_iter((0..40).map(|number| format!("key:{number}")));
    client.pipeline(keys.iter().map(|key| ["SET", key, "v"]));

    let ends = [0, 1].map(|group| cluster.key_in(group, "end"));
    ends.iter().for_each(|key| client.expect(["EXISTS", key], 0));
    let sets = monitors.map(|mut monitor| {
        let lines = std::iter::from_fn(|| {
            Some(monitor.read().as_str()?.to_owned()).filter(|it| !it.contains("end:"))
        });
        lines.filter(|line| line.contains(r#""SET" "key:"#)).count()
    });
    assert!(sets[0] > 0 && sets[0] + sets[1] == 40, "{sets:?}");
    let counts = Vec::from_iter(heard(&mut events).iter().map(Vec::len));
    assert!(counts[0] > 0 && counts[0] + counts[1] == 40 && counts[2] == 40, "{counts:?}");
}
