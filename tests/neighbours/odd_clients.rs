//! Whatever a client has done with its connection, the next change finds nothing of it in flight.

use slotway_harness::{Any, Backend, Client, Cluster, Error, Expected, Ledger, on_both_backends, wait_until};

use crate::support::*;

/// `#` is a key of the first group, and `%` one of the second.
const MIX: &[&str] = &[
    "HELLO 2",
    "HELLO 3",
    "HELLO 3",
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON BCAST",
    "CLIENT TRACKING OFF",
    "WATCH #",
    "WATCH #",
    "WATCH %",
    "UNWATCH",
    "SELECT 0",
    "SELECT 1",
    "RESET",
    "MULTI",
    "EXEC",
    "EXEC",
    "DISCARD",
    "GET #",
    "MSET # 1 % 2",
    "BLPOP {#}empty 0.001",
    "BLPOP {#}empty {%}empty 0.001",
    "SUBSCRIBE #",
    "PSUBSCRIBE *",
    "UNSUBSCRIBE",
    "PUNSUBSCRIBE",
];
const CLIENTS: usize = 24;
const COMMANDS_PER_TURN: usize = 6;

fn two_groups(backend: Backend) -> Cluster {
    start_with_one_replica(patient(backend).groups(2).threads(2), backend)
}

fn tracking_watch_and_select_outlast_two_failovers(backend: Backend) {
    let cluster = two_groups(backend);
    let (key, mut odd) = (cluster.key_in(0, "watched"), cluster.client().resp3());
    ["CLIENT TRACKING ON", &format!("WATCH {key}"), "SELECT 1", "SELECT 0"]
        .into_iter()
        .for_each(|line| odd.ok(line));
    let ledger = Ledger::start(&cluster.proxies, &cluster.split_keys::<2>());
    for _ in 0..2 {
        fail_over(&cluster);
        assert_nobody_was_fenced(&cluster, "a failover");
        odd.ok(["WATCH", &key]);
    }
    ledger.finish().assert_flawless();
    odd.ok(["SET", &key, "served"]);
}

/// Sends `lines`, and skips all that they bring. An unknown command is answered in every state of a connection.
fn play(client: &mut Client, lines: &[String]) {
    client.send_all(lines.iter().map(String::as_str).chain(["END-OF-TURN"]));
    while !Error("END-OF-TURN").matches(&client.read()) {}
}

/// `SLOTWAY_TEST_SEED` picks another mix.
fn a_random_mix_outlasts_failovers_and_moves(backend: Backend) {
    let seed = std::env::var("SLOTWAY_TEST_SEED").map_or(1, |seed| seed.parse().expect("one seed"));
    let (cluster, mut random) = (two_groups(backend), fastrand::Rng::with_seed(seed));
    let [first, second] = cluster.split_keys();
    let mut clients = Vec::from_iter((0..CLIENTS).map(|_| cluster.client()));
    let ledger =
        Ledger::start(&cluster.proxies, &[format!("{{{first}}}count"), format!("{{{second}}}count")]);
    for (turn, target) in [None, None, Some("g2"), Some("g1"), None].into_iter().enumerate() {
        for (number, client) in clients.iter_mut().enumerate() {
            let pick = |_| MIX[random.usize(..MIX.len())].replace('#', &first).replace('%', &second);
            let lines = Vec::from_iter((0..COMMANDS_PER_TURN).map(pick));
            println!("seed {seed}, turn {turn}, client {number}: {}", lines.join("; "));
            play(client, &lines);
        }
        // One leaves in whatever state it is, with a command under way.
        let mut leaver = std::mem::replace(&mut clients[turn], cluster.client());
        leaver.send(format!("BLPOP {{{first}}}empty 0"));
        drop(leaver);
        match target {
            Some(group) => move_slot_of(&cluster, &first, group),
            None => fail_over(&cluster),
        }
        assert_nobody_was_fenced(&cluster, &format!("turn {turn} of seed {seed}"));
    }
    ledger.finish().assert_flawless();
    for client in &mut clients {
        play(client, &["RESET".into()]);
        client.ok(["MSET", &first, "served", &second, "too"]);
    }
}

fn blocked_commands_outlast_freezes_that_come_and_go(backend: Backend) {
    let cluster = two_groups(backend);
    let [first, second] = cluster.split_keys().map(|key| format!("{{{key}}}"));
    let named = |line: &str| line.replace('#', &first).replace('%', &second);
    let block = || {
        let lines = [
            "BLPOP #list 0",
            "BLPOP #list %list 0",
            "BLMOVE #list #taken LEFT LEFT 0",
            "BLMOVE #list %taken LEFT LEFT 0",
            "BZPOPMIN #scores 0",
            "XREAD BLOCK 0 STREAMS #log 0",
        ];
        lines.map(named).map(|line| {
            let mut client = cluster.client();
            begin(&mut client, [line.as_str()]);
            (line, client)
        })
    };
    // A change of durability freezes the group's slots, and leaves them where they are.
    let freeze_and_lift = || {
        for durability in ["replicated", "async"] {
            cluster.admin(format!("group set g1 --durability {durability}")).success();
        }
    };
    let mut blocked = block();
    freeze_and_lift();
    fail_over(&cluster);
    move_slot_of(&cluster, &first, "g2");
    move_slot_of(&cluster, &first, "g1");
    assert_nobody_was_fenced(&cluster, "changes under blocked commands");
    blocked.iter_mut().for_each(|(line, client)| assert_still_waits(client, line));
    cluster.client().pipeline(["RPUSH #list 1 2 3 4", "ZADD #scores 1 one", "XADD #log * a b"].map(named));
    blocked.iter_mut().for_each(|(_, client)| client.expect_next(Any));

    // A proxy that was stopped meanwhile learns of a freeze and of its end in one go.
    cluster.client().expect(["DEL", &named("#log")], 1);
    let _blocked = block();
    cluster.proxy().freeze();
    fail_over(&cluster);
    fail_over(&cluster);
    cluster.proxy().thaw();
    wait_until("the proxy to be let back in", || !events(&cluster, "-fence").is_empty());
    cluster.client().eventually(["SET", &first, "back"], "OK");
    let (fences, ledger) = (events(&cluster, "+fence"), Ledger::start(&cluster.proxies, &[named("#count")]));
    fail_over(&cluster);
    move_slot_of(&cluster, &first, "g2");
    assert_eq!(events(&cluster, "+fence"), fences);
    ledger.finish().assert_flawless();
}

on_both_backends!(
    tracking_watch_and_select_outlast_two_failovers,
    a_random_mix_outlasts_failovers_and_moves,
    blocked_commands_outlast_freezes_that_come_and_go
);
