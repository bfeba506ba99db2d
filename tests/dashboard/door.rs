//! Other sites' pages, and the limits on requests and connections.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use slotway_harness::{Dashboard, PATIENCE, http, wait_for, wait_until};
use slotway_topology::api;

use crate::protected::*;
use crate::support::{refusal, topology};

#[test]
fn only_the_dashboards_own_page_can_use_the_api() {
    let dashboard = Dashboard::start(&["--allowed-hosts", "Slotway.example.com,*.corp.example"]);
    let own_origin = format!("Origin: {}", dashboard.url());
    let pause = |headers: &[&str]| {
        ask(&dashboard, headers, "PUT /pause", json!({"duration_ms": 600_000, "writes_only": true}))
    };
    for (headers, cause) in [
        (&["Origin: http://other.example"][..], "another site"),
        (&["Origin: null"], "another site"),
        (&["Origin: http://127.0.0.1:1"], "another site"),
        (&["Sec-Fetch-Site: cross-site"], "another site"),
        (&["Sec-Fetch-Site: same-site", &own_origin], "another site"),
        // A page whose name has been made to resolve to the dashboard.
        (
            &["Host: other.example", "Origin: http://other.example", "Sec-Fetch-Site: same-origin"],
            "allowed_hosts",
        ),
        (&["Host: 127.0.0.1.other.example"], "allowed_hosts"),
        (&["Host: notcorp.example"], "allowed_hosts"),
    ] {
        assert!(refusal(&pause(headers), 403, "forbidden").contains(cause), "{headers:?}");
        refusal(&ask(&dashboard, headers, "GET /status", Value::Null), 403, "forbidden");
    }
    assert_eq!(topology(&dashboard).pause, None);
    for headers in [
        &[&*own_origin][..],
        &["Host: localhost:1"],
        &["Host: [::1]:1", "Origin: http://[::1]:1"],
        &["Host: slotway.EXAMPLE.com:443", "Origin: https://slotway.example.com"],
        &["Host: a.corp.example."],
        // Behind a reverse proxy that rewrites the host.
        &["Origin: https://slotway.example.com", "Sec-Fetch-Site: same-origin"],
    ] {
        assert_eq!(pause(headers).status, 200, "{headers:?}");
    }
    let get = |path, header| http::request(&dashboard.address(), "GET", path, &[header], "").unwrap();
    assert_eq!(get("/readyz", "Host: balancer").status, 200);
    let linked = get("/", "Sec-Fetch-Site: cross-site");
    assert_eq!((linked.status, linked.header("x-frame-options")), (200, Some("DENY")));
    assert_eq!(dashboard.get(api::STATUS_ROUTE).header("cache-control"), Some("no-store"));
}

/// Sends these bytes, and returns what arrives before the dashboard closes the connection.
fn converse(dashboard: &Dashboard, bytes: &str) -> String {
    let mut stream = TcpStream::connect(dashboard.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // A dashboard that closes with bytes unread resets the connection, after its answer.
    let _ = stream.write_all(bytes.as_bytes());
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(answer).unwrap()
}

#[test]
fn requests_are_limited_in_size() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let post = |path: &str, header: &str, bytes: usize| {
        let head = format!(
            "POST /api/v1{path} HTTP/1.0\r\n{header}\r\nContent-Type: application/json\r\nContent-Length: {bytes}"
        );
        converse(&dashboard, &format!("{head}\r\n\r\n{}{{}}", " ".repeat(bytes - 2)))
    };
    let answer = post("/locate", ADMIN, api::MAX_REQUEST_BYTES + 1);
    assert!(answer.contains(" 413 ") && answer.contains(r#""code":"invalid""#), "{answer}");
    assert!(post("/locate", ADMIN, 100_000).contains("missing field `key`"));
    assert!(post("/session", NOBODY, 100_000).contains(" 401 "));
    assert!(post("/locate", &format!("Padding: {}", "a".repeat(200_000)), 2).contains(" 431 "));
}

#[test]
fn slow_requests_are_ended() {
    let dashboard = Dashboard::start(&["--http-read-timeout", "1s"]);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(converse(&dashboard, ""), ""));
        scope.spawn(|| assert_eq!(converse(&dashboard, "GET /healthz HTTP/1.1\r\nHost: local"), ""));
        let answer = converse(&dashboard, "POST /api/v1/locate HTTP/1.1\r\nContent-Length: 9\r\n\r\n{");
        assert!(answer.contains(" 408 ") && answer.contains("did not arrive within 1s"), "{answer}");
    });
}

#[test]
fn connections_past_the_limit_are_told_so() {
    let dashboard = Dashboard::start(&["--max-http-connections", "2", "--http-read-timeout", "10m"]);
    let mut idle = Vec::new();
    // One that arrives while an earlier request's connection is closing gets no place.
    let response = wait_for("the places to be taken", || {
        idle.push(TcpStream::connect(dashboard.address()).unwrap());
        http::request(&dashboard.address(), "GET", "/healthz", &[], "")
            .ok()
            .filter(|response| response.status != 200)
    });
    assert!(refusal(&response, 503, "unavailable").contains("max_http_connections"));
    drop(idle);
    wait_until("a place to be free", || http::is_ok(&dashboard.address(), "/healthz"));
}
