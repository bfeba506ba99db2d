//! The command sequences of Jedis, Lettuce, Redisson and Spring Session.

use std::collections::BTreeSet;

use slotway_harness::{
    Any, Backend, Client, Cluster, Error, Expected, Null, SecretFile, Server, Value, args, assert_reply,
    on_both_backends, wait_until,
};

on_both_backends!(
    jedis_borrows_a_pooled_connection,
    lettuce_shares_one_connection,
    redisson_hands_a_lock_over,
    redisson_waits_for_its_own_replica,
    spring_session_configures_every_server,
    spring_session_changes_a_session_id,
    spring_session_hears_every_expiry,
);

/// Takes the lock for the holder in ARGV[2], or tells how long another has it.
const LOCK: &str = "local is_free = redis.call('EXISTS', KEYS[1]) == 0
    if not is_free and redis.call('HEXISTS', KEYS[1], ARGV[2]) == 0 then return redis.call('PTTL', KEYS[1]) end
    redis.call('HINCRBY', KEYS[1], ARGV[2], 1)
    redis.call('PEXPIRE', KEYS[1], ARGV[1])";
/// The channel is declared as a key, and carries the lock's name as its hash tag.
const UNLOCK: &str = "redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[3], 1, 'PX', 9000)
    return redis.call('PUBLISH', KEYS[2], 0)";

fn expect_all(client: &mut Client, commands: &[&str], expected: impl Expected) {
    assert_reply(&Value::Array(client.pipeline(commands)), expected);
}

fn jedis_borrows_a_pooled_connection(backend: Backend) {
    let secret = SecretFile::new("secret");
    let cluster = Cluster::builder(backend).proxy_flags(&["--password-file", secret.path()]).start();
    let mut client = cluster.client();
    client.ok("AUTH secret");
    let opening =
        ["CLIENT SETNAME pool", "CLIENT SETINFO LIB-NAME jedis", "CLIENT SETINFO LIB-VER 5.2.0", "SELECT 3"];
    expect_all(&mut client, &opening, ["OK"; 4]);
    client.expect("PING", "PONG");
    expect_all(&mut client, &["WATCH stock", "GET stock"], ("OK", Null));
    expect_all(&mut client, &["MULTI", "INCRBY stock 5", "EXEC"], ("OK", "QUEUED", [5]));
    // Returned to the pool in the middle of a transaction, it is reset for the next borrower.
    expect_all(&mut client, &["WATCH stock", "MULTI", "DEL stock", "DISCARD", "UNWATCH"], [Any; 5]);
    expect_all(&mut client, &["PING", "GET stock", "SELECT 0", "GET stock"], ("PONG", "5", "OK", Null));
    client.ok("QUIT");
    client.expect_closed();
}

fn lettuce_shares_one_connection(backend: Backend) {
    let secret = SecretFile::new("secret");
    let cluster = Cluster::builder(backend).proxy_flags(&["--password-file", secret.path()]).start();
    let mut client = cluster.client();
    let greeting = client.call("HELLO 3 AUTH default secret SETNAME shared");
    assert!(greeting.field("id").unwrap().as_integer().is_some());
    assert_eq!(
        greeting.field("version").unwrap().as_str(),
        cluster.primary(0).client().info("redis_version").as_deref()
    );
    expect_all(
        &mut client,
        &["SELECT 2", "CLIENT SETINFO lib-name Lettuce", "CLIENT SETINFO lib-ver 6.5.0"],
        ["OK"; 3],
    );

    // Many threads' commands are interleaved on it, and matched to their replies by order alone.
    let keys: [_; 3] = cluster.split_keys();
    let steps =
        || (1..=200).flat_map(|round| keys.iter().zip(1..).map(move |(key, step)| (key, step, round)));
    let replies = client.pipeline(steps().map(|(key, step, _)| args!["INCRBY", key, step]));
    assert_reply(&Value::Array(replies), steps().map(|(_, step, round)| step * round).collect::<Vec<i64>>());

    // Spring Data tries a script's digest first.
    let digest = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    client.expect(args!["EVALSHA", digest, 1, keys[0]], Error("NOSCRIPT"));
    client.expect(args!["EVAL", "return 1", 1, keys[0]], 1);
    client.expect(args!["EVALSHA", digest, 1, keys[0]], 1);
}

fn redisson_hands_a_lock_over(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut holder, mut waiter, mut listener) = (cluster.client(), cluster.client(), cluster.client());
    for (lock, subscriptions) in cluster.split_keys::<3>().iter().zip(1..) {
        let (channel, latch) =
            (format!("redisson_lock__channel:{{{lock}}}"), format!("redisson_unlock_latch:{{{lock}}}:1"));
        holder.expect(args!["EVAL", LOCK, 1, lock, 600_000, "holder"], Null);
        assert!(waiter.integer(args!["EVAL", LOCK, 1, lock, 600_000, "waiter"]) > 0);
        listener.expect(["SUBSCRIBE", &channel], ("subscribe", &channel, subscriptions));
        holder.expect(args!["EVAL", UNLOCK, 3, lock, channel, latch], 1);
        listener.expect_next(["message", &channel, "0"]);
        waiter.expect(args!["EVAL", LOCK, 1, lock, 600_000, "waiter"], Null);
    }
}

