//! INFO, COMMAND, MONITOR, SLOWLOG and the stock tools that use them.

use std::collections::BTreeSet;

use slotway_harness::*;

use crate::support::{fill, node};

fn names(list: &Value) -> BTreeSet<String> {
    list.as_array().unwrap().iter().map(|name| name.as_str().unwrap().to_owned()).collect()
}

#[test]
fn info_names_both_versions_and_has_redis_fields_for_replication() {
    let [ours, theirs] = [Backend::Node, Backend::Redis].map(|backend| {
        let pair = [(); 2].map(|()| Server::start(backend));
        pair[1].follow(&pair[0]);
        pair
    });
    assert_eq!(ours[0].client().info("redis_version").unwrap(), "7.2.0");
    assert_eq!(ours[0].client().info("server_name").unwrap(), "slotway");
    let fields = |server: &Server| {
        let text = server.client().text("INFO replication");
        Vec::from_iter(text.lines().map(|line| line.split(':').next().unwrap().to_owned()))
    };
    ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(fields(ours), fields(theirs)));
}

fn info_counts_keys_commands_and_errors(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.pipeline(["CONFIG RESETSTAT", "SET a v", "SET b v EX 100", "GET a", "GET z", "GET", "LPOP a"]);
    assert!(client.info("db0").unwrap().starts_with("keys=2,expires=1,avg_ttl="));
    let counters =
        ["keyspace_hits", "keyspace_misses", "errorstat_WRONGTYPE"].map(|field| client.info(field).unwrap());
    assert_eq!(counters, ["1", "1", "count=1"]);
    let gets = client.info("cmdstat_get").unwrap();
    assert!(gets.starts_with("calls=2,") && gets.ends_with("rejected_calls=1,failed_calls=0"), "{gets}");
    client.expect("INFO nosuch", "");
}

fn monitor_shows_commands_as_they_run(backend: Backend) {
    let server = Server::start(backend);
    let [mut monitor, mut client] = [(); 2].map(|()| server.client());
    monitor.ok("MONITOR");
    client.pipeline(["SELECT 2", "CONFIG GET hz", "MULTI", r#"SET "k\n" "\xff\"""#, "EXEC"]);
    for shown in [r#""SELECT" "2""#, r#""MULTI""#, r#""SET" "k\n" "\xff\"""#, r#""EXEC""#] {
        monitor.expect_next(Contains(&format!("[2 {}] {shown}", client.stream().local_addr().unwrap())));
    }
}

fn the_slow_log_keeps_the_latest_in_short_form(backend: Backend) {
    let server = Server::with_flags(backend, &["--slowlog-log-slower-than", "0", "--slowlog-max-len", "2"]);
    let mut client = server.client();
    client.ok("CLIENT SETNAME me");
    client.call(args!["ECHO", "x".repeat(130)]);
    let shortened = format!("{}... (2 more bytes)", "x".repeat(128));
    client.expect("SLOWLOG GET 1", [(Any, Any, Any, ("ECHO", shortened), Contains("127.0.0.1:"), "me")]);
    client.expect("SLOWLOG LEN", 2);
}

fn stock_tools_work(backend: Backend) {
    let server = Server::start(backend);
    fill(&mut server.client(), 0..300, 10);
    let tool = |name: &str, args: &[&str], input: &str| {
        run_with_input(
            tools::on_path(name).args(["-p", &server.port().to_string()]).args(args),
            input.as_bytes(),
        )
        .success()
    };
    assert_eq!(tool("redis-cli", &["--scan"], "").lines().collect::<BTreeSet<_>>().len(), 300);
    assert!(tool("redis-cli", &["--bigkeys"], "").contains("300 strings"));
    assert!(tool("redis-cli", &["--pipe"], "SET a 1\r\nINCR a\r\n").contains("errors: 0, replies: 2"));
    assert_eq!(tool("redis-cli", &[], "GET a\n"), "2\n");
    assert!(tool("redis-benchmark", &["-q", "-n", "50", "-c", "2", "-t", "set,lpush"], "").contains("LPUSH"));
    let copy = server.folder().join("copy.rdb");
    tool("redis-cli", &["--rdb", copy.to_str().unwrap()], "");
    run(tools::on_path("redis-check-rdb").arg(copy)).expect(0, "303 keys read");
}

on_both_backends!(
    info_counts_keys_commands_and_errors,
    monitor_shows_commands_as_they_run,
    the_slow_log_keeps_the_latest_in_short_form,
    stock_tools_work
);

#[test]
fn the_commands_are_those_of_redis_7_2_and_all_have_a_handler() {
    let (server, redis) = (node(&[]), Server::start(Backend::Redis));
    let mut client = server.client();
    let (ours, theirs) = (names(&client.call("COMMAND LIST")), names(&redis.client().call("COMMAND LIST")));
    assert_eq!(Vec::from_iter(theirs.difference(&ours)), Vec::<&String>::new());
    assert_eq!(
        Vec::from_iter(ours.difference(&theirs)),
        ["client|no-touch", "client|setinfo", "cluster|myshardid", "waitaof"]
    );
    for name in ours {
        let arity = client.call(["COMMAND", "INFO", &name]).as_array().unwrap()[0].as_array().unwrap()[1]
            .as_integer()
            .unwrap();
        let words = name.split('|').chain(std::iter::repeat("1")).take(arity.unsigned_abs() as usize);
        // A container needs one of its subcommands, which have their own turn.
        let is_container =
            !names(&client.call(["COMMAND", "LIST", "FILTERBY", "PATTERN", &format!("{name}|*")])).is_empty();
        if !is_container {
            client.ok(Vec::from_iter(["ACL", "DRYRUN", "default"].into_iter().chain(words)));
        }
    }
    client.expect("HEXPIRE k 1 FIELDS 1 f", Error("ERR unknown command 'HEXPIRE'"));
}

#[test]
fn command_describes_keys_as_redis_does() {
    let (server, redis) = (node(&[]), Server::start(Backend::Redis));
    let describe = |server: &Server| {
        let all = server.client().call("COMMAND");
        let summary = |command: &Value| [0, 3, 4, 5].map(|at| command.as_array().unwrap()[at].clone());
        BTreeSet::from_iter(all.as_array().unwrap().iter().map(summary))
    };
    assert_eq!(Vec::from_iter(describe(&redis).difference(&describe(&server))), Vec::<&[Value; 4]>::new());
    for request in [
        "GETKEYS MSET a 1 b 2",
        "GETKEYS EVAL s 0",
        "GETKEYS PING x",
        "GETKEYS GET a b",
        "GETKEYSANDFLAGS SET k v",
        "GETKEYSANDFLAGS LMOVE a b LEFT LEFT",
        "INFO get nosuch",
    ] {
        let request = format!("COMMAND {request}");
        server.client().expect(&request, redis.client().call(&request));
    }
    assert_reply(
        server.client().call("COMMAND DOCS get").field("get").unwrap().field("group").unwrap(),
        "string",
    );
}

#[test]
fn latency_spikes_are_recorded() {
    let server = node(&["--enable-debug-command", "yes", "--latency-monitor-threshold", "10"]);
    let mut client = server.client();
    client.ok("DEBUG SLEEP 0.02");
    assert!(!client.call("LATENCY HISTORY command").as_array().unwrap().is_empty());
    client.expect("LATENCY HISTOGRAM debug", ("debug", ("calls", 1, "histogram_usec", (Any, 1))));
    client.expect("LATENCY RESET command", 1);
}
