//! Messages across groups and proxies.

use std::time::Duration;

use slotway_harness::{Backend, Cluster, Unordered, Value, args, on_both_backends};

use crate::{metric, strings};

fn messages_reach_every_proxy_once_and_are_counted_truly(backend: Backend) {
    let cluster = Cluster::builder(backend.at_least_7()).proxies(2).start();
    let (mut publisher, mut plain, mut modern) =
        (cluster.client(), cluster.client(), cluster.proxies[1].client().resp3());
    let mut patterned = cluster.proxies[1].client();
    patterned.expect("PSUBSCRIBE key*", ("psubscribe", "key*", 1));
    for channel in cluster.split_keys::<3>() {
        plain.expect(["SUBSCRIBE", &channel], ("subscribe", &channel, 1));
        modern.send(["SSUBSCRIBE", &channel]);
        modern.expect_next(("ssubscribe", &channel, 1));
        publisher.expect("PUBSUB CHANNELS", [&channel]);
        publisher.expect(["PUBSUB", "SHARDNUMSUB", &channel], (&channel, 1));

        publisher.expect(["PUBLISH", &channel, "direct"], 2);
        publisher
            .expect(["EVAL", "return redis.call('publish', ARGV[1], 'scripted')", "1", "any", &channel], 2);
        publisher.expect(["SPUBLISH", &channel, "sharded"], 1);
        let messages = Value::Array(vec![plain.push(), plain.push()]);
        slotway_harness::assert_reply(
            &messages,
            Unordered([("message", &channel, "direct"), ("message", &channel, "scripted")]),
        );
        assert_eq!(
            [patterned.push(), patterned.push()].map(|message| strings(&message)[2].clone()),
            [channel.as_str(); 2]
        );
        assert_eq!(modern.push(), Value::Push(["smessage", &channel, "sharded"].map(Value::bulk).into()));

        plain.expect("UNSUBSCRIBE", ("unsubscribe", &channel, 0));
        modern.send("SUNSUBSCRIBE");
        modern.expect_next(("sunsubscribe", &channel, 0));
    }
    drop(patterned);
    publisher.eventually("PUBSUB NUMPAT", 0);
    plain.expect("PING", "PONG");
}

fn a_message_follows_its_clients_writes_on_other_groups(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([key, channel], mut publisher, mut subscriber) =
        (cluster.split_keys(), cluster.client(), cluster.client());
    subscriber.call(["SUBSCRIBE", &channel]);
    publisher.expect(["EXISTS", &key], 0);
    for (start, end) in [("PING", "PING"), ("MULTI", "EXEC")] {
        cluster.primary(0).freeze();
        publisher.send_all([start, &format!("SET {key} v"), &format!("PUBLISH {channel} written"), end]);
        subscriber.expect_silence(Duration::from_millis(200));
        cluster.primary(0).thaw();
        subscriber.expect_next(("message", &channel, "written"));
    }
}

fn keyspace_events_come_from_every_group_and_show_no_internal_key(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([first, second], mut client, mut subscriber) =
        (cluster.split_keys(), cluster.client(), cluster.client());
    client.ok("CONFIG SET notify-keyspace-events KEA");
    client.expect(["SADD", &first, "m"], 1);
    subscriber.call("PSUBSCRIBE *");
    client.ok(["RENAME", &first, &second]);
    client.expect(["SUNIONSTORE", &first, &second], 1);
    client.expect("WAIT 0 0", 0);
    let mut events: Vec<_> = (0..6).map(|_| strings(&subscriber.push())[2..].join(" ")).collect();
    subscriber.expect("PUNSUBSCRIBE", ("punsubscribe", "*", 0));
    let mut expected: Vec<_> = [(&first, "rename_from"), (&second, "rename_to"), (&first, "sunionstore")]
        .into_iter()
        .flat_map(|(key, event)| {
            [format!("__keyspace@0__:{key} {event}"), format!("__keyevent@0__:{event} {key}")]
        })
        .collect();
    events.sort();
    expected.sort();
    assert_eq!(events, expected);
}

fn subscriptions_outlive_a_broken_connection_and_reach_a_new_group(backend: Backend) {
    let mut cluster = Cluster::builder(backend).groups(1).start();
    let mut subscriber = cluster.client();
    subscriber.call("SUBSCRIBE news");
    cluster.primary(0).client().integer("CLIENT KILL TYPE pubsub");
    let added = cluster.add_group(0);
    for group in [0, added] {
        cluster.primary(group).client().eventually("PUBLISH news hello", 1);
        subscriber.expect_next(("message", "news", "hello"));
    }
}
on_both_backends!(
    messages_reach_every_proxy_once_and_are_counted_truly,
    a_message_follows_its_clients_writes_on_other_groups,
    keyspace_events_come_from_every_group_and_show_no_internal_key,
    subscriptions_outlive_a_broken_connection_and_reach_a_new_group,
);

#[test]
fn a_slow_subscriber_is_dropped_alone() {
    let cluster = Cluster::builder(Backend::Redis).proxy_flags(&["--subscriber-buffer-limit", "2mb"]).start();
    let [mut publisher, mut slow, mut keen] = [(); 3].map(|()| cluster.client());
    for subscriber in [&mut slow, &mut keen] {
        subscriber.call("SUBSCRIBE news");
    }
    let message = vec![b'x'; 100_000];
    for _ in 0..400 {
        publisher.integer(args!["PUBLISH", "news", message]);
        keen.expect_next(("message", "news", &message));
    }
    assert!(slow.read_until_closed().len() < 400);
    publisher.eventually("PUBSUB NUMSUB news", ("news", 1));
    assert_eq!(metric(&cluster, r#"evicted_clients_total{limit="subscriber_buffer_limit"}"#), 1.0);
}
