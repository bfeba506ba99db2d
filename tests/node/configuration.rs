//! redis.conf, the command line and CONFIG.

use std::fs;

use slotway_harness::*;

use crate::support::{node, refusal};

fn write_config(server: &Server, name: &str, text: &str) -> String {
    let path = server.folder().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn debians_configuration_loads_with_a_notice() {
    let server =
        node(&["/etc/redis/redis.conf", "--daemonize", "no", "--logfile", "", "--pidfile", "node.pid"]);
    server.wait_for_log("have no effect: activerehashing, ");
    assert_eq!(
        fs::read_to_string(server.folder().join("node.pid")).unwrap().trim(),
        server.pid().to_string()
    );
    server.client().expect("CONFIG GET repl-diskless-sync-delay", [Contains("delay"), Contains("5")]);
}

#[test]
fn every_setting_of_redis_is_known_and_has_its_default() {
    let [ours, theirs] =
        [Backend::Node, Backend::Redis].map(|backend| Server::start(backend).client().call("CONFIG GET *"));
    for (name, value) in theirs.pairs().map(|(name, value)| (name.as_str().unwrap(), value)) {
        assert!(
            ["dir", "port"].contains(&name) || ours.field(name) == Some(value),
            "{name}: {:?}",
            ours.field(name)
        );
    }
}

fn files_includes_and_arguments_are_layered(backend: Backend) {
    let server = Server::unstarted(backend);
    let included = write_config(&server, "extra.conf", "slave-priority 7\nmaxmemory 1gb\nsave 60 2\n");
    let text = format!(
        "# comment\r\n  MAXMEMORY 5mb\r\nsave 900 1\ninclude {included}\nmasterauth \"a b\\x21\"\nhz 20\n"
    );
    server.restart_with(&[
        &write_config(&server, "redis.conf", &text),
        "--hz",
        "30",
        "--min-slaves-to-write",
        "0",
    ]);
    let expected =
        [("replica-priority", "7"), ("maxmemory", "1073741824"), ("masterauth", "a b!"), ("hz", "30")];
    for (name, value) in expected {
        server.client().expect(["CONFIG", "GET", name], [name, value]);
    }
    server.client().expect("CONFIG GET save", ("save", Contains("60 2")));
}

fn config_set_changes_all_or_nothing(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    let refused = [
        (
            "hz 20 maxmemory-policy nosuch",
            "(possibly related to argument 'maxmemory-policy') - argument(s) must be one of",
        ),
        ("hz 20 timeout -1", "argument must be between 0 and 2147483647 inclusive"),
        ("hz 20 hz 30", "duplicate parameter"),
        ("hz 20 databases 4", "can't set immutable config"),
        ("hz 20 dir /", "can't set protected config"),
        ("hz 20 nosuch 1", "Unknown option or number of arguments for CONFIG SET - 'nosuch'"),
    ];
    refused.iter().for_each(|(pairs, error)| client.expect(format!("CONFIG SET {pairs}"), Error(error)));
    let occupant = Server::start(backend);
    client.expect(format!("CONFIG SET hz 20 port {}", occupant.port()), Error("argument 'port'"));
    server.client().expect("CONFIG GET hz", ["hz", "10"]);
    client.ok("CONFIG SET notify-keyspace-events EKlg slave-read-only no");
    client.expect("CONFIG GET notify-*", ["notify-keyspace-events", "glKE"]);
    client.expect("CONFIG GET replica-read-only", ["replica-read-only", "no"]);
    client.expect("DEBUG SLEEP 0", Error("DEBUG command not allowed"));
}

on_both_backends!(files_includes_and_arguments_are_layered, config_set_changes_all_or_nothing);

#[test]
fn a_rewritten_file_restores_the_settings_here_and_in_redis() {
    let server = Server::unstarted(Backend::Node);
    let path = write_config(
        &server,
        "redis.conf",
        "# kept\nslave-priority 1\nslave-priority 2\nsave 900 1\nsave 60 2\n",
    );
    server.restart_with(&[&path]);
    let mut client = server.client();
    client.ok(r#"CONFIG SET replica-priority 3 save "" masterauth "a \"b\"\n" client-output-buffer-limit "pubsub 1 2 3""#);
    client.ok("ACL SETUSER alice on >secret ~a (+get ~b)");
    client.ok("CONFIG REWRITE");
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.starts_with("# kept\nreplica-priority 3\nsave \"\"\n"), "{text}");
    client.ok("CONFIG REWRITE");
    assert_eq!(fs::read_to_string(&path).unwrap(), text);
    for backend in [Backend::Node, Backend::Redis] {
        let restarted = Server::with_flags(backend, &[&path]);
        for name in ["replica-priority", "save", "masterauth", "client-output-buffer-limit"] {
            restarted.client().expect(["CONFIG", "GET", name], client.call(["CONFIG", "GET", name]));
        }
        assert_reply(&restarted.client().pipeline(["AUTH alice secret", "GET b"])[1], Null);
    }
}

#[test]
fn what_cannot_be_honoured_stops_start_up_with_its_place() {
    let server = Server::unstarted(Backend::Node);
    let cases = [
        ("bind-source-addr 127.0.0.1", "cannot choose the address"),
        ("port = 7000", "no = between"),
        ("hz 10 # often", "a line of its own"),
        ("cluster-enabled yes", "Redis Cluster"),
        ("rename-command FLUSHALL hidden", "can only be turned off"),
        ("rename-command NOSUCH hidden", "no such command"),
        ("loadmodule x.so", "cannot load modules"),
        ("apendonly yes", "the nearest is appendonly"),
        ("maxmemory lots", "must be a memory value"),
        ("requirepass two hidden", "wrong number of arguments"),
        ("requirepass \"hidden", "quotes"),
        ("include redis.conf", "include each other"),
    ];
    for (line, cause) in cases {
        let said = refusal(&server, &[&write_config(&server, "redis.conf", &format!("hz 10\n{line}\n"))]);
        assert!(
            said.contains("redis.conf, line 2") && said.contains(cause) && !said.contains("hidden"),
            "{said}"
        );
    }
    assert!(
        refusal(&server, &["--appendfsync", "often"]).contains("--appendfsync: argument(s) must be one of")
    );
    assert!(refusal(&server, &["missing.conf"]).contains("cannot read missing.conf"));
    let occupant = node(&[]);
    assert!(
        refusal(&server, &["--port", &occupant.port().to_string()]).contains("cannot listen on 127.0.0.1")
    );
}

fn users_are_saved_from_a_transaction_and_each_save_is_counted(backend: Backend) {
    for (save, statistic) in [("CONFIG REWRITE", "cmdstat_config|rewrite"), ("ACL SAVE", "cmdstat_acl|save")]
    {
        let server = Server::unstarted(backend);
        let users = write_config(&server, "users.acl", "");
        let text = if save == "ACL SAVE" { format!("aclfile {users}\n") } else { String::new() };
        server.restart_with(&[&write_config(&server, "redis.conf", &text)]);
        let mut client = server.client();
        assert_eq!(client.info(statistic), None);
        client.ok(save);
        let replies = client.pipeline(["MULTI", "ACL SETUSER alice on >secret ~a +get", save, "EXEC"]);
        assert_reply(&replies[3], ["OK", "OK"]);
        let counts = client.info(statistic).unwrap();
        assert!(counts.starts_with("calls=2,") && counts.ends_with("failed_calls=0"), "{counts}");

        server.restart();
        let mut client = server.client();
        client.ok("AUTH alice secret");
        client.expect("GET a", Null);
        client.expect("GET b", Error("NOPERM"));
    }
}
on_both_backends!(users_are_saved_from_a_transaction_and_each_save_is_counted);

fn a_renamed_command_answers_only_to_its_new_name(backend: Backend) {
    let flags =
        ["--rename-command", "FLUSHALL", "", "--rename-command", "DBSIZE", "b840", "--appendonly", "yes"];
    let server = Server::with_flags(backend, &flags);
    let mut client = server.client();
    client.ok("SET a 1");
    for line in ["flushall", "DBSIZE", "\"\""] {
        client.expect(line, Error("unknown command"));
    }
    client.expect(["EVAL", "return redis.call('FLUSHALL')", "0"], Error("Unknown Redis command"));
    assert_reply(&client.pipeline(["MULTI", "FLUSHALL", "EXEC"])[2], Error("EXECABORT"));
    assert_reply(&client.pipeline(["MULTI", "B840", "EXEC"])[2], [1]);
    server.terminate();
    server.restart();
    server.client().expect("b840", 1);
}
on_both_backends!(a_renamed_command_answers_only_to_its_new_name);
