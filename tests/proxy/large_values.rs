//! Values of several megabytes, which are passed on without a copy and must not hold up other clients.

use slotway_harness::{
    Backend, Cluster, Error, Null, Value, args, assert_reply, on_both_backends, wait_until,
};

const MEGABYTE: usize = 1 << 20;

fn pattern(seed: u8, length: usize) -> Vec<u8> {
    let block = Vec::from_iter((0..=250).map(|byte: u8| byte.wrapping_add(seed)));
    let mut value = block.repeat(length / block.len() + 1);
    value.truncate(length);
    value
}

fn they_keep_their_place_in_a_pipeline(backend: Backend) {
    let cluster = Cluster::builder(backend).replicas(1).start();
    cluster.admin("group set g1 --durability replicated").success();
    let ([a, b], mut client) = (cluster.split_keys(), cluster.client());
    let (first, second) = (pattern(1, 5 * MEGABYTE), pattern(2, 6 * MEGABYTE));
    client.eventually(["SET", &a, "replicated"], "OK");
    client.send_all([
        args!["GET", a],
        args!["SET", a, first],
        args!["SET", b, second],
        args!["APPEND", b, "!"],
        args!["GETRANGE", b, 0, second.len() - 1],
        args!["GET", a],
        args!["ECHO", first],
        args!["MULTI"],
        args!["GETSET", a, second],
        args!["EXEC"],
        args!["EVAL", "return redis.call('GETDEL', KEYS[1])", 1, a, first],
        args!["GET", a],
    ]);
    let replies = Value::Array(Vec::from_iter((0..10).map(|_| client.read())));
    let expected =
        ("replicated", "OK", "OK", second.len() + 1, &second, &first, &first, "OK", "QUEUED", [&first]);
    assert_reply(&replies, expected);
    client.expect_next(&second);
    client.expect_next(Null);
}
on_both_backends!(they_keep_their_place_in_a_pipeline);

#[test]
fn a_large_write_does_not_stand_before_other_clients_requests() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let (mut writer, mut reader) = (cluster.client(), cluster.client());
    reader.ok("SET small v");
    let mut direct = cluster.servers[0].client();
    direct.ok("CLIENT PAUSE 60000 WRITE");
    writer.send(args!["SET", "large", pattern(0, 8 * MEGABYTE)]);
    wait_until("the write to wait", || direct.info("blocked_clients").is_some_and(|count| count != "0"));
    reader.expect("GET small", "v");
    direct.ok("CLIENT UNPAUSE");
    writer.expect_next("OK");
}

#[test]
fn a_reply_past_the_limit_fails_alone() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--client-buffer-limit", "2mb"]).start();
    let (mut client, mut direct) = (cluster.client(), cluster.servers[0].client());
    direct.ok(args!["SET", "string", pattern(0, 3 * MEGABYTE)]);
    direct.pipeline((0..5000).map(|_| args!["RPUSH", "list", pattern(0, 1000)]));
    let too_large = Error("the command ran, but its reply is larger than client_buffer_limit (2mb)");
    let commands = ["GET string", "LRANGE list 0 -1", "EVAL \"return redis.call('GET', KEYS[1])\" 1 string"];
    for (round, command) in commands.into_iter().enumerate() {
        client.send_all(["INCR counter", command, "INCR counter"]);
        client.expect_next(2 * round + 1);
        client.expect_next(too_large);
        client.expect_next(2 * round + 2);
    }
}
