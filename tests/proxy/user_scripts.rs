//! A restricted user's scripts, whose rules the servers have to enforce.

use slotway_harness::{Backend, Client, Cluster, Error, Null, Value, assert_reply, on_backends, wait_until};
use slotway_topology::access::parse_group_user_name;

use crate::{metric, strings, user};

/// Runs its arguments as a command.
const CALL: &str = "\"return redis.call(unpack(ARGV))\"";
/// The same for a command with a key. It can be [left to the server](leave_to_server).
const CALL_ON_KEY: &str = "\"return redis.call(ARGV[1], ARGV[2], unpack(ARGV, 3))\"";
/// In every version's words for a refusal inside a script.
const REFUSED: Error<'_> = Error("script");

fn script_users(server: &mut Client) -> Vec<String> {
    let is_for_scripts = |name: &String| name.contains('.') && parse_group_user_name(name).is_none();
    strings(&server.call("ACL USERS")).into_iter().filter(is_for_scripts).collect()
}

fn leave_to_server(cluster: &Cluster) {
    cluster.admin("colocate add --db 0 --yes").success();
    let in_proxy = || metric(cluster, r#"spread_commands_total{command="eval"}"#);
    let run = || cluster.client().expect(format!("EVAL {CALL_ON_KEY} 1 k EXISTS k"), 0);
    run();
    wait_until("the script to be trusted", || {
        let before = in_proxy();
        run();
        in_proxy() == before
    });
}

fn scripts_keep_to_their_users_rules_on_a_shared_connection(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).dashboard_flags(&["--resume-empty"]).start();
    let (mut admin, mut client) = (cluster.client(), user(&cluster, "app", "~app:* &news +@all -del"));
    for command in ["GET other", "DEL app:k", "PUBLISH sport m", "SORT app:l GET o*"] {
        client.expect(format!("EVAL {CALL} 1 app:k {command}"), Error("ERR"));
    }
    client.expect(format!("EVAL {CALL} 0 PUBLISH news m"), 0);
    client.expect(format!("EVAL {CALL} 0 GET app:k"), Null);
    let publish = "EVAL \"return redis.call('PUBLISH', ARGV[1], 'm')\" 0";
    client.expect(format!("{publish} news"), 0);
    client.expect(format!("{publish} sport"), REFUSED);

    leave_to_server(&cluster);
    let eval = |command: &str| format!("EVAL {CALL_ON_KEY} 1 app:k {command}");
    for command in ["GET other", "DEL app:k", "PUBLISH sport m"] {
        client.expect(eval(command), REFUSED);
    }

    // Scripts keep their place among the client's commands, and their rules reach no other client's.
    let round = ["INCR app:k".to_owned(), eval("INCR app:k"), eval("INCR other")];
    client.send_all(round.iter().cycle().take(900));
    admin.send_all(
        [format!("EVAL {CALL_ON_KEY} 1 other INCR other"), "INCR other".to_owned()].iter().cycle().take(600),
    );
    for count in 0..300 {
        assert_reply(
            &Value::Array(vec![client.read(), client.read(), client.read()]),
            (2 * count + 1, 2 * count + 2, REFUSED),
        );
        assert_reply(&Value::Array(vec![admin.read(), admin.read()]), (2 * count + 1, 2 * count + 2));
    }
    let replies = client.pipeline(["WATCH app:k", "MULTI", &eval("GET other"), &round[1], &round[0], "EXEC"]);
    assert_reply(&replies[5], (REFUSED, 601, 602));

    admin.ok("ACL SETUSER app ~other");
    client.expect(eval("GET other"), "600");
    cluster.servers[0].restart();
    client.eventually(eval("GET other"), Null);
    client.expect(eval("GET third"), REFUSED);

    admin.ok("ACL SETUSER default -incr");
    admin.expect(eval("INCR other"), REFUSED);
}
on_backends!(scripts_keep_to_their_users_rules_on_a_shared_connection: redis = Redis, redis6 = Redis6, redis8 = Redis8, node = Node);

