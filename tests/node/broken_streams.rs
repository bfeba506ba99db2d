//! A primary that dies in the middle of its stream, played by the test.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use slotway_harness::*;
use slotway_protocol::encode;

use crate::support::{node, wait_for_info};

const FIRST_OFFSET: usize = 100;
/// The answers to PING and to two REPLCONF.
const INTRODUCTION: &str = "+PONG\r\n+OK\r\n+OK\r\n";

/// An empty replica, and our end of its link. We never read from that, so dropping it resets the connection.
fn synchronised(listener: &TcpListener) -> (Server, TcpStream) {
    let replica = node(&[]);
    replica.client().ok("SAVE");
    let snapshot = std::fs::read(replica.folder().join("dump.rdb")).unwrap();
    replica.client().ok(args!["REPLICAOF", "127.0.0.1", listener.local_addr().unwrap().port()]);
    let (mut link, _) = listener.accept().unwrap();
    link.set_nodelay(true).unwrap();
    let greeting =
        format!("{INTRODUCTION}+FULLRESYNC {} {FIRST_OFFSET}\r\n${}\r\n", "a".repeat(40), snapshot.len());
    link.write_all(&[greeting.as_bytes(), &snapshot].concat()).unwrap();
    wait_for_info(&replica, "master_link_status", "up");
    (replica, link)
}

fn stream<C: ToCommand>(commands: impl IntoIterator<Item = C>) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.into_iter().for_each(|command| encode::command(&mut bytes, &command.to_command()));
    bytes
}

#[test]
fn half_a_transaction_is_neither_applied_nor_counted() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (replica, mut link) = synchronised(&listener);
    let sent = stream(["SET a 1", "MULTI", "SET b 2"]);
    link.write_all(&sent).unwrap();
    wait_for_info(&replica, "slave_read_repl_offset", &(FIRST_OFFSET + sent.len()).to_string());
    drop(link);

    let (mut link, _) = listener.accept().unwrap();
    link.write_all(INTRODUCTION.as_bytes()).unwrap();
    let mut request = BufReader::new(link).lines().map(Result::unwrap).skip_while(|line| line != "PSYNC");
    assert_eq!(request.nth(4).unwrap(), (FIRST_OFFSET + stream(["SET a 1"]).len() + 1).to_string());
    replica.client().expect("KEYS *", ["a"]);
}

#[test]
fn what_had_arrived_is_all_applied_although_acknowledging_fails() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (replica, mut link) = synchronised(&listener);
    replica.freeze();
    // More than one read takes, and less than loopback delivers at once.
    let writes = stream((0..36).map(|key| args!["SET", key, vec![b'x'; 1000]]));
    link.write_all(&[stream(["REPLCONF GETACK *"]), writes].concat()).unwrap();
    drop(link);
    replica.thaw();
    wait_for_info(&replica, "master_link_status", "down");
    replica.client().expect("DBSIZE", 36);
}
