//! Which servers may join, and what joining does to them.

use serde_json::json;
use slotway_harness::{Backend, Dashboard, Port, SecretFile, Server, on_backends};
use slotway_topology::access::Role;

use crate::support::{SECRET, StandIn, auth, bare, log_in, topology};

fn create_deals_out_slots_and_replicas(backend: Backend) {
    let cluster = bare(backend, 2).replicas(2).start();
    let address = |index: usize| cluster.servers[index].address();
    let status = cluster.status();
    for (index, slots) in [[0, 8191], [8192, 16383]].into_iter().enumerate() {
        let group = &status["groups"][index];
        assert_eq!(group["name"], format!("g{}", index + 1));
        assert_eq!(group["primary"], address(index));
        assert_eq!(group["replicas"], json!([address(index + 2), address(index + 4)]));
        assert_eq!(group["slots"], json!([slots]));
        // Not polled: `create` returns only once this holds.
        assert_eq!(
            cluster.servers[index].client().text("INFO replication").matches("state=online").count(),
            2
        );
    }
    cluster.admin("check").expect(0, "No fault");
    cluster.admin(format!("create --yes {}", Port::reserve())).expect(1, "already exists");
}
on_backends!(create_deals_out_slots_and_replicas: redis6 = Redis6, redis = Redis, redis8 = Redis8, node = Node);

#[test]
fn an_unfit_server_is_refused_with_the_reason() {
    let cluster = bare(Backend::Redis, 1).start();
    let other_cluster = bare(Backend::Redis, 1).start();
    let start = |flags| Server::with_flags(Backend::Redis, flags);
    let (holding, following, empty, closed) = (start(&[]), start(&[]), start(&[]), Port::reserve());
    let mut holder = holding.client();
    holder.ok("SELECT 7");
    holder.ok("SET precious 1");
    following.client().ok(format!("REPLICAOF 127.0.0.1 {}", closed.number()));
    let bus_port = Port::reserve();
    let bus_number = bus_port.number().to_string();
    let clustered = Server::with_flags(
        Backend::Redis.at_least_7(),
        &["--cluster-enabled", "yes", "--cluster-port", &bus_number],
    );
    let few_databases = start(&["--databases", "15"]);
    let locked = start(&["--requirepass", "unknown"]);
    let member = &cluster.servers[0];
    let before = topology(&cluster.dashboard);
    for (servers, reason) in [
        (holding.address(), "holds data (1 key)"),
        (format!("{} {}", empty.address(), holding.address()), "holds data (1 key)"),
        (closed.to_string(), "is unreachable: connection refused"),
        (clustered.address(), "is in cluster mode"),
        (member.address(), "already belongs to group g1"),
        (format!("localhost:{}", member.port()), "which already belongs to group g1"),
        (format!("{} localhost:{}", empty.address(), empty.port()), "is the same server as"),
        (other_cluster.servers[0].address(), "belongs to another Slotway cluster"),
        (following.address(), "is already a replica"),
        (few_databases.address(), "has fewer than 16 databases"),
        (locked.address(), "backend_password"),
        (cluster.dashboard.address(), "is unreachable"),
    ] {
        cluster.admin(format!("group add g2 {servers}")).expect(1, reason);
    }
    cluster.admin(format!("group add g1 {}", empty.address())).expect(1, "already exists");
    cluster.admin(format!("group add 'g 2' {}", empty.address())).expect(2, "not a group name");
    cluster.admin(format!("group add g2 {0} {0}", empty.address())).expect(2, "listed twice");
    assert_eq!(topology(&cluster.dashboard), before);
    holder.expect("GET precious", "1");
    assert_eq!(holder.info("role").as_deref(), Some("master"));
}

#[test]
fn an_added_group_is_ready_before_proxies_hear_of_it() {
    let cluster = bare(Backend::Redis, 1).start();
    let (primary, replica) = (Server::start(Backend::Redis), Server::start(Backend::Redis));
    let mut newcomer = primary.client();
    let proxy = StandIn::with(&cluster.dashboard, "p", move |topology| {
        topology.groups.len() == 1 || newcomer.call(auth("p", Role::Data)).as_error().is_none()
    });
    let before = topology(&cluster.dashboard);
    cluster.admin(format!("group add extra {} {}", primary.address(), replica.address())).success();

    let after = proxy.applied();
    assert_eq!((after.groups[1].name.as_str(), after.groups[1].slot_count()), ("extra", 0));
    assert_ne!(after.groups[1].id, after.groups[0].id);
    assert_eq!(after.layout_version, before.layout_version);
    assert_eq!(log_in(&replica, "p", Role::Data).info("master_link_status").as_deref(), Some("up"));
}

#[test]
fn servers_may_ask_for_a_password() {
    let named_user = ["--user", "default", "off", "--user", "boss", "on", ">pass word", "~*", "&*", "+@all"];
    for (server_flags, user_flags) in
        [(&["--requirepass", "pass word"][..], &[][..]), (&named_user, &["--backend-user", "boss"])]
    {
        let servers = [(); 2].map(|()| Server::with_flags(Backend::Redis, server_flags));
        let secret = SecretFile::new("pass word");
        let dashboard = Dashboard::start(&[user_flags, &["--backend-password-file", secret.path()]].concat());
        let proxy = StandIn::start(&dashboard, "p");
        let create = format!("create --replicas 1 --yes {} {}", servers[0].address(), servers[1].address());
        dashboard.admin(create).success();
        log_in(&servers[0], "p", Role::Data).ok("SET key value");
        log_in(&servers[1], "p", Role::Data).eventually("GET key", "value");
        let stored = std::fs::read_to_string(dashboard.folder().join("store/cluster.record")).unwrap();
        for text in
            [stored, dashboard.log(), dashboard.status().to_string(), format!("{:?}", proxy.applied())]
        {
            assert!(!text.contains("pass word") && !text.contains(SECRET), "{text}");
        }
    }
}
