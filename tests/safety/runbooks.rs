//! The manual's runbooks, each run on a cluster that has met its disaster.

use std::fs;

use slotway_harness::console::{self, looks_like, steps};
use slotway_harness::{Backend, Cluster, Server, run, tools, wait_until};

use crate::support::{
    Backup, DURABLE, assert_keys, assert_untouched, await_health, durable, erase, exchange, fill, lose_store,
    stranger,
};

/// Commands that change nothing, and whose answer may lag behind the step before.
const REPEATABLE: [&str; 2] = ["slotway check", "redis-cli"];
/// Those that have commands to run.
const RUNBOOKS: [&str; 11] = [
    "A group is down",
    "A group lost its data",
    "A group refuses writes",
    "A server is down or out of sync",
    "A server is in quarantine",
    "Addresses changed",
    "A proxy is gone or behind",
    "The store is lost or old",
    "Keys are in the wrong place",
    "A job has stopped",
    "Leaving Slotway",
];

fn page() -> String {
    fs::read_to_string(tools::root().join("docs/runbooks.md")).unwrap()
}

/// The page's cluster. Its servers, in the order of `servers`, are `10.0.0.1:6379` and so on.
fn example() -> Cluster {
    let cluster = durable(Backend::Redis, 1).start();
    assert_eq!(cluster.replicas(0)[0].port(), cluster.servers[2].port());
    fill(&cluster, "key");
    cluster
}

/// Runs the runbook's `console` blocks. `by_hand` is called after each, with its number, to do what the text
/// between them tells the reader to. Afterwards the cluster must be well, if there still is one.
fn follow(cluster: &Cluster, title: &str, mut by_hand: impl FnMut(usize)) {
    assert!(RUNBOOKS.contains(&title));
    let mut runbook = page().split("\n## ").find(|section| section.starts_with(title)).unwrap().to_owned();
    for (number, server) in (1..).zip(&cluster.servers) {
        runbook = runbook.replace(&format!("10.0.0.{number}:6379"), &server.address());
    }
    let blocks = runbook.match_indices("```console").map(|(at, _)| &runbook[at..]);
    let blocks = Vec::from_iter(blocks.map(|rest| &rest[..rest.find("\n```").unwrap() + 4]));
    assert!(!blocks.is_empty());
    for (number, block) in blocks.into_iter().enumerate() {
        for (line, shown) in steps(block) {
            let mut last = String::new();
            wait_until(line, || {
                let output = run(console::shell(line).env("SLOTWAY_DASHBOARD", cluster.dashboard.url()));
                if last != output.stdout || output.code != Some(0) {
                    eprintln!("$ {line}\n{}{}", output.stdout, output.stderr);
                }
                let should_fail = shown.contains("[error]") || shown.contains("[critical]");
                let is_as_shown =
                    output.code == Some(should_fail.into()) && looks_like(&output.stdout, shown);
                let may_lag = REPEATABLE.iter().any(|start| line.starts_with(start));
                assert!(is_as_shown || may_lag, "expected:\n{shown}");
                last = output.stdout;
                is_as_shown
            });
        }
        by_hand(number);
    }
    if title != "Leaving Slotway" {
        await_health(cluster);
    }
}

#[test]
fn every_runbook_is_run() {
    let page = page();
    let with_commands = page.split("\n## ").filter(|section| section.contains("```"));
    assert_eq!(Vec::from_iter(with_commands.filter_map(|section| section.lines().next())), RUNBOOKS);
}

#[test]
fn a_group_is_down() {
    let cluster = example();
    let servers = [&cluster.servers[0], &cluster.servers[2]];
    servers.iter().for_each(|server| server.freeze());
    servers.iter().for_each(|server| erase(server));
    servers.into_iter().for_each(Server::restart);
    wait_until("both to be seen", || !cluster.admin("status").success().contains("unreachable"));
    follow(&cluster, "A group is down", drop);
    cluster.client().eventually(["SET", &cluster.key_in(0, "key"), "v"], "OK");
}

