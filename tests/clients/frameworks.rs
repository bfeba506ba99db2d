//! Job queues running real jobs on three groups. Each colocation rule in docs/clients.md is shown to be both
//! enough and necessary.

use slotway_harness::{Backend, Cluster, Process, on_both_backends, run};

use crate::programs::{node, python, ruby, url};

on_both_backends!(celery_under_a_rule, rq_under_a_rule, bullmq_under_a_rule, sidekiq);

const CELERY_WORKER: &str =
    "celery --app celery_app worker --concurrency 1 --queues celery,mail --loglevel info";

fn assert_no_errors(worker: &Process) {
    let log = worker.log();
    assert!(
        !["ERROR", "CRITICAL", "CROSSSLOT"].iter().any(|word| log.contains(word)),
        "the worker complained"
    );
}

fn celery_under_a_rule(backend: Backend) {
    run_celery(&Cluster::start(backend), 1);
}

#[test]
fn celery_with_its_results_spread() {
    let cluster = Cluster::start(Backend::Redis);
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
    run(&mut program("python celery_app.py")).success();

    // The worker now holds a task for tomorrow, and returns it to its queue when it stops.
    assert!(worker.terminate().success());
    assert_no_errors(&worker);
    let mut client = cluster.client();
    client.ok("SELECT 1");
    client.expect("LLEN celery", 1);
    client.expect("HLEN unacked", 0);
}

#[test]
fn celery_without_a_rule_is_told_the_remedy() {
    let cluster = Cluster::start(Backend::Redis);
    run(&mut python(&url(&cluster.proxy().address(), 1), CELERY_WORKER)).expect(1, "slotway colocate");
}

fn rq_under_a_rule(backend: Backend) {
    let cluster = Cluster::start(backend);
    cluster.admin("colocate add --prefix rq: --yes").success();
    let url = url(&cluster.proxy().address(), 0);
    let worker = Process::start("RQ worker", python(&url, &format!("rq worker --url {url} default mail")));
    run(&mut python(&url, "python rq_app.py")).success();
    assert!(worker.terminate().success());
}

#[test]
fn rq_without_a_rule_is_told_the_remedy() {
    let cluster = Cluster::start(Backend::Redis);
    run(&mut python(&url(&cluster.proxy().address(), 0), "python rq_app.py")).expect(1, "slotway colocate");
}

fn bullmq_under_a_rule(backend: Backend) {
    let cluster = Cluster::start(backend);
    cluster.admin("colocate add --prefix bull: --yes").success();
    run(&mut node(&url(&cluster.proxy().address(), 0), "bullmq.js")).success();
}

#[test]
fn bullmq_without_a_rule_is_told_the_remedy() {
    let cluster = Cluster::start(Backend::Redis);
    run(&mut node(&url(&cluster.proxy().address(), 0), "bullmq.js")).expect(1, "slotway colocate");
}

fn sidekiq(backend: Backend) {
    let cluster = Cluster::start(backend);
    let url = url(&cluster.proxy().address(), 0);
    let arguments = "--require ./sidekiq_app.rb --concurrency 2 --queue default --queue mail";
    let worker = Process::start("Sidekiq", ruby(&url, "sidekiq", arguments));
    run(&mut ruby(&url, "ruby", "sidekiq_app.rb")).success();
    assert_no_errors(&worker);
}
