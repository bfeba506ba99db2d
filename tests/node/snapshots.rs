//! RDB files: when they are written, and what start-up makes of them.

use std::fs;

use slotway_harness::*;

use crate::support::{assert_same_data, fill, node, number, play, refusal, wait_for_info};

const SAVING: [&str; 2] = ["--save", "3600 1"];

fn stopping_saves_unless_told_not_to(backend: Backend) {
    let server = Server::with_flags(backend, &SAVING);
    let stops: [(&dyn Fn(), i32); 4] = [
        (&|| _ = server.terminate(), 1),
        (&|| _ = server.interrupt(), 2),
        (&|| assert!(server.client().try_call("SHUTDOWN").is_err()), 3),
        (&|| assert!(server.client().try_call("SHUTDOWN NOSAVE").is_err()), 3),
    ];
    for (stop, saved) in stops {
        server.client().call("INCR n");
        stop();
        assert!(server.wait_for_exit().success());
        server.restart();
        server.client().expect("GET n", saved.to_string());
    }
}

fn a_background_save_holds_the_moment_it_began(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    fill(&mut client, 0..2000, 1000);
    assert_reply(&client.pipeline(["BGSAVE", "SET later v", "DEL key:0"])[0], "Background saving started");
    wait_for_info(&server, "rdb_bgsave_in_progress", "0");
    assert_eq!(number(&server, "rdb_changes_since_last_save"), 2);
    server.restart();
    server.client().expect("MGET later key:0", (Null, Contains("")));
    server.client().expect("DBSIZE", 2000);
}

fn a_save_point_is_reached_and_flushall_stays_flushed(backend: Backend) {
    let server = Server::with_flags(backend, &["--save", "1 2"]);
    server.client().pipeline(["SET a 1", "SET b 2"]);
    wait_for_info(&server, "rdb_changes_since_last_save", "0");
    server.restart();
    assert_reply(&server.client().pipeline(["DBSIZE", "FLUSHALL"])[0], 2);
    server.restart();
    server.client().expect("DBSIZE", 0);
}

on_both_backends!(
    stopping_saves_unless_told_not_to,
    a_background_save_holds_the_moment_it_began,
    a_save_point_is_reached_and_flushall_stays_flushed
);

#[test]
fn a_random_data_set_passes_between_the_node_and_redis() {
    for (from, to) in [(Backend::Node, Backend::Redis), (Backend::Redis, Backend::Node)] {
        let (source, target) = (Server::start(from), Server::unstarted(to));
        play(&source, 1, 300);
        source.client().ok("SAVE");
        fs::copy(source.folder().join("dump.rdb"), target.folder().join("dump.rdb")).unwrap();
        target.restart_with(&[]);
        assert_same_data(&source, &target);
    }
}

#[test]
fn keys_that_expired_while_down_are_not_loaded() {
    let server = node(&["--enable-debug-command", "yes"]);
    server.client().pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SET brief v PX 1",
        "SET long v EX 1000",
        "DEBUG SLEEP 0.01",
        "SAVE",
    ]);
    server.restart();
    assert_eq!(["expired", "loaded"].map(|it| number(&server, &format!("rdb_last_load_keys_{it}"))), [1, 1]);
    assert!(server.client().integer("TTL long") > 0);
}

#[test]
fn a_damaged_file_stops_start_up_and_is_left_alone() {
    let server = node(&[]);
    server.client().pipeline(["SET first value", "SELECT 9", "SET second value", "SAVE"]);
    let path = server.folder().join("dump.rdb");
    let good = fs::read(&path).unwrap();
    let key_at = good.windows(5).position(|window| window == b"first").unwrap();
    let with_byte = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let cases = [
        (with_byte(key_at, b'F'), "checksum"),
        (with_byte(key_at - 2, 99), "type 99"),
        (good[..key_at].to_vec(), "byte"),
        (with_byte(7, b'9'), "version"),
        (Vec::new(), "byte 0"),
    ];
    for (damaged, cause) in cases {
        fs::write(&path, &damaged).unwrap();
        let said = refusal(&server, &SAVING);
        assert!(said.contains("cannot load dump.rdb") && said.contains(cause), "{said}");
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
    fs::write(&path, &good).unwrap();
    assert!(refusal(&server, &["--databases", "4"]).contains("keys in database 9"));
}

#[test]
fn a_load_answers_loading_and_can_be_stopped_without_harming_the_file() {
    let server = node(&["--enable-debug-command", "yes", "--save", "3600 1"]);
    server.client().pipeline(["DEBUG POPULATE 200000", "SAVE"]);
    let saved = fs::read(server.folder().join("dump.rdb")).unwrap();
    // A round in which the load ends before our request or our signal is simply repeated.
    wait_until("a request to arrive during the load", || {
        server.kill();
        fs::write(server.folder().join("dump.rdb"), &saved).unwrap();
        server.respawn();
        let mut client = wait_for("the port to open", || Client::try_connect(&server.address()).ok());
        client.send_all(["GET key:0", "INFO persistence"]);
        let is_loading =
            Error("LOADING").matches(&client.read()) && Contains("loading:1").matches(&client.read());
        is_loading
            && server.terminate().success()
            && fs::read(server.folder().join("dump.rdb")).unwrap() == saved
    });
}
