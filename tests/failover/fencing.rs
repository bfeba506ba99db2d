//! Those who missed a failover cannot write to the old primary.

use slotway_harness::{
    Backend, Cluster, Error, Proxy, Relay, SecretFile, Server, on_both_backends, wait_until,
};

use crate::support::*;

/// Adds a proxy whose way to the dashboard can be cut.
fn distant_proxy(cluster: &Cluster, flags: &[&str]) -> (Proxy, Relay) {
    let relay = Relay::to(&cluster.dashboard.address());
    (Proxy::start(&relay.address(), flags), relay)
}

fn a_frozen_proxy_neither_blocks_a_failover_nor_writes_to_the_old_primary(backend: Backend) {
    let cluster = one_group(backend, 1).start();
    let [old, new] = &cluster.servers[..] else { unreachable!() };
    let (sleeper, mut relay) = distant_proxy(&cluster, &["--hold-timeout", "1s"]);
    let mut client = sleeper.client();
    client.eventually("SET key before", "OK");
    sleeper.freeze();
    relay.swallow();
    cluster.admin("failover g1 --yes").success();
    assert_eq!(cluster.dashboard.get("/metrics").metric("slotway_dashboard_proxies_fenced"), 1.0);

    // The fence is stored, so the next dashboard does not hand out the users again.
    cluster.dashboard.restart();
    cluster.admin("failover g1 --yes").success();
    sleeper.thaw();
    client.expect("SET key stale", Error(""));
    [old, new].iter().for_each(|server| server.client().expect("GET key", "before"));
    relay.restore();
    client.eventually("SET key after", "OK");
    await_event(&cluster, "-fence");
}

fn a_proxy_that_is_cut_off_with_the_primary_stops_writing(backend: Backend) {
    let flags = ["--down-after", "1s", "--proxy-timeout", "2s"];
    let mut cluster = one_group(backend, 1).relayed().proxies(0).dashboard_flags(&flags).start();
    let (proxy, mut relay) = distant_proxy(&cluster, &["--hold-timeout", "1s"]);
    let mut client = proxy.client();
    client.eventually("SET key before", "OK");
    cluster.servers[1].client().eventually("GET key", "before");
    relay.swallow();
    cluster.relays[0].swallow_from(|opening| !is_proxy(opening));
    await_primary(&cluster, &cluster.servers[1]);
    wait_until("the proxy to stop", || proxy.get("/metrics").metric("slotway_proxy_cut_off_groups") == 1.0);
    client.expect("SET key stale", Error("cannot tell whether the group's primary has been replaced"));
    cluster.servers[0].client().expect("GET key", "before");

    relay.restore();
    client.eventually("SET key after", "OK");
    cluster.relays[0].restore();
    cluster.servers[0].client().eventually("GET key", "after");
}

fn servers_with_a_password_fail_over_and_rejoin(backend: Backend) {
    let protected = one_group(backend, 1).server_flags(&["--requirepass", "sesame"]);
    let secret = SecretFile::new("sesame");
    let cluster = protected.dashboard_flags(&["--backend-password-file", secret.path()]).start();
    let log_in = |server: &Server| {
        let mut client = server.client();
        client.ok("AUTH sesame");
        client
    };
    let [first, second] = &cluster.servers[..] else { unreachable!() };
    write(&cluster, "key", &[]);
    cluster.admin("failover g1 --yes").success();
    second.restart();
    await_primary(&cluster, first);
    await_health(&cluster);
    cluster.client().expect("GET key", "kept");
    log_in(second).expect("GET key", "kept");
    assert!(!format!("{:?}", log_in(second).call("CONFIG GET masterauth")).contains("sesame"));
}

on_both_backends!(
    a_frozen_proxy_neither_blocks_a_failover_nor_writes_to_the_old_primary,
    a_proxy_that_is_cut_off_with_the_primary_stops_writing,
    servers_with_a_password_fail_over_and_rejoin,
);
