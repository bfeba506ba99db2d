//! Each limit on a request, tried on a proxy and on a node that have little memory to spare.

use slotway_harness::{
    Any, Backend, Client, Cluster, Error, Process, SecretFile, Server, Value, args, assert_reply,
};

const MEGABYTE: usize = 1 << 20;
const LARGEST_VALUE_BYTES: usize = 512 * MEGABYTE;

/// From now on, the process dies if it takes much more memory than it has.
fn cap(process: &Process) {
    process.limit(&format!("--as={}", process.status_bytes("VmSize") + 256 * MEGABYTE));
}

/// Runs `test` with a way to connect to a proxy, and then to a node. Each must still serve afterwards.
fn on_both_under_a_cap(proxy_flags: &[&str], node_flags: &[&str], test: impl Fn(&dyn Fn() -> Client)) {
    let cluster = Cluster::builder(Backend::Node).groups(1).proxy_flags(proxy_flags).start();
    let node = Server::with_flags(Backend::Node, node_flags);
    for (process, address) in [(&**cluster.proxy(), cluster.proxy().address()), (&*node, node.address())] {
        let mut bystander = Client::connect(&address);
        bystander.call("AUTH secret");
        bystander.ok("SET bystander v");
        cap(process);
        test(&|| Client::connect(&address));
        bystander.expect("GET bystander", "v");
    }
}

fn expect_refusal(mut client: Client, bytes: impl AsRef<[u8]>, cause: &str) {
    client.send_raw(bytes);
    client.expect_next(Error(cause));
    client.expect_closed();
}

#[test]
fn a_size_past_its_limit_is_refused_from_its_header() {
    on_both_under_a_cap(&[], &[], |connect| {
        let value = format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", LARGEST_VALUE_BYTES + 1);
        expect_refusal(connect(), value, "invalid bulk length");
        expect_refusal(connect(), "*2147483648\r\n", "invalid multibulk length");
        expect_refusal(connect(), [b'a'; 65_537], "too big inline request");
        expect_refusal(connect(), "*1\r\n*1\r\n", "expected '$', got '*'");
    });
}

#[test]
fn a_size_within_its_limit_costs_nothing_until_it_arrives() {
    on_both_under_a_cap(&[], &[], |connect| {
        let announcement = format!("PING\r\n*2147483647\r\n${LARGEST_VALUE_BYTES}\r\n");
        let mut clients = Vec::from_iter((0..50).map(|_| connect()));
        for client in &mut clients {
            client.send_raw(&announcement);
            client.expect_next("PONG");
        }
        for _ in 0..3 {
            clients.iter_mut().for_each(|client| client.send_raw([b'x'; 30_000]));
            connect().expect("PING", "PONG");
        }
    });
}

#[test]
fn little_is_taken_before_auth() {
    let password = SecretFile::new("secret");
    on_both_under_a_cap(&["--password-file", password.path()], &["--requirepass", "secret"], |connect| {
        expect_refusal(connect(), "*11\r\n", "unauthenticated multibulk length");
        expect_refusal(connect(), "*2\r\n$4\r\nAUTH\r\n$16385\r\n", "unauthenticated bulk length");
        // Its NOAUTH replies pile up unread.
        let (mut client, flood) = (connect(), ["GET k"; 10_000]);
        assert!((0..10_000).any(|_| client.try_send_all(flood).is_err()), "a stranger was never dropped");
    });
}

#[test]
fn a_transaction_past_the_buffer_limit_runs_no_command() {
    on_both_under_a_cap(
        &["--client-buffer-limit", "8mb"],
        &["--client-query-buffer-limit", "8mb"],
        |connect| {
            let (mut client, command) = (connect(), args!["SET", "queued", vec![b'x'; 100_000]]);
            client.ok("MULTI");
            let is_queued = |reply: Value| reply.as_str() == Some("QUEUED");
            let queued = (0..1000).take_while(|_| client.try_call(&command).is_ok_and(is_queued)).count();
            assert!((30..=84).contains(&queued), "{queued} commands were queued");
            assert!(client.try_call("EXEC").ok().is_none_or(|reply| reply.as_error().is_some()));
            connect().expect("EXISTS queued", 0);
        },
    );
}

#[test]
fn endless_nesting_is_an_error() {
    on_both_under_a_cap(&[], &[], |connect| {
        let mut client = connect();
        client.send(["EVAL", "local t = {}; t[1] = t; return t", "1", "k"]);
        assert!(client.read_raw().ends_with(b"reached lua stack limit\r\n"));
        client.expect(["EVAL", "return cjson.decode(string.rep('[', 1e6))", "1", "k"], Error("nested"));
        client.expect(
            ["EVAL", &format!("return {}", "(".repeat(100_000)), "1", "k"],
            Error("too many syntax levels"),
        );
        client.expect(
            ["EVAL", "local function f() return 1 + f() end return f()", "1", "k"],
            Error("stack overflow"),
        );
        client.ok(["SET", &"a".repeat(200), "v"]);
        client.expect(["KEYS", &format!("{}b", "a*".repeat(50_000))], ());
    });
}

#[test]
fn subscriptions_past_the_limit_are_refused_and_the_others_stay() {
    let cluster = Cluster::builder(Backend::Redis).proxy_flags(&["--subscriber-buffer-limit", "1mb"]).start();
    let mut client = cluster.client();
    client.expect("SUBSCRIBE first", Any);
    cap(cluster.proxy());
    let mut subscribe = |number| client.call(["SUBSCRIBE", &format!("{number:010000}")]);
    let refusal = (0..200).map(&mut subscribe).find(|reply| reply.as_error().is_some()).expect("a refusal");
    assert_reply(&refusal, Error("would exceed subscriber_buffer_limit (1mb)"));
    cluster.client().expect("PUBLISH first news", 1);
    client.expect_next(("message", "first", "news"));
}

#[test]
fn the_largest_value_passes_both_ways() {
    let cluster = Cluster::builder(Backend::Node).groups(1).dashboard_flags(&["--down-after", "2m"]).start();
    let (mut client, megabyte) = (cluster.client(), vec![b'x'; MEGABYTE]);
    client.send_raw(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${LARGEST_VALUE_BYTES}\r\n"));
    (0..LARGEST_VALUE_BYTES / MEGABYTE).for_each(|_| client.send_raw(&megabyte));
    client.send_raw("\r\n");
    client.expect_next("OK");
    client.expect("APPEND k x", Error("exceeds maximum allowed size"));
    let reply = client.call("GET k");
    let value = reply.as_bytes().expect("a string");
    assert!(value.len() == LARGEST_VALUE_BYTES && value.chunks(MEGABYTE).all(|chunk| chunk == megabyte));
}

#[test]
fn many_arguments_and_long_transactions_are_within_the_limits() {
    const COUNT: usize = 100_000;
    let cluster = Cluster::start(Backend::Redis);
    let (mut client, keys) =
        (cluster.client(), Vec::from_iter((0..COUNT).map(|number| format!("k{number}"))));
    let sets = keys.iter().map(|key| args!["SET", key, key]);
    let replies = client.pipeline([args!["MULTI"]].into_iter().chain(sets).chain([args!["EXEC"]]));
    assert_eq!(replies[COUNT + 1].as_array().map(<[_]>::len), Some(COUNT));
    client.expect([&["MGET".to_owned()], &keys[..]].concat(), &keys);
}
