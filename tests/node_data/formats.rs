//! RDB files and DUMP payloads pass between the node and real Redis.

use std::fs;

use slotway_harness::{Backend, Client, Error, Port, Server, args, on_backends, run};

use crate::dataset::{COUNTER_FIELDS, assert_same, bytes, items, populate};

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

fn copy_by_payloads(source: &mut Client, target: &mut Client) {
    for key in items(&source.call("KEYS *")).iter().map(bytes) {
        let (payload, lifetime_ms) = (source.call(args!["DUMP", key]), source.integer(args!["PTTL", key]));
        target.ok(args!["RESTORE", key, lifetime_ms.max(0), bytes(&payload)]);
    }
}

fn the_node_loads_a_file_of(backend: Backend) {
    let source = populated(backend);
    let node = started_from(Backend::Node, &saved(&source), &[]);
    assert_same(&mut source.client(), &mut node.client(), ignored_fields(backend));
}
on_backends!(the_node_loads_a_file_of: redis6 = Redis6, redis7 = Redis7, redis72 = Redis72, redis8 = Redis8, valkey = Valkey);

fn the_node_restores_payloads_of(backend: Backend) {
    let (source, node) = (populated(backend), Server::start(Backend::Node));
    copy_by_payloads(&mut source.client(), &mut node.client());
    assert_same(&mut source.client(), &mut node.client(), ignored_fields(backend));
}
on_backends!(the_node_restores_payloads_of: redis6 = Redis6, redis7 = Redis7, redis72 = Redis72, redis8 = Redis8, valkey = Valkey);

fn the_node_names_a_key_that_it_cannot_hold(backend: Backend) {
    let (source, node) = (Server::start(backend), Server::start(Backend::Node));
    let mut client = source.client();
    client.pipeline(["HSET secret-name f v", "HEXPIRE secret-name 1000 FIELDS 1 f"]);
    let restore = args!["RESTORE", "k", 0, bytes(&client.call("DUMP secret-name"))];
    node.client().expect(restore, Error("hash fields that expire"));
    fs::write(source.folder().join("copy.rdb"), saved(&source)).unwrap();
    for (hides, names_it) in [("no", true), ("yes", false)] {
        let mut command = Backend::Node.command();
        command.args(["--port", &Port::reserve().number().to_string(), "--dbfilename", "copy.rdb"]);
        let output = run(command.args(["--hide-user-data-from-log", hides, "--dir"]).arg(source.folder()));
        output.expect(1, "hash fields that expire");
        assert_eq!([&output.stdout, &output.stderr].iter().any(|it| it.contains("secret-name")), names_it);
    }
}
on_backends!(the_node_names_a_key_that_it_cannot_hold: redis8 = Redis8, valkey = Valkey);

/// CONFIG REWRITE saves every setting that has been given, and each of those in the stock file has its default.
fn the_node_starts_on_the_settings_of(backend: Backend) {
    let source = Server::start(backend);
    let settings = source.client().call("CONFIG GET *");
    let is_own = |name: &str| ["port", "dir", "bind", "pidfile", "logfile"].contains(&name);
    let lines = settings.pairs().filter_map(|(name, value)| name.as_str().zip(value.as_str()));
    let text = String::from_iter(
        lines
            .filter(|(name, value)| !is_own(name) && !value.is_empty())
            .map(|(name, value)| format!("{name} {value}\n")),
    );
    let node = Server::unstarted(Backend::Node);
    let file = node.folder().join("included.conf");
    fs::write(&file, text + "primaryuser app\nprimaryauth secret\n").unwrap();
    node.restart_with(&["--include", file.to_str().unwrap()]);
    node.client().expect("CONFIG GET masteruser", ["masteruser", "app"]);
    assert_eq!(node.log().matches("have no effect").count(), 1);

    fs::write(&file, "import-mode yes\n").unwrap();
    run(Backend::Node.command().arg(&file)).expect(1, "line 1: import-mode: a primary always expires");
}
on_backends!(the_node_starts_on_the_settings_of: redis8 = Redis8, valkey = Valkey);

fn what_the_node_writes_is_read_by(backend: Backend) {
    let node = populated(Backend::Node);
    let flags = if backend == Backend::Node { &[] } else { STRICT };
    let (loaded, restored) =
        (started_from(backend, &saved(&node), flags), Server::with_flags(backend, flags));
    copy_by_payloads(&mut node.client(), &mut restored.client());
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
    let node = Server::start(Backend::Node);
    let mut node = node.client();
    node.ok("SET key old");
    node.expect(
        args!["RESTORE", "key", 0, with_checksum(b"\x00\x03new\x0f\x00"), "REPLACE"],
        Error("version or checksum"),
    );
    let list_of_four_billion = with_checksum(b"\x01\x80\xff\xff\xff\xff\x0a\x00");
    node.expect(args!["RESTORE", "key", 0, list_of_four_billion, "REPLACE"], Error("Bad data format"));
    node.expect("GET key", "old");
}
