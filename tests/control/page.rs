//! The web page. The scripts in tests/browser use it in Chromium, and these tests give them their clusters.

use std::fs;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use slotway_harness::{
    Backend, Client, Cluster, Dashboard, Etcd, Process, Server, http, run, tools, wait_until,
};

use crate::insight::Traffic;

/// A key with markup, a terminal's escape and a character that turns text around.
const HOSTILE_KEY: &str = "<img/src=x/onerror=alert(1)>\x1b[2J\u{202e}";

struct Browser(Process);

impl Browser {
    fn start(script: &str, dashboard: &Dashboard, mut given: Value) -> Self {
        tools::require("tests/browser/node_modules");
        given["url"] = dashboard.url().into();
        given["screenshots"] = std::env::var("SLOTWAY_TEST_SCREENSHOTS").ok().into();
        let mut command = tools::on_path("node");
        command.current_dir(tools::root().join("tests/browser")).arg(script);
        command.env("TEST_CHROMIUM", tools::on_path("chromium").get_program());
        command.env("TEST_GIVEN", given.to_string());
        let process = Process::unstarted(script);
        // Chromium's profile then goes when the test does, however the script ends.
        command.env("TMPDIR", process.folder());
        process.spawn(command);
        Self(process)
    }

    /// Patience is for each step, not for the whole script.
    fn follow_until(&self, is_there: impl Fn(&str) -> bool) {
        let mut log = String::new();
        while !is_there(&log) && self.0.is_running() {
            wait_until("the script's next step", || self.0.log() != log || !self.0.is_running());
            log = self.0.log();
        }
    }

    fn reach(&self, step: &str) {
        let line = format!("reached: {step}\n");
        self.follow_until(|log| log.contains(&line));
        assert!(self.0.log().contains(&line), "the script ended before {step}");
    }

    fn finish(self) {
        self.follow_until(|_| false);
        assert!(self.0.wait_for_exit().success(), "the script failed");
    }
}

#[test]
fn groups_are_created_rebalanced_failed_over_and_removed() {
    let (dashboard, servers) = (Dashboard::start(&[]), [Backend::Redis; 3].map(Server::start));
    let addresses = servers.each_ref().map(Server::address);
    Browser::start("groups.js", &dashboard, json!({ "servers": addresses })).finish();
    dashboard.admin("check").success();
}

#[test]
fn jobs_are_previewed_started_and_steered() {
    let (cluster, source) =
        (Cluster::builder(Backend::Redis).groups(2).start(), Server::start(Backend::Redis));
    let (mut client, stray) = (cluster.client(), cluster.key_in(1, "stray"));
    // Enough that a move of two keys a second is still copying when it is cancelled.
    client.pipeline(cluster.keys_in(0, "key", 5000).iter().map(|key| ["SET", key, "v"]));
    cluster.primary(0).client().ok(["SET", &stray, "found"]);
    source.client().ok("SET imported here");
    let given = json!({ "stray": stray, "source": format!("redis://{}", source.address()) });
    Browser::start("jobs.js", &cluster.dashboard, given).finish();
    client.expect(["MGET", &stray, "imported"], ("found", "here"));
    client.expect("DBSIZE", 5002);
    cluster.admin("check").success();
}

#[test]
fn it_is_live_keeps_names_as_text_and_says_when_it_is_stale() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    let mut client = cluster.client();
    client.ok(["SET", HOSTILE_KEY, "v"]);
    client.ok([&b"SET"[..], b"</code>\xff\x00\n", b"v"]);
    let mut direct = cluster.primary(0).client();
    direct.ok("CLIENT SETNAME <script>alert(2)</script>");
    let broken = format!("broken{}", "键".repeat(99));
    direct.pipeline([
        vec!["MULTI"],
        vec!["CONFIG", "SET", "slowlog-log-slower-than", "0"],
        vec!["GET", "<img/src=x/onerror=alert(1)>\r\n"],
        vec!["MGET", &broken, &broken, "the end"],
        vec!["CONFIG", "SET", "slowlog-log-slower-than", "-1"],
        vec!["EXEC"],
    ]);
    let _traffic = Traffic::start(cluster.proxy(), &[["GET", HOSTILE_KEY]]);
    let browser = Browser::start("watching.js", &cluster.dashboard, json!({}));
    browser.reach("the wait for stale data");
    cluster.dashboard.freeze();
    browser.reach("stale data");
    cluster.dashboard.thaw();
    browser.finish();
}

