//! Commands that wait for keys.

use slotway_harness::*;

use crate::support::{block, node, wait_for_info};

fn waiters_are_served_in_order_and_once(backend: Backend) {
    let server = Server::start(backend);
    let mut waiters = [1, 2, 3].map(|count| block(&server, "BLPOP other queue queue 0", count));
    let mut producer = server.client();
    producer.expect("RPUSH queue a b", 2);
    waiters[0].expect_next(["queue", "a"]);
    waiters[1].expect_next(["queue", "b"]);
    producer.expect("RPUSH other c d", 2);
    waiters[2].expect_next(["other", "c"]);
    producer.expect("LRANGE other 0 -1", ["d"]);
}

fn a_waiter_sees_only_the_end_of_a_transaction(backend: Backend) {
    let server = Server::start(backend);
    let mut waiter = block(&server, "BLPOP queue 0", 1);
    waiter.send("PING");
    let mut producer = server.client();
    producer.pipeline(["MULTI", "RPUSH queue gone", "DEL queue", "SET queue text", "EXEC", "DEL queue"]);
    producer.pipeline(["MULTI", "LPUSH queue first", "LPUSH queue second", "EXEC"]);
    waiter.expect_next(["queue", "second"]);
    waiter.expect_next("PONG");
}

fn one_push_can_run_through_a_chain_of_moves(backend: Backend) {
    let server = Server::start(backend);
    let mut last = block(&server, "BLPOP c 0", 1);
    let mut movers =
        [block(&server, "BLMOVE b c LEFT LEFT 0", 2), block(&server, "BLMOVE a b LEFT LEFT 0", 3)];
    assert_reply(&server.client().pipeline(["RPUSH a x", "DBSIZE"])[1], 0);
    movers.iter_mut().for_each(|mover| mover.expect_next("x"));
    last.expect_next(["c", "x"]);
}

fn keys_that_arrive_whole_wake_waiters(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    for arrival in [["ZADD other 1 m", "RENAME other z"], ["SELECT 1", "ZADD z 1 m"]] {
        let mut waiter = block(&server, "BZPOPMIN z 0", 1);
        client.pipeline(arrival);
        client.ok("SWAPDB 0 1");
        waiter.expect_next(["z", "m", "1"]);
    }
}

fn a_wait_ends_by_timeout_unblock_or_disconnection(backend: Backend) {
    let server = Server::start(backend);
    let [mut admin, mut waiter] = [(); 2].map(|()| server.client());
    waiter.expect("BLPOP queue 0.01", Null);
    let id = waiter.integer("CLIENT ID");
    waiter.send_all(["BLPOP queue 0", "BLPOP queue 0"]);
    admin.eventually(format!("CLIENT UNBLOCK {id}"), 1);
    waiter.expect_next(Null);
    admin.eventually(format!("CLIENT UNBLOCK {id} ERROR"), 1);
    waiter.expect_next(Error("UNBLOCKED"));
    admin.expect(format!("CLIENT UNBLOCK {id}"), 0);
    drop(block(&server, "BLPOP queue 0", 1));
    wait_for_info(&server, "blocked_clients", "0");
    assert_reply(&admin.pipeline(["RPUSH queue kept", "LLEN queue"])[1], 1);
}

fn stream_readers_wake_for_new_entries_and_fail_with_their_group(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    client.pipeline(["XADD s 1-1 a 1", "XGROUP CREATE s g $"]);
    let mut reader = block(&server, "XREAD BLOCK 0 STREAMS s $", 1);
    let mut members = [2, 3].map(|count| block(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >", count));
    client.expect("XADD s 2-1 b 2", "2-1");
    reader.expect_next([("s", [("2-1", ["b", "2"])])]);
    members[0].expect_next([("s", [("2-1", ["b", "2"])])]);
    client.expect("DEL s", 1);
    members[1].expect_next(Error(""));
}

on_both_backends!(
    waiters_are_served_in_order_and_once,
    a_waiter_sees_only_the_end_of_a_transaction,
    one_push_can_run_through_a_chain_of_moves,
    keys_that_arrive_whole_wake_waiters,
    a_wait_ends_by_timeout_unblock_or_disconnection,
    stream_readers_wake_for_new_entries_and_fail_with_their_group,
);

#[test]
fn a_waiter_that_has_lost_its_permission_takes_nothing() {
    let server = node(&[]);
    let mut waiter = block(&server, "BLPOP queue 0", 1);
    let mut client = server.client();
    client.ok("ACL SETUSER default -blpop");
    client.expect("RPUSH queue kept", 1);
    waiter.expect_next(Error("NOPERM"));
    client.expect("LLEN queue", 1);
}
