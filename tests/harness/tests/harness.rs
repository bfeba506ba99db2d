//! The harness's own promises, on which every other test relies.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::time::Duration;

use slotway_harness::{
    Any, Backend, Client, Error, Null, Process, Relay, Server, Unordered, args, on_backends, wait_until,
};

fn a_server_keeps_its_port_and_folder(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.ok(args!["SET", b"\xff", 7]);
    client.ok("SAVE");
    server.restart();
    client.expect_closed();
    server.client().resp3().expect(r#"MGET "\xff" other"#, ("7", Null));
    assert!(server.resident_bytes() > 1 << 20);
}
on_backends!(a_server_keeps_its_port_and_folder: redis = Redis, redis6 = Redis6, redis8 = Redis8);

#[test]
fn wrong_expectations_fail() {
    let server = Server::start(Backend::Redis);
    let mut client = server.client();
    client.expect("RPUSH list a b", 2);
    client.expect("LRANGE list 0 -1", Unordered(["b", "a"]));
    client.expect("GET list", Error("WRONGTYPE"));
    let wrong: [fn(&mut Client); 5] = [
        |client| client.expect("LRANGE list 0 -1", ["b", "a"]),
        |client| client.expect("LRANGE list 0 -1", Unordered(["a"])),
        |client| client.expect("LRANGE list 0 -1", ()),
        |client| client.expect("LLEN list", "2"),
        |client| client.expect("GET list", Any),
    ];
    for check in wrong {
        assert!(catch_unwind(AssertUnwindSafe(|| check(&mut client))).is_err());
    }
}

#[test]
fn a_logged_error_fails_the_test_unless_allowed() {
    let log_error = |allowed: &str| {
        let mut command = Command::new("echo");
        command.arg("2030-01-01T00:00:00Z ERROR disk on fire");
        let process = Process::start("echo", command);
        process.allow_error(allowed);
        process.wait_for_exit();
    };
    log_error("on fire");
    assert!(catch_unwind(|| log_error("flooded")).is_err());
}

#[test]
fn a_relay_swallows_refuses_and_recovers() {
    let server = Server::start(Backend::Redis);
    let mut relay = Relay::to(&server.address());
    let mut client = Client::connect(&relay.address());
    client.expect("INCR count", 1);
    relay.swallow_replies();
    client.send("INCR count");
    wait_until("a swallowed reply", || relay.swallowed_bytes() > 0);
    client.expect_silence(Duration::from_millis(20));
    relay.refuse();
    client.expect_closed();
    wait_until("a refusal", || Client::try_connect(&relay.address()).is_err());
    relay.restore();
    Client::connect(&relay.address()).expect("GET count", "2");
}

/// Runs itself as the victim, which starts a server, freezes it and waits to be killed.
#[test]
fn a_killed_test_leaves_no_server() {
    const VICTIM: &str = "HARNESS_VICTIM";
    if std::env::var_os(VICTIM).is_some() {
        let server = Server::start(Backend::Redis);
        server.freeze();
        println!("frozen at {} .", server.address());
        return wait_until("the kill", || false);
    }
    let victim = Process::unstarted("victim");
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--nocapture", "--exact", "a_killed_test_leaves_no_server"]);
    command.env(VICTIM, "1").env("TMPDIR", victim.folder());
    victim.spawn(command);
    victim.wait_for_log(" .\n");
    let log = victim.log();
    let address = log.split_whitespace().find(|word| word.starts_with("127.")).unwrap();
    let mut client = Client::connect(address);
    victim.kill();
    client.expect_closed();
}
