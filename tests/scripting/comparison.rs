//! Runs the files in `corpus/` on the node and on Redis, and compares the replies byte for byte.
//!
//! A line is a script, or after `> ` a command. It is compared with Redis 7.0 and 8.8. Where those differ, `7: `
//! or `8: ` in front names the one that agrees with 7.2.

use slotway_harness::*;

fn raw_reply(client: &mut Client, case: &str) -> String {
    match case.strip_prefix("> ") {
        Some(command) => client.send(command),
        None => client.send(args!["EVAL", case, 2, "key1", "key2", "first", "second"]),
    }
    client.read_raw().escape_ascii().to_string()
}

fn compare(corpus: &str) {
    let servers = [Backend::Node, Backend::Redis, Backend::Redis8].map(Server::start);
    let mut differences = Vec::new();
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let mut clients = servers.each_ref().map(|server| server.client().speaking(protocol));
        for line in corpus.lines().filter(|line| !line.is_empty() && !line.starts_with("# ")) {
            let (only, case) = match line.split_once(": ") {
                Some((version @ ("7" | "8"), case)) => (Some(version), case),
                _ => (None, line),
            };
            let node = raw_reply(&mut clients[0], case);
            // Some lines would crash the other version, so it does not see them.
            for (version, client) in ["7", "8"].into_iter().zip(&mut clients[1..]) {
                let expected = only.is_none_or(|only| only == version).then(|| raw_reply(client, case));
                if let Some(expected) = expected.filter(|expected| *expected != node) {
                    differences
                        .push(format!("{case}\n  node:    {node:.300}\n  Redis {version}: {expected:.300}"));
                }
            }
        }
        assert!(differences.is_empty(), "in {protocol:?}:\n{}", differences.join("\n"));
        clients.iter_mut().for_each(|client| client.ok("FLUSHALL"));
    }
}

#[test]
fn values_convert_both_ways() {
    compare(include_str!("corpus/conversions.txt"));
}

#[test]
fn errors_have_redis_texts() {
    compare(include_str!("corpus/errors.txt"));
}

#[test]
fn the_sandbox_refuses_what_redis_does() {
    compare(include_str!("corpus/sandbox.txt"));
}

#[test]
fn cjson() {
    compare(include_str!("corpus/json.txt"));
}

#[test]
fn cmsgpack_struct_and_bit() {
    compare(include_str!("corpus/binary.txt"));
}

#[test]
fn commands_flags_and_libraries() {
    compare(include_str!("corpus/commands.txt"));
}