#[test]
fn a_group_refuses_writes() {
    let cluster = example();
    cluster.admin("group set g1 --durability replicated").success();
    cluster.servers[2].kill();
    follow(&cluster, "A group refuses writes", |_| {
        cluster.client().eventually(["SET", &cluster.key_in(0, "key"), "v"], "OK");
        cluster.servers[2].restart();
    });
}

#[test]
fn a_server_is_down() {
    let mut cluster = example();
    cluster.servers[2].kill();
    cluster.servers.push(Server::start(Backend::Redis));
    follow(&cluster, "A server is down or out of sync", drop);
    assert_eq!(cluster.servers[4].key_count(), cluster.servers[0].key_count());
}

#[test]
fn a_proxy_is_gone() {
    let mut cluster = example();
    cluster.add_proxy(&[]).kill();
    follow(&cluster, "A proxy is gone or behind", drop);
}

#[test]
fn keys_are_in_the_wrong_place() {
    let cluster = example();
    let stray = cluster.key_in(1, "stray");
    cluster.servers[0].client().ok(["SET", &stray, "found"]);
    follow(&cluster, "Keys are in the wrong place", drop);
    cluster.client().expect(["GET", &stray], "found");
}

#[test]
fn a_job_has_stopped() {
    let cluster = example();
    cluster.admin("move --slots 0-8000 --to g2 --yes --detach --key-rate-limit 1").success();
    cluster.servers[1].client().ok("CONFIG SET maxmemory 1");
    cluster.admin("jobs limit 1 --key-rate-limit 0").success();
    assert_eq!(cluster.admin("jobs watch 1").code, Some(1));
    cluster.servers[1].client().ok("CONFIG SET maxmemory 0");
    follow(&cluster, "A job has stopped", drop);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn the_store_is_lost() {
    let cluster = example();
    lose_store(&cluster.dashboard);
    follow(&cluster, "The store is lost or old", drop);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn the_store_was_restored() {
    let cluster = example();
    let backup = Backup::of(&cluster.dashboard);
    cluster.admin("move --slots 0-999 --to g2 --yes").success();
    backup.put_on(&cluster.dashboard);
    cluster.dashboard.restart();
    follow(&cluster, "The store is lost or old", drop);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn addresses_changed() {
    let mut cluster = example();
    let moved = Server::unstarted(Backend::Redis);
    exchange(&cluster.servers[2], &cluster.servers[3]);
    cluster.servers[2..].iter().for_each(Server::restart);
    cluster.servers.push(moved);
    follow(&cluster, "Addresses changed", |block| {
        if block == 0 {
            await_health(&cluster);
            let (old, new) = (&cluster.servers[2], &cluster.servers[4]);
            old.kill();
            Backup::of(old).put_on(new);
            new.restart_with(DURABLE);
        }
    });
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_group_lost_every_copy() {
    let cluster = example();
    let (primary, replica) = (&cluster.servers[0], &cluster.servers[2]);
    let backup = Backup::of(replica);
    replica.freeze();
    primary.freeze();
    erase(primary);
    erase(replica);
    follow(&cluster, "A group lost its data", |block| {
        if block == 0 {
            backup.put_on(primary);
            [primary, replica].into_iter().for_each(Server::restart);
        }
    });
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_server_is_in_quarantine() {
    let cluster = example();
    let replica = &cluster.servers[2];
    Backup::of(&stranger(Backend::Redis)).put_on(replica);
    replica.restart();
    follow(&cluster, "A server is in quarantine", |block| {
        if block == 0 {
            assert_untouched(replica);
        }
    });
    replica.client().expect(["GET", &cluster.key_in(0, "key")], cluster.key_in(0, "key"));
}

#[test]
fn leaving_slotway() {
    let cluster = example();
    follow(&cluster, "Leaving Slotway", drop);
    assert_keys(&mut cluster.servers[0].client(), "key");
    assert_keys(&mut cluster.servers[2].client(), "key");
}
