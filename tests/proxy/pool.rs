//! The connections that clients have to themselves, and servers that close idle connections or have none left.

use slotway_harness::{Any, Backend, Client, Cluster, Error, Null, Value, on_both_backends, wait_until};

use crate::{metric, wait_for_blocked};

fn connections(direct: &mut Client) -> usize {
    direct.info("connected_clients").unwrap().parse().unwrap()
}

#[track_caller]
fn assert_names(reply: &Value, limit: &str) {
    assert!(reply.as_error().is_some_and(|it| String::from_utf8_lossy(it).contains(limit)), "{reply:?}");
}

fn commit(client: &mut Client, key: &str) -> Value {
    client.pipeline(["MULTI".into(), format!("INCR {key}"), "EXEC".into()]).remove(2)
}

fn the_pool_is_capped_serves_in_order_and_shrinks(backend: Backend) {
    let flags = ["--backend-pool-size", "4", "--hold-timeout", "3s"];
    let cluster = Cluster::builder(backend).groups(1).threads(1).proxy_flags(&flags).start();
    let (mut other, open) = (cluster.client(), || metric(&cluster, "backend_connections"));
    other.expect("GET k", Null);
    let before = open();
    let mut holders = [(); 4].map(|()| cluster.client());
    holders.iter_mut().for_each(|holder| holder.ok("WATCH k"));
    assert_names(&other.call("WATCH k"), "backend_pool_size (4)");
    other.ok(["SET", "large", &"x".repeat(5 << 20)]);

    // One connection passes from client to client, also into another database.
    let mut queued = [(); 8].map(|()| cluster.client());
    queued[3].ok("SELECT 1");
    for client in &mut queued {
        client.send_all(["WATCH n", "MULTI", "INCR n", "EXEC"]);
        other.expect("GET k", Null);
    }
    holders[0].ok("UNWATCH");
    for (client, count) in queued.iter_mut().zip([1, 2, 3, 1, 4, 5, 6, 7]) {
        ["OK", "OK", "QUEUED"].into_iter().for_each(|reply| client.expect_next(reply));
        client.expect_next([count]);
    }
    assert!(open() > before);
    holders.iter_mut().for_each(|holder| holder.ok("UNWATCH"));
    wait_until("the pool to shrink", || open() <= before);
}

fn many_clients_in_wait_share_connections_and_leave_some_for_watch(backend: Backend) {
    let flags = ["--backend-pool-size", "8"];
    let cluster = Cluster::builder(backend).groups(1).replicas(1).threads(1).proxy_flags(&flags).start();
    let (mut other, mut direct) = (cluster.client(), cluster.primary(0).client());
    other.ok("SET k v");
    other.expect("WAIT 1 0", 1);
    let (before, mut hopeless) =
        (connections(&mut direct), Vec::from_iter((0..40).map(|_| cluster.client())));
    let last_id = hopeless[39].integer("CLIENT ID");
    hopeless.iter_mut().for_each(|client| client.send_all(["INCR n", "WAIT 2 0"]));
    hopeless.iter_mut().for_each(|client| client.expect_next(Any));
    wait_for_blocked(&mut other, 40);
    assert!(connections(&mut direct) <= before + 5);

    other.ok("WATCH k");
    assert!(!commit(&mut other, "n").is_null());
    other.expect("WAIT 1 0", 1);
    other.eventually("WAIT 2 20", 1);
    other.expect("WAIT x 0", Error("ERR value is not"));
    other.expect(format!("CLIENT UNBLOCK {last_id} ERROR"), 1);
    hopeless[39].expect_next(Error("UNBLOCKED"));
}

