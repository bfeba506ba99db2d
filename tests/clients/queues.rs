//! The commands of job queues that span groups, without the frameworks around them.

use slotway_harness::{
    Backend, Cluster, Error, Null, Unordered, Value, args, assert_reply, on_both_backends, wait_until,
};

on_both_backends!(
    a_pop_over_several_groups_loses_nothing,
    publish_in_a_transaction_is_sent_once,
    a_heartbeat_runs_whole_or_not_at_all,
);

/// A Celery worker waits on all its queues, and asks for their lengths in one transaction.
fn a_pop_over_several_groups_loses_nothing(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut worker, mut producer) = (cluster.client(), cluster.client());
    let [first, second] = cluster.split_keys();
    let pop = args!["BRPOP", first, second, 0];
    worker.send(&pop);
    wait_until("the worker to block", || producer.info("blocked_clients").is_some_and(|count| count != "0"));
    producer.pipeline([["LPUSH", &first, "one"], ["LPUSH", &second, "two"]]);

    let popped = Value::Array(vec![worker.read(), worker.call(&pop)]);
    assert_reply(&popped, Unordered([[first.as_str(), "one"], [&second, "two"]]));
    let lengths = producer.pipeline(["MULTI", &format!("LLEN {first}"), &format!("LLEN {second}"), "EXEC"]);
    assert_reply(&lengths[3], [0, 0]);
}

/// Celery stores a result and announces it in one transaction.
fn publish_in_a_transaction_is_sent_once(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut listener, mut worker, mut reader) = (cluster.client(), cluster.client(), cluster.client());
    listener.expect("SUBSCRIBE results", ("subscribe", "results", 1));
    for key in cluster.split_keys::<3>() {
        worker.send_all([
            "MULTI",
            &format!("SETEX {key} 600 done"),
            &format!("PUBLISH results {key}"),
            "EXEC",
        ]);
        listener.expect_next(["message", "results", &key]);
        reader.expect(["GET", &key], "done");
        ["OK", "QUEUED", "QUEUED"].into_iter().for_each(|reply| worker.expect_next(reply));
        worker.expect_next(("OK", 1));
    }
    worker.expect("PUBLISH results last", 1);
    listener.expect_next(["message", "results", "last"]);
}

/// Sidekiq's heartbeat is one transaction on three unrelated keys.
fn a_heartbeat_runs_whole_or_not_at_all(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    let [processes, identity, signals] = cluster.split_keys();
    let mut heartbeat = |last: &str| {
        let (add, set) = (format!("SADD {processes} me"), format!("HSET {identity} busy 0"));
        client.pipeline(["MULTI", &add, &set, &format!("EXPIRE {identity} 60"), last, "EXEC"]).remove(5)
    };
    assert_reply(&heartbeat("RPOP"), Error("EXECABORT"));
    cluster.client().expect("DBSIZE", 0);
    assert_reply(&heartbeat(&format!("RPOP {signals}")), (1, 1, 1, Null));
    client.expect(["EXISTS", &processes, &identity], 2);
}
