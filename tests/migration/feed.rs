//! A source takes the job's change feed for a replica, and must be none the worse for it.

use slotway_harness::{Backend, Error, Server, on_both_backends, wait_until};

use crate::support::*;

/// Far longer than a test waits for anything.
const ENDLESS_SHUTDOWN: &[&str] = &["--shutdown-timeout", "3600"];

fn has_feed(server: &Server) -> bool {
    server.client().text("INFO replication").contains("port=0,")
}

fn a_source_shuts_down_without_waiting_for_the_feed(backend: Backend) {
    let cluster = pair(backend.at_least_7()).replicas(1).server_flags(ENDLESS_SHUTDOWN).start();
    let (keys, mut client) = (cluster.keys_in(0, "key", 300), cluster.client());
    set_all(&mut client, &keys, "old");
    let (first, second) = (cluster.primary(0), cluster.replicas(0)[0]);
    let id = start_slowly(&cluster, MOVE_ALL);
    set_all(&mut client, &keys, "new");
    assert!(has_feed(first));
    assert!(first.terminate().success());

    wait_until("the job to follow the new primary", || has_feed(second));
    let_finish(&cluster, id);
    keys.iter().for_each(|key| client.expect(["GET", key], "new"));
}

fn the_source_of_a_paused_import_shuts_down_too(backend: Backend) {
    let (cluster, source) =
        (pair(backend).start(), Server::with_flags(backend.at_least_7(), ENDLESS_SHUTDOWN));
    fill(&mut source.client(), 300);
    let id = start_slowly(&cluster, &format!("import redis://{} --yes", source.address()));
    cluster.admin(format!("jobs pause {id}")).success();
    assert!(has_feed(&source));
    source.client().send("SHUTDOWN NOSAVE");
    assert!(source.wait_for_exit().success());
}

fn the_feed_does_not_count_as_a_replica(backend: Backend) {
    let cluster = pair(backend).start();
    fill(&mut cluster.client(), 600);
    start_slowly(&cluster, MOVE_ALL);
    let mut source = cluster.primary(0).client();
    source.ok(["SET", &cluster.key_in(0, "new"), "1"]);
    source.expect("WAIT 1 1200", 0);
}

fn the_feed_leaves_rather_than_make_up_min_replicas_to_write(backend: Backend) {
    let cluster = pair(backend).replicas(1).start();
    let (key, mut client) = (cluster.key_in(0, "new"), cluster.client());
    fill(&mut client, 600);
    cluster.admin("group set g1 --min-replicas-to-write 1").success();
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0)[0]);
    let id = start_slowly(&cluster, MOVE_ALL);
    replica.kill();
    primary.client().eventually(["SET", &key, "alone"], Error("NOREPLICAS"));
    cluster.admin(format!("jobs limit {id} --key-rate-limit 0")).success();
    await_job(&cluster, "a reason", |job| {
        job.note.as_ref().is_some_and(|it| it.contains("min-replicas-to-write"))
    });
    replica.restart();
    let_finish(&cluster, id);
    client.call(["DEL", &key]);
    client.expect("DBSIZE", 600);
}

fn a_failover_by_the_servers_themselves_passes_the_feed_over(backend: Backend) {
    let cluster = pair(backend).start();
    let [source, replica] = [(); 2].map(|()| Server::start(backend));
    fill(&mut source.client(), 300);
    start_slowly(&cluster, &format!("import redis://{} --yes", source.address()));
    replica.follow(&source);
    let mut client = source.client();
    client.ok("SET last write");
    client.expect("WAIT 1 0", 1);
    client.ok("FAILOVER");
    wait_until("the promotion", || replica.client().info("role").as_deref() == Some("master"));
    replica.client().expect("GET last", "write");
}

on_both_backends!(
    a_source_shuts_down_without_waiting_for_the_feed,
    the_source_of_a_paused_import_shuts_down_too,
    the_feed_does_not_count_as_a_replica,
    the_feed_leaves_rather_than_make_up_min_replicas_to_write,
    a_failover_by_the_servers_themselves_passes_the_feed_over,
);
