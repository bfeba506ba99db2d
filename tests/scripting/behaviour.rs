//! What one reply does not show: limits, what is saved and replicated, and what observers see.

use slotway_harness::*;

pub const LIBRARY: &str = "#!lua name=counters\n\
    redis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)\n\
    redis.register_function{function_name = 'peek', flags = {'no-writes'},\n\
        callback = function(keys) return redis.call('get', keys[1]) end}\n\
    redis.register_function('spin', function() while true do end end)";

fn load(client: &mut Client, name: &str, function: &str) {
    let source =
        format!("#!lua name={name}\nredis.register_function('{function}', function() return '{name}' end)");
    client.expect(args!["FUNCTION", "LOAD", "REPLACE", source], name);
}

fn dump(client: &mut Client) -> Vec<u8> {
    match client.call("FUNCTION DUMP") {
        Value::Bulk(payload) => payload,
        other => panic!("FUNCTION DUMP gave {other:?}"),
    }
}

#[test]
fn runaway_recursion_is_an_error() {
    let server = Server::start(Backend::Node);
    let mut client = server.client();
    for (script, error) in [
        ("return ('a'):rep(3e5):match(('a?'):rep(3e5))", "pattern too complex"),
        ("return cmsgpack.unpack(('\\145'):rep(1e6))", "stack overflow"),
        ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("cjson.encode_max_depth(1e9) local t = {} t.t = t return cjson.encode(t)", "excessive nesting"),
        ("return assert(loadstring(('('):rep(1e6)))", "too many syntax levels"),
        ("local function f() return coroutine.wrap(f)() end return f()", "stack overflow"),
    ] {
        client.send(["EVAL", script, "0"]);
        let reply = String::from_utf8_lossy(&client.read_raw()).into_owned();
        assert!(reply.starts_with("-ERR") && reply.contains(error), "{script} gave {reply:.200}");
    }
    client.expect(["EVAL", "return #('a'):rep(5000):match(('a?'):rep(5000))", "0"], 5000);
    client.send(["EVAL", "local t = {} t[1], t[2] = t, t return t", "0"]);
    assert!(client.read_raw().ends_with(b"-ERR reached lua stack limit\r\n"));
    client.expect("PING", "PONG");
}

fn libraries_and_effects_survive_a_restart(backend: Backend) {
    for (appends, save) in [("no", "SAVE"), ("yes", "PING")] {
        // With `everysec`, Redis puts a write off while an earlier one is still being synced.
        let server = Server::with_flags(backend, &["--appendonly", appends, "--appendfsync", "always"]);
        let mut client = server.client();
        client.expect(["FUNCTION", "LOAD", LIBRARY], "counters");
        load(&mut client, "deleted", "gone");
        client.ok("FUNCTION DELETE deleted");
        client.expect("FCALL bump 1 key", 1);
        let time = client.text([
            "EVAL",
            "redis.call('set', 'time', redis.call('time')[2]) return redis.call('get', 'time')",
            "0",
        ]);
        client.call(save);
        server.restart();
        let mut client = server.client();
        client.expect("FCALL bump 1 key", 2);
        client.expect("FCALL gone 0", Error("ERR Function not found"));
        client.expect("GET time", time.as_str());
        client.call("BGREWRITEAOF");
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress").as_deref() == Some("0"));
        server.restart();
        server.client().expect("FCALL_RO peek 1 time", time.as_str());
    }
}
on_both_backends!(libraries_and_effects_survive_a_restart);

/// Each test of a pair runs with the node on either side.
const PAIRS: [[Backend; 2]; 2] = [[Backend::Node, Backend::Redis], [Backend::Redis, Backend::Node]];

#[test]
fn dumps_are_exchanged_with_redis() {
    for pair in PAIRS {
        let servers = pair.map(Server::start);
        let [mut source, mut target] = servers.each_ref().map(Server::client);
        source.expect(["FUNCTION", "LOAD", LIBRARY], "counters");
        load(&mut source, "shared", "new");
        let payload = dump(&mut source);
        let restore = |policy| args!["FUNCTION", "RESTORE", payload, policy];

        load(&mut target, "shared", "old");
        load(&mut target, "rival", "bump");
        target.expect(restore("APPEND"), Error("ERR Library shared already exists"));
        target.expect(restore("REPLACE"), Error("ERR Function bump already exists"));
        target.expect("FCALL old 0", "shared");
        target.expect("FCALL peek 1 key", Error("ERR Function not found"));

        load(&mut target, "rival", "harmless");
        target.ok(restore("REPLACE"));
        target.expect("FCALL old 0", Error("ERR Function not found"));
        target.expect("FCALL harmless 0", "rival");
        target.ok(restore("FLUSH"));
        target.expect("FCALL harmless 0", Error("ERR Function not found"));
        target.expect("FCALL new 0", "shared");
        target.expect("FCALL bump 1 key", 1);
    }
}

