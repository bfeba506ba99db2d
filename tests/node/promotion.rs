//! Changes of role, and restarts, that must not cost a full synchronisation.

use slotway_harness::*;

use crate::replication::on_mixed_pairs;
use crate::support::{assert_same_data, block, catch_up, fill, node, number, wait_for_info};

fn sync_counts(server: &Server) -> [i64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| number(server, field))
}

/// Keeps pings out of the stream, so that offsets move only with writes.
const QUIET: [&str; 2] = ["--repl-ping-replica-period", "3600"];

fn the_others_follow_a_promoted_replica_without_a_snapshot(primary: Backend, replica: Backend) {
    let [old, promoted, sibling] =
        [primary, replica, primary].map(|backend| Server::with_flags(backend, &QUIET));
    promoted.follow(&old);
    sibling.follow(&old);
    old.client().pipeline(["SELECT 4", "SET before v", "WAIT 2 0"]);
    catch_up(&old, &promoted);
    let old_id = old.client().info("master_replid");
    promoted.client().ok("REPLICAOF NO ONE");
    assert_eq!(promoted.client().info("master_replid2"), old_id);
    fill(&mut promoted.client(), 0..100, 100);
    for follower in [&sibling, &old] {
        follower.follow(&promoted);
        catch_up(&promoted, follower);
        assert_same_data(&promoted, follower);
    }
    assert_eq!(sync_counts(&promoted), [0, 2]);
}

fn a_primary_that_went_on_alone_loses_its_extra_writes(primary: Backend, replica: Backend) {
    let (old, promoted) = (Server::start(primary), Server::start(replica));
    promoted.follow(&old);
    promoted.client().pipeline(["REPLICAOF NO ONE", "SET kept longer-than-the-other"]);
    old.client().ok("SET lost v");
    let mut waiter = block(&old, "BLPOP queue 0", 1);
    old.follow(&promoted);
    waiter.expect_next(Error("UNBLOCKED"));
    waiter.expect_closed();
    old.client().expect("KEYS *", ["kept"]);
    assert_eq!(sync_counts(&promoted), [1, 0]);
}

fn either_side_resumes_after_a_clean_restart(primary: Backend, replica: Backend) {
    let primary = Server::with_flags(primary, &["--save", "3600 1"]);
    let replica = Server::with_flags(
        replica,
        &["--save", "3600 1", "--replicaof", "127.0.0.1", &primary.port().to_string()],
    );
    wait_for_info(&replica, "master_link_status", "up");
    let mut client = primary.client();
    client.pipeline(["SELECT 3", "INCR n", "WAIT 1 0"]);
    assert!(replica.terminate().success());
    client.expect("INCR n", 2);
    replica.restart();
    client.expect("WAIT 1 0", 1);
    assert_eq!(sync_counts(&primary), [1, 1]);

    client.expect("INCR n", 3);
    assert!(primary.terminate().success());
    primary.restart();
    primary.client().ok("SET after v");
    catch_up(&primary, &replica);
    assert_same_data(&primary, &replica);
    assert_eq!(sync_counts(&primary), [0, 1]);
}

fn failover_swaps_roles_and_loses_nothing(primary: Backend, replica: Backend) {
    let (old, new) = (Server::start(primary), Server::start(replica));
    new.follow(&old);
    let mut client = old.client();
    client.pipeline(["SET k v", "WAIT 1 0"]);
    let replies = client.pipeline(["INCR n", "FAILOVER", "INCR n"]);
    assert_reply(&Value::Array(replies), (1, "OK", Error("READONLY")));
    new.client().expect("INCR n", 2);
    client.eventually("GET n", "2");
    assert_eq!(sync_counts(&new), [0, 1]);
}

on_mixed_pairs!(
    the_others_follow_a_promoted_replica_without_a_snapshot,
    a_primary_that_went_on_alone_loses_its_extra_writes,
    either_side_resumes_after_a_clean_restart,
    failover_swaps_roles_and_loses_nothing,
);

#[test]
fn a_failover_or_a_shutdown_that_waits_for_a_frozen_replica_can_end_otherwise() {
    let (primary, replica) = (node(&["--shutdown-timeout", "600"]), node(&[]));
    replica.follow(&primary);
    replica.freeze();
    let mut client = primary.client();
    assert_reply(&client.pipeline(["INCR n", "FAILOVER TIMEOUT 50", "INCR n"])[2], 2);
    let mut stopper = block(&primary, "SHUTDOWN", 1);
    client.ok("SHUTDOWN ABORT");
    stopper.expect_next(Error("Errors trying to SHUTDOWN"));
    client.expect("INCR n", 3);
    let _stopper = block(&primary, "SHUTDOWN", 1);
    replica.thaw();
    assert!(primary.wait_for_exit().success());
    replica.client().expect("GET n", "3");
}

#[test]
fn a_demoted_primary_leaves_the_expiry_of_its_keys_to_the_new_one() {
    let [old, new] =
        [(); 2].map(|()| node(&["--enable-debug-command", "yes", "--hz", "500", QUIET[0], QUIET[1]]));
    [&old, &new].iter().for_each(|server| server.client().ok("DEBUG SET-ACTIVE-EXPIRE 0"));
    new.follow(&old);
    old.client().pipeline(["SET k v PX 1", "WAIT 1 0"]);
    catch_up(&old, &new);
    new.client().ok("REPLICAOF NO ONE");
    old.follow(&new);
    old.client().pipeline(["DEBUG SET-ACTIVE-EXPIRE 1", "DEBUG SLEEP 0.01"]);
    catch_up(&new, &old);
    old.client().expect("DBSIZE", 1);
    assert_eq!(sync_counts(&new), [0, 1]);
}

fn a_failover_handshake_that_does_not_fit_is_refused_and_changes_nothing(backend: Backend) {
    let [primary, replica] = [backend; 2].map(Server::start);
    replica.follow(&primary);
    for (server, role, refusal) in
        [(&primary, "master", "can't be sent to a master"), (&replica, "slave", "replid must match")]
    {
        let mut client = server.client();
        client.expect("PSYNC x 0 FAILOVER", Error(refusal));
        assert_eq!(client.info("role").as_deref(), Some(role));
    }
    assert_eq!(primary.client().info("sync_full").as_deref(), Some("1"));
    primary.client().ok("SET key value");
    replica.client().eventually("GET key", "value");
}
on_both_backends!(a_failover_handshake_that_does_not_fit_is_refused_and_changes_nothing);
