//! redis-cli and redis-benchmark.

use std::collections::BTreeSet;

use slotway_harness::{Backend, Cluster, args, on_both_backends, run_with_input, tools};
use slotway_protocol::encode;

on_both_backends!(redis_cli, redis_benchmark);

const PIPED_KEYS: usize = 5000;

/// The tool's standard output, once it has ended well and without a warning.
fn tool(cluster: &Cluster, name: &str, arguments: &str, input: &[u8]) -> String {
    let mut command = tools::on_path(name);
    command.args(["-h", "127.0.0.1", "-p", &cluster.proxy().port().to_string()]);
    let output = run_with_input(command.args(arguments.split_whitespace()), input);
    assert_eq!(output.stderr, "", "{name} {arguments}");
    output.success()
}

fn redis_cli(backend: Backend) {
    let cluster = Cluster::start(backend);
    let cli = |arguments: &str, input: &[u8]| tool(&cluster, "redis-cli", arguments, input);
    let keys: BTreeSet<_> = (0..PIPED_KEYS).map(|number| format!("key:{number}")).collect();
    let mut input = Vec::new();
    keys.iter().for_each(|key| encode::command(&mut input, &args!["SET", key, "value"]));
    assert!(cli("--pipe", &input).contains(&format!("errors: 0, replies: {PIPED_KEYS}")));

    assert_eq!(cli("--scan", b"").lines().map(String::from).collect::<BTreeSet<_>>(), keys);
    assert_eq!(cli("--scan --pattern key:499?", b"").lines().count(), 10);

    let [list, hash, string] = cluster.split_keys();
    let lines = format!("RPUSH {list} a b c\nHSET {hash} a 1\nSET {string} {}\n", "x".repeat(900));
    assert_eq!(cli("", lines.as_bytes()), "3\n1\nOK\n");
    assert_eq!(cli(&format!("-3 --no-raw HGETALL {hash}"), b""), "1# \"a\" => \"1\"\n");
    let report = cli("--bigkeys", b"");
    let sampled = format!("Sampled {} keys", PIPED_KEYS + 3);
    for finding in [sampled, format!("{list}\"' has 3 items"), format!("{string}\"' has 900 bytes")] {
        assert!(report.contains(&finding), "no {finding} in {report}");
    }
    assert!(cli("--memkeys", b"").contains(&format!("Biggest string found '\"{string}\"'")));
}

fn redis_benchmark(backend: Backend) {
    let cluster = Cluster::start(backend);
    let benchmark = |arguments: &str| tool(&cluster, "redis-benchmark", arguments, b"");
    // It exits at the first error reply, so a line for the last default test means that all passed.
    assert!(benchmark("--csv -n 60 -c 4 -r 1000").contains("\"MSET (10 keys)\""));
    benchmark("-q -n 1600 -c 4 -P 16 INCR counted");
    let count = cluster.client().integer("INCRBY counted 0");
    // Each connection may have sent one more pipeline when the last reply came.
    assert!((1600..=1600 + 4 * 16).contains(&count), "{count}");
}
