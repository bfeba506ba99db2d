//! Addresses that lead to another of the cluster's servers than they did.

use slotway_harness::{Backend, Cluster, Error, Server, wait_until};

use crate::support::{
    Backup, DURABLE, KEYS, assert_keys, await_event, await_health, await_problem, durable, exchange, fill,
    set_keys, size, stranger,
};

/// Restarts every server, with g2's primary and g1's replica at each other's address.
fn mix_up(cluster: &Cluster) -> [&Server; 2] {
    let pair = [cluster.primary(1), cluster.replicas(0)[0]];
    let sizes = pair.map(size);
    assert_ne!(sizes[0], sizes[1]);
    cluster.servers.iter().for_each(|server| server.kill());
    exchange(pair[0], pair[1]);
    cluster.servers.iter().for_each(Server::restart);
    await_problem(&cluster.dashboard, "quarantine", "holds group g1's data");
    await_problem(&cluster.dashboard, "quarantine", "holds group g2's data");
    cluster.admin("fix --yes").expect(1, "quarantine");
    assert_eq!(pair.map(size), [sizes[1], sizes[0]]);
    pair
}

fn servers_rejoin_at_their_own_addresses(backend: Backend) {
    let cluster = durable(backend, 1).start();
    cluster.admin("group set g2 --durability replicated").success();
    fill(&cluster, "key");
    let [one, other] = mix_up(&cluster);
    exchange(one, other);
    [one, other].into_iter().for_each(Server::restart);
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
    cluster.client().expect("DBSIZE", KEYS);
}

#[test]
fn exchanged_servers_are_left_alone_and_rejoin() {
    servers_rejoin_at_their_own_addresses(Backend::Redis);
}

#[test]
fn exchanged_servers_are_left_alone_and_rejoin_on_redis_6() {
    servers_rejoin_at_their_own_addresses(Backend::Redis6);
}

#[test]
fn exchanged_nodes_are_left_alone_and_rejoin() {
    servers_rejoin_at_their_own_addresses(Backend::Node);
}

#[test]
fn one_server_move_follows_an_exchange() {
    let cluster = durable(Backend::Redis, 1).start();
    fill(&cluster, "key");
    let [one, other] = mix_up(&cluster);
    cluster.admin(format!("server move {} {} --yes", one.address(), other.address())).success();
    await_event(&cluster.dashboard, "+server-moved", &one.address());
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
}

/// The servers run on and keep their users, so only the group's name in those stops the proxy. No dashboard helps.
#[test]
fn a_proxy_cannot_use_another_groups_server() {
    let cluster = Cluster::builder(Backend::Redis)
        .groups(2)
        .relayed()
        .proxy_flags(&["--hold-timeout", "300ms"])
        .start();
    fill(&cluster, "key");
    let ([first, second], [new, _]) = (&cluster.servers[..].as_array().unwrap(), cluster.split_keys());
    let (sizes, old) = ([size(first), size(second)], cluster.key_in(0, "key"));
    cluster.dashboard.kill();
    cluster.relays[0].redirect(&second.address());
    cluster.relays[1].redirect(&first.address());
    for command in [format!("GET {old}"), format!("SET {new} v"), format!("BLPOP {new} 1"), "FLUSHALL".into()]
    {
        cluster.client().expect(command, Error(""));
    }
    cluster.dashboard.restart();
    await_problem(&cluster.dashboard, "quarantine", "holds group g2's data");
    cluster.client().expect(format!("GET {old}"), Error("CLUSTERDOWN"));
    assert_eq!([size(first), size(second)], sizes);

    cluster.relays[0].redirect(&first.address());
    cluster.relays[1].redirect(&second.address());
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_replica_does_not_copy_whatever_has_its_primarys_address() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(1).relayed().start();
    fill(&cluster, "key");
    let replica = cluster.replicas(0)[0];
    let (keys, failures) = (size(replica), || cluster.servers[1].client().call("ACL LOG"));
    cluster.dashboard.kill();
    cluster.relays[0].redirect(&cluster.servers[1].address());
    wait_until("the replica to be turned away", || format!("{:?}", failures()).contains("slotway-replica"));
    assert_eq!(size(replica), keys);
    cluster.dashboard.restart();
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_second_name_for_the_primary_is_not_made_its_own_replica() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).relayed().start();
    fill(&cluster, "key");
    cluster.relays[1].redirect(&cluster.servers[0].address());
    await_problem(&cluster.dashboard, "quarantine", &cluster.relays[0].address());
    cluster
        .admin(format!("server wipe {} --yes", cluster.relays[1].address()))
        .expect(1, "put the names right");
    assert_eq!(cluster.servers[0].client().info("role").as_deref(), Some("master"));
    set_keys(&mut cluster.client(), "later");
    cluster.relays[1].redirect(&cluster.servers[1].address());
    await_health(&cluster);
    assert_keys(&mut cluster.servers[1].client(), "later");
}

#[test]
fn server_move_takes_only_the_groups_own_data() {
    let cluster = durable(Backend::Redis, 0).start();
    fill(&cluster, "key");
    let (old, new) = (&cluster.servers[0], Server::with_flags(Backend::Redis, DURABLE));
    let move_to =
        |to: &Server| cluster.admin(format!("server move {} {} --yes", old.address(), to.address()));
    let disk = Backup::of(old);
    disk.put_on(&new);
    new.restart();
    move_to(&new).expect(1, "still runs");

    old.kill();
    let before = cluster.status()["groups"][0]["primary"].take();
    move_to(&Server::start(Backend::Redis)).expect(1, "holds none of g1's data");
    move_to(&stranger(Backend::Redis)).expect(1, "holds data without a stamp, not g1's");
    move_to(&cluster.servers[1]).expect(1, "holds group g2's data");
    move_to(&Server::unstarted(Backend::Redis)).expect(1, "unreachable");
    cluster.admin(format!("server move 127.0.0.1:1 {} --yes", new.address())).expect(1, "no group lists");
    assert_eq!(cluster.status()["groups"][0]["primary"], before);

    move_to(&new).success();
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
}
