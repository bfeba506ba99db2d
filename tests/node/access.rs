//! Passwords and ACL users.

use std::fs;

use slotway_harness::*;

use crate::support::{node, refusal};

/// SHA-256 of "secret".
const HASH: &str = "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b";

fn logged_in(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.ok(format!("ACL SETUSER alice reset on #{HASH} {rules}"));
    client.ok("AUTH alice secret");
    client
}

fn a_password_guards_everything_but_logging_in(backend: Backend) {
    let server = Server::with_flags(backend, &["--requirepass", "secret"]);
    let mut client = server.client();
    client.expect("PING", Error("NOAUTH Authentication required."));
    client.expect("HELLO 3", Error("NOAUTH HELLO"));
    client.expect("AUTH wrong", Error("WRONGPASS"));
    client.expect("HELLO 2 AUTH default secret", Any);
    client.ok("CONFIG SET requirepass other");
    client.expect("PING", "PONG");
    client.expect("RESET", "RESET");
    client.expect("AUTH secret", Error("WRONGPASS"));
    client.send_raw("*2\r\n$4\r\nAUTH\r\n$100000\r\n");
    client.expect_next(Error("unauthenticated bulk length"));
}

fn rules_limit_commands_keys_and_channels(backend: Backend) {
    let server = Server::start(backend);
    let mut alice = logged_in(
        &server,
        "+@all -@admin -flushall +config|get -client|id ~own:* %R~read:* %W~write:* &news.*",
    );
    let allowed = [
        "SET own:1 v",
        "GET read:1",
        "SET write:1 v",
        "COPY read:1 write:2",
        "CONFIG GET hz",
        "PUBLISH news.a x",
    ];
    allowed.iter().for_each(|command| alice.expect(command, Any));
    let denied = [
        "FLUSHALL",
        "CONFIG SET hz 5",
        "CLIENT ID",
        "MGET own:1 other",
        "SET read:1 v",
        "GET write:1",
        "SET write:1 v GET",
        "PUBLISH sport x",
        "PSUBSCRIBE news.a*",
    ];
    denied.iter().for_each(|command| alice.expect(command, Error("NOPERM")));
    alice.expect("SORT own:list BY other:*", Error("denied"));
    alice.expect("PSUBSCRIBE news.*", Any);
}

fn one_selector_must_allow_the_whole_command(backend: Backend) {
    let server = Server::start(backend);
    let mut alice = logged_in(&server, "+mget +select|1 ~a (+mget +set ~b)");
    ["MGET a", "MGET b", "SET b v", "SELECT 1"].iter().for_each(|command| alice.expect(command, Any));
    ["MGET a b", "SET a v", "SELECT 0"].iter().for_each(|command| alice.expect(command, Error("NOPERM")));
    let mut admin = server.client();
    admin.ok("ACL DRYRUN alice SET b v");
    admin.expect("ACL DRYRUN alice SET a v", Contains("no permissions to access the 'a' key"));
    let latest = admin.call("ACL LOG 1").as_array().unwrap()[0].clone();
    assert_reply(
        &Value::Array(
            ["reason", "object", "username"].map(|name| latest.field(name).unwrap().clone()).into(),
        ),
        ["command", "select", "alice"],
    );
}

fn a_bad_rule_changes_nothing(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    for rule in [
        "+nosuch",
        "+@nosuch",
        "+hexpire",
        "#abc",
        "<absent",
        "%X~k",
        "bogus",
        "(+get",
        "+config|nosuch",
        "-get|x",
    ] {
        client.expect(format!("ACL SETUSER default off {rule}"), Error("ERR "));
    }
    server.client().expect("ACL WHOAMI", "default");
    client.expect("ACL DELUSER default", Error("cannot be removed"));
}

fn a_user_can_be_fenced(backend: Backend) {
    let server = Server::start(backend);
    let (mut alice, mut admin) = (logged_in(&server, "+@all ~* &*"), server.client());
    admin.ok("ACL SETUSER alice off");
    alice.ok("SET k v");
    admin.expect("AUTH alice secret", Error("WRONGPASS"));
    admin.expect("CLIENT KILL USER alice", 1);
    alice.expect_closed();
    let mut alice = logged_in(&server, "+@all ~* &*");
    admin.expect("ACL DELUSER alice nobody", 1);
    alice.expect_closed();
}

fn changed_rules_reach_subscribers_and_queued_commands(backend: Backend) {
    let server = Server::start(backend);
    let [mut subscriber, mut writer] = [(); 2].map(|()| logged_in(&server, "+@all ~* &news"));
    subscriber.expect("SUBSCRIBE news", Any);
    writer.pipeline(["MULTI", "SET k v", "GET k"]);
    server.client().ok("ACL SETUSER alice resetchannels -set");
    subscriber.expect_closed();
    writer.expect("EXEC", (Error("NOPERM"), Null));
}

on_both_backends!(
    a_password_guards_everything_but_logging_in,
    rules_limit_commands_keys_and_channels,
    one_selector_must_allow_the_whole_command,
    a_bad_rule_changes_nothing,
    a_user_can_be_fenced,
    changed_rules_reach_subscribers_and_queued_commands,
);

#[test]
fn the_acl_file_round_trips_and_loads_in_redis() {
    let server = Server::unstarted(Backend::Node);
    let path = server.folder().join("users.acl");
    fs::write(&path, "# none yet\n").unwrap();
    let flags = ["--aclfile", path.to_str().unwrap()];
    server.restart_with(&flags);
    logged_in(&server, "+@read -keys +config|get %R~r:* &c (+set ~w)");
    let saved = server.client().pipeline(["ACL LIST", "ACL SAVE"]).remove(0);
    server.restart();
    server.client().expect("ACL LIST", &saved);
    let mut on_redis = Server::with_flags(Backend::Redis, &flags);
    for server in [&mut on_redis, &mut node(&flags)] {
        let replies = server.client().pipeline(["AUTH alice secret", "SET w v", "GET r:1", "KEYS *"]);
        assert_reply(&Value::Array(replies), ("OK", "OK", Null, Error("NOPERM")));
    }
    fs::write(&path, "user bob on nopass +@all\nuser carol <hidden\n").unwrap();
    server.client().expect("ACL LOAD", Error("users.acl:2"));
    server.client().expect("ACL LIST", &saved);
    let said = refusal(&server, &flags);
    assert!(said.contains("users.acl:2") && !said.contains("hidden"), "{said}");
}

#[test]
fn passwords_stay_out_of_the_slow_log_and_monitor() {
    let server = node(&["--slowlog-log-slower-than", "0"]);
    let [mut monitor, mut client] = [(); 2].map(|()| server.client());
    monitor.ok("MONITOR");
    client.pipeline([
        "AUTH u hidden",
        "HELLO 2 AUTH u hidden",
        "ACL SETUSER u >hidden",
        "CONFIG SET masterauth hidden",
        "ECHO end",
    ]);
    monitor.expect_next(Contains(r#""AUTH" "(redacted)" "(redacted)""#));
    monitor.expect_next(Contains(r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#));
    monitor.expect_next(Contains(r#""ECHO" "end""#));
    let log = format!("{:?}", client.call("SLOWLOG GET"));
    assert!(log.contains("masterauth") && !log.contains("hidden"), "{log}");
}
