//! Logins, tokens and repeated changes with several dashboards, and the Sentinel port's password.

use serde_json::{Value, json};
use slotway_harness::{
    Backend, Client, Dashboard, Error, Etcd, Port, Process, Protocol, Proxy, SecretFile, Server, http,
    wait_until,
};

use crate::protected::*;
use crate::support::{ENDLESS_LEASE, on, urls};

#[test]
fn a_login_and_a_key_outlast_the_leader() {
    let (etcd, secrets, server) = (Etcd::start(1), Secrets::new(), Server::start(Backend::Redis));
    let store = etcd.url();
    let [first, second] = [(); 2].map(|()| secrets.dashboard(&on(&store, &ENDLESS_LEASE)));
    run_as(&second, ADMIN, format!("create --yes {}", server.address())).success();
    let token = SecretFile::new(run_as(&second, ADMIN, "token add proxies --role proxy").success().trim());
    let proxy = Proxy::start(&urls(&[&second]), &["--dashboard-token-file", token.path()]);
    // A follower lends its own rights to nobody.
    assert_eq!(ask(&second, &[], "GET /status", Value::Null).status, 401);
    assert_eq!(ask(&second, &[READER], "DELETE /scripts", Value::Null).status, 403);
    let origin = format!("Origin: {}", second.url());
    assert_eq!(ask(&second, &[READER, &origin], "GET /status", Value::Null).status, 200);

    let cookie = log_in(&second, "admin", PASSWORD);
    let flush = |dashboard| ask(dashboard, &[&cookie, "Idempotency-Key: a"], "DELETE /scripts", Value::Null);
    let answer = flush(&second).json();
    let scrape = |header: &str| http::request(&second.address(), "GET", "/metrics", &[header], "").unwrap();
    let scraper = bearer(run_as(&first, ADMIN, "token add prometheus --role read-only").success().trim());
    wait_until("the follower to know the token", || scrape(&scraper).status == 200);
    assert_eq!(scrape(NOBODY).status, 401);

    first.kill();
    wait_until("the follower to lead", || scrape(&scraper).metric("slotway_dashboard_leader") == 1.0);
    assert_eq!(role(&second, &cookie), "admin");
    let repeated = flush(&second);
    assert_eq!((repeated.json(), repeated.header("idempotency-replayed")), (answer, Some("true")));
    assert_eq!(audit(&second).iter().filter(|line| line.starts_with("+change admin: Flush")).count(), 1);
    proxy.client().ok("CONFIG SET maxmemory 0");
}

#[test]
fn a_command_waits_for_the_next_leader() {
    let (etcd, secrets) = (Etcd::start(1), Secrets::new());
    let store = etcd.url();
    let [first, second] = [(); 2].map(|()| secrets.dashboard(&on(&store, &ENDLESS_LEASE)));
    first.freeze();
    let mut command = second.admin_command("colocate add --yes --prefix a");
    command.env("SLOTWAY_TOKEN", token_of(ADMIN));
    let command = Process::start("colocate add", command);
    second.wait_until("the leader to be missed", || second.get("/readyz").status == 503);
    first.kill();
    assert!(command.wait_for_exit().success());
    assert_eq!(audit(&second).len(), 1);
}

#[test]
fn a_leader_without_credentials_does_not_open_a_follower() {
    let (etcd, secrets) = (Etcd::start(1), Secrets::new());
    let store = etcd.url();
    let leader = Dashboard::start(&on(&store, &ENDLESS_LEASE));
    let follower = secrets.dashboard(&on(&store, &ENDLESS_LEASE));
    assert_eq!([leader.get("/api/v1/status").status, follower.get("/api/v1/status").status], [200, 401]);
}

#[test]
fn the_sentinel_port_asks_for_its_password_as_redis_does() {
    let (etcd, secrets, password) = (Etcd::start(1), Secrets::new(), SecretFile::new("open sesame"));
    let (store, ports) = (etcd.url(), [(); 2].map(|()| Port::reserve()));
    let [open, guarded] = ports.each_ref().map(Port::to_string);
    let leader = secrets.dashboard(&on(&store, &["--sentinel-listen", &open, "--leader-lease", "600s"]));
    let flags = [
        "--sentinel-listen",
        &guarded,
        "--sentinel-password-file",
        password.path(),
        "--leader-lease",
        "600s",
    ];
    let _follower = secrets.dashboard(&on(&store, &flags));
    let (server, oracle) = (Server::start(Backend::Redis), Server::start(Backend::Redis));
    run_as(&leader, ADMIN, format!("create --yes {}", server.address())).success();
    oracle.client().ok("CONFIG SET requirepass 'open sesame'");

    let [mut ours, mut theirs] = [&guarded, &oracle.address()].map(|address| Client::connect(address));
    for command in [
        "PING",
        "SUBSCRIBE +sdown",
        "HELLO 3",
        "AUTH wrong",
        "AUTH other 'open sesame'",
        "HELLO 3 AUTH default wrong",
        "INFO",
        "AUTH 'open sesame'",
        "AUTH wrong",
        "PING",
    ] {
        assert_eq!(ours.call(command), theirs.call(command), "{command}");
    }
    ours.ok("SENTINEL SET g1 quorum 2");
    assert_eq!(audit(&leader).last().unwrap(), "+set sentinel: quorum 2");
    let mut modern = Client::connect(&guarded);
    modern.expect("SENTINEL MASTERS", Error("NOAUTH"));
    modern.call("HELLO 3 AUTH default 'open sesame'");
    modern.speaking(Protocol::Resp3).expect("PING", "PONG");

    // A port without a password must not be a way around the login.
    let mut anyone = Client::connect(&open);
    anyone.ok("AUTH default anything");
    anyone.expect("SENTINEL GET-MASTER-ADDR-BY-NAME g1", ("127.0.0.1", &*server.port().to_string()));
    anyone.expect("SENTINEL SET g1 quorum 1", Error("NOPERM"));
    anyone.expect("SENTINEL FAILOVER g1", Error("NOPERM"));
    assert_eq!(obtain(&leader, READER, "GET /status", Value::Null)["groups"][0]["quorum"], json!(2));
}
