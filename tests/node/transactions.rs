//! MULTI, EXEC and WATCH between several clients.

use slotway_harness::*;

fn exec(client: &mut Client) -> Value {
    client.pipeline(["MULTI", "PING", "EXEC"]).remove(2)
}

fn a_refused_command_aborts_but_a_failed_one_does_not(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    let replies = client.pipeline(["MULTI", "SET k v", "GET", "EXEC", "EXISTS k"]);
    assert_reply(&Value::Array(replies), ("OK", "QUEUED", Error("wrong number"), Error("EXECABORT"), 0));
    let replies =
        client.pipeline(["MULTI", "SET k v", "LPOP k", "BLPOP none 0", "SELECT 1", "DBSIZE", "EXEC"]);
    assert_reply(&replies[6], ("OK", Error("WRONGTYPE"), Null, "OK", 0));
    client.expect("EXEC", Error("EXEC without MULTI"));
}

fn watch_sees_every_kind_of_change(backend: Backend) {
    let server = Server::start(backend);
    let [mut watcher, mut other] = [(); 2].map(|()| server.client());
    let changes =
        ["SET k w", "DEL k", "EXPIRE k 100", "RENAME k j", "MOVE k 1", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1"];
    for change in changes {
        other.pipeline(["FLUSHALL", "SET k v"]);
        watcher.ok("WATCH k");
        other.expect(change, Any);
        assert!(exec(&mut watcher).is_null(), "{change} went unnoticed");
    }
    other.ok("FLUSHALL");
    for harmless in ["DEL k", "FLUSHALL", "SET j v", "SWAPDB 0 1", "SET k v XX"] {
        watcher.ok("WATCH k");
        other.expect(harmless, Any);
        assert_reply(&exec(&mut watcher), ["PONG"]);
    }
}

fn expiry_breaks_a_watch_only_if_the_key_was_alive(backend: Backend) {
    let server = Server::with_flags(backend, &["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.pipeline(["SET k v PX 1", "DEBUG SLEEP 0.01", "WATCH k", "GET k"]);
    assert_reply(&exec(&mut client), ["PONG"]);
    // A slow machine may let the key expire before it is watched; that round then proves nothing.
    while client.pipeline(["SET k v PX 50", "WATCH k", "GET k"])[2].is_null() {
        client.ok("UNWATCH");
    }
    client.ok("DEBUG SLEEP 0.06");
    assert_reply(&exec(&mut client), Null);
}

on_both_backends!(
    a_refused_command_aborts_but_a_failed_one_does_not,
    watch_sees_every_kind_of_change,
    expiry_breaks_a_watch_only_if_the_key_was_alive,
);

#[test]
fn time_stands_still_inside_a_transaction() {
    let server = Server::with_flags(Backend::Node, &["--enable-debug-command", "yes"]);
    let replies =
        server.client().pipeline(["MULTI", "SET k v PX 1", "DEBUG SLEEP 0.02", "GET k", "EXEC", "GET k"]);
    assert_reply(&replies[4], ["OK", "OK", "v"]);
    assert_reply(&replies[5], Null);
}
