//! What is wrong shows in every report, and a command succeeds only if it did what it promised.

use std::fs;

use slotway_harness::{Backend, Cluster, Dashboard, Error, Proxy, Server, wait_until};
use slotway_topology::api::Severity;

use crate::support::{
    addresses, assert_keys, await_event, await_health, await_no_problem, await_problem, fill, problems,
    set_keys,
};

#[test]
fn a_full_group_is_reported_until_it_takes_writes() {
    for backend in [Backend::Redis, Backend::Node] {
        let cluster = Cluster::builder(backend).groups(1).start();
        fill(&cluster, "key");
        cluster.client().ok("CONFIG SET maxmemory 1000");
        cluster.client().expect("SET key value", Error("OOM"));
        assert_eq!(await_problem(&cluster.dashboard, "writes_refused", "OOM").severity, Severity::Critical);
        cluster.client().ok("CONFIG SET maxmemory 0");
        await_health(&cluster);
        await_event(&cluster.dashboard, "-problem", "OOM");
    }
}

#[test]
fn a_group_that_evicts_does_not_refuse_writes() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let used: usize = cluster.servers[0].client().info("used_memory").unwrap().parse().unwrap();
    let mut client = cluster.client();
    client.ok(format!("CONFIG SET maxmemory {} maxmemory-policy allkeys-lru", used + 1_000_000));
    client.pipeline((0..400).map(|key| format!("SET {key} {}", "x".repeat(10_000))));
    assert_ne!(cluster.servers[0].client().info("evicted_keys").as_deref(), Some("0"));
    cluster.admin("check").success();
}

#[test]
fn a_group_that_cannot_save_is_reported() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).server_flags(&["--save", "3600 1"]).start();
    let (server, file) = (&cluster.servers[0], cluster.servers[0].folder().join("dump.rdb"));
    fs::create_dir_all(file.join("in the way")).unwrap();
    server.client().call("BGSAVE");
    cluster.client().eventually("SET key value", Error("MISCONF"));
    await_problem(&cluster.dashboard, "writes_refused", "MISCONF");
    fs::remove_dir_all(file).unwrap();
    server.client().eventually("SAVE", "OK");
    await_health(&cluster);
}

#[test]
fn a_shared_host_is_a_warning_and_missing_replicas_are_not() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    await_health(&cluster);
    assert_eq!(await_problem(&cluster.dashboard, "shared_host", "on one host").severity, Severity::Warning);
    cluster.admin("check").expect(0, "on one host");
    cluster.admin("group set g1 --durability replicated").success();
    cluster.servers[1].kill();
    await_problem(&cluster.dashboard, "writes_refused", "fewer than writes need");
}

#[test]
fn a_proxy_that_vanishes_is_reported_and_one_that_stops_is_not() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(3).start();
    cluster.proxies[0].terminate();
    cluster.proxies[1].kill();
    cluster.proxies[2].kill();
    await_problem(&cluster.dashboard, "proxy_vanished", &cluster.proxies[1].address());
    await_problem(&cluster.dashboard, "proxy_vanished", &cluster.proxies[2].address());
    cluster.proxies[2].restart();
    let left = problems(&cluster.dashboard);
    assert_eq!(
        Vec::from_iter(left.iter().map(|it| it.address.clone())),
        [Some(cluster.proxies[1].address())]
    );
    cluster.admin("fix --yes").expect(0, "vanished");
    assert_eq!(problems(&cluster.dashboard), []);
}

#[test]
fn roles_that_somebody_else_changed_are_put_back_and_reported() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    let replica = &cluster.servers[1];
    fill(&cluster, "key");
    replica.client().ok("REPLICAOF NO ONE");
    await_problem(&cluster.dashboard, "role_changed", &replica.address());
    await_event(&cluster.dashboard, "+role-restored", &replica.address());
    await_health(&cluster);
    cluster.admin("fix --yes").success();
    await_no_problem(&cluster.dashboard, "role_changed");
}

fn with_config_file(backend: Backend) -> Server {
    let server = Server::unstarted(backend);
    let file = server.folder().join("redis.conf");
    fs::write(&file, "save \"\"\nrepl-diskless-sync-delay 0\n").unwrap();
    server.restart_with(&[file.to_str().unwrap()]);
    server
}