/// Redisson reads the number of replicas from INFO, and fails a lock that fewer acknowledge.
fn redisson_waits_for_its_own_replica(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).replicas(1).start();
    let [stalled_lock, healthy_lock] = cluster.split_keys();
    let lock = |key: &str, timeout_ms: u32| {
        [args!["EVAL", LOCK, 1, key, 600_000, "me"], args!["WAIT", 1, timeout_ms]]
    };
    let (mut client, mut other) = (cluster.client(), cluster.client());
    wait_until("one replica in INFO", || client.info("connected_slaves").as_deref() == Some("1"));
    assert_reply(&client.pipeline(lock(&stalled_lock, 0))[1], 1);

    let replica = cluster.replicas(0)[0];
    replica.freeze();
    assert_reply(&client.pipeline(lock(&stalled_lock, 100))[1], 0);
    client.send_all(lock(&stalled_lock, 0));
    other.eventually(["HGET", &stalled_lock, "me"], "3");
    assert_reply(&other.pipeline(lock(&healthy_lock, 0))[1], 1);
    replica.thaw();
    client.expect_next(Null);
    client.expect_next(1);
}

fn keyspace_events(client: &mut Client) -> BTreeSet<char> {
    let reply = client.call("CONFIG GET notify-keyspace-events");
    reply.field("notify-keyspace-events").unwrap().as_str().unwrap().chars().collect()
}

fn spring_session_configures_every_server(backend: Backend) {
    let mut cluster = Cluster::builder(backend).groups(2).replicas(1).start();
    let mut client = cluster.client();
    assert_eq!(keyspace_events(&mut client), BTreeSet::new());
    client.ok("CONFIG SET notify-keyspace-events Egx");
    let is_configured = |server: &Server| keyspace_events(&mut server.client()) == "Egx".chars().collect();
    assert_eq!(keyspace_events(&mut client), "Egx".chars().collect());
    assert!((0..2).all(|group| is_configured(cluster.primary(group))));

    cluster.primary(0).restart();
    cluster.add_group(1);
    wait_until("the setting on every server", || cluster.servers.iter().all(is_configured));
}

fn spring_session_changes_a_session_id(backend: Backend) {
    let cluster = Cluster::start(backend.at_least_7());
    let mut client = cluster.client();
    let [old, new] = [0, 1].map(|group| cluster.key_in(group, "spring:session:sessions"));
    client.ok(args!["HMSET", old, "sessionAttr:user", b"\xac\xed\x00\x05ann"]);
    client.expect(args!["PEXPIRE", old, 2_100_000], 1);
    let deadline = client.integer(["PEXPIRETIME", &old]);

    client.ok(["RENAME", &old, &new]);
    client.expect(["HGETALL", &new], ("sessionAttr:user", b"\xac\xed\x00\x05ann".as_slice()));
    client.expect(["PEXPIRETIME", &new], deadline);
    client.expect(["EXISTS", &old], 0);
    // Spring Session passes over this error by its text, when another request renamed the session first.
    client.expect(["RENAME", &old, &new], Error("ERR no such key"));
    client.expect(["HLEN", &new], 1);
}

fn spring_session_hears_every_expiry(backend: Backend) {
    const CHANNEL: &str = "__keyevent@0__:expired";
    let mut cluster = Cluster::start(backend);
    let (mut client, mut listener) = (cluster.client(), cluster.client());
    client.ok("CONFIG SET notify-keyspace-events Egx");
    listener.expect(["SUBSCRIBE", CHANNEL], ("subscribe", CHANNEL, 1));
    let mut expire_through = |writer: &mut Client| {
        let keys: BTreeSet<_> =
            (0..100).map(|number| format!("spring:session:sessions:expires:{number}")).collect();
        writer.pipeline(keys.iter().map(|key| args!["SET", key, "", "PX", 20]));
        let heard = keys.iter().map(|_| listener.push().as_array().unwrap()[2].as_str().unwrap().to_owned());
        assert_eq!(heard.collect::<BTreeSet<_>>(), keys);
    };
    expire_through(&mut client);

    let group = cluster.add_group(0);
    expire_through(&mut client);
    // The new group has no slots yet, so its keys are written directly.
    let mut direct = cluster.primary(group).client();
    direct.eventually(["PUBSUB", "NUMSUB", CHANNEL], (CHANNEL, 1));
    wait_until("the setting on the new group", || !keyspace_events(&mut direct).is_empty());
    expire_through(&mut direct);
}
