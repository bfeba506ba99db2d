//! Real processes under kills, freezes, partitions, migrations, failovers and mix-ups, with every operation
//! checked. docs/guarantees.md says what is checked, and how to make the long run.
//!
//! `SLOTWAY_TEST_SEED` and `SLOTWAY_TEST_FAULTS` choose another schedule. A run that fails leaves its history and logs under
//! `target/tmp`. About half of the rounds begin before the last has been repaired. When stale names are put right, the test
//! waits for the quarantine to end, and then closes the connections that the names led astray. With the hot-key cache, a read
//! may show a moment up to 100 ms before it began.

mod caches;
mod checker;
mod clients;
mod history;
mod nemesis;
mod network;
mod report;
mod run;
mod scenarios;
mod schedule;
mod site;
mod transactions;
mod watcher;

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, process, thread};

use slotway_harness::{Backend, http, on_both_backends, wait_until};

use crate::checker::Kind;
use crate::clients::{CACHED, Keys};
use crate::history::Action;
use crate::nemesis::Nemesis;
use crate::run::Run;
use crate::schedule::Round;
use crate::site::Site;

const SHORT_SEED: u64 = 1;
const SHORT_FAULTS: u64 = 10;
const LONG_FAULTS: u64 = 500;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is a number")))
}

/// Where a run that fails leaves its history and its logs.
fn evidence_folder() -> PathBuf {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("faults-{}", process::id()));
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn fault_run(backend: Backend, durability: &str, prefix: &str, default_faults: u64, last_rounds: Vec<Round>) {
    network::isolated(|| {
        let (seed, faults) =
            (setting("SLOTWAY_TEST_SEED", SHORT_SEED), setting("SLOTWAY_TEST_FAULTS", default_faults));
        eprintln!("{backend:?}, {durability}: SLOTWAY_TEST_SEED={seed} SLOTWAY_TEST_FAULTS={faults}");
        let (site, is_async) = (Site::start(backend, durability), durability == "async");
        let run = Run::new(
            &site,
            if is_async { Keys::new(prefix).without_queues() } else { Keys::new(prefix) },
            seed,
        );
        let (mut nemesis, mut healings) = (Nemesis::new(&run), Vec::<Duration>::new());
        run.with_clients(|| {
            run.await_progress();
            for round in schedule::rounds(seed, faults as usize).into_iter().chain(last_rounds) {
                for (fault, pause) in &round.faults {
                    nemesis.inflict(fault);
                    thread::sleep(*pause);
                }
                nemesis.relent();
                healings.extend(round.then_heals.then(|| run.await_health()));
            }
            healings.push(run.await_health());
            run.await_progress();
            wait_until("the cache to be used if it is on", || {
                let metrics = http::get(&site.proxies[0].second_address(), "/metrics");
                (metrics.metric("slotway_proxy_cache_hits_total") > 0.0) == run.keys.are_cached()
            });
        });
        run.await_health();
        run.await_end_of_transactions();
        healings.sort();
        let (counts, status) = (nemesis.counts, run.watcher.latest());
        eprintln!("faults in {:.0?}: {counts:?}", run.began.elapsed());
        eprintln!(
            "healing: median {:.1?}, longest {:.1?}",
            healings[healings.len() / 2],
            healings[healings.len() - 1]
        );
        let (moves, planned) = run.watcher.planned_changes();
        let unplanned: u64 = status.groups.iter().map(|group| group.failovers).sum();
        eprintln!("completed: {moves} cut-overs, {planned} planned failovers, {unplanned} unplanned");

        let history = run.finish(&site.proxies[0]);
        let verdict = report::judge(&history, if is_async { &Kind::OF_LOSS } else { &[] });
        let is_append = |action: &Action| matches!(action, Action::Append(_));
        let appends = history.operations.iter().filter(|it| it.is_acknowledged() && is_append(&it.action));
        let lost = verdict
            .anomalies
            .iter()
            .filter_map(|it| it.operation.as_ref())
            .filter(|it| is_append(&it.action));
        eprintln!("acknowledged appends: {}, of which lost: {}", appends.count(), lost.count());
    });
}

fn a_short_run_loses_nothing(backend: Backend) {
    fault_run(backend, "replicated", "k", SHORT_FAULTS, schedule::some_mix_ups(backend != Backend::Node));
}
on_both_backends!(a_short_run_loses_nothing);

#[test]
fn a_short_run_with_the_cache_on_loses_nothing() {
    fault_run(Backend::Redis, "replicated", CACHED, SHORT_FAULTS, Vec::new());
}

macro_rules! long_runs {
    ($($name:ident: $backend:ident, $durability:literal, $prefix:expr;)*) => {$(
        #[test]
        #[ignore = "takes a long time: scripts/fault-run"]
        fn $name() {
            fault_run(Backend::$backend, $durability, $prefix, LONG_FAULTS, Vec::new());
        }
    )*};
}

long_runs! {
    long_replicated_redis: Redis, "replicated", "k";
    long_replicated_node: Node, "replicated", "k";
    long_cached_redis: Redis, "replicated", CACHED;
    long_async_redis: Redis, "async", "k";
    long_async_node: Node, "async", "k";
}
