//! Servers that leave the cluster are ordinary ones again.

use slotway_harness::{Backend, Cluster, Dashboard, Server, wait_until};

use crate::support::{
    KEYS, addresses, assert_keys, await_health, fill, set_keys, size, slotway_users, stamp,
};

#[track_caller]
fn assert_unmarked(server: &Server) {
    assert_eq!((slotway_users(server), stamp(server)), (vec![], None));
    server.client().expect("KEYS __slotway__*", ());
    server.client().expect("CONFIG GET masteruser", ["masteruser", ""]);
}

fn a_released_group_is_a_primary_with_a_replica(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).replicas(1).start();
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0)[0]);
    cluster.admin("group set g1 --min-replicas-to-write 1").success();
    fill(&cluster, "key");
    cluster.admin("release g1 --yes").expect(1, "drain those into g1");
    cluster.admin("group drain g2 --yes").success();
    cluster.admin("release g1").expect(1, "not confirmed");
    cluster.admin("release g1 --yes").expect(0, &format!("{KEYS} keys"));
    cluster.dashboard.kill();
    [primary, replica].into_iter().for_each(assert_unmarked);
    assert_keys(&mut primary.client(), "key");
    primary.client().expect("CLIENT KILL TYPE replica", 1);
    set_keys(&mut primary.client(), "later");
    assert_keys(&mut replica.client(), "later");

    let another = Dashboard::start(&[]);
    another.admin(format!("create --adopt --replicas 1 --yes {}", addresses([primary, replica]))).success();
    wait_until("check to pass", || another.admin("check").code == Some(0));
}

#[test]
fn a_released_group_is_an_ordinary_primary_and_replica() {
    a_released_group_is_a_primary_with_a_replica(Backend::Redis);
}

#[test]
fn a_released_group_is_ordinary_on_redis_6() {
    a_released_group_is_a_primary_with_a_replica(Backend::Redis6);
}

#[test]
fn a_released_group_of_nodes_is_ordinary() {
    a_released_group_is_a_primary_with_a_replica(Backend::Node);
}

#[test]
fn a_removed_group_can_be_added_again() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(1).start();
    let servers = [cluster.primary(1), cluster.replicas(1)[0]];
    fill(&cluster, "key");
    cluster.admin("group drain g2 --yes").success();
    servers[0].client().ok("SET stray kept");
    cluster.admin("group remove g2 --yes").expect(1, "still holds 1 key");
    cluster.admin("fix --yes").success();
    cluster.admin("group remove g2 --yes").success();
    for server in servers {
        assert_unmarked(server);
        assert_eq!((server.client().info("role").as_deref(), size(server)), (Some("master"), 0));
    }
    cluster.admin(format!("group add again {}", addresses(servers.into_iter().rev()))).success();
    cluster.admin("rebalance --yes").success();
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
    cluster.client().expect("GET stray", "kept");
}
