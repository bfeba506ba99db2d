//! Scripts and functions are loaded once and work everywhere.

use slotway_harness::{Backend, Cluster, Error, Value, on_backends, on_both_backends, wait_until};

const ECHO_KEY: &str = "return KEYS[1]";
const LIBRARY: &str =
    "#!lua name=tests\nredis.register_function('echo_key', function(keys) return keys[1] end)";

fn what_one_proxy_loads_works_through_every_other_and_on_later_servers(backend: Backend) {
    let mut cluster = Cluster::builder(backend.at_least_7()).proxies(2).start();
    let (keys, mut loader, mut user) =
        (cluster.split_keys::<3>(), cluster.client(), cluster.proxies[1].client());
    let evaluated = "return 'evaluated'";
    loader.expect(["EVAL", evaluated, "1", &keys[0]], "evaluated");
    let digests = [
        loader.text(["SCRIPT", "LOAD", ECHO_KEY]),
        loader.text(["EVAL", "return redis.sha1hex(ARGV[1])", "0", evaluated]),
    ];
    loader.expect(["FUNCTION", "LOAD", LIBRARY], "tests");
    for key in &keys {
        user.expect(["EVALSHA", &digests[0], "1", key], key);
        user.expect(["EVALSHA_RO", &digests[1], "1", key], "evaluated");
        user.expect(["FCALL", "echo_key", "1", key], key);
    }

    let added = cluster.add_group(0);
    cluster.primary(added).client().expect("FCALL echo_key 1 k", "k");
    cluster.primary(added).client().eventually(["SCRIPT", "EXISTS", &digests[0], &digests[1]], (1, 1));

    user.ok("SCRIPT FLUSH");
    loader.expect(["SCRIPT", "EXISTS", &digests[0], &digests[1]], (0, 0));
    loader.expect(["EVALSHA", &digests[0], "1", &keys[2]], Error("NOSCRIPT"));
    loader.expect(["EVAL", evaluated, "1", &keys[0]], "evaluated");
    user.expect(["EVALSHA", &digests[1], "1", &keys[2]], "evaluated");
    user.ok("FUNCTION DELETE tests");
    loader.expect(["FCALL", "echo_key", "1", &keys[1]], Error("Function not found"));
}

fn a_long_script_can_be_killed_and_confuses_no_replies(backend: Backend) {
    let cluster = Cluster::builder(backend).proxy_flags(&["--backend-timeout", "2m"]).start();
    let ([quiet, busy], mut runner, mut other) =
        (cluster.split_keys(), cluster.client(), cluster.client().resp3());
    other.ok("CONFIG SET lua-time-limit 10");
    other.ok(["MSET", &quiet, "quiet", &busy, "busy"]);
    other.expect("SCRIPT KILL", Error("NOTBUSY"));
    runner.send(["EVAL", "while true do end", "1", &busy]);
    other.eventually(["GET", &busy], Error("BUSY"));
    other.expect(["GET", &quiet], "quiet");
    other.ok("SCRIPT KILL");
    runner.expect_next(Error("killed"));
    runner.expect(["EVAL", "return redis.error_reply('123')", "1", &busy], Error("123"));
    runner.expect(["MGET", &busy, &quiet], ("busy", "quiet"));
}
on_both_backends!(
    what_one_proxy_loads_works_through_every_other_and_on_later_servers,
    a_long_script_can_be_killed_and_confuses_no_replies
);

fn line_breaks_in_an_error_shift_nobodys_replies(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).start();
    let (mut quoter, mut other) = (cluster.client(), cluster.client());
    let script = "error(ARGV[1])";
    other.ok("MSET one 1 two 2");
    quoter.expect(["EVAL", script, "1", "k", "plain"], Error("plain"));
    for (command, text) in [("EVAL", "a\r\n+b"), ("EVAL_RO", "a\r\n$100\r\nb"), ("EVAL", "a\r\n\r\nb")] {
        // Frozen, so that both clients' requests are on the connection together.
        cluster.primary(0).freeze();
        quoter.send([command, script, "1", "k", text]);
        other.send_all(["GET one", "GET two"]);
        cluster.primary(0).thaw();
        quoter.expect_next(Error(&text.replace(['\r', '\n'], " ")));
        other.expect_next("1");
        other.expect_next("2");
    }
    quoter.expect(["FUNCTION", "LIST", "a\r\n+b"], Error("a  +b"));
    quoter.send_all([&["MULTI"][..], &["EVAL", script, "1", "k", "a\r\n+b"], &["EXEC"], &["GET", "one"]]);
    assert_eq!((0..4).map(|_| quoter.read()).last(), Some(Value::bulk("1")));
}
on_backends!(line_breaks_in_an_error_shift_nobodys_replies: redis7 = Redis7, redis8 = Redis8, node = Node);

fn in_spread_a_scripts_declared_keys_must_share_a_slot(backend: Backend) {
    let cluster = crate::spreading(backend).groups(1).start();
    let mut client = cluster.client();
    client.expect(["EVAL", "return 1", "2", "a", "b"], Error("CROSSSLOT"));
    client.expect(["EVAL", "return {1, ARGV[1]}", "0", "x"], (1, "x"));
    client.ok(["EVAL", "return redis.call('set', 'k', 'v')", "0"]);
    client.expect(["EVAL", "return redis.call('keys', '*')", "0"], ["k"]);
    cluster.admin("colocate add --prefix app: --yes").success();
    wait_until("the rule to hold", || {
        client.call(["EVAL", "return 1", "2", "app:a", "app:b"]) == Value::Integer(1)
    });
}
on_backends!(in_spread_a_scripts_declared_keys_must_share_a_slot: redis6 = Redis6, redis7 = Redis7, redis8 = Redis8, node = Node);