fn a_servers_timeout_breaks_nothing(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).threads(1).start();
    let [mut idle, mut busy, mut worker, mut listener, mut resp2, mut other] =
        [(); 6].map(|()| cluster.client());
    let mut tracker = cluster.client().resp3();
    idle.ok("WATCH a");
    busy.ok("WATCH b");
    tracker.ok("CLIENT TRACKING ON");
    resp2.ok(format!("CLIENT TRACKING ON REDIRECT {}", listener.integer("CLIENT ID")));
    listener.expect("SUBSCRIBE __redis__:invalidate", Any);
    [&mut tracker, &mut resp2].into_iter().for_each(|client| client.expect("GET cached", Null));
    worker.send("BLPOP jobs 0");
    wait_for_blocked(&mut other, 1);

    // The server closes `witness`, which is younger than all of the proxy's connections, and then another.
    for _ in 0..2 {
        let mut witness = cluster.primary(0).client();
        witness.ok("CONFIG SET timeout 1");
        busy.expect("GET b", Null);
        witness.expect_closed();
    }
    assert!(!commit(&mut idle, "a").is_null() && !commit(&mut busy, "b").is_null());
    other.ok("SET cached 1");
    slotway_harness::assert_reply(&tracker.push(), ("invalidate", ["cached"]));
    listener.expect_next(("message", Any, ["cached"]));
    other.expect("RPUSH jobs job", 1);
    worker.expect_next(("jobs", "job"));
}

#[test]
fn a_write_after_a_long_silence_is_not_left_in_doubt_by_a_socket_that_is_being_closed() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).threads(1).relayed().start();
    let (mut client, mut direct) = (cluster.client(), cluster.servers[0].client());
    client.ok("SELECT 7");
    client.expect("INCR n", 1);
    wait_until("the proxy to leave its socket alone", || {
        let list = direct.text("CLIENT LIST");
        let line = list.lines().find(|line| line.contains(" db=7 ")).unwrap();
        line.split(' ').find_map(|field| field.strip_prefix("idle=")).unwrap().parse::<u32>().unwrap() >= 3
    });
    // The close is still on its way when the write comes.
    cluster.relays[0].swallow_from(|opening| opening.contains("-group."));
    client.send("INCR n");
    wait_until("something to be sent", || cluster.relays[0].swallowed_bytes() > 0);
    cluster.relays[0].restore();
    client.expect_next(2);
}

fn the_pool_leaves_a_servers_last_connections_to_others(backend: Backend) {
    let mut cluster =
        Cluster::builder(backend).groups(1).threads(2).server_flags(&["--maxclients", "64"]).start();
    let mut watchers = Vec::from_iter((0..60).map(|_| cluster.client()));
    watchers.iter_mut().for_each(|watcher| watcher.send("WATCH k"));
    let (refused, held): (Vec<_>, Vec<_>) =
        watchers.iter_mut().map(Client::read).partition(|it| it.as_error().is_some());
    assert!((10..=32).contains(&held.len()), "{} have a connection", held.len());
    refused.iter().for_each(|reply| assert_names(reply, "maxclients (64)"));

    let mut client = cluster.add_proxy(&[]).client();
    client.ok("SELECT 5");
    client.ok(["SET", "large", &"x".repeat(5 << 20)]);
    client.expect("BLPOP jobs 0.01", Null);
    cluster.admin("check").success();
    drop(watchers);
    client.eventually("WATCH k", "OK");
}

fn a_server_with_no_connection_left_is_named_and_gets_idle_ones_back(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(1).threads(1).start();
    let (mut client, mut direct) = (cluster.client(), cluster.primary(0).client());
    let mut watchers = [(); 20].map(|()| cluster.client());
    client.ok("SET k v");
    let before = connections(&mut direct);
    watchers.iter_mut().for_each(|watcher| watcher.ok("WATCH k"));
    direct.ok(format!("CONFIG SET maxclients {}", before + 10));

    client.expect("GET k", "v");
    assert_names(&client.call("WATCH k"), "maxclients");
    client.ok("SELECT 1");
    assert_names(&client.call("GET k"), "maxclients");
    watchers.iter_mut().for_each(|watcher| watcher.ok("UNWATCH"));
    client.eventually("GET k", Null);
}

on_both_backends!(
    the_pool_is_capped_serves_in_order_and_shrinks,
    many_clients_in_wait_share_connections_and_leave_some_for_watch,
    a_servers_timeout_breaks_nothing,
    the_pool_leaves_a_servers_last_connections_to_others,
    a_server_with_no_connection_left_is_named_and_gets_idle_ones_back,
);
