//! Connections: framing, limits and the CLIENT command.

use slotway_harness::*;

use crate::support::{fill, node, number, wait_for_info};

fn requests_may_arrive_in_any_pieces(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    for byte in b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\n\r\n\r\n\r\nGET \"k\"\n" {
        client.send_raw([*byte]);
    }
    client.expect_next("OK");
    client.expect_next("\r\n");
    let large = vec![b'x'; 5 << 20];
    client.ok(args!["SET", "large", large]);
    client.expect("GET large", &large);
}

fn a_protocol_error_is_answered_and_closes(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.send_raw("PING\r\n*1\r\n$x\r\nPING\r\n");
    client.expect_next("PONG");
    client.expect_next(Error("ERR Protocol error: invalid bulk length"));
    client.expect_closed();
}

fn an_http_request_is_dropped_unrun(backend: Backend) {
    let server = Server::start(backend);
    let mut browser = server.client();
    browser.send_raw("POST / HTTP/1.1\r\nHost: example\r\n\r\nSET k v\r\n");
    browser.expect_closed();
    server.client().expect("EXISTS k", 0);
}

fn a_client_may_write_everything_before_it_reads(backend: Backend) {
    const REQUESTS: usize = 30_000;
    let server = Server::start(backend);
    let mut client = server.client();
    fill(&mut client, 0..1, 1000);
    let replies = client.pipeline((0..REQUESTS).map(|_| "GET key:0"));
    assert!(replies.iter().all(|reply| reply.as_bytes().is_some_and(|value| value.len() == 1000)));
}

fn hello_and_reset_change_the_protocol(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.expect("HELLO 4", Error("NOPROTO"));
    assert_reply(client.call("HELLO 3 SETNAME me").field("proto").unwrap(), 3);
    client.ok("SELECT 3");
    client.send("GET missing");
    assert_eq!(client.read_raw(), b"_\r\n");
    client.expect("CLIENT INFO", Contains("name=me "));
    client.expect("RESET", "RESET");
    client.expect("CLIENT INFO", Contains(" db=0 "));
    client.send("CLIENT GETNAME");
    assert_eq!(client.read_raw(), b"$-1\r\n");
    client.ok("QUIT");
    client.expect_closed();
}

fn replies_can_be_turned_off(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.send_all([
        "CLIENT REPLY SKIP",
        "INCR n",
        "INCR n",
        "CLIENT REPLY OFF",
        "INCR n",
        "NOSUCH",
        "CLIENT REPLY ON",
        "INCR n",
    ]);
    client.expect_next(2);
    client.expect_next("OK");
    client.expect_next(4);
}

fn clients_are_killed_by_filter(backend: Backend) {
    let server = Server::start(backend);
    let [mut admin, mut plain, mut subscriber] = [(); 3].map(|()| server.client());
    let id = plain.integer("CLIENT ID");
    subscriber.expect("SUBSCRIBE news", Any);
    admin.expect("CLIENT LIST TYPE pubsub", Contains("flags=P db=0 sub=1"));
    admin.expect("CLIENT KILL TYPE pubsub", 1);
    subscriber.expect_closed();
    admin.expect("PUBLISH news x", 0);
    admin.expect(format!("CLIENT KILL ID {id} ADDR 127.0.0.1:1"), 0);
    admin.expect(format!("CLIENT KILL ID {id}"), 1);
    plain.expect_closed();
    admin.expect("CLIENT KILL 127.0.0.1:1", Error("No such client"));
    let own = admin.integer("CLIENT ID");
    admin.expect(format!("CLIENT KILL ID {own} SKIPME no"), 1);
    admin.expect_closed();
}

fn a_write_pause_holds_writes_and_expiry_but_not_reads(backend: Backend) {
    let server = Server::start(backend);
    let [mut admin, mut writer] = [(); 2].map(|()| server.client());
    admin.pipeline(["MULTI", "SET brief v PX 1", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    writer.send_all(["SET k v", "GET k"]);
    wait_for_info(&server, "blocked_clients", "1");
    admin.expect("GET k", Null);
    admin.eventually("GET brief", Null);
    admin.expect("DBSIZE", 1);
    admin.ok("CLIENT UNPAUSE");
    writer.expect_next("OK");
    writer.expect_next("v");
    admin.ok("CLIENT PAUSE 50");
    admin.expect("PING", "PONG");
}

fn limits_close_only_the_client_that_passes_them(backend: Backend) {
    let server = Server::with_flags(
        backend,
        &["--client-query-buffer-limit", "1mb", "--client-output-buffer-limit", "normal 1mb 0 0"],
    );
    let [mut bystander, mut sender, mut reader] = [(); 3].map(|()| server.client());
    fill(&mut bystander, 0..1, 100_000);
    assert!(sender.try_call(args!["SET", "k", vec![0_u8; 8 << 20]]).is_err());
    assert!(reader.try_call(Vec::from_iter(std::iter::once("MGET").chain(["key:0"; 100]))).is_err());
    bystander.expect("DBSIZE", 1);
}

fn clients_past_maxclients_are_refused(backend: Backend) {
    let server = Server::start(backend);
    let mut first = server.client();
    server.wait_until("other connections to end", || first.info("connected_clients").as_deref() == Some("1"));
    first.ok("CONFIG SET maxclients 1");
    server.client().expect_next(Error("ERR max number of clients reached"));
    first.expect("PING", "PONG");
}

on_both_backends!(
    requests_may_arrive_in_any_pieces,
    a_protocol_error_is_answered_and_closes,
    an_http_request_is_dropped_unrun,
    a_client_may_write_everything_before_it_reads,
    hello_and_reset_change_the_protocol,
    replies_can_be_turned_off,
    clients_are_killed_by_filter,
    a_write_pause_holds_writes_and_expiry_but_not_reads,
    limits_close_only_the_client_that_passes_them,
    clients_past_maxclients_are_refused,
);

#[test]
fn idle_clients_time_out_but_subscribers_stay() {
    let server = node(&[]);
    let [mut subscriber, mut idle] = [(); 2].map(|()| server.client());
    subscriber.expect("SUBSCRIBE news", Any);
    idle.ok("CONFIG SET timeout 1");
    idle.expect_closed();
    subscriber.expect("PING", ["pong", ""]);
}

#[test]
fn the_client_with_the_largest_buffers_is_evicted() {
    let server = node(&["--maxmemory-clients", "2mb"]);
    let [mut modest, mut greedy] = [(); 2].map(|()| server.client());
    greedy.ok("MULTI");
    while greedy.try_call(args!["SET", "k", vec![0_u8; 100_000]]).is_ok() {}
    assert_eq!(number(&server, "evicted_clients"), 1);
    modest.expect("PING", "PONG");
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let server = node(&[]);
    run(tools::on_path("prlimit").args([format!("--pid={}", server.pid()), "--nofile=32:".to_owned()]))
        .success();
    let mut clients = Vec::from_iter((0..60).map(|_| server.client()));
    server.wait_for_log("cannot accept connections");
    clients[0].expect("PING", "PONG");
    let mut last = clients.pop().unwrap();
    drop(clients);
    last.expect("PING", "PONG");
}

#[test]
fn a_unix_socket_is_served_and_removed_at_exit() {
    let server = node(&["--unixsocket", "node.sock", "--unixsocketperm", "700"]);
    let path = server.folder().join("node.sock");
    assert!(
        run(tools::on_path("redis-cli").arg("-s").arg(&path).args(["CLIENT", "INFO"]))
            .success()
            .contains("flags=U")
    );
    assert!(server.terminate().success());
    assert!(!path.exists());
}
