//! Released proxies and dashboards change the topology together with new ones.

use slotway_harness::{Backend, Cluster, Ledger};

use crate::support::*;

/// A failover and a move, while each proxy has a writer on the moving slot, a subscriber and a blocked client.
fn change_under_load(cluster: &Cluster, stage: &str) {
    let tag = format!("{{{}}}", cluster.key_in(0, stage));
    let (list, mut listeners) = (format!("{tag}list"), Vec::new());
    for proxy in &cluster.proxies {
        let (mut subscriber, mut consumer) = (proxy.client(), proxy.client());
        subscriber.expect(["SUBSCRIBE", &tag], ("subscribe", &tag, 1));
        begin(&mut consumer, [format!("BLPOP {list} 0").as_str()]);
        listeners.push((subscriber, consumer));
    }
    let keys = [format!("{tag}first"), format!("{tag}second"), cluster.key_in(1, stage)];
    let ledger = Ledger::start(&cluster.proxies, &keys);
    fail_over(cluster);
    move_slot_of(cluster, &tag, "g2");
    ledger.finish().assert_flawless();
    assert_nobody_was_fenced(cluster, stage);

    let mut client = cluster.client();
    client.expect(["RPUSH", &list, "job", "job"], 2);
    client.expect(["PUBLISH", &tag, "news"], 2);
    for (mut subscriber, mut consumer) in listeners {
        subscriber.expect_next(("message", &tag, "news"));
        consumer.expect_next([&list, "job"]);
    }
}

/// Runs `step` while clients write through the proxies from the `first` on.
fn under_writes(cluster: &Cluster, first: usize, stem: &str, step: impl FnOnce()) {
    let ledger = Ledger::start(&cluster.proxies[first..], &[0, 1].map(|group| cluster.key_in(group, stem)));
    step();
    ledger.finish().assert_flawless();
}

#[test]
fn a_released_and_a_new_proxy_follow_either_dashboard() {
    let cluster = Cluster::builder(Backend::Redis).released().groups(2).replicas(1).proxies(2).start();
    under_writes(&cluster, 1, "proxy", || cluster.proxies[0].upgrade());
    change_under_load(&cluster, "released-dashboard");
    under_writes(&cluster, 0, "up", || cluster.dashboard.upgrade());
    change_under_load(&cluster, "new-dashboard");
    under_writes(&cluster, 0, "down", || cluster.dashboard.downgrade());
    change_under_load(&cluster, "released-again");
    cluster.admin("check").success();
}
