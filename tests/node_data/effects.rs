//! Commands that depend on chance, the clock or the node's own layout leave a replica with the same data.

use slotway_harness::{Any, Backend, Server, args, on_backends};

use crate::dataset::{assert_same, populate};

const COMMANDS: &[&str] = &[
    "SPOP set:small",
    "SPOP set:large 1100",
    "SPOP integers:32767 3",
    "SET fresh 1.5 EX 1000 GET",
    "GETEX string:1 PX 1000000",
    "GETEX string:2 EXAT 1",
    "INCRBYFLOAT fresh 0.1",
    "HINCRBYFLOAT hash:small sum 1e-3",
    "BLMOVE list:large list:small LEFT RIGHT 0",
    "BLMPOP 0 2 missing list:large RIGHT COUNT 5",
    "BZPOPMAX missing zset:large 0",
    "SORT set:large BY missing:* ALPHA STORE ties",
    "PFCOUNT sketch",
    "XADD timed * a 1",
    "XADD timed MAXLEN ~ 1 * a 2",
    "XTRIM stream MINID ~ 40",
    "XREADGROUP GROUP readers carol COUNT 50 STREAMS stream >",
    "XREADGROUP GROUP readers dave COUNT 5 NOACK STREAMS stream >",
    "XREADGROUP GROUP readers carol COUNT 3 STREAMS stream 0",
    "XAUTOCLAIM stream readers erin 0 - COUNT 20",
    "XCLAIM stream readers frank 0 50-0 300-0 IDLE 5000 FORCE LASTID 400",
    "XGROUP CREATE timed readers 0",
    "XREADGROUP GROUP readers alice COUNT 1 STREAMS timed >",
];

fn a_replica_ends_equal_on(backend: Backend) {
    // The primary's blocks end in other places than the replica's, as approximate trimming must not show.
    let primary = Server::with_flags(Backend::Node, &["--stream-node-max-entries", "1"]);
    let (replica, mut client) = (Server::start(backend), primary.client());
    replica.follow(&primary);
    populate(&mut client);
    COMMANDS.iter().for_each(|command| client.expect(command, Any));
    let payload = client.call("DUMP zset:small");
    client.ok(args!["RESTORE", "restored", 1_000_000, payload.as_bytes().unwrap()]);
    client.expect("WAIT 1 0", 1);

    // As in Redis, the time at which a consumer was last seen is each server's own.
    assert_same(&mut client, &mut replica.client(), &["seen-time"]);
    for key in ["fresh", "string:1", "restored"] {
        replica.client().expect(["PEXPIRETIME", key], client.call(["PEXPIRETIME", key]));
    }
}
on_backends!(a_replica_ends_equal_on: redis7 = Redis7, node = Node);
