//! A failure at each step of a commit leaves the transaction whole or absent, and nobody sees it in between.

use std::time::Duration;

use slotway_harness::{Backend, Client, Cluster, Null, Server, assert_reply, on_both_backends, wait_until};
use slotway_protocol::slot::key_slot;

use crate::support::*;

on_both_backends!(another_proxy_settles_what_a_killed_one_began, a_transaction_of_several_steps_is_finished);

/// Sends a look at the pair, which has to wait while the transaction is half done.
fn begin_look(client: &mut Client, pair: &Pair, stage: Stage) {
    client.send(pair.look());
    if stage < Stage::Applied {
        client.expect_silence(Duration::from_millis(20));
    }
}

fn expect_outcome(client: &mut Client, stage: Stage) {
    println!("stopped at {stage:?}");
    if stage >= Stage::Committed { client.expect_next(["1", "1"]) } else { client.expect_next([Null, Null]) }
}

fn another_proxy_settles_what_a_killed_one_began(backend: Backend) {
    let cluster = five_groups(backend).start();
    let (victim, mut reader) = (&cluster.proxies[1], cluster.client());
    for stage in STAGES {
        let pair = Pair::new(&cluster, &format!("{stage:?}"));
        let mut writer = victim.client();
        begin_until(&cluster, &mut writer, &pair.raising(), stage);
        begin_look(&mut reader, &pair, stage);
        victim.kill();
        unpause_after_loss(&cluster);
        expect_outcome(&mut reader, stage);
        wait_until_no_records(&cluster);
        victim.restart();
    }
}

#[test]
fn a_new_proxy_settles_what_the_only_one_began() {
    let cluster = five_groups(Backend::Redis).proxies(1).start();
    for stage in STAGES {
        let (pair, mut writer) = (Pair::new(&cluster, &format!("{stage:?}")), cluster.client());
        begin_until(&cluster, &mut writer, &pair.raising(), stage);
        cluster.proxy().kill();
        unpause_after_loss(&cluster);
        cluster.proxy().restart();
        let mut reader = cluster.client();
        reader.send(pair.look());
        expect_outcome(&mut reader, stage);
        wait_until_no_records(&cluster);
    }
}

#[test]
fn a_proxy_that_stood_still_does_not_run_what_another_has_settled() {
    let cluster = five_groups(Backend::Redis).start();
    let (sleeper, mut reader) = (&cluster.proxies[1], cluster.client());
    for stage in [Stage::Locked, Stage::Prepared] {
        let (pair, mut writer) = (Pair::new(&cluster, &format!("{stage:?}")), sleeper.client());
        begin_until(&cluster, &mut writer, &pair.raising(), stage);
        sleeper.freeze();
        // The request that was held runs, so the proxy wakes up to an answer that lets it go on.
        [HOME, OTHER].iter().for_each(|&group| unpause(cluster.primary(group)));
        let reached = STAGES[stage as usize + 1];
        reader.send(pair.look());
        expect_outcome(&mut reader, reached);
        sleeper.thaw();
        let reply = writer.read();
        let refused = reply.as_error().is_some_and(|it| it.starts_with(b"EXECABORT"));
        assert!(!refused || reached < Stage::Committed, "{reply:?}");
        writer.eventually(
            ["MSET", &format!("{{{}}}x", pair.home), "1", &format!("{{{}}}x", pair.other), "1"],
            "OK",
        );
        wait_until_no_records(&cluster);
        writer.send(pair.look());
        expect_outcome(&mut writer, reached);
    }
}

fn a_transaction_of_several_steps_is_finished(backend: Backend) {
    let cluster = five_groups(backend).start();
    let (pair, [queue, taken, renamed]) = (Pair::new(&cluster, "pair"), cluster.split_keys());
    let later = [format!("RPUSH {queue} a b"), format!("LMOVE {queue} {taken} LEFT LEFT"), "SELECT 3".into()];
    let last = [format!("SET {queue} c"), format!("RENAME {queue} {renamed}"), "PING".into()];
    let first = [format!("RENAME {} {}", pair.other, pair.home)];
    let mut reader = cluster.client();
    reader.ok(["SET", &pair.other, "moved"]);
    let mut writer = cluster.proxies[1].client();
    begin_until(&cluster, &mut writer, &[&first[..], &later, &last].concat(), Stage::Committed);
    reader.send(["LRANGE", &queue, "0", "-1"]);
    reader.expect_silence(Duration::from_millis(20));
    cluster.proxies[1].kill();
    unpause_after_loss(&cluster);
    reader.expect_next(["b"]);
    reader.expect(["LRANGE", &taken, "0", "-1"], ["a"]);
    reader.expect(pair.look(), ("moved", Null));
    reader.ok("SELECT 3");
    reader.expect(["MGET", &queue, &renamed], (Null, "c"));
    wait_until_no_records(&cluster);
}

