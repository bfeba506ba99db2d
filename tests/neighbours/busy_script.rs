//! While a script runs away, its group's other clients are told what Redis tells them.

use slotway_harness::{Any, Backend, Client, Error, Server, Value, on_both_backends};

use crate::support::*;

const IMPATIENT: &[&str] = &["--lua-time-limit", "10"];

/// What a client sends before the script starts, and what while it runs. Of the latter, the last reply counts: a proxy
/// queues a transaction itself. A client that sends nothing before connects only then. `#` is a key of the busy group.
const CLIENTS: &[(&str, &str)] = &[
    ("GET #", "GET #"),
    ("GET #", "SET # refused"),
    ("GET #", "MGET # #"),
    ("GET #", "EVAL 'return 1' 1 #"),
    ("GET #", "BLPOP {#}list 0"),
    ("GET #", "DBSIZE"),
    ("", "GET #"),
    ("", "HELLO 3; SET # refused"),
    ("SELECT 1; GET #", "GET #"),
    ("SELECT 2", "SET # refused"),
    ("SELECT 3; HELLO 3", "GET #"),
    ("HELLO 3; CLIENT TRACKING ON; GET #", "GET #"),
    ("GET #", "MULTI; SET # refused; EXEC"),
    ("SELECT 4", "MULTI; SET # refused; EXEC"),
    ("MULTI; SET # refused", "EXEC"),
    ("WATCH #", "MULTI; SET # refused; EXEC"),
];

/// The first word of an error, or else the whole reply.
fn gist(reply: &Value) -> String {
    match reply.as_error() {
        Some(error) => String::from_utf8_lossy(error).split(' ').next().unwrap().to_owned(),
        None => format!("{reply:?}"),
    }
}

/// What each of [`CLIENTS`] is told during a script on `server`, and what it reads afterwards.
fn observe(server: &Server, key: &str, connect: impl Fn() -> Client, meanwhile: impl Fn()) -> Vec<String> {
    let run = |client: &mut Client, lines: &str| {
        println!("sending {lines}");
        gist(&client.pipeline(lines.replace('#', key).split("; ")).pop().unwrap())
    };
    let mut runner = connect();
    for database in (0..5).rev() {
        run(&mut runner, &format!("SELECT {database}; SET # {database}"));
    }
    let prepare = |&(before, _): &(&str, _)| {
        let mut client = (!before.is_empty()).then(&connect)?;
        run(&mut client, before);
        Some(client)
    };
    let prepared: Vec<_> = CLIENTS.iter().map(prepare).collect();
    runner.send(["EVAL", "while true do end", "1", key]);
    server.client().eventually("PING", Error("BUSY"));

    let mut clients: Vec<_> = prepared.into_iter().map(|it| it.unwrap_or_else(&connect)).collect();
    let during: Vec<_> =
        clients.iter_mut().zip(CLIENTS).map(|(client, (_, lines))| run(client, lines)).collect();
    meanwhile();
    connect().ok("SCRIPT KILL");
    runner.expect_next(Error("killed"));
    let outcomes = clients.iter_mut().zip(CLIENTS).zip(during);
    outcomes
        .map(|((client, lines), during)| format!("{lines:?}: {during}, then {}", run(client, "GET #")))
        .collect()
}

fn others_are_told_what_redis_tells_them(backend: Backend) {
    let cluster = start_with_one_replica(patient(backend).groups(2), backend);
    cluster.client().ok("CONFIG SET lua-time-limit 10");
    let ([busy, quiet], oracle) = (cluster.split_keys(), Server::with_flags(Backend::Redis, IMPATIENT));
    let expected = observe(&oracle, &busy, || oracle.client(), || ());
    assert!(
        expected.iter().all(|line| line.contains(": BUSY,") || line.contains(": EXECABORT,")),
        "{expected:#?}"
    );
    for durability in ["async", "replicated"] {
        cluster.admin(format!("group set g1 --durability {durability}")).success();
        let elsewhere = || cluster.client().expect(["INCR", &quiet], Any);
        let actual = observe(cluster.primary(0), &busy, || cluster.client(), elsewhere);
        actual
            .iter()
            .zip(&expected)
            .for_each(|(actual, expected)| assert_eq!(actual, expected, "{durability}"));
    }
    assert_nobody_was_fenced(&cluster, "a script");
}
on_both_backends!(others_are_told_what_redis_tells_them);
