//! A proxy that is asked for more than it can do.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use slotway_harness::{Backend, Client, Cluster, Error, Expected, wait_until};

use crate::metric;

/// Keeps 200 clients' deep pipelines full until `work` ends.
fn under_load(cluster: &Cluster, work: impl FnOnce()) {
    let (is_over, pipeline) = (&AtomicBool::new(false), &b"GET absent\r\n".repeat(200));
    thread::scope(|scope| {
        for _ in 0..200 {
            let mut client = cluster.client();
            client.expect("PING", "PONG");
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    client.send_raw(pipeline);
                    (0..200).for_each(|_| drop(client.read_raw()));
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

#[test]
fn new_clients_are_refused_before_anything_runs_and_old_ones_are_served() {
    let builder =
        Cluster::builder(Backend::Redis).groups(1).replicas(1).proxy_flags(&["--overload-delay", "2ms"]);
    let cluster = builder.start();
    let (mut old, mut new, refusal) =
        (cluster.client(), None::<Client>, Error("TRYAGAIN the proxy is overloaded"));
    old.expect("PING", "PONG");
    let mut acknowledged = 0;
    under_load(&cluster, || {
        let new = new.insert(cluster.client());
        new.ok("SELECT 0");
        wait_until("a refusal", || {
            assert!(old.integer("INCR old") > 0);
            let replies = new.pipeline(["MULTI", "INCR new", "INCR new", "EXEC", "PING"]);
            assert!(replies[0].as_str() == Some("OK") && replies[4].as_str() == Some("PONG"), "{replies:?}");
            let is_refused = replies[1..3].iter().any(|reply| refusal.matches(reply));
            assert_eq!(Error("EXECABORT").matches(&replies[3]), is_refused, "{replies:?}");
            acknowledged += if is_refused { 0 } else { 2 };
            is_refused
        });
        assert_eq!(cluster.proxy().get("/readyz").status, 200);
        assert!(metric(&cluster, "shed_requests_total") > 0.0);
    });
    wait_until("the overload to end", || metric(&cluster, "overloaded_threads") == 0.0);
    new.unwrap().expect("INCR new", acknowledged + 1);
    assert_eq!(cluster.status()["groups"][0]["failovers"], 0);
}
