//! `slotway verify`.

use slotway_harness::{Cluster, Process, wait_for, wait_until};

use crate::support::small;

/// Starts it with one counter for each connection, and waits until they are counting.
fn start(cluster: &Cluster, clients: usize) -> Process {
    let verify = Process::start(
        "verify",
        cluster.dashboard.admin_command(format!("verify --keys 1 --clients {clients}")),
    );
    cluster.servers[0].client().eventually("DBSIZE", clients as i64);
    verify.wait_for_log("s ");
    verify
}

/// Reads, writes, errors, lost and extra.
fn totals(verify: &Process) -> [u64; 5] {
    let log = verify.log();
    let line = log.lines().find_map(|line| line.trim().strip_prefix("total")).unwrap();
    let mut numbers = line.split_whitespace().map(|word| word.parse().unwrap());
    std::array::from_fn(|_| numbers.next().unwrap())
}

#[test]
fn a_lost_proxy_shows_as_errors_and_not_as_lost_writes() {
    let cluster = small().proxies(2).start();
    cluster.admin("verify --duration 1s --keys 3").expect(0, "total");
    let verify = start(&cluster, 2);
    cluster.proxies[0].kill();
    verify.wait_for_log("connection");
    assert!(verify.interrupt().success());
    let [reads, writes, errors, lost, extra] = totals(&verify);
    assert!(reads > 0 && writes > 0 && errors > 0 && (lost, extra) == (0, 0));
    cluster.servers[0].client().expect("DBSIZE", 0);

    let dead = cluster.proxies[0].address();
    cluster.admin(format!("verify --duration 100ms --proxy {dead}")).expect(1, "no write succeeded");
}

#[test]
fn writes_that_are_taken_back_or_added_are_counted_exactly() {
    let cluster = small().proxies(1).start();
    let verify = start(&cluster, 2);
    let mut server = cluster.servers[0].client();
    let first = server.text("RANDOMKEY");
    let second = wait_for("the other key", || Some(server.text("RANDOMKEY")).filter(|key| *key != first));
    wait_until("five writes", || server.integer(["INCRBY", &first, "0"]) >= 5);
    server.integer(["DECRBY", &first, "5"]);
    server.integer(["INCRBY", &second, "3"]);
    assert_eq!(verify.interrupt().code(), Some(1));
    assert_eq!(totals(&verify)[2..], [0, 5, 3]);
    assert!(verify.log().contains("5 acknowledged writes were lost"));
}