#[test]
fn libraries_and_effects_reach_replicas() {
    for pair in PAIRS {
        let [primary, replica] = pair.map(Server::start);
        let (mut writer, mut reader) = (primary.client(), replica.client());
        writer.expect(["FUNCTION", "LOAD", LIBRARY], "counters");
        load(&mut reader, "stale", "stale");
        replica.follow(&primary);
        load(&mut writer, "streamed", "streamed");
        let script = "redis.call('sadd', 'set', 'a', 'b', 'c', 'd') redis.call('spop', 'set', 3) \
            redis.set_repl(redis.REPL_AOF) redis.call('set', 'local', 1) redis.set_repl(redis.REPL_ALL) \
            redis.call('select', 1) redis.call('set', 'elsewhere', 1) error('effects stay')";
        writer.expect(["EVAL", script, "0"], Error("ERR user_script:1: effects stay"));
        writer.expect("FCALL bump 1 key", 1);
        reader.eventually("FCALL_RO peek 1 key", "1");
        assert_eq!(reader.call("SMEMBERS set"), writer.call("SMEMBERS set"));
        reader.expect("EXISTS local elsewhere", 0);
        reader.expect(["EVAL", "redis.call('select', 1) return redis.call('get', 'elsewhere')", "0"], "1");
        reader.expect("FCALL streamed 0", Error("READONLY"));
        reader.expect("FCALL stale 0", Error("ERR Function not found"));
        reader.expect(["EVAL", "return redis.call('del', 'key')", "0"], Error("READONLY"));
        reader.expect("FUNCTION FLUSH", Error("READONLY"));
        writer.ok("FUNCTION FLUSH");
        reader.eventually("FCALL_RO peek 1 key", Error("ERR Function not found"));
    }
}

fn a_stale_replica_runs_only_scripts_that_allow_it(backend: Backend) {
    let absent = Port::reserve();
    let server = Server::with_flags(backend, &["--replica-serve-stale-data", "no"]);
    let mut client = server.client();
    client.ok(args!["REPLICAOF", "127.0.0.1", absent.number()]);
    client.expect(["EVAL", "return 1", "0"], Error("MASTERDOWN"));
    client.expect(["EVAL", "#!lua flags=no-writes\nreturn 1", "0"], Error("MASTERDOWN"));
    let allowed = |code| args!["EVAL", format!("#!lua flags=no-writes,allow-stale\nreturn {code}"), 0];
    client.expect(allowed("redis.call('echo', 'text')"), "text");
    client.expect(
        allowed("redis.call('get', 'key')"),
        Error("ERR Can not execute the command on a stale replica"),
    );
}
on_both_backends!(a_stale_replica_runs_only_scripts_that_allow_it);

fn observers_see_what_a_script_calls(backend: Backend) {
    let server = Server::start(backend);
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.ok("MONITOR");
    client.ok([
        "EVAL",
        "redis.log(redis.LOG_WARNING, 'from', 'Lua') return redis.call('set', 'key', 'text')",
        "0",
    ]);
    monitor.expect_next(Contains(r#""EVAL" "redis.log"#));
    monitor.expect_next(Contains(r#"[0 lua] "set" "key" "text""#));
    server.wait_for_log("from Lua");

    client.expect(["EVAL", "return redis.call('lpop', 'key')", "0"], Error("WRONGTYPE"));
    client.expect(["EVAL", "return redis.error_reply('MINE too')", "0"], Error("MINE"));
    assert_eq!(client.info("errorstat_WRONGTYPE").as_deref(), Some("count=1"));
    assert_eq!(client.info("errorstat_MINE").as_deref(), Some("count=1"));
    assert_eq!(client.info("number_of_cached_scripts").as_deref(), Some("3"));
    client.expect("INFO commandstats", Contains("rejected_calls=0,failed_calls=2"));
}
on_both_backends!(observers_see_what_a_script_calls);