/// A Sentinel that was left running sends these by itself.
fn the_fence_outlasts_config_rewrite(backend: Backend) {
    let (servers, dashboard) = ([(); 2].map(|()| with_config_file(backend)), Dashboard::start(&[]));
    dashboard.admin(format!("create --replicas 1 --yes {}", addresses(&servers))).success();
    let (proxy, [primary, replica]) = (Proxy::start(&dashboard.url(), &[]), &servers);
    set_keys(&mut proxy.client(), "key");
    assert_keys(&mut replica.client(), "key");
    primary.client().pipeline(["MULTI", "SLAVEOF NO ONE", "CONFIG REWRITE", "EXEC"]);
    await_event(&dashboard, "+fence-restored", &primary.address());
    let file = fs::read_to_string(primary.folder().join("redis.conf")).unwrap();
    assert!(file.lines().all(|line| !line.starts_with("user slotway") || line.contains(" off ")), "{file}");
    proxy.client().ok("SET served on");

    dashboard.kill();
    primary.restart();
    let was_turned_away = || format!("{:?}", primary.client().call("ACL LOG")).contains("slotway-replica");
    wait_until("the replica to be turned away", was_turned_away);
    dashboard.restart();
    assert_keys(&mut proxy.client(), "key");
}

#[test]
fn the_fence_outlasts_config_rewrite_on_redis_7() {
    the_fence_outlasts_config_rewrite(Backend::Redis7);
}

#[test]
fn the_fence_outlasts_config_rewrite_on_redis_6() {
    the_fence_outlasts_config_rewrite(Backend::Redis6);
}

#[test]
fn the_fence_outlasts_config_rewrite_on_valkey() {
    the_fence_outlasts_config_rewrite(Backend::Valkey);
}

#[test]
fn a_rewritten_file_does_not_send_a_promoted_replica_back_to_its_old_primary() {
    let (servers, dashboard) = ([(); 2].map(|()| with_config_file(Backend::Redis7)), Dashboard::start(&[]));
    dashboard.admin(format!("create --replicas 1 --yes {}", addresses(&servers))).success();
    let (proxy, replica) = (Proxy::start(&dashboard.url(), &[]), &servers[1]);
    let follows = || fs::read_to_string(replica.folder().join("redis.conf")).unwrap().contains("replicaof ");
    set_keys(&mut proxy.client(), "key");
    replica.client().ok("CONFIG REWRITE");
    await_event(&dashboard, "+fence-restored", &replica.address());
    replica.restart();
    wait_until("the replica", || dashboard.admin("failover g1 --dry-run").code == Some(0));
    dashboard.restart();
    assert!(follows());
    wait_until("the failover", || dashboard.admin("failover g1 --yes").code == Some(0));
    assert!(!follows());
}

#[test]
fn a_fence_that_cannot_be_restored_is_reported() {
    let (server, dashboard) = (with_config_file(Backend::Redis7), Dashboard::start(&[]));
    dashboard.admin(format!("create --yes {}", server.address())).success();
    let _proxy = Proxy::start(&dashboard.url(), &[]);
    server.client().pipeline(["MULTI", "CONFIG REWRITE", "ACL SETUSER default -config|rewrite", "EXEC"]);
    await_problem(&dashboard, "fence", "is not fenced after a restart");
    server.client().ok("ACL SETUSER default +@all");
    await_no_problem(&dashboard, "fence");
}

#[test]
fn a_planned_failover_that_was_overtaken_fails() {
    let cluster = Cluster::builder(Backend::Redis)
        .groups(1)
        .replicas(1)
        .dashboard_flags(&["--down-after", "3s"])
        .start();
    fill(&cluster, "key");
    cluster.servers[0].freeze();
    cluster.admin("failover g1 --yes").expect(1, "");
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn no_report_shows_a_secret_that_a_server_echoes() {
    let cluster = Cluster::builder(Backend::Redis7).groups(1).replicas(1).start();
    let replica = &cluster.servers[1];
    await_health(&cluster);
    let secret =
        replica.client().call("CONFIG GET masterauth").as_array().unwrap()[1].as_str().unwrap().to_owned();
    replica.restart_with(&["--rename-command", "CONFIG", ""]);
    await_problem(&cluster.dashboard, "server", "unknown command");
    let outputs = ["status", "status --json", "check", "events", "fix --yes"].map(|line| cluster.admin(line));
    let texts = outputs.into_iter().map(|output| output.stdout + &output.stderr);
    for text in texts.chain([cluster.dashboard.get("/metrics").body, cluster.dashboard.log()]) {
        assert!(!text.contains(&secret[..12]), "{text}");
    }
}
