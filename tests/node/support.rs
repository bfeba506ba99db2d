//! What several of the node's tests need.

use std::ops::Range;

use slotway_harness::{Any, Backend, Client, Server, args, assert_reply};
use slotway_workload::{Generator, Options, differences, snapshot};

pub fn node(flags: &[&str]) -> Server {
    Server::with_flags(Backend::Node, flags)
}

/// A numeric field of INFO.
#[track_caller]
pub fn number(server: &Server, field: &str) -> i64 {
    server.client().info(field).unwrap_or_else(|| panic!("INFO has no {field}")).parse().unwrap()
}

#[track_caller]
pub fn wait_for_info(server: &Server, field: &str, value: &str) {
    let mut client = server.client();
    server.wait_until(&format!("{field}:{value}"), || client.info(field).as_deref() == Some(value));
}

/// Sets `key:N` for each number, to values of `bytes` that do not compress.
pub fn fill(client: &mut Client, numbers: Range<usize>, bytes: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let value = Vec::from_iter((0..bytes).map(|_| random.u8(..)));
    let replies = client.pipeline(numbers.map(|number| args!["SET", format!("key:{number}"), value]));
    replies.iter().for_each(|reply| assert_reply(reply, Any));
}

/// Sends a blocking command, and returns once the server counts `blocked` blocked clients.
pub fn block(server: &Server, command: &str, blocked: usize) -> Client {
    let mut client = server.client();
    client.send(command);
    wait_for_info(server, "blocked_clients", &blocked.to_string());
    client
}

/// Random writes of every family.
pub fn play(server: &Server, seed: u64, episodes: usize) {
    Generator::writes(seed, Options::default()).play(&mut server.client(), episodes);
}

/// Waits until `replica` has applied all that `primary` has streamed, in the same history.
pub fn catch_up(primary: &Server, replica: &Server) {
    let position =
        |server: &Server| ["master_replid", "master_repl_offset"].map(|field| server.client().info(field));
    replica.wait_until("the replica to catch up", || position(replica) == position(primary));
}

/// Asserts that two servers come to hold the same. Keys may be expiring, so one difference is not final.
#[track_caller]
pub fn assert_same_data(left: &Server, right: &Server) {
    const ATTEMPTS: usize = 5;
    let mut found = Vec::new();
    for _ in 0..ATTEMPTS {
        let ours = snapshot(&mut left.client());
        assert!(!ours.is_empty(), "there is nothing to compare");
        found = differences(&ours, &snapshot(&mut right.client()));
        if found.is_empty() {
            return;
        }
    }
    panic!("the data differs:\n{}", found.join("\n"));
}

/// Starts a server that must refuse to run, and returns what it said.
#[track_caller]
pub fn refusal(server: &Server, flags: &[&str]) -> String {
    let earlier_bytes = server.log().len();
    server.spawn_with(flags);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    server.log().split_off(earlier_bytes)
}

/// Makes writes past `bytes` in any one file fail, as on a full disk. `None` lifts the limit.
pub fn limit_file_size(server: &Server, bytes: Option<usize>) {
    let limit = bytes.map_or("unlimited".to_owned(), |bytes| bytes.to_string());
    server.limit(&format!("--fsize={limit}:"));
}
