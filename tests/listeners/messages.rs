//! A confirmed subscriber gets every later message once and in order, or is told that it cannot.

use slotway_harness::{
    Backend, Client, Cluster, Contains, Error, args, assert_reply, on_both_backends, wait_until,
};
use slotway_protocol::slot::key_slot;

use crate::support::*;

fn no_message_is_lost_repeated_or_overtaken_in_moves_and_planned_failovers(backend: Backend) {
    let cluster = two_proxies(backend).replicas(1).start();
    let channel = cluster.key_in(0, "news");
    let mut crowd = subscribers(&cluster, 4, "subscribe", &channel);
    crowd.extend(subscribers(&cluster, 2, "psubscribe", "news*"));
    let sent = publishing(cluster.client(), &channel, Some(6), || {
        for group in ["g2", "g1"] {
            cluster
                .admin(format!("move --slots {} --to {group} --yes", key_slot(channel.as_bytes())))
                .success();
            cluster.admin(format!("failover {group} --yes")).success();
        }
    });
    assert_all_heard(&cluster, &mut crowd, &channel, sent);
    cluster.admin("check").success();
}

fn a_subscription_covers_what_is_published_between_its_two_confirmations(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let (_keepers, mut publisher) = (subscribers(&cluster, 4, "subscribe", "news"), client(&cluster, 1));
    let mut visitor = cluster.client();
    for _ in 0..100 {
        publisher.expect("PUBLISH news before", 4);
        confirm(&mut visitor, "subscribe", "news");
        publisher.expect("PUBLISH news during", 5);
        visitor.send("UNSUBSCRIBE");
        visitor.expect_next(("message", "news", "during"));
        visitor.expect_next(("unsubscribe", "news", 0));
    }
}

fn monitors_share_their_connections(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).proxies(2).start();
    let mut monitors = Vec::from_iter((0..20).map(|_| cluster.client()));
    monitors.iter_mut().for_each(|monitor| monitor.ok("MONITOR"));
    let watching = || cluster.primary(0).client().text("CLIENT LIST").matches("flags=O").count();
    assert_eq!(watching(), 1);
    for key in cluster.split_keys::<2>() {
        // The proxies talk to each other for this, which no monitor sees.
        cluster.proxies[1].client().text("CLIENT LIST");
        cluster.proxies[1].client().ok(["SET", &key, "v"]);
        monitors.iter_mut().for_each(|monitor| monitor.expect_next(Contains(&format!(r#""SET" "{key}""#))));
    }
    drop(monitors);
    wait_until("the connection to close", || watching() == 0);
}
on_both_backends!(
    no_message_is_lost_repeated_or_overtaken_in_moves_and_planned_failovers,
    a_subscription_covers_what_is_published_between_its_two_confirmations,
    monitors_share_their_connections,
);

#[test]
fn without_a_connection_at_the_server_a_listener_is_refused_and_not_confirmed() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).proxy_flags(&["--hold-timeout", "1s"]).start();
    let ([full, other], mut client) = (cluster.split_keys(), cluster.client().resp3());
    client.expect(["EXISTS", &full], 0);
    let mut server = cluster.primary(0).client();
    server.ok("CONFIG SET maxclients 1");
    for command in [&format!("SUBSCRIBE {full}"), "PSUBSCRIBE *", "MONITOR", "CLIENT TRACKING ON BCAST"] {
        let reply = client.call(command);
        assert!(
            reply.as_error().is_some_and(|it| String::from_utf8_lossy(it).contains("maxclients")),
            "{reply:?}"
        );
    }
    client.expect("CLIENT INFO", Contains("sub=0 psub=0"));
    client.expect("CLIENT GETREDIR", -1);
    confirm(&mut client, "subscribe", &other);

    server.ok("CONFIG SET maxclients 1000");
    let mut subscriber = cluster.client();
    wait_until("room", || subscriber.call(["SUBSCRIBE", &full]).as_error().is_none());
    client.expect(["PUBLISH", &full, "heard"], 1);
    subscriber.expect_next(("message", &full, "heard"));
}

#[test]
fn a_subscription_that_a_busy_server_refused_is_made_up_for() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(2).server_flags(&["--lua-time-limit", "10"]).start();
    let ([busy, other], mut subscriber) = (cluster.split_keys(), cluster.client());
    confirm(&mut subscriber, "subscribe", "first");
    let (mut script, mut server) = (cluster.primary(0).client(), cluster.primary(0).client());
    script.send("EVAL 'while true do end' 0");
    server.eventually("PING", Error("BUSY"));
    subscriber.expect(["SUBSCRIBE", &busy], Error("BUSY"));
    confirm(&mut subscriber, "subscribe", &other);
    server.ok("SCRIPT KILL");
    server.eventually(["PUBLISH", &other, "from a script"], 1);
    subscriber.expect_next(("message", &other, "from a script"));
    server.eventually(["PUBSUB", "NUMSUB", &busy], (&busy, 0));
}

