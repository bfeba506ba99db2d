//! RDB files and DUMP payloads pass between the node and real Redis.

use std::fs;

use slotway_harness::{Backend, Client, Error, Server, args, on_backends};

use crate::dataset::{COUNTER_FIELDS, assert_same, bytes, items, populate};

/// Redis 7.2's RDB version. Streams aside, Redis 8.8 writes the same encodings for this dataset under a higher one.
const VERSION_7_2: u16 = 11;

/// Makes Redis check every nested encoding that it loads.
const STRICT: &[&str] = &["--sanitize-dump-payload", "yes"];

fn with_checksum(content: &[u8]) -> Vec<u8> {
    [content, &crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(content).to_le_bytes()].concat()
}

fn ignored_fields(backend: Backend) -> &'static [&'static str] {
    if backend == Backend::Redis6 { COUNTER_FIELDS } else { &[] }
}

fn populated(backend: Backend) -> Server {
    // Compressed inner chunks are one more encoding to read.
    let flags: &[&str] = if backend == Backend::Node { &[] } else { &["--list-compress-depth", "1"] };
    let server = Server::with_flags(backend, flags);
    let mut client = server.client();
    populate(&mut client);
    client.ok("SELECT 9");
    client.ok("SET elsewhere v");
    server
}

/// A server with all of the dataset that it writes in encodings which Redis 7.2 has.
fn source(backend: Backend) -> Server {
    let server = populated(backend);
    if backend == Backend::Redis8 {
        server.client().expect("DEL stream stream:empty stream:emptied", 3);
    }
    server
}

fn saved(server: &Server) -> Vec<u8> {
    server.client().ok("SAVE");
    fs::read(server.folder().join("dump.rdb")).unwrap()
}

fn started_from(backend: Backend, file: &[u8], flags: &[&str]) -> Server {
    let server = Server::unstarted(backend);
    fs::write(server.folder().join("dump.rdb"), file).unwrap();
    server.restart_with(flags);
    let mut client = server.client();
    client.ok("SELECT 9");
    client.expect("GET elsewhere", "v");
    server
}

fn copy_by_payloads(source: &mut Client, target: &mut Client, relabel: impl Fn(&[u8]) -> Vec<u8>) {
    for key in items(&source.call("KEYS *")).iter().map(bytes) {
        let (payload, lifetime_ms) = (source.call(args!["DUMP", key]), source.integer(args!["PTTL", key]));
        target.ok(args!["RESTORE", key, lifetime_ms.max(0), relabel(bytes(&payload))]);
    }
}

fn the_node_loads_a_file_of(backend: Backend) {
    let source = source(backend);
    let mut file = saved(&source);
    if backend == Backend::Redis8 {
        file[5..9].copy_from_slice(format!("{VERSION_7_2:04}").as_bytes());
        file = with_checksum(&file[..file.len() - 8]);
    }
    let node = started_from(Backend::Node, &file, &[]);
    assert_same(&mut source.client(), &mut node.client(), ignored_fields(backend));
}
on_backends!(the_node_loads_a_file_of: redis6 = Redis6, redis7 = Redis7, redis72 = Redis72, redis8 = Redis8);

fn the_node_restores_payloads_of(backend: Backend) {
    let (source, node) = (source(backend), Server::start(Backend::Node));
    copy_by_payloads(&mut source.client(), &mut node.client(), |payload| match backend {
        Backend::Redis8 => {
            with_checksum(&[&payload[..payload.len() - 10], &VERSION_7_2.to_le_bytes()].concat())
        }
        _ => payload.to_vec(),
    });
    assert_same(&mut source.client(), &mut node.client(), ignored_fields(backend));
}
on_backends!(the_node_restores_payloads_of: redis6 = Redis6, redis7 = Redis7, redis72 = Redis72, redis8 = Redis8);

fn what_the_node_writes_is_read_by(backend: Backend) {
    let node = populated(Backend::Node);
    let flags = if backend == Backend::Node { &[] } else { STRICT };
    let (loaded, restored) =
        (started_from(backend, &saved(&node), flags), Server::with_flags(backend, flags));
    copy_by_payloads(&mut node.client(), &mut restored.client(), <[u8]>::to_vec);
    for copy in [loaded, restored] {
        assert_same(&mut node.client(), &mut copy.client(), &[]);
    }
}
on_backends!(what_the_node_writes_is_read_by: redis7 = Redis7, redis72 = Redis72, redis8 = Redis8, node = Node);

#[test]
fn loaded_values_have_the_encodings_of_redis() {
    let (node, redis) = (populated(Backend::Node), populated(Backend::Redis8));
    let loaded = started_from(Backend::Node, &saved(&node), &[]);
    let (mut node, mut redis, mut loaded) = (node.client(), redis.client(), loaded.client());
    for key in items(&redis.call("KEYS *")).iter().map(bytes).filter(|&key| key != b"sketch") {
        let encoding = redis.call(args!["OBJECT", "ENCODING", key]);
        node.expect(args!["OBJECT", "ENCODING", key], &encoding);
        loaded.expect(args!["OBJECT", "ENCODING", key], &encoding);
    }
}

#[test]
fn a_payload_that_is_newer_or_damaged_is_refused_and_replaces_nothing() {
    let (redis, node) = (Server::start(Backend::Redis8), Server::start(Backend::Node));
    let (mut redis, mut node) = (redis.client(), node.client());
    redis.ok("SET key new");
    node.ok("SET key old");
    node.expect(
        args!["RESTORE", "key", 0, bytes(&redis.call("DUMP key")), "REPLACE"],
        Error("version or checksum"),
    );
    let list_of_four_billion = with_checksum(b"\x01\x80\xff\xff\xff\xff\x0a\x00");
    node.expect(args!["RESTORE", "key", 0, list_of_four_billion, "REPLACE"], Error("Bad data format"));
    node.expect("GET key", "old");
}
