//! Job queues running real jobs on three groups: with no rule, and under the rules of docs/clients.md, which are
//! enough even where `cross_slot` is not atomic.

use std::process::Command;
use std::thread;

use slotway_harness::{Backend, Cluster, Process, on_both_backends, run};

use crate::programs::{node, python, ruby, url};

on_both_backends!(celery_under_a_rule, rq_under_a_rule, bullmq_under_a_rule, sidekiq);

const CELERY_WORKER: &str =
    "celery --app celery_app worker --concurrency 1 --queues celery,mail --loglevel info";

fn spreading(backend: Backend) -> Cluster {
    Cluster::builder(backend).proxy_flags(&["--cross-slot", "spread"]).start()
}

/// Runs an application through the second proxy: before a rebalance, while it is under way, and after it. The `worker` uses
/// the first, and lives through it all.
fn without_a_rule(
    worker: impl FnOnce(&str) -> Option<Process>,
    application: impl Fn(&str) -> Command + Sync,
) {
    let cluster = Cluster::builder(Backend::Redis).proxies(2).start();
    cluster.admin("group drain g3 --yes").success();
    let [first, second] = [0, 1].map(|proxy| url(&cluster.proxies[proxy].address(), 0));
    let (worker, work) = (worker(&first), || run(&mut application(&second)).success());
    work();
    cluster.admin("group set g3 --weight 2").success();
    thread::scope(|scope| {
        let busy = scope.spawn(work);
        cluster.admin("rebalance --yes").success();
        for group in ["g1", "g2", "g3"].iter().cycle().take_while(|_| !busy.is_finished()) {
            cluster.admin(format!("move --slots 2000-9000 --to {group} --yes")).success();
        }
    });
    work();
    worker.inspect(assert_no_errors);
    cluster.admin("check").success();
}

#[test]
fn celery_without_a_rule() {
    let worker = |url: &str| {
        let worker = Process::start("Celery worker", python(url, CELERY_WORKER));
        worker.wait_for_log("ready.");
        Some(worker)
    };
    without_a_rule(worker, |url| python(url, "python celery_app.py"));
}

#[test]
fn rq_without_a_rule() {
    without_a_rule(|url| Some(rq_worker(url)), |url| python(url, "python rq_app.py"));
}

#[test]
fn bullmq_without_a_rule() {
    without_a_rule(|_| None, |url| node(url, "bullmq.js"));
}

#[test]
fn dramatiq_without_a_rule() {
    let worker = |url: &str| {
        Process::start("Dramatiq", python(url, "dramatiq dramatiq_app --processes 1 --threads 2"))
    };
    without_a_rule(|url| Some(worker(url)), |url| python(url, "python dramatiq_app.py"));
}

#[test]
fn a_cache_that_invalidates_by_script_without_a_rule() {
    without_a_rule(|_| None, |url| python(url, "python tagged_cache.py"));
}

fn rq_worker(url: &str) -> Process {
    Process::start("RQ worker", python(url, &format!("rq worker --url {url} default mail")))
}

fn assert_no_errors(worker: &Process) {
    let log = worker.log();
    assert!(
        !["ERROR", "CRITICAL", "CROSSSLOT"].iter().any(|word| log.contains(word)),
        "the worker complained"
    );
}

fn celery_under_a_rule(backend: Backend) {
    run_celery(&spreading(backend), 1);
}

#[test]
fn celery_with_its_results_spread() {
    let cluster = spreading(Backend::Redis);
    cluster.admin("colocate add --prefix celery-taskset-meta- --yes").success();
    run_celery(&cluster, 0);
}

/// The broker is database 1.
fn run_celery(cluster: &Cluster, results_database: u8) {
    cluster.admin("colocate add --db 1 --yes").success();
    let [broker, results] = [1, results_database].map(|database| url(&cluster.proxy().address(), database));
    let program = |line: &str| {
        let mut command = python(&broker, line);
        command.env("TEST_RESULTS_URL", &results);
        command
    };
    let worker = Process::start("Celery worker", program(CELERY_WORKER));
    worker.wait_for_log("ready.");
    run(&mut program("python celery_app.py --and-tomorrow")).success();

    // The worker now holds a task for tomorrow, and returns it to its queue when it stops.
    assert!(worker.terminate().success());
    assert_no_errors(&worker);
    let mut client = cluster.client();
    client.ok("SELECT 1");
    client.expect("LLEN celery", 1);
    client.expect("HLEN unacked", 0);
}

fn rq_under_a_rule(backend: Backend) {
    let cluster = spreading(backend);
    cluster.admin("colocate add --prefix rq: --yes").success();
    let url = url(&cluster.proxy().address(), 0);
    let worker = rq_worker(&url);
    run(&mut python(&url, "python rq_app.py")).success();
    assert!(worker.terminate().success());
}

#[test]
fn in_spread_rq_without_a_rule_is_told_the_remedy() {
    let cluster = spreading(Backend::Redis);
    run(&mut python(&url(&cluster.proxy().address(), 0), "python rq_app.py")).expect(1, "slotway colocate");
}

fn bullmq_under_a_rule(backend: Backend) {
    let cluster = spreading(backend);
    cluster.admin("colocate add --prefix bull: --yes").success();
    run(&mut node(&url(&cluster.proxy().address(), 0), "bullmq.js")).success();
}

fn sidekiq(backend: Backend) {
    let cluster = Cluster::start(backend);
    let url = url(&cluster.proxy().address(), 0);
    let arguments = "--require ./sidekiq_app.rb --concurrency 2 --queue default --queue mail";
    let worker = Process::start("Sidekiq", ruby(&url, "sidekiq", arguments));
    run(&mut ruby(&url, "ruby", "sidekiq_app.rb")).success();
    assert_no_errors(&worker);
}