#[test]
fn subscribers_whose_messages_a_server_dropped_are_closed_as_redis_would_close_them() {
    // Valkey 9 sends one large message whatever the limit.
    let backend = if Backend::Redis.chosen() == Backend::Valkey { Backend::Redis7 } else { Backend::Redis };
    let cluster = Cluster::builder(backend).groups(2).start();
    let ([cut, other], mut publisher) = (cluster.split_keys(), cluster.client());
    let [mut victim, mut neighbour] =
        [&cut, &other].map(|name| subscribers(&cluster, 1, "subscribe", name).remove(0));
    publisher
        .expect(args!["PUBLISH", cut, vec![b'x'; 32 << 20]], Error("ERR a message may have at most 31mb"));

    cluster.primary(0).client().ok(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
    publisher.pipeline([args!["PUBLISH", cut, "small"], args!["PING"]]);
    victim.expect_next(("message", &cut, "small"));
    publisher.expect(args!["PUBLISH", cut, vec![b'x'; 2 << 20]], 1);
    victim.expect_closed();
    cluster.proxy().wait_for_log("client-output-buffer-limit");
    publisher.expect(["PUBLISH", &other, "still"], 1);
    neighbour.expect_next(("message", &other, "still"));
}

#[test]
fn a_client_neither_hears_the_proxies_nor_passes_for_one() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(2).start();
    let id = cluster.status()["proxies"][0]["id"].as_str().unwrap().to_owned();
    let (channel, mut client) = (format!("__slotway__:proxy:{id}"), cluster.client());
    let mut listeners: Vec<Client> = [("subscribe", &*channel), ("psubscribe", "*")]
        .into_iter()
        .flat_map(|(how, name)| subscribers(&cluster, 2, how, name))
        .collect();
    let letter = r#"{"from":"x","call":1,"offset":0,"answer_bytes":null}"#.to_owned()
        + "\n"
        + r#"{"kill_clients":{}}"#;
    for start in [String::new(), "0".repeat(40)] {
        client.integer(["PUBLISH", &channel, &(start + &letter)]);
    }
    assert_eq!(client.text("CLIENT LIST TYPE pubsub").lines().count(), 4);
    for listener in &mut listeners {
        listener.send("RESET");
        assert_reply(&listener.read(), "RESET");
    }
}

#[test]
fn subscribers_up_to_the_limit_on_open_files_leave_the_proxy_enough_for_a_failover() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    cluster.proxy().limit("--nofile=300");
    let (mut publisher, mut crowd) = (cluster.client(), subscribers(&cluster, 224, "subscribe", "news"));
    let refusal = "ERR max number of clients reached: the proxy's limit on open files is 300";
    (0..100).for_each(|_| cluster.client().expect_next(Error(refusal)));
    cluster.admin("failover g1 --yes").success();
    publisher.expect("PUBLISH news hello", 224);
    crowd.iter_mut().for_each(|subscriber| subscriber.expect_next(("message", "news", "hello")));
}