#[test]
fn a_recovery_that_is_itself_killed_is_taken_up_again() {
    let cluster = five_groups(Backend::Redis).start();
    let (pair, mut writer) = (Pair::new(&cluster, "pair"), cluster.proxies[1].client());
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    cluster.proxies[1].kill();
    let other = cluster.primary(OTHER);
    let is_recovering = || {
        let (clients, status) = (other.client().text("CLIENT LIST"), cluster.status());
        let survivor = status["proxies"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["address"] == cluster.proxy().address());
        let user = format!("user=slotway-{}-", survivor.unwrap()["id"].as_str().unwrap());
        clients.lines().any(|line| line.contains(&user) && line.contains(" flags=xb "))
    };
    wait_until("the other proxy to send the part", is_recovering);
    cluster.proxy().kill();
    unpause_after_loss(&cluster);
    cluster.proxy().restart();
    cluster.client().expect(pair.look(), ["1", "1"]);
    wait_until_no_records(&cluster);
}

#[test]
fn with_replicated_durability_the_death_of_either_primary_tears_nothing() {
    let mut cluster = five_groups(Backend::Redis).dashboard_flags(&["--down-after", "500ms"]).start();
    for group in [HOME, OTHER] {
        for _ in 0..2 {
            let address = cluster.servers.push_mut(Server::start(Backend::Redis)).address();
            cluster.admin(format!("replica add g{} {address}", group + 1)).success();
        }
        cluster.admin(format!("group set g{} --durability replicated", group + 1)).success();
    }
    let (mut reader, mut writer) = (cluster.client(), cluster.proxies[1].client());
    for (stage, victim) in [
        (Stage::Prepared, HOME),
        (Stage::Committed, OTHER),
        (Stage::Committed, HOME),
        (Stage::Prepared, OTHER),
    ] {
        wait_until("the cluster to be whole", || cluster.admin("check").code == Some(0));
        let pair = Pair::new(&cluster, &format!("{stage:?}{victim}"));
        begin_until(&cluster, &mut writer, &pair.raising(), stage);
        begin_look(&mut reader, &pair, stage);
        let (dying, surviving) = (cluster.primary(victim), cluster.primary(HOME + OTHER - victim));
        dying.kill();
        unpause(surviving);
        // The home group's request was held, so only its death keeps the transaction from being committed.
        expect_outcome(&mut reader, if victim == HOME { stage } else { Stage::Committed });
        println!("{:?}", writer.read());
        dying.restart();
        wait_until_no_records(&cluster);
    }
}

#[test]
fn a_commit_needs_no_dashboard_and_a_recovery_waits_for_one() {
    let cluster = five_groups(Backend::Redis).start();
    let (pair, free) = (Pair::new(&cluster, "pair"), Pair::new(&cluster, "free"));
    let (mut reader, mut writer) = (cluster.client(), cluster.proxies[1].client());
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    let (home, other) = (cluster.primary(HOME), cluster.primary(OTHER));
    cluster.dashboard.kill();
    let [a, b] = ["{b}", "{c}"];
    assert_reply(&transact(&mut reader, &[format!("INCR {a}"), format!("INCR {b}")]), [1, 1]);
    cluster.proxies[1].kill();
    wait_until("the request to be dropped", || {
        other.client().info("blocked_clients").as_deref() == Some("0")
    });
    unpause(other);
    begin_look(&mut reader, &pair, Stage::Committed);
    cluster.client().expect(["INCR", &free.home], 1);
    cluster.client().expect(free.look(), ("1", Null));
    assert_eq!((records(home), records(other)), (1, 1));
    cluster.dashboard.restart();
    expect_outcome(&mut reader, Stage::Committed);
}

#[test]
fn slots_do_not_move_away_from_a_transaction_that_is_half_done() {
    let cluster = five_groups(Backend::Redis).proxies(1).start();
    let (pair, mut writer) = (Pair::new(&cluster, "pair"), cluster.client());
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    cluster.proxy().kill();
    unpause_after_loss(&cluster);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            cluster.admin(format!("move --slots {} --to g1 --yes", key_slot(pair.other.as_bytes()))).success()
        });
        cluster.dashboard.wait_for_log("a transaction on the slots is half done");
        cluster.proxy().restart();
    });
    cluster.client().expect(pair.look(), ["1", "1"]);
    cluster.primary(0).client().expect(["GET", &pair.other], "1");
    cluster.admin("check").success();
}

#[test]
fn a_part_that_timed_out_runs_exactly_once() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(5).proxy_flags(&["--backend-timeout", "1s"]).start();
    let (pair, mut writer) = (Pair::new(&cluster, "pair"), cluster.client());
    begin_until(&cluster, &mut writer, &pair.raising(), Stage::Committed);
    // A stalled server has the part, and cannot see its socket being closed.
    let other = cluster.primary(OTHER);
    other.freeze();
    writer.expect_next((1, slotway_harness::Error("ERR outcome unknown")));
    // What is finished is open again.
    writer.expect(["INCR", &pair.home], 2);
    other.thaw();
    unpause(other);
    writer.eventually(pair.look(), ["2", "1"]);
    wait_until_no_records(&cluster);
    writer.expect(pair.look(), ["2", "1"]);
}
