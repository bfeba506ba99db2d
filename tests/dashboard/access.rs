//! What each of a proxy's users may do, on every supported server.

use slotway_harness::{Any, Backend, Error, Null, Value, on_backends};
use slotway_topology::access::Role;

use crate::support::{bare, log_in, register};

const NEVER: &[&str] = &[
    "REPLICAOF NO ONE",
    "SLAVEOF NO ONE",
    "FAILOVER ABORT",
    "SHUTDOWN NOSAVE",
    "MIGRATE 127.0.0.1 1 absent 0 1",
    "ACL USERS",
    "CONFIG SET hz 10",
    "CONFIG REWRITE",
    "CLIENT PAUSE 0",
    "CLUSTER INFO",
    "SYNC",
    "PSYNC ? -1",
];
const CONTROL_ONLY: &[&str] = &[
    "FLUSHALL",
    "FLUSHDB",
    "SWAPDB 0 1",
    "DBSIZE",
    "RANDOMKEY",
    "CLIENT KILL ID 99999",
    "CONFIG GET hz",
    "CONFIG RESETSTAT",
    "MODULE LIST",
    "SLOWLOG LEN",
    "LATENCY LATEST",
    "ROLE",
    "LASTSAVE",
    "SAVE",
];
const WITH_KEYS: &[&str] = &["SET k v", "MEMORY USAGE k", "SORT list BY w* GET v*", "KEYS *", "SCAN 0"];
const ALWAYS: &[&str] = &[
    "HELLO 2",
    "SELECT 15",
    "INFO",
    "COMMAND COUNT",
    "CLIENT ID",
    "CLIENT UNBLOCK 99999",
    "CLIENT SETNAME name",
    "CLIENT TRACKING OFF",
    "WAIT 0 0",
    "PUBLISH channel message",
    "SCRIPT LOAD 'return 1'",
    "EVAL 'return 1' 0",
];

fn each_role_has_its_commands(backend: Backend) {
    let cluster = bare(backend, 1).start();
    register(&cluster.dashboard, "p");
    for role in Role::ALL {
        let mut client = log_in(&cluster.servers[0], "p", role);
        for (commands, allowed) in [
            (ALWAYS, true),
            (WITH_KEYS, role != Role::Keyless),
            (CONTROL_ONLY, role == Role::Control),
            (NEVER, false),
        ] {
            for command in commands {
                let reply = client.call(command);
                let code = reply.as_error().and_then(|error| error.split(|&byte| byte == b' ').next());
                assert_eq!(code, (!allowed).then_some(&b"NOPERM"[..]), "{role:?} {command}: {reply:?}");
            }
        }
    }
}
on_backends!(each_role_has_its_commands: redis6 = Redis6, redis = Redis, redis8 = Redis8, node = Node);

fn scripts_are_held_to_the_same_rules(backend: Backend) {
    let cluster = bare(backend, 1).start();
    register(&cluster.dashboard, "p");
    let mut data = log_in(&cluster.servers[0], "p", Role::Data);
    data.expect(["EVAL", "return redis.call('SET', KEYS[1], 'kept')", "1", "k"], Any);
    assert!(matches!(data.call(["EVAL", "return redis.call('FLUSHALL')", "0"]), Value::Error(_)));
    let mut keyless = log_in(&cluster.servers[0], "p", Role::Keyless);
    keyless.expect(["EVAL", "return redis.call('SET', 'other', 1)", "0"], Error("ERR"));
    data.expect("MGET k other", ("kept", Null));
}
on_backends!(scripts_are_held_to_the_same_rules: redis6 = Redis6, redis = Redis, redis8 = Redis8, node = Node);
