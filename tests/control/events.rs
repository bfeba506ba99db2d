//! The event history, `slotway events` and the webhook.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;
use slotway_harness::{Dashboard, PATIENCE, Port, Process, SecretFile, http};

use crate::support::*;

/// Makes one `+proxy` event, about the address with this port.
fn announce_proxy(dashboard: &Dashboard, port: &Port) {
    let body =
        format!(r#"{{"address":"{port}","secret":"s","version":"0","known_epoch":0,"applied_epoch":0}}"#);
    let path = format!("/api/v1/proxies/p{}/sync", port.number());
    let response =
        http::request(&dashboard.address(), "POST", &path, &["Content-Type: application/json"], &body);
    assert_eq!(response.unwrap().status, 200);
}

/// Answers with each of `statuses` in turn, and reports each request's first line and body.
fn webhook(port: &Port, statuses: Vec<u16>) -> Receiver<(String, Value)> {
    let (listener, (sender, receiver)) = (TcpListener::bind(port.to_string()).unwrap(), channel());
    std::thread::spawn(move || {
        for status in statuses {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let head: Vec<_> =
                (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            let body = serde_json::from_reader((&mut stream).take(length.parse().unwrap())).unwrap();
            let response = format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
            stream.get_mut().write_all(response.as_bytes()).unwrap();
            sender.send((head[0].clone(), body)).unwrap();
        }
    });
    receiver
}

#[test]
fn events_are_listed_followed_and_kept_across_a_crash() {
    let dashboard = Dashboard::start(&["--proxy-timeout", "10m"]);
    let ports = [(); 3].map(|()| Port::reserve());
    announce_proxy(&dashboard, &ports[0]);
    announce_proxy(&dashboard, &ports[1]);
    let following = Process::start("events", dashboard.admin_command("events --follow -n 1"));
    following.wait_for_log(&format!("proxy {}: proxy p{} is live", ports[1], ports[1].number()));

    let before = events(&dashboard, "+proxy");
    let page = dashboard.folder().join("store/events-1.record");
    let is_stored = || std::fs::read_to_string(&page).is_ok_and(|text| text.contains(&ports[1].to_string()));
    dashboard.wait_until("the events to be stored", is_stored);
    dashboard.restart();
    assert_eq!(events(&dashboard, "+proxy"), before);
    announce_proxy(&dashboard, &ports[2]);
    following.wait_for_log(&ports[2].to_string());
    assert_eq!(following.log().matches("+proxy").count(), 2);

    let next = dashboard.get(&format!("/api/v1/events?after={}&limit=1", before[0]["id"])).json();
    assert_eq!(next["events"].as_array().unwrap(), &before[1..]);
    assert_eq!(dashboard.get("/api/v1/events?limit=many").json()["error"]["code"], "invalid");

    dashboard.kill();
    std::fs::write(&page, "damaged").unwrap();
    dashboard.restart();
    assert!(events(&dashboard, "+proxy").is_empty() && dashboard.log().contains("damaged events"));
}

#[test]
fn the_webhook_gets_events_in_order_with_bounded_retries() {
    let port = Port::reserve();
    let requests = webhook(&port, [vec![503, 429, 200], vec![400], vec![500; 6], vec![204]].concat());
    let url = format!("http://{port}/hooks/a-secret?x=1");
    let secret = SecretFile::new(&url);
    let dashboard = Dashboard::start(&["--webhook-url-file", secret.path(), "--proxy-timeout", "10m"]);
    let proxies = [(); 4].map(|()| Port::reserve());
    proxies.iter().for_each(|port| announce_proxy(&dashboard, port));

    for (event, attempts) in events(&dashboard, "+proxy").into_iter().zip([3, 1, 6, 1]) {
        for _ in 0..attempts {
            let expected = ("POST /hooks/a-secret?x=1 HTTP/1.1".to_owned(), event.clone());
            assert_eq!(requests.recv_timeout(PATIENCE).unwrap(), expected);
        }
    }
    dashboard.wait_until("two deliveries", || metric(&dashboard, "webhook_delivered_total") == 2.0);
    assert_eq!(metric(&dashboard, "webhook_dropped_total"), 2.0);
    assert!(dashboard.log().contains("400 Bad Request") && !dashboard.log().contains("a-secret"));
}
