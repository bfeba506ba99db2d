//! Pub/sub, keyspace events and client tracking.

use slotway_harness::*;

use crate::support::{fill, node, number};

fn messages_reach_channels_patterns_and_shards(backend: Backend) {
    let server = Server::start(backend);
    let [mut publisher, mut subscriber] = [(); 2].map(|()| server.client());
    subscriber.expect("SUBSCRIBE news", ("subscribe", "news", 1));
    subscriber.expect("PSUBSCRIBE n*", ("psubscribe", "n*", 2));
    subscriber.expect("SSUBSCRIBE news", ("ssubscribe", "news", 1));
    subscriber.expect("GET k", Error("Can't execute 'get'"));
    publisher.expect("PUBLISH news hello", 2);
    subscriber.expect_next(["message", "news", "hello"]);
    subscriber.expect_next(["pmessage", "n*", "news", "hello"]);
    publisher.expect("SPUBLISH news shard", 1);
    subscriber.expect_next(["smessage", "news", "shard"]);
    publisher.expect("PUBSUB CHANNELS n?ws", ["news"]);
    publisher.expect("PUBSUB NUMSUB news other", ("news", 1, "other", 0));
    publisher.expect("PUBSUB NUMPAT", 1);
    subscriber.expect("UNSUBSCRIBE", ("unsubscribe", "news", 1));
    subscriber.expect("UNSUBSCRIBE", ("unsubscribe", Null, 1));
    drop(subscriber);
    publisher.eventually("PUBLISH news hello", 0);
}

fn a_slow_subscriber_is_dropped_alone(backend: Backend) {
    let server = Server::with_flags(backend, &["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let [mut publisher, mut slow, mut quick] = [(); 3].map(|()| server.client());
    slow.expect("SUBSCRIBE news", Any);
    quick.expect("SUBSCRIBE news", Any);
    let mut receivers = 2;
    while receivers == 2 {
        receivers = publisher.integer(args!["PUBLISH", "news", vec![b'x'; 200_000]]);
        quick.expect_next(("message", "news", Any));
    }
    assert_eq!(receivers, 1);
}

fn keyspace_events_name_each_change(backend: Backend) {
    let server = Server::with_flags(backend, &["--notify-keyspace-events", "EAnm"]);
    let [mut client, mut subscriber] = [(); 2].map(|()| server.client());
    subscriber.expect("PSUBSCRIBE __key*", Any);
    client.pipeline([
        "SET a v",
        "GET z",
        "RENAME a b",
        "COPY b c",
        "MOVE c 1",
        "EXPIRE b 9",
        "PERSIST b",
        "PEXPIRE b 1",
    ]);
    let events = "0:new:a 0:set:a 0:keymiss:z 0:new:b 0:rename_from:a 0:rename_to:b 0:new:c 0:copy_to:c 1:new:c \
                  0:move_from:c 1:move_to:c 0:expire:b 0:persist:b";
    for event in events.split_whitespace() {
        let [db, name, key] = Vec::from_iter(event.split(':'))[..] else { unreachable!() };
        subscriber.expect_next(("pmessage", Any, format!("__keyevent@{db}__:{name}"), key));
    }
    client.ok("CONFIG SET notify-keyspace-events Kl");
    client.pipeline(["SET ignored v", "RPUSH list x"]);
    while !("pmessage", Any, "__keyspace@0__:list", "rpush").matches(&subscriber.push()) {}
}

fn a_key_that_was_read_is_invalidated_once(backend: Backend) {
    let server = Server::start(backend);
    let (mut reader, mut writer) = (server.client().resp3(), server.client());
    reader.ok("CLIENT TRACKING ON");
    reader.call("MGET a b");
    writer.pipeline(["SET a 1", "SET a 2", "SET unread 1", "SET b 1 PX 1", "FLUSHALL"]);
    reader.expect_next(("invalidate", ["a"]));
    reader.expect_next(("invalidate", ["b"]));
    reader.expect_next(("invalidate", Null));
    reader.pipeline(["MULTI", "GET a", "SET a 3", "EXEC"]);
    reader.expect_next(("invalidate", ["a"]));
}

fn optin_optout_and_noloop_choose_what_is_tracked(backend: Backend) {
    let server = Server::start(backend);
    for (mode, caching, tracked) in [("OPTIN", "YES", "marked"), ("OPTOUT", "NO", "plain")] {
        let mut reader = server.client().resp3();
        reader.ok(format!("CLIENT TRACKING ON {mode} NOLOOP"));
        reader.pipeline([
            &format!("CLIENT CACHING {caching}"),
            "MGET marked own",
            "MGET plain own",
            "SET own v",
        ]);
        server.client().ok("MSET marked 1 plain 1");
        reader.call("PING");
        assert_reply(&Value::Array(reader.take_pushes()), [("invalidate", [tracked])]);
    }
}

fn broadcasts_can_be_redirected_to_a_resp2_subscriber(backend: Backend) {
    let server = Server::start(backend);
    let (mut listener, mut owner) = (server.client(), server.client().resp3());
    let id = listener.integer("CLIENT ID");
    listener.expect("SUBSCRIBE __redis__:invalidate", Any);
    owner.ok(format!("CLIENT TRACKING ON BCAST PREFIX user: REDIRECT {id}"));
    owner.expect("CLIENT TRACKING ON BCAST PREFIX us", Error("overlaps with an existing prefix 'user:'"));
    owner.expect("CLIENT TRACKINGINFO", ("flags", ["on", "bcast"], "redirect", id, "prefixes", ["user:"]));
    server.client().ok("MSET user:1 a other b user:2 c");
    listener.expect_next(("message", "__redis__:invalidate", ["user:1", "user:2"]));
    owner.expect(format!("CLIENT KILL ID {id}"), 1);
    server.client().ok("SET user:3 d");
    owner.expect_next(("tracking-redir-broken", id));
}

on_both_backends!(
    messages_reach_channels_patterns_and_shards,
    a_slow_subscriber_is_dropped_alone,
    keyspace_events_name_each_change,
    a_key_that_was_read_is_invalidated_once,
    optin_optout_and_noloop_choose_what_is_tracked,
    broadcasts_can_be_redirected_to_a_resp2_subscriber,
);

#[test]
fn a_message_to_oneself_never_lands_inside_a_reply() {
    let server = node(&[]);
    let mut client = server.client().resp3();
    client.send("SUBSCRIBE news");
    client.expect_next(("subscribe", "news", 1));
    assert_reply(&client.pipeline(["MULTI", "PUBLISH news hello", "PING", "EXEC"])[3], (1, "PONG"));
    client.expect_next(["message", "news", "hello"]);
}

#[test]
fn the_tracking_table_is_bounded_and_says_what_it_forgets() {
    let server = node(&["--tracking-table-max-keys", "10"]);
    let mut reader = server.client().resp3();
    fill(&mut reader, 0..50, 1);
    reader.ok("CLIENT TRACKING ON");
    reader.pipeline((0..50).map(|index| format!("GET key:{index}")));
    reader.call("PING");
    assert_eq!((reader.take_pushes().len(), number(&server, "tracking_total_keys")), (40, 10));
}
