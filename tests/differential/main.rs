//! The same random commands go to Slotway and to stock Redis, and must give the same replies and data.
//!
//! They go in RESP2 and RESP3, singly and pipelined, to clusters of each backend and to a lone node. The node behaves as
//! Redis 7.2, so it must match 7.0 and 8.8 where they agree, and one of them where they differ. `normalise` lists what is not
//! compared exactly. A difference is printed with its seed and the commands that led to it.
//!
//! | Variable | Meaning | Default |
//! |---|---|---|
//! | `SLOTWAY_TEST_SEED` | A seed, or a range such as `1-100` | `1` |
//! | `SLOTWAY_TEST_FAMILY` | Files in `tests/workload/families`, or `mixed`, with commas between them | All |
//! | `SLOTWAY_TEST_EPISODES` | Templates drawn for each family and protocol | `150` |
//!
//! `tests/workload/src/grammar.rs` has the templates' notation. A command that a proxy serves must have one.

mod comparison;
mod listeners;
mod normalise;
mod resharding;
mod run;
mod shape;
mod side;
mod users;

use slotway_harness::{Backend, Cluster, Server};
use slotway_workload::{Layout, Options, RULE_PREFIX, Version, families};

use crate::run::{SERVER_FLAGS, Trial};

/// The oracles for a backend, and the version whose commands it has.
///
/// The node behaves as Redis 7.2. It must match 7.0 and 8.8 where they agree, and
/// one of them where they differ.
fn oracles(backend: Backend) -> (&'static [Backend], Version) {
    match backend {
        Backend::Node => (&[Backend::Redis, Backend::Redis8], Version::Redis72),
        Backend::Redis8 => (&[Backend::Redis8], Version::Redis82),
        _ => (&[Backend::Redis], Version::Redis70),
    }
}

fn compare_server(backend: Backend) {
    let (server, (oracles, version)) = (Server::with_flags(backend, &SERVER_FLAGS), oracles(backend));
    let options = Options { version, layout: Layout::OneSlot, ..Options::default() };
    Trial { subject: vec![server.address()], oracles, options, follows_events: true }.run();
}

fn compare_cluster(backend: Backend, layout: Layout) {
    let cluster = Cluster::builder(backend).server_flags(&SERVER_FLAGS).start();
    if layout == Layout::Prefixed {
        cluster.admin(["colocate", "add", "--prefix", RULE_PREFIX, "--yes"]).success();
    }
    let (oracles, version) = oracles(backend);
    let options = Options { version, layout, is_cluster: true, ..Options::default() };
    // With two oracles it is not known how many events to wait for.
    let follows_events = layout == Layout::OneSlot && oracles.len() == 1;
    Trial { subject: vec![cluster.proxy().address()], oracles, options, follows_events }.run();
}

#[test]
fn node_matches_both_oracles() {
    compare_server(Backend::Node);
}

#[test]
fn cluster_that_is_not_atomic_refuses_what_it_cannot_do() {
    let cluster = Cluster::builder(Backend::Redis)
        .server_flags(&SERVER_FLAGS)
        .proxy_flags(&["--cross-slot", "spread"])
        .start();
    let (oracles, version) = oracles(Backend::Redis);
    let options = Options { version, is_cluster: true, needs_one_slot: true, ..Options::default() };
    let trial = Trial { subject: vec![cluster.proxy().address()], oracles, options, follows_events: false };
    let chosen = ["strings", "sort", "scripts", "transactions", "mixed"];
    trial.run_except(&Vec::from_iter(families().filter(|family| !chosen.contains(family))));
}

#[test]
fn cluster_that_caches_every_key() {
    let cluster = Cluster::builder(Backend::Redis)
        .server_flags(&SERVER_FLAGS)
        .proxy_flags(&["--cache-prefixes", ""])
        .start();
    let (oracles, version) = oracles(Backend::Redis);
    let options = Options { version, is_cluster: true, ..Options::default() };
    // The servers' statistics count no read that the cache answers.
    Trial { subject: vec![cluster.proxy().address()], oracles, options, follows_events: false }
        .run_except(&["server"]);
    assert!(cluster.proxy().get("/metrics").metric("slotway_proxy_cache_hits_total") > 0.0);
}

macro_rules! clusters {
    ($($name:ident: $backend:ident, $layout:ident;)*) => {$(
        #[test]
        fn $name() {
            compare_cluster(Backend::$backend, Layout::$layout);
        }
    )*};
}

clusters! {
    cluster_on_redis_in_one_slot: Redis, OneSlot;
    cluster_on_redis_spread: Redis, Spread;
    cluster_on_redis_under_a_rule: Redis, Prefixed;
    cluster_on_redis8_spread: Redis8, Spread;
    cluster_on_node_spread: Node, Spread;
}
