//! `Idempotency-Key`, and the admin commands' use of it.

use std::fs;

use serde_json::{Value, json};
use slotway_harness::{Backend, Dashboard, Process, Relay, Server, wait_until};

use crate::protected::*;
use crate::support::{bare, refusal, topology};

#[test]
fn a_repeated_change_is_made_once() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let flush = |caller, key: &str| {
        ask(&dashboard, &[caller, &format!("Idempotency-Key: {key}")], "DELETE /scripts", Value::Null)
    };
    let flushes = || obtain(&dashboard, ADMIN, "GET /topology", Value::Null)["script_generation"].take();

    let responses = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(|| flush(ADMIN, "a"))).map(|thread| thread.join().unwrap())
    });
    assert!(responses.iter().all(|response| response.status == 200 && response.body == responses[0].body));
    assert_eq!(
        responses.iter().filter(|response| response.header("idempotency-replayed").is_some()).count(),
        5
    );
    dashboard.restart();
    assert_eq!(flush(ADMIN, "a").body, responses[0].body);
    assert_eq!((flushes(), audit(&dashboard).len()), (json!(1), 1));

    let other = ask(&dashboard, &[ADMIN, "Idempotency-Key: a"], "DELETE /pause", Value::Null);
    assert!(refusal(&other, 422, "invalid").contains("another request"));
    refusal(&flush(ADMIN, &"a".repeat(256)), 400, "invalid");
    refusal(&flush(NOBODY, "a"), 401, "unauthorized");
    assert_eq!([flush(PROXY, "a").status, flush(ADMIN, "b").status], [200, 200]);
    assert_eq!(flushes(), 3);

    // A token is given again from memory, but is never stored.
    let add = || {
        ask(
            &dashboard,
            &[ADMIN, "Idempotency-Key: c"],
            "POST /tokens",
            json!({"name": "ci", "role": "proxy"}),
        )
    };
    let first = add().json();
    assert_eq!(
        (add().json(), role(&dashboard, &bearer(first["token"].as_str().unwrap()))),
        (first, json!("proxy"))
    );
    dashboard.restart();
    refusal(&add(), 409, "conflict");
}

#[test]
fn only_the_latest_keys_are_kept() {
    let dashboard = Dashboard::start(&[]);
    let is_replayed = |key: usize| {
        let response =
            ask(&dashboard, &[&format!("Idempotency-Key: {key}")], "DELETE /groups/none", Value::Null);
        refusal(&response, 404, "not_found");
        response.header("idempotency-replayed").is_some()
    };
    assert!(!(0..270).any(is_replayed));
    let names = fs::read_dir(dashboard.folder().join("store")).unwrap().map(|file| file.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("request-")).count(), 256);
    assert_eq!([269, 30, 0].map(is_replayed), [true, true, false]);
}

#[test]
fn a_command_whose_answer_is_lost_gets_it_again() {
    let cluster = bare(Backend::Redis, 1).start();
    let (relay, server) = (Relay::to(&cluster.dashboard.address()), Server::start(Backend::Redis));
    relay.swallow_replies();
    let mut command = cluster.dashboard.admin_command(format!("group add g2 {}", server.address()));
    command.env("SLOTWAY_DASHBOARD", relay.address());
    let command = Process::start("group add", command);
    let mut relay = relay;
    wait_until("the answer to be lost", || relay.swallowed_bytes() > 0);
    relay.restore();
    assert!(command.wait_for_exit().success());
    assert!(command.log().contains("Added 1 group"));
    assert_eq!(topology(&cluster.dashboard).groups.len(), 2);
}

#[test]
fn a_change_that_a_crash_cut_short_is_not_made_again() {
    let cluster = bare(Backend::Redis, 1).start();
    let primary = Server::with_flags(Backend::Redis, &["--repl-diskless-sync-delay", "600"]);
    let replica = Server::start(Backend::Redis);
    let add = format!("group add g2 {} {}", primary.address(), replica.address());
    let command = Process::start("group add", cluster.dashboard.admin_command(add));
    command.wait_until("the group to be stored", || topology(&cluster.dashboard).groups.len() == 2);
    cluster.dashboard.restart();
    assert_eq!(command.wait_for_exit().code(), Some(1));
    assert!(command.log().contains("may have taken effect. It is not run again"), "{}", command.log());
}
