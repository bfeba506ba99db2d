//! `advise`, on a running Redis and on what MONITOR has printed.

use std::{fs, thread};

use serde_json::{Value, json};
use slotway_harness::{Backend, Output, Server, run, tools, wait_until};

const SECRET: &str = "s3cret";
/// On three groups, `job:3` and `b` are on the first, `queue:3` and `c` on the second, and `a` on the third.
const COMMANDS: &[&str] = &[
    "AUTH s3cret",
    "WATCH job:3",
    "GET a",
    "MULTI",
    "RPUSH queue:3 s3cret",
    "EXEC",
    "MULTI",
    "SET {a}1 s3cret",
    "SET {a}2 s3cret",
    "EXEC",
    "MSET a s3cret b s3cret",
    "MGET a b c",
    "EVAL \"return redis.call('GET', ARGV[1])\" 1 job:3 lock:1",
    "EVAL \"return redis.call('GET', KEYS[1])\" 1 a",
    "KEYS *",
    "SELECT 17",
    "SET far s3cret",
    "SELECT 2",
    "RENAME missing b",
];

fn advise(arguments: &[&str]) -> Output {
    run(tools::slotway().arg("advise").args(arguments).env("SLOTWAY_ADVISE_PASSWORD", SECRET))
}

fn server() -> Server {
    let server = Server::with_flags(Backend::Redis, &["--databases", "20"]);
    server.client().ok(["CONFIG", "SET", "requirepass", SECRET]);
    server
}

fn report(output: &Output) -> Value {
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert!(!(output.stdout.clone() + &output.stderr).contains(SECRET));
    serde_json::from_str(&output.stdout).unwrap()
}

fn column(report: &Value, list: &str, field: &str) -> Value {
    report[list].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

#[track_caller]
fn assert_has_the_traffic(report: &Value) {
    assert_eq!(report["commands"], COMMANDS.len());
    assert_eq!(column(report, "refused", "command"), json!(["SELECT", "SET"]));
    assert_eq!(
        column(report, "across_groups", "command"),
        json!(["EVAL", "KEYS", "MGET", "MSET", "MULTI", "RENAME"])
    );
    assert_eq!(column(report, "across_groups", "count"), json!([1, 1, 1, 1, 1, 1]));
    let rules = ["--prefix 'job:' --prefix 'lock:' --prefix 'queue:'", "--db 2"];
    assert_eq!(
        column(report, "rules", "add"),
        json!(rules.map(|flags| format!("slotway colocate add {flags}")))
    );
    assert_eq!(report["without_rule"], 1);
    assert_eq!((&report["hot_keys"][0]["key"], &report["hot_keys"][0]["count"]), (&json!("a"), &json!(4)));
    assert!(report["groups"][2]["load_percent"].as_f64() > Some(35.0));
}

#[test]
fn a_running_redis_is_watched_and_left_as_it_was() {
    let server = server();
    let mut admin = server.client();
    admin.pipeline(["AUTH s3cret", "SETRANGE big 100000 x", "REPLICAOF NO ONE"]);
    let (url, count) = (format!("redis://{}", server.address()), COMMANDS.len().to_string());
    let output = thread::scope(|scope| {
        let watching =
            scope.spawn(|| advise(&[&url, "--json", "--duration", "1m", "--max-commands", &count]));
        // MONITOR does not show this command.
        wait_until("MONITOR", || admin.text("CLIENT LIST").contains("cmd=monitor"));
        server.client().pipeline(COMMANDS.iter().copied());
        watching.join().unwrap()
    });
    let report = report(&output);
    assert_has_the_traffic(&report);
    assert_eq!(report["big_keys"][0]["key"], "big");
    let obstacles = report["obstacles"].to_string();
    assert!(obstacles.contains("Database 17 has 1 keys") && obstacles.contains("REPLICAOF would be refused"));

    admin.ok("ACL SETUSER default -monitor -memory");
    let changes = admin.info("rdb_changes_since_last_save");
    let limited = advise(&[&url]);
    limited.expect(0, "The traffic, since MONITOR is refused");
    limited.expect(0, "The sizes of keys, since MEMORY USAGE is refused");
    limited.expect(0, "unknown");
    assert_eq!(admin.info("rdb_changes_since_last_save"), changes);
    run(tools::slotway().args(["advise", &url])).expect(1, "wants a password");
}

#[test]
fn a_saved_log_reads_the_same_however_it_was_saved() {
    let server = server();
    let mut monitor = server.client();
    monitor.pipeline(["AUTH s3cret", "MONITOR"]);
    server.client().pipeline(COMMANDS.iter().copied());
    let lines = Vec::from_iter((0..COMMANDS.len() + 2).map(|_| monitor.read().as_str().unwrap().to_owned()));
    let path = server.folder().join("monitor.log").display().to_string();
    let read = |bytes: &[u8], flags: &[&str]| {
        fs::write(&path, bytes).unwrap();
        advise(&[&[&*path][..], flags].concat())
    };
    let clean = lines.join("\n") + "\n";
    let expected = report(&read(clean.as_bytes(), &["--json"]));
    assert_has_the_traffic(&expected);
    let windows = format!("\u{feff}OK\r\n{}", clean.replace('\n', "\r\n"));
    let variants = [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        clean.trim_end().into(),
        format!("{clean}9.5 [0 c] \"MSET\" \"a\" \"s3c").into_bytes(),
        format!("{clean}9.5 [0 c] \"GET\"").into_bytes(),
        format!("{clean}9.5 [0").into_bytes(),
    ];
    for (number, bytes) in variants.iter().enumerate() {
        assert_eq!(report(&read(bytes, &["--json"])), expected, "variant {number}");
    }

    let odd = format!(
        "{clean}junk s3cret\n9 [0 c] \"s3cret\"\n9 [0 c] \"JSON.GET\" \"k\"\n9 [0 c] \"DEL\" \"\\x1b[2J\" \"\\x1b[2J\"\n"
    );
    let text = read(odd.as_bytes(), &["--groups", "1"]).success();
    assert!(
        text.contains("The first is line 22") && text.contains("JSON.GET") && text.contains("[2J"),
        "{text}"
    );
    assert!(!text.contains(SECRET) && !text.contains('\x1b') && !text.contains("MSET"), "{text}");
    read(b"REDIS0010\xfa", &[]).expect(1, "monitor.log: it has no line of MONITOR's");
    advise(&["absent.log"]).expect(1, "cannot read absent.log");
}