fn without_its_server_user_a_script_may_do_nothing(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).proxy_flags(&["--backend-timeout", "3s"]).start();
    let (mut client, mut server) = (user(&cluster, "app", "~k +@all"), cluster.servers[0].client());
    leave_to_server(&cluster);
    let steal = format!("EVAL {CALL_ON_KEY} 1 k SET other stolen");
    client.expect(&steal, REFUSED);
    script_users(&mut server).iter().for_each(|name| server.expect(["ACL", "DELUSER", name], 1));
    // Redis 8.2 does not answer the AUTH that fails, which must shift no reply.
    let replies = client.pipeline([&steal, "APPEND k v", &steal, "GET k"]);
    assert_reply(&Value::Array(replies), (Error("NOPERM"), 1, Error("NOPERM"), "v"));
    let exec = client.pipeline(["MULTI", &steal, "GET k", "EXEC"]).remove(3);
    match backend {
        Backend::Redis8 => assert_reply(&exec, Error("outcome unknown")),
        _ => assert_reply(&exec, (Error("NOPERM"), "v")),
    }
    cluster.client().expect("GET other", Null);
    cluster.admin("fix").success();
    client.eventually(format!("EVAL {CALL_ON_KEY} 1 k GET k"), "v");
}
on_backends!(without_its_server_user_a_script_may_do_nothing: redis = Redis, redis6 = Redis6, redis8 = Redis8, node = Node);

#[test]
fn functions_are_confined_and_their_reads_tracked() {
    let cluster = Cluster::start(Backend::Redis.at_least_7());
    let (mut admin, mut client) = (cluster.client(), user(&cluster, "app", "~k %R~{k}r +@all").resp3());
    let library = "#!lua name=l\nredis.register_function('call', function(_, args) return redis.call(unpack(args)) end)";
    admin.expect(["FUNCTION", "LOAD", library], "l");
    client.expect("FCALL call 1 k SET {k}r v", Error("access"));
    client.ok("CLIENT TRACKING ON OPTIN");
    client.ok("CLIENT CACHING YES");
    client.expect("FCALL call 1 k GET k", Null);
    admin.ok("SET k v");
    client.expect_next(("invalidate", ["k"]));
}

#[test]
fn redis_6_refuses_the_scripts_of_a_user_whose_rules_it_cannot_enforce() {
    let cluster = Cluster::start(Backend::Redis6);
    for rules in ["~k %R~r +@all", "~k +@all (~r +get)"] {
        let mut client = user(&cluster, "app", rules);
        client.expect("GET r", Null);
        client.expect("SET r v", Error("NOPERM"));
        for _ in 0..2 {
            client.expect("EVAL 'return 1' 1 k", Error("Redis 6.2 cannot enforce"));
        }
        assert_reply(&client.pipeline(["MULTI", "EVAL 'return 1' 1 k", "EXEC"])[2], Error("EXECABORT"));
    }
}

#[test]
fn a_fence_takes_the_script_users_too() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    let ([key], mut server) = (cluster.split_keys(), cluster.primary(0).client());
    let (mut client, count) =
        (user(&cluster, "app", "~key* +@all"), format!("EVAL {CALL} 1 {key} INCR {key}"));
    client.expect(&count, 1);
    assert_eq!(script_users(&mut server).len(), 2);
    // A transaction's record that no proxy is awake to clear would hold the move up.
    assert_eq!(cluster.primary(0).key_count(), 1);
    cluster.proxy().freeze();
    cluster.admin("move --slots 0-8191 --to g2 --yes").success();
    server.expect("ACL USERS", ["default"]);
    cluster.proxy().thaw();
    wait_until("the proxy to be let back in", || script_users(&mut server).len() == 2);
    client.eventually(["GET", &key], "1");
    client.expect(&count, 2);
    client.expect(format!("EVAL {CALL} 1 {key} GET other"), REFUSED);
}