#[test]
fn it_asks_for_a_login_and_offers_a_read_only_user_no_action() {
    let (token, admin_password, viewer_password) =
        ("a-token-for-the-test", "the admin's password", "the viewer's password");
    let (server, config) = (Server::start(Backend::Redis), tempfile::NamedTempFile::new().unwrap());
    fs::write(&config, format!("admin_password = {admin_password:?}\nadmin_token = {token:?}\n")).unwrap();
    let [dashboard, other] =
        [(); 2].map(|()| Dashboard::start(&["--config", config.path().to_str().unwrap()]));
    run(dashboard.admin_command(format!("create --yes {}", server.address())).env("SLOTWAY_TOKEN", token))
        .success();
    let headers = ["Content-Type: application/json", &format!("Authorization: Bearer {token}")];
    let account = json!({ "name": "viewer", "role": "read-only", "password": viewer_password }).to_string();
    let response =
        http::request(&dashboard.address(), "POST", "/api/v1/accounts", &headers, &account).unwrap();
    assert_eq!(response.status, 200, "{response:?}");
    let given = json!({ "other_url": other.url(), "admin_password": admin_password, "viewer_password": viewer_password });
    Browser::start("login.js", &dashboard, given).finish();
}

/// Reads and writes `key` until the sender is dropped, whatever the replies.
fn keep_using(mut client: Client, key: &str) -> mpsc::Sender<()> {
    let (key, (stop, stopped)) = (key.to_owned(), mpsc::channel());
    thread::spawn(move || {
        while stopped.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
            client.pipeline([vec!["SET", &key, "v"], vec!["GET", &key]]);
        }
    });
    stop
}

#[test]
fn in_each_incident_it_tells_the_truth_and_its_advice_works() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(1).proxies(2);
    let cluster = cluster
        .dashboard_flags(&["--down-after", "1s", "--proxy-timeout", "2s", "--migration-barrier", "9"])
        .proxy_flags(&["--hold-timeout", "1s"])
        .start();
    let (primaries, replicas) = cluster.servers.split_at(2);
    let keys = [0, 1].map(|group| cluster.key_in(group, "key"));
    let load = keys.each_ref().map(|key| keep_using(cluster.client(), key));
    let addresses = |servers: &[Server]| Vec::from_iter(servers.iter().map(Server::address));
    let given = json!({
        "proxies": Vec::from_iter(cluster.proxies.iter().map(|proxy| proxy.address())),
        "primaries": addresses(primaries), "replicas": addresses(replicas), "keys": keys,
    });
    let browser = Browser::start("incidents.js", &cluster.dashboard, given);
    let next = |incident: &str| browser.reach(&format!("the wait for {incident}"));

    next("full servers");
    cluster.client().ok("CONFIG SET maxmemory 1");
    next("a dead proxy");
    cluster.proxies[1].kill();
    next("a dead replica");
    replicas[0].kill();
    next("a stranger");
    let stranger = Server::start(Backend::Redis);
    stranger.client().pipeline(["SET theirs v", "SAVE"]);
    fs::copy(stranger.folder().join("dump.rdb"), replicas[0].folder().join("dump.rdb")).unwrap();
    replicas[0].restart();
    next("an outage");
    replicas[1].client().ok("CONFIG SET replica-priority 0");
    primaries[1].kill();
    next("the old primary");
    let _ = fs::remove_file(primaries[1].folder().join("dump.rdb"));
    primaries[1].restart();
    next("a pause");
    cluster.client().ok("CLIENT PAUSE 600000 WRITE");
    next("a stopped job");
    let value = "v".repeat(100_000);
    cluster.client().pipeline(cluster.keys_in(0, "large", 100).iter().map(|key| ["SET", key, &value]));
    cluster.admin("move --slots 0-8000 --to g2 --yes --detach --key-rate-limit 1").success();
    let used: u64 = cluster.primary(1).client().info("used_memory").unwrap().parse().unwrap();
    cluster.primary(1).client().ok(format!("CONFIG SET maxmemory {}", used + 3_000_000));
    cluster.admin("jobs limit 1 --key-rate-limit 0").success();
    next("a lost store");
    cluster.dashboard.kill();
    fs::remove_dir_all(cluster.dashboard.folder().join("store")).unwrap();
    cluster.dashboard.restart();
    browser.finish();
    drop(load);
    cluster.admin("check").success();
    cluster.client().expect("DBSIZE", 102);
}

