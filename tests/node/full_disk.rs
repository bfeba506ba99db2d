//! A disk that takes no more. A limit on file size stands in for it, since that needs no privileges.

use slotway_harness::*;

use crate::support::{assert_same_data, catch_up, fill, limit_file_size, node, wait_for_info};

/// Inside the space that a running node has already reserved, which a real disk would not take back.
const LIMIT_BYTES: usize = 200_000;
const PAST_RESERVATION_BYTES: usize = 1_500_000;

#[test]
fn writes_are_refused_unrun_and_resume_when_there_is_room() {
    for policy in ["always", "everysec", "no"] {
        let server = node(&["--appendonly", "yes", "--appendfsync", policy]);
        limit_file_size(&server, Some(PAST_RESERVATION_BYTES));
        let mut client = server.client();
        let replies = client.pipeline((0..300).map(|index| args!["SET", index, vec![b'x'; 10_000]]));
        let acknowledged = replies.iter().take_while(|reply| Any.matches(reply)).count();
        assert!((100..200).contains(&acknowledged), "{policy}: {acknowledged}");
        replies[acknowledged..]
            .iter()
            .for_each(|reply| assert_reply(reply, Error("MISCONF Errors writing to the AOF file")));
        client.expect("DBSIZE", acknowledged);
        wait_for_info(&server, "aof_last_write_status", "err");

        limit_file_size(&server, None);
        client.ok("SET after v");
        wait_for_info(&server, "aof_last_write_status", "ok");
        server.restart();
        server.client().expect("DBSIZE", acknowledged + 1);
    }
}

#[test]
fn a_write_that_fails_despite_its_reservation_is_not_acknowledged() {
    let server = node(&["--appendonly", "yes"]);
    let [mut writer, mut reader] = [(); 2].map(|()| server.client());
    writer.ok("SET before v");
    limit_file_size(&server, Some(LIMIT_BYTES));
    writer.expect(
        args!["SET", "doubtful", vec![b'x'; LIMIT_BYTES]],
        Error("outcome of your last writes is unknown"),
    );
    writer.expect_closed();
    reader.expect("SET refused v", Error("MISCONF"));
    reader.expect("GET before", "v");

    limit_file_size(&server, None);
    reader.eventually("SET after v", "OK");
    server.restart();
    server.client().expect("KEYS *", Unordered(["before", "doubtful", "after"]));
}

#[test]
fn a_failed_snapshot_refuses_writes_and_shutdown_and_spares_the_old_file() {
    let server = node(&["--save", "3600 1"]);
    let mut client = server.client();
    client.pipeline(["SET old v", "SAVE"]);
    let old = std::fs::read(server.folder().join("dump.rdb")).unwrap();
    fill(&mut client, 0..300, 1000);
    limit_file_size(&server, Some(LIMIT_BYTES));
    client.expect("SAVE", Error("dump.rdb"));
    client.expect("BGSAVE", Any);
    wait_for_info(&server, "rdb_last_bgsave_status", "err");
    client.expect("SET k v", Error("MISCONF"));
    client.expect("SHUTDOWN", Error("Errors trying to SHUTDOWN"));
    assert_eq!(std::fs::read(server.folder().join("dump.rdb")).unwrap(), old);

    limit_file_size(&server, None);
    client.eventually("SET k v", "OK");
    assert_eq!(std::fs::read_dir(server.folder()).unwrap().count(), 1, "a temporary file was left");
}

#[test]
fn a_replica_that_cannot_log_falls_behind_instead_of_losing_writes() {
    let (primary, replica) = (node(&[]), node(&["--appendonly", "yes"]));
    replica.follow(&primary);
    limit_file_size(&replica, Some(PAST_RESERVATION_BYTES));
    let mut client = primary.client();
    fill(&mut client, 0..2000, 1000);
    wait_for_info(&replica, "aof_last_write_status", "err");
    client.expect("WAIT 1 50", 0);
    limit_file_size(&replica, None);
    catch_up(&primary, &replica);
    replica.restart();
    assert_same_data(&primary, &replica);
}
