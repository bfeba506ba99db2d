//! Both sides of back-pressure, under one set of limits: patient with a deep pipeline, and bounded anyway.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use slotway_harness::{Backend, Client, Cluster, Error, args, on_both_backends, wait_until};
use slotway_protocol::encode;

use crate::metric;

const MEGABYTE: usize = 1 << 20;
const LIMITS: &[&str] =
    &["--client-buffer-limit", "48mb", "--total-buffer-limit", "64mb", "--backend-timeout", "2m"];

fn limited(backend: Backend) -> Cluster {
    Cluster::builder(backend).proxy_flags(LIMITS).dashboard_flags(&["--down-after", "2m"]).start()
}

fn wire<A: AsRef<[u8]>>(commands: impl IntoIterator<Item: AsRef<[A]>>) -> Vec<u8> {
    let mut out = Vec::new();
    commands.into_iter().for_each(|command| encode::command(&mut out, command.as_ref()));
    out
}

/// The most memory that the proxy has ever had resident.
fn peak_bytes(cluster: &Cluster) -> usize {
    cluster.proxy().status_bytes("VmHWM")
}

/// Writes `chunk` over and over, and returns how many bytes went before the proxy stalled or closed.
fn flood(client: &Client, chunk: &[u8], most_bytes: usize) -> (usize, ErrorKind) {
    client.stream().set_write_timeout(Some(Duration::from_secs(3))).unwrap();
    let mut written = 0;
    while written < most_bytes {
        match client.stream().write(&chunk[written % chunk.len()..]) {
            Ok(count) => written += count,
            Err(error) => return (written, error.kind()),
        }
    }
    panic!("the proxy took all {written} bytes");
}

fn a_million_requests_may_be_written_before_any_reply_is_read(backend: Backend) {
    let cluster = limited(backend);
    let mut client = cluster.client();
    client.pipeline((0..1000).map(|number| format!("SET k{number} {number:0100}")));
    client.send_raw(wire((0..1000).map(|number| ["GET".to_owned(), format!("k{number}")])).repeat(1000));
    let expected: Vec<u8> =
        (0..1000).flat_map(|number| format!("$100\r\n{number:0100}\r\n").into_bytes()).collect();
    let mut received = vec![0; expected.len()];
    for round in 0..1000 {
        client.stream().read_exact(&mut received).unwrap();
        assert!(received == expected, "round {round} is out of order");
    }
    // The replies alone come to 108 MB.
    assert!(peak_bytes(&cluster) < 100 * MEGABYTE);
    wait_until("the buffers to be freed", || metric(&cluster, "buffer_bytes") < MEGABYTE as f64);
}
on_both_backends!(a_million_requests_may_be_written_before_any_reply_is_read);

#[test]
fn a_bulk_load_into_a_stalled_backend_is_slowed_down_and_then_completes() {
    let cluster = limited(Backend::Redis);
    let ([stalled, other], mut client) = (cluster.split_keys(), cluster.client());
    client.expect(["EXISTS", &stalled], 0);
    cluster.primary(0).freeze();
    let request = wire([[&b"APPEND"[..], stalled.as_bytes(), &[b'x'; 10_000]]]);
    let (written, why) = flood(&client, &request, 500 * MEGABYTE);
    assert_eq!(why, ErrorKind::WouldBlock);
    assert!(metric(&cluster, "buffer_bytes") < (16 * MEGABYTE) as f64);
    cluster.client().ok(["SET", &other, "unaffected"]);

    cluster.primary(0).thaw();
    client.stream().set_write_timeout(None).unwrap();
    client.send_raw(&request[written % request.len()..]);
    for count in 1..=written / request.len() + 1 {
        client.expect_next(count * 10_000);
    }
}

#[test]
fn a_client_that_never_reads_is_dropped_at_its_limit() {
    let cluster = limited(Backend::Redis);
    let mut other = cluster.client();
    other.ok(args!["SET", "k", [b'x'; 1000]]);
    let request = wire([["MGET", "k", &"y".repeat(1000)]]);
    let client = cluster.client();
    wait_until("the client to be dropped", || {
        flood(&client, &request, 500 * MEGABYTE).1 != ErrorKind::WouldBlock
    });
    assert_eq!(metric(&cluster, r#"evicted_clients_total{limit="client_buffer_limit"}"#), 1.0);
    assert!(peak_bytes(&cluster) < 128 * MEGABYTE);
    other.expect("STRLEN k", 1000);
}

#[test]
fn many_such_clients_are_dropped_at_the_total_limit() {
    let cluster = limited(Backend::Redis);
    let mut other = cluster.client();
    other.ok(args!["SET", "k", vec![b'x'; 100_000]]);
    // Each is within its own limit, and together they ask for 600 MB.
    let mut hoarders: Vec<_> = (0..20).map(|_| cluster.client()).collect();
    hoarders.iter_mut().for_each(|client| client.send_all(["GET k"; 300]));
    cluster.proxy().wait_for_log("total_buffer_limit");
    other.expect("STRLEN k", 100_000);
    wait_until("the total to be within its limit", || {
        metric(&cluster, "buffer_bytes") <= (64 * MEGABYTE) as f64
    });
    assert!(peak_bytes(&cluster) < 160 * MEGABYTE);
}

#[test]
fn a_request_past_the_limit_is_refused_before_it_is_read() {
    let cluster = limited(Backend::Redis);
    let mut client = cluster.client();
    client.send_raw("PING\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000000\r\n");
    client.expect_next("PONG");
    client.expect_next(Error("larger than client_buffer_limit (48mb)"));
    client.expect_closed();
}

#[test]
fn buffers_are_freed_after_large_replies() {
    let cluster = Cluster::start(Backend::Redis);
    let value = vec![b'x'; 10 * MEGABYTE];
    cluster.client().ok(args!["SET", "k", value]);
    let mut clients: Vec<_> = (0..10).map(|_| cluster.client()).collect();
    clients.iter_mut().for_each(|client| client.send("GET k"));
    clients.iter_mut().for_each(|client| client.expect_next(&value));
    wait_until("the buffers to be freed", || metric(&cluster, "buffer_bytes") < MEGABYTE as f64);
}