#[test]
fn it_shows_users_clients_load_zones_and_backups() {
    let flags = ["--zone", "west", "--cache-prefixes", "cached:"];
    let (cluster, target) = (
        Cluster::builder(Backend::Redis).groups(2).proxy_flags(&flags).start(),
        Server::start(Backend::Redis),
    );
    let (mut client, mut idle, busy) = (cluster.client(), cluster.client(), cluster.key_in(0, "busy"));
    idle.ok("CLIENT SETNAME <b>idle");
    client.ok(["MSET", &cluster.key_in(0, "job"), "v", &cluster.key_in(1, "queue"), "v"]);
    client.ok("SET cached:key v");
    let folder = tempfile::tempdir().unwrap();
    cluster.admin(["backup", folder.path().to_str().unwrap()]).success();
    cluster.admin(["server", "zone", "east", &cluster.primary(0).address()]).success();
    let _traffic = [["GET", "cached:key"], ["GET", &busy]].map(|it| Traffic::start(cluster.proxy(), &[it]));
    let given = json!({
        "busy_slot": slotway_protocol::slot::key_slot(busy.as_bytes()).to_string(),
        "keys_with_big_one": "4",
        "target": format!("redis://{}", target.address()),
    });
    let browser = Browser::start("load.js", &cluster.dashboard, given);
    browser.reach("the wait for a big key");
    client.ok(["SET", "newcomer", &"v".repeat(9999)]);
    browser.finish();
    idle.expect_closed();
    target.client().expect("GET cached:key", "v");
}

#[test]
fn two_hundred_groups_fit_a_telephone() {
    let mut cluster =
        Cluster::builder(Backend::Redis).groups(199).dashboard_flags(&["--down-after", "10s"]).start();
    let (long_name, server) = ("w".repeat(64), Server::start(Backend::Redis));
    cluster.admin(["group", "add", &long_name, &server.address()]).success();
    let key = cluster.key_in(0, &"k".repeat(300));
    cluster.client().ok(["SET", &key, "v"]);
    server.client().pipeline([vec!["CONFIG", "SET", "slowlog-log-slower-than", "0"], vec!["GET", &key]]);
    let _traffic = Traffic::start(cluster.proxy(), &[["GET", &key]]);
    cluster.primary(149).kill();
    cluster.servers.push(server);
    Browser::start("layout.js", &cluster.dashboard, json!({ "long_name": long_name })).finish();
}

fn files_under(folder: &Path) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

#[test]
fn a_follower_serves_every_file_itself_under_a_strict_policy() {
    let etcd = Etcd::start(1);
    let [leader, follower] = [(); 2].map(|()| Dashboard::start(&["--store", &etcd.url()]));
    leader.freeze();
    let folder = tools::root().join("dashboard/web");
    for file in files_under(&folder) {
        let path = match file.strip_prefix(&folder).unwrap().to_str().unwrap() {
            "types.js" => continue,
            "index.html" => "/".to_owned(),
            name => format!("/assets/{name}"),
        };
        let response = follower.get(&path);
        assert!(response.body == fs::read_to_string(&file).unwrap(), "{path} is not listed in http/page.rs");
        let policy = response.header("Content-Security-Policy").unwrap();
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
        assert!(policy.contains("require-trusted-types-for 'script'"), "{policy}");
    }
}
