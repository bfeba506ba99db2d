//! What a proxy counts.

use slotway_harness::{Backend, Cluster, Error, Null};

use crate::metric;

const SLOW_AND_WRONG: &str = "local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end \
                              local stop = now() + 0.261 while now() < stop do end return nothing";

#[test]
fn every_request_is_counted_and_timed_once_under_its_command() {
    let cluster = Cluster::builder(Backend::Redis).threads(2).start();
    let [first, second] = cluster.split_keys();
    for mut client in [cluster.client(), cluster.client()] {
        client.ok(["MSET", &first, "text", &second, "text"]);
        client.pipeline((0..50).flat_map(|_| [["GET", &first], ["INCR", &second]]));
        client.expect("BLPOP nothing 0.26", Null);
        client.expect(["EVAL", SLOW_AND_WRONG, "2", &first, &second], Error("nonexistent global"));
        client.expect(["<made up>"], Error("ERR unknown command"));
    }
    for (command, requests, errors) in [
        ("mset", 2, 0),
        ("get", 100, 0),
        ("incr", 100, 100),
        ("blpop", 2, 0),
        ("eval", 2, 2),
        ("other", 2, 2),
    ] {
        let counts = ["requests_total", "request_duration_seconds_count", "errors_total"]
            .map(|name| metric(&cluster, &format!(r#"{name}{{command="{command}"}}"#)) as u32);
        assert_eq!(counts, [requests, requests, errors], "{command}");
    }
    assert_eq!(metric(&cluster, r#"request_duration_seconds_bucket{command="eval",le="0.25"}"#), 0.0);
    assert!(metric(&cluster, r#"request_duration_seconds_sum{command="eval"}"#) >= 0.52);
    assert_eq!(metric(&cluster, r#"group_errors_total{group="g2"}"#), 100.0);
    assert_eq!(metric(&cluster, r#"group_errors_total{group="g1"}"#), 0.0);
    let answered = metric(&cluster, r#"group_requests_total{group="g2"}"#);
    assert!((102.0..120.0).contains(&answered), "{answered}");
    assert_eq!(metric(&cluster, r#"group_duration_seconds_count{group="g2"}"#), answered);
    assert!(!cluster.proxy().get("/metrics").body.contains("made up"));
}

#[test]
fn http_on_the_clients_port_runs_no_command() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    for start in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut browser = cluster.client();
        browser.send_raw(format!("{start}\r\nSET k v\r\n"));
        browser.read_until_closed();
    }
    cluster.client().expect("GET k", Null);
    assert_eq!(metric(&cluster, "protocol_errors_total"), 2.0);
}
