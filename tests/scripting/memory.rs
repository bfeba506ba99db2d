//! The limit on scripts' memory.

use slotway_harness::*;

const LIMIT_BYTES: usize = 4 << 20;
const STOPPED: Error = Error("ERR Script stopped: it needs more memory than script-memory-limit allows");
const HOARD: &str = "local function hoard() local t = {} while true do t[#t + 1] = {} end end";
/// Small in the heap, and of 16 GB when written out.
const WIDE_TABLE: &str = "local t = string.rep('x', 1000) for i = 1, 8 do t = {t, t, t, t, t, t, t, t} end";

fn limited() -> Server {
    Server::with_flags(Backend::Node, &["--script-memory-limit", "4mb"])
}

fn heap_bytes(client: &mut Client) -> usize {
    client.info("used_memory_vm_total").unwrap().parse().unwrap()
}

#[track_caller]
fn assert_stopped(client: &mut Client, script: &str) {
    client.expect(["EVAL", script, "0"], STOPPED);
    assert!(heap_bytes(client) < LIMIT_BYTES / 2, "the memory is still held after {script}");
    client.expect(["EVAL", "return #string.rep('x', 500000)", "0"], 500_000);
}

#[test]
fn a_script_is_stopped_however_it_takes_memory_and_the_next_one_runs() {
    let server = limited();
    let mut client = server.client();
    client.expect("SETRANGE large 5000000 x", 5_000_001);
    for script in [
        &format!("{HOARD} hoard()"),
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "local s = 'x' while true do s = s .. s end",
        "return #string.rep('x', 2e9)",
        "local s = string.rep('x', 1e5) return #s:gsub('.', s)",
        "local s, t = string.rep('x', 1e5), {} for i = 1, 1e5 do t[i] = s end return #table.concat(t)",
        "local s = string.rep('x', 1e6) return #(s .. s .. s .. s .. s .. s .. s .. s)",
        "return #redis.call('get', 'large')",
        "return redis.call('get', 'large')",
        "local s, t = '[' .. string.rep('[],', 1e4) .. '0]', {} while true do t[#t + 1] = cjson.decode(s) end",
        "local t = {} while true do t[#t + 1] = loadstring('return ' .. #t) end",
        "local t = {} while true do t[#t + 1] = coroutine.create(function() end) end",
        "local s, t = string.rep('x', 1e6), {} for i = 1, 5000 do t[i] = s end \
         return #struct.pack(string.rep('s', 5000), unpack(t))",
        &format!("{WIDE_TABLE} return #cjson.encode(t)"),
        &format!("{WIDE_TABLE} return #cmsgpack.pack(t)"),
        &format!("{WIDE_TABLE} return t"),
        &format!("collectgarbage('stop') {HOARD} hoard()"),
    ] {
        assert_stopped(&mut client, script);
    }
    assert!(server.status_bytes("VmHWM") < 128 << 20);
}

#[test]
fn a_script_cannot_catch_the_limit() {
    let server = limited();
    let mut client = server.client();
    for escape in [
        "pcall(hoard) return 'survived'",
        "xpcall(hoard, hoard)",
        "while true do pcall(string.rep, 'x', 1e9) end",
        "pcall(hoard) redis.pcall('set', 'survived', 1)",
        "coroutine.resume(coroutine.create(hoard)) redis.pcall('set', 'survived', 1)",
        "coroutine.wrap(function() pcall(hoard) redis.pcall('set', 'survived', 1) end)()",
        // Here the limit is met while the stack of a suspended coroutine grows.
        "local values, all = {}, {} for i = 1, 7000 do values[i] = i end \
         while true do \
            all[#all + 1] = coroutine.create(function(...) coroutine.yield() end) \
            coroutine.resume(all[#all], unpack(values)) \
         end",
    ] {
        assert_stopped(&mut client, &format!("{HOARD} {escape}"));
    }
    client.expect("DBSIZE", 0);
}

#[test]
fn garbage_is_not_held_against_a_script() {
    let server = limited();
    let mut client = server.client();
    for script in [
        "local s = string.rep('x', 5e5) for i = 1, 100 do local copy = s .. i end",
        "collectgarbage('stop') for i = 1, 2e5 do local t = {i} end",
        "local s = string.rep('x', 5e5) coroutine.wrap(function() for i = 1, 100 do cjson.encode{s, i} end end)()",
    ] {
        client.expect(["EVAL", script, "0"], Null);
    }
    for number in 0..40 {
        client.expect(args!["EVAL", "return #ARGV[1]", 0, format!("{number:02}").repeat(250_000)], 500_000);
    }
}

#[test]
fn the_limit_changes_at_run_time() {
    let server = Server::start(Backend::Node);
    let mut client = server.client();
    client.expect("CONFIG GET script-memory-limit", ["script-memory-limit", "1073741824"]);
    let script = ["EVAL", "local s = string.rep('x', 1e6) return #(s .. s .. s .. s .. s)", "0"];
    client.expect(script, 5_000_000);
    client.ok("CONFIG SET script-memory-limit 4mb");
    client.expect(["EVAL", "return #{1, 2}", "0"], 2);
    client.expect(script, STOPPED);
    client.ok("CONFIG SET script-memory-limit 0");
    client.expect(script, 5_000_000);
}

#[test]
fn writes_from_before_the_limit_stay_and_reach_the_replica() {
    let (server, replica) = (limited(), limited());
    replica.follow(&server);
    assert_stopped(&mut server.client(), &format!("{HOARD} redis.call('set', 'before', 1) hoard()"));
    server.client().expect("GET before", "1");
    replica.client().eventually("GET before", "1");
}

#[test]
fn what_functions_keep_counts_until_their_library_is_deleted() {
    let library = |name: &str, code: &str| format!("#!lua name={name}\n{code}");
    let server = limited();
    let mut client = server.client();
    let greedy = library("greedy", "local s = 'x' while true do s = s .. s end");
    client.expect(["FUNCTION", "LOAD", &greedy], Error("script-memory-limit"));
    let keeper =
        "local kept = {} redis.register_function('keep', function(_, args) kept[#kept + 1] = args[1] end)";
    client.expect(["FUNCTION", "LOAD", &library("keeper", keeper)], "keeper");
    let modest = library("modest", "redis.register_function('one', function() return #{1} end)");
    client.expect(["FUNCTION", "LOAD", &modest], "modest");
    let mut keep =
        |number: usize| client.call(["FCALL", "keep", "0", &format!("{number:02}").repeat(200_000)]);
    assert_eq!((0..20).position(|number| STOPPED.matches(&keep(number))), Some(10));
    client.ok("FUNCTION DELETE keeper");
    client.expect("FCALL one 0", 1);
}

#[test]
fn a_replica_loads_a_library_that_its_own_limit_would_refuse() {
    let (server, replica) = (Server::start(Backend::Node), limited());
    let library = |name: &str| {
        let code = format!(
            "local s = 'x' for i = 1, 23 do s = s .. s end redis.register_function('{name}', function() end)"
        );
        format!("#!lua name={name}\n{code}")
    };
    server.client().expect(["FUNCTION", "LOAD", &library("in_snapshot")], "in_snapshot");
    replica.follow(&server);
    let mut client = server.client();
    client.expect(["FUNCTION", "LOAD", &library("in_stream")], "in_stream");
    replica.wait_until("both libraries", || {
        replica.client().info("number_of_libraries").as_deref() == Some("2")
    });
}
