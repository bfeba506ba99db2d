//! Scripts that run long: BUSY, and killing them.

use slotway_harness::*;

use super::behaviour::LIBRARY;

const IMPATIENT: &[&str] = &["--busy-reply-threshold", "10"];

/// Starts `script`, kills it once the server is busy, and checks that it ended for that reason.
fn kill(server: &Server, script: &str) {
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send(args!["EVAL", script, 0]);
    other.eventually("PING", Error("BUSY Redis is busy running a script. You can only call SCRIPT KILL"));
    other.expect("FUNCTION KILL", Error("BUSY"));
    other.expect("FUNCTION STATS", Error("BUSY"));
    other.ok("SCRIPT KILL");
    runner.expect_next(Error("ERR Script killed by user with SCRIPT KILL..."));
    runner.expect(["EVAL", "local n = 0 for i = 1, 30000 do n = n + 1 end return n", "0"], 30000);
}

fn a_long_script_is_killed(backend: Backend) {
    let server = Server::with_flags(backend, IMPATIENT);
    kill(&server, "while true do end");
    kill(&server, "while true do redis.call('get', 'key') end");
    kill(&server, "while true do pcall(function() while true do end end) end");
}
on_both_backends!(a_long_script_is_killed);

#[test]
fn a_script_cannot_outlive_its_kill() {
    let server = Server::with_flags(Backend::Node, IMPATIENT);
    for escape in [
        "xpcall(spin, spin)",
        "xpcall(error, spin)",
        "return pcall(spin)",
        "load(spin) spin()",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "coroutine.resume(coroutine.create(spin)) return 'survived'",
        "coroutine.resume(coroutine.create(spin)) redis.pcall('set', 'survived', 1)",
    ] {
        kill(&server, &format!("local function spin() while true do end end {escape}"));
    }
    server.client().expect("DBSIZE", 0);
}

fn a_script_that_wrote_is_not_killed(backend: Backend) {
    let server = Server::with_flags(backend, IMPATIENT);
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send(["EVAL", "redis.call('set', 'key', 1) while true do end", "0"]);
    other.eventually("GET key", Error("BUSY"));
    other.expect("SCRIPT KILL", Error("UNKILLABLE"));
    other.send("SHUTDOWN NOSAVE");
    server.wait_for_exit();
}
on_both_backends!(a_script_that_wrote_is_not_killed);

fn a_long_function_is_shown_and_killed(backend: Backend) {
    let server = Server::with_flags(backend, IMPATIENT);
    let (mut runner, mut other) = (server.client(), server.client());
    runner.expect(["FUNCTION", "LOAD", LIBRARY], "counters");
    runner.send("FCALL spin 1 key argument");
    other.eventually("PING", Error("BUSY Redis is busy running a script. You can only call FUNCTION KILL"));
    let running = ("name", "spin", "command", ["FCALL", "spin", "1", "key", "argument"], "duration_ms", Any);
    other.expect("FUNCTION STATS", ("running_script", running, "engines", Any));
    other.expect("SCRIPT KILL", Error("BUSY"));
    other.ok("FUNCTION KILL");
    runner.expect_next(Error("ERR Script killed by user"));
    other.expect("FUNCTION STATS", ("running_script", Null, "engines", Any));
    let endless = ["FUNCTION", "LOAD", "#!lua name=endless\nwhile true do end"];
    other.expect(endless, Error("ERR Error registering functions: ERR FUNCTION LOAD timeout"));
    other.expect("FCALL bump 1 key", 1);
}
on_both_backends!(a_long_function_is_shown_and_killed);

fn a_script_goes_on_when_its_caller_leaves(backend: Backend) {
    let server = Server::with_flags(backend, IMPATIENT);
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send(["EVAL", "while true do redis.call('get', 'key') end", "0"]);
    other.eventually("PING", Error("BUSY"));
    drop(runner);
    other.ok("MULTI");
    other.expect("SET key 1", Error("BUSY"));
    other.expect("EXEC", Error("EXECABORT"));
    other.ok("SCRIPT KILL");
    other.eventually("DBSIZE", 0);
}
on_both_backends!(a_script_goes_on_when_its_caller_leaves);
