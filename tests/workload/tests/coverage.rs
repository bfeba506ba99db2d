//! The workload reaches every command, and its snapshots agree where stock Redis does.

use std::collections::BTreeSet;

use slotway_harness::{Backend, Server, wait_until};
use slotway_protocol::command::{self, Command, Group, Route};
use slotway_workload::{Connection, Generator, Options, Version, differences, families, snapshot};

/// Commands that end a connection or a wait, never stop answering, save files, or describe one process.
const LEFT_OUT: &str = "quit monitor save bgsave bgrewriteaof info command command|count slowlog|len acl|help \
    acl|log \
    latency|doctor latency|help latency|histogram memory|doctor memory|malloc-stats memory|stats module|help";

/// These fail unless a script is running, or eviction goes by frequency.
const ALWAYS_FAIL: &str = "script|kill function|kill object|freq";

/// Far more than it takes to meet the rarest template.
const MOST_SEEDS: u64 = 50;

fn is_among(list: &str, name: &str) -> bool {
    list.split(' ').any(|listed| listed == name)
}

#[test]
fn every_command_is_generated_and_can_succeed() {
    let is_due = |command: &&Command| {
        let is_served = command.route != Route::Refused && command.group != Group::Cluster;
        is_served
            && command.since <= (8, 2)
            && command.subcommands.is_empty()
            && !is_among(LEFT_OUT, command.name)
    };
    let mut missing: BTreeSet<_> = command::all().filter(is_due).map(|command| command.name).collect();
    let server = Server::with_flags(Backend::Redis8, &["--hz", "500", "--loglevel", "nothing"]);
    let mut client = server.client();
    for (seed, family) in (0..MOST_SEEDS).flat_map(|seed| families().map(move |family| (seed, family))) {
        let mut generator =
            Generator::new(seed, family, Options { version: Version::Redis82, ..Options::default() });
        generator.play_observed(&mut client, 200, |step, reply| {
            let Some(name) = step.command().map(|command| command.name) else { return };
            let is_success = reply.is_some_and(|reply| reply.as_error().is_none());
            if is_success || step.connection == Connection::Subscriber || is_among(ALWAYS_FAIL, name) {
                missing.remove(name);
            }
        });
        if missing.is_empty() {
            return;
        }
        client.ok("FLUSHALL");
    }
    panic!("never generated, or never with success: {missing:?}");
}

#[test]
fn a_seed_gives_the_same_commands() {
    let commands = |seed| {
        let mut generator = Generator::new(seed, "mixed", Options::default());
        (0..200).flat_map(|_| generator.episode().steps).map(|step| step.args).collect::<Vec<_>>()
    };
    assert_eq!(commands(1), commands(1));
    assert_ne!(commands(1), commands(2));
}

#[test]
fn snapshots_of_redis_and_its_replica_agree_until_the_data_differs() {
    let [primary, replica] = [Backend::Redis; 2].map(|backend| Server::with_flags(backend, &["--hz", "500"]));
    replica.follow(&primary);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    Generator::writes(1, Options::default()).play(&mut writer, 1000);
    wait_until("equal snapshots", || snapshot(&mut writer) == snapshot(&mut reader));
    reader.ok("REPLICAOF NO ONE");
    reader.ok("SET extra 1");
    assert_eq!(differences(&snapshot(&mut writer), &snapshot(&mut reader)).len(), 1);
}
