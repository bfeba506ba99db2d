//! Scripts and functions over any keys.

use std::sync::atomic::{AtomicI64, Ordering};

use slotway_harness::{
    Backend, Client, Cluster, Error, Null, Server, Value, args, assert_reply, on_backends, on_both_backends,
    wait_until,
};

use crate::support::*;

on_both_backends!(they_do_what_they_do_on_one_server, nobody_sees_half_of_one_or_writes_into_it);

fn runs_in_proxy(cluster: &Cluster) -> f64 {
    let metrics = cluster.proxy().get("/metrics").body;
    let counts = metrics.lines().filter(|line| {
        line.contains("spread_commands_total{command=\"eval")
            || line.contains("spread_commands_total{command=\"fcall")
    });
    counts.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

fn they_do_what_they_do_on_one_server(backend: Backend) {
    // The proxy words a script's errors as Redis does from 7.0 on, whatever the servers are.
    let backend = if backend.chosen() == Backend::Valkey { Backend::Redis7 } else { backend.at_least_7() };
    let (cluster, alone) = (two_proxies(backend).start(), Server::start(backend));
    let [a, b, c] = cluster.split_keys();
    let scripts = [
        "for n = 1, 200 do redis.call('SET', KEYS[1] .. ':' .. n, n) end return redis.call('DBSIZE')",
        "local sum = 0 for _, key in ipairs(redis.call('KEYS', KEYS[1] .. ':*')) do sum = sum + redis.call('GET', key) end return sum",
        "redis.call('RPUSH', KEYS[1], 'x', 'y') return {redis.call('RPOPLPUSH', KEYS[1], KEYS[2]), redis.call('LRANGE', KEYS[2], 0, -1)}",
        "return {redis.call('RENAME', KEYS[2], KEYS[3]), redis.pcall('RENAME', KEYS[2], KEYS[3]), redis.call('EXISTS', unpack(KEYS))}",
        "return {redis.pcall('INCR', KEYS[1]), redis.call('DEL', unpack(KEYS)), redis.call('MSETNX', KEYS[1], 1, KEYS[2], 2)}",
        "redis.call('SADD', 's1', 1, 2) redis.call('SADD', 's2', 2) return {redis.call('SDIFFSTORE', 's3', 's1', 's2'), redis.call('SINTER', 's1', 's2')}",
        "redis.setresp(3) redis.call('HSET', 'h', 'f', 1) return {redis.call('HGETALL', 'h'), redis.call('ZINCRBY', 'z', 1.5, 'm'), redis.call('SPOP', 'none')}",
        "redis.call('SELECT', 2) redis.call('SET', 'k', 1) return {redis.call('RANDOMKEY'), redis.call('MOVE', 'k', 3), redis.call('DBSIZE')}",
        "redis.call('SET', 'stays', 1)\nreturn redis.call('LPUSH', 'stays', 1)",
        "return {redis.call('GET', 'stays'), redis.call('PUBLISH', 'c', 'm'), redis.call('SORT', 's1', 'BY', KEYS[1] .. ':*', 'DESC')}",
        "return redis.call('NOSUCH', 'x')",
        "return redis.call('SUBSCRIBE', redis.call('GET', 'stays'))",
        "#!lua flags=no-writes\nreturn redis.call('DEL', 'stays')",
        "local cursor, found = '0', 0 repeat local page = redis.call('SCAN', cursor) cursor, found = page[1], found + #page[2] until cursor == '0' return found",
        "redis.call('SET', 'before', 1) redis.call('FLUSHDB') redis.call('SET', 'after', 1) return redis.call('KEYS', '*')",
        "return redis.call('FLUSHALL')",
    ];
    for (mut ours, mut theirs) in
        [(cluster.client(), alone.client()), (cluster.proxies[1].client().resp3(), alone.client().resp3())]
    {
        for script in scripts {
            let request = ["EVAL", script, "3", &a, &b, &c];
            assert_eq!(ours.call(request), theirs.call(request), "{script}");
            for look in [vec!["DBSIZE"], vec!["MGET", &format!("{a}:1"), &format!("{a}:200"), "stays"]] {
                assert_eq!(ours.call(&look), theirs.call(&look), "after {script}");
            }
        }
    }
    wait_until("every record and journal to go", || {
        cluster.servers.iter().all(|it| it.client().call("KEYS *").as_array() == Some(&[]))
    });
    cluster.admin("check").success();
}

fn nobody_sees_half_of_one_or_writes_into_it(backend: Backend) {
    let cluster = two_proxies(backend).start();
    let (accounts, raised): ([String; 4], _) = (cluster.split_keys(), AtomicI64::new(0));
    cluster.client().ok(format!("MSET {} 100 counter 0", accounts.join(" 100 ")));
    let pay = |client: &mut Client| {
        let chosen = fastrand::choose_multiple(&accounts, 2);
        let (names, count) = if fastrand::bool() { ("KEYS", "2") } else { ("ARGV", "0") };
        let script = format!(
            "redis.call('SET', {names}[1], redis.call('GET', {names}[1]) - 7) return redis.call('INCRBY', {names}[2], 7)"
        );
        client.integer(["EVAL", &script, count, chosen[0], chosen[1]]);
        client.ok(["EVAL", "return redis.call('SET', 'counter', redis.call('GET', 'counter'))", "0"]);
    };
    let audit = |client: &mut Client| {
        let balances = client.call(format!("MGET {}", accounts.join(" ")));
        assert_eq!(balances.as_array().map(|it| it.iter().map(number).sum()), Some(400), "{balances:?}");
        client.integer("INCR counter");
        raised.fetch_add(1, Ordering::Relaxed);
    };
    let swap = |client: &mut Client| {
        let chosen = fastrand::choose_multiple(&accounts, 2);
        transact(client, &[format!("DECR {}", chosen[0]), format!("INCR {}", chosen[1])])
            .as_array()
            .expect("replies");
    };
    together(&cluster.proxies, &[&pay, &pay, &audit, &swap], 30, || {});
    cluster.client().expect("GET counter", raised.into_inner().to_string());
}

#[test]
fn one_that_keeps_to_its_slot_is_left_to_the_server_and_is_never_let_out() {
    let cluster = Cluster::start(Backend::Redis.at_least_7());
    cluster.admin("colocate add --prefix app: --yes").success();
    let mut client = cluster.client();
    let lock = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0";
    client.expect(["EVAL", lock, "1", "lock", "token"], 0);
    let extend = "return redis.call('INCR', KEYS[1] .. ARGV[1])";
    ["app:e", "{t}e"].iter().for_each(|key| client.expect(["EVAL", extend, "1", key, "{other}"], 1));
    assert_eq!(runs_in_proxy(&cluster), 0.0);
    for (key, rest) in [("ap", "p:f"), ("{f", "}f"), ("plain", "f")] {
        client.expect(["EVAL", extend, "1", key, rest], 1);
        client.expect(["GET", &format!("{key}{rest}")], "1");
    }
    assert_eq!(runs_in_proxy(&cluster), 3.0);

    let calls = [
        "redis.call('SET', ARGV[1], 1)",
        "redis.call('MSET', KEYS[1], 1, unpack({ARGV[1], 1}))",
        "pcall(function() redis.call(({'SET'})[1], ARGV[1], 1) end)",
        "redis.call('ZUNIONSTORE', KEYS[1] .. 'z', #ARGV, ARGV[1] .. 'z') redis.call('SET', ARGV[1], 1)",
        "redis.call('INCR', KEYS[1]) redis.call('SET', ARGV[1], 1)",
    ];
    for (number, call) in calls.iter().enumerate() {
        for (key, near, far) in [("app:1", "app:2", "{app:1}x"), ("{t}1", "x{t}", "app:{t}")] {
            let script =
                format!("{call} -- {key}\nif ARGV[1] == KEYS[1] .. '!' then error('mine') end return #ARGV");
            let (digest, far) = (client.text(["SCRIPT", "LOAD", &script]), format!("{far}{number}"));
            let before = runs_in_proxy(&cluster);
            (0..20).for_each(|_| client.expect(["EVALSHA", &digest, "1", key, near], 1));
            client.expect(["EVAL", &script, "1", key, near], 1);
            let in_transaction = transact(&mut client, &[format!("EVALSHA {digest} 1 {key} {near}")]);
            assert_reply(&in_transaction, [1]);
            client.expect(
                ["EVALSHA", &digest, "1", key, &format!("{key}!")],
                Error(&format!("{digest}, on @user_script:2")),
            );
            assert_eq!(runs_in_proxy(&cluster) - before, 16.0, "{script}");

            // Only one that has written already cannot start again in the proxy.
            if call.contains("INCR") {
                client.expect(
                    ["EVALSHA", &digest, "1", key, &far],
                    Error("CROSSSLOT the script had always kept"),
                );
                assert!(cluster.servers.iter().all(|server| server.client().integer(["EXISTS", &far]) == 0));
            }
            client.expect(["EVALSHA", &digest, "1", key, &far], 1);
            client.expect(["GET", &far], "1");
        }
    }
    cluster.admin("check").success();
}

#[test]
fn one_that_starts_again_keeps_its_place_in_a_pipeline_or_has_no_effect() {
    let cluster = Cluster::start(Backend::Redis);
    let mut client = cluster.client();
    let mut trusted = |name: &str| {
        let digest =
            client.text(["SCRIPT", "LOAD", &format!("return redis.call('INCR', ARGV[1]) -- {name}")]);
        (0..20).for_each(|_| _ = client.integer(["EVALSHA", &digest, "1", "{t}", "{t}"]));
        format!("EVALSHA {digest} 1 {{t}} {name}")
    };
    let [last, before_slow, overtaken] = ["last", "before-slow", "overtaken"].map(&mut trusted);
    assert_reply(&client.pipeline(["SET last 1", &last])[1], 2);
    let replies = client.pipeline([&before_slow, "KEYS before*", "GET before-slow"]);
    assert_reply(&Value::Array(replies), (1, ["before-slow"], "1"));
    let replies = client.pipeline([&overtaken, "GET overtaken"]);
    assert_reply(&Value::Array(replies), (Error("It has had no effect"), Null));
    client.expect(overtaken, 1);
}

#[test]
fn in_refuse_a_key_of_another_slot_is_an_error_and_in_spread_it_reaches_its_owner() {
    let mut cluster = Cluster::builder(Backend::Redis).proxies(0).start();
    let [mut refusing, mut spreading] =
        ["refuse", "spread"].map(|mode| cluster.add_proxy(&["--cross-slot", mode]).client());
    let ([a, b], script) = (cluster.split_keys(), "return redis.call('SET', ARGV[1], 1)");
    refusing.expect(["EVAL", script, "1", &a, &b], Error("slotway colocate add"));
    assert!(cluster.servers.iter().all(|server| server.client().integer("DBSIZE") == 0));
    refusing.ok(["EVAL", script, "1", &a, &format!("{{{a}}}near")]);
    spreading.ok(["EVAL", script, "1", &a, &b]);
    refusing.expect(["GET", &b], "1");
}

#[test]
fn scripts_and_functions_that_came_through_one_proxy_run_on_any() {
    let cluster = two_proxies(Backend::Redis.at_least_7()).start();
    let (mut one, mut other, [a, b]) = (cluster.client(), cluster.proxies[1].client(), cluster.split_keys());
    let digest = one.text(["SCRIPT", "LOAD", "return redis.call('INCR', ARGV[1])"]);
    other.expect(["EVALSHA", &digest, "1", &a, &b], 1);
    let library = |key: &str| {
        format!(
            "#!lua name=l\nredis.register_function('f', function(keys, args) return redis.call('INCR', {key}[1]) end)"
        )
    };
    one.expect(["FUNCTION", "LOAD", &library("keys")], "l");
    other.expect(["FCALL", "f", "1", &a, &b], 1);
    one.expect(["FUNCTION", "LOAD", "REPLACE", &library("args")], "l");
    other.expect(["FCALL", "F", "1", &a, &b], 2);
    other.expect(["FCALL", "g", "0"], Error("ERR Function not found"));
    other.expect(["FCALL_RO", "f", "1", &a, &b], Error("write flag"));

    let remembered = || cluster.dashboard.get("/metrics").metric("slotway_dashboard_scripts");
    wait_until("the dashboard to have the script", || remembered() == 1.0);
    cluster.proxies.iter().for_each(|proxy| assert!(proxy.terminate().success()));
    cluster.proxy().restart();
    cluster.client().expect(["EVALSHA", &digest, "1", &a, &b], 3);
    cluster.client().ok("SCRIPT FLUSH");
    cluster.client().expect(["EVALSHA", &digest, "1", &a, &b], Error("NOSCRIPT"));
}

#[test]
fn a_users_rules_hold_inside_a_script_and_slotways_keys_are_out_of_reach() {
    let cluster = Cluster::start(Backend::Redis);
    let (mut admin, mut client) = (cluster.client(), cluster.client());
    admin.ok("ACL SETUSER app on >secret ~app* +@all -flushdb");
    client.ok("AUTH app secret");
    let call = "return redis.call(unpack(ARGV))";
    client.ok(["EVAL", call, "0", "SET", "app1", "1"]);
    client.expect(["EVAL", call, "0", "SET", "other", "1"], Error("ACL failure in script"));
    client.expect(["EVAL", call, "0", "FLUSHDB"], Error("ACL failure in script"));
    client
        .expect(["EVAL", "redis.call('GET', 'app1') return redis.acl_check_cmd('GET', 'other')", "0"], Null);
    admin.expect(["EVAL", call, "0", "HSET", RECORDS, "a", "b"], Error("is Slotway's own"));
    admin.expect("KEYS *", ["app1"]);
}

#[test]
fn one_that_never_ends_meets_a_limit_or_is_killed_and_others_are_served_meanwhile() {
    let mut cluster = Cluster::builder(Backend::Redis).proxies(0).start();
    let mut patient = cluster.add_proxy(&["--script-timeout", "1m", "--script-memory-limit", "8mb"]).client();
    let mut limited = cluster.add_proxy(&["--script-timeout", "300ms"]).client();
    let [a, b, c] = cluster.split_keys();
    let eval = |code: &str| args!["EVAL", format!("redis.call('GET', KEYS[2]) {code}"), 2, a, b];
    limited
        .expect(eval("while true do pcall(function() while true do end end) end"), Error("script_timeout"));
    limited.expect(eval("while true do redis.pcall('INCR', KEYS[1]) end"), Error("script_timeout"));
    patient.expect(eval("local t = {} while true do t[#t + 1] = {} end"), Error("script_memory_limit"));
    assert!(limited.integer(["INCR", &a]) > 1);

    let (mut looping, mut other) = (cluster.client(), cluster.client());
    for killer in [&mut limited, &mut patient] {
        looping.send(eval("while true do end"));
        other.ok(["SET", &c, "served"]);
        killer.eventually("SCRIPT KILL", "OK");
        looping.expect_next(Error("Script killed by user"));
    }
    other.expect("SCRIPT KILL", Error("NOTBUSY"));
    wait_until_no_records(&cluster);
}

fn a_full_server_refuses_only_the_first_write_and_a_key_does_not_expire_half_way(backend: Backend) {
    let cluster = Cluster::start(backend);
    let ([a, b], mut client) = (cluster.split_keys(), cluster.client());
    for _ in 0..30 {
        client.ok(["SET", &a, "1", "PX", "2"]);
        let twice = "local was = redis.call('EXISTS', KEYS[2]) + #(redis.call('GET', KEYS[1]) or '') \
                     for _ = 1, 5 do redis.call('TIME') end return was - #(redis.call('GET', KEYS[1]) or '')";
        client.expect(["EVAL", twice, "2", &a, &b], 0);
    }
    cluster.primary(1).client().ok("CONFIG SET maxmemory 1");
    let both = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])";
    client.expect(["EVAL", both, "2", &b, &a], Error("OOM"));
    client.expect(["MGET", &a, &b], [Null, Null]);
    client.expect(["EVAL", both, "2", &a, &b], 1);
    wait_until_no_records(&cluster);
}
on_backends!(a_full_server_refuses_only_the_first_write_and_a_key_does_not_expire_half_way: redis = Redis, redis6 = Redis6);
