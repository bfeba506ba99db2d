//! Stores that are lost or old, and `recover`.

use slotway_harness::{Backend, Cluster, Dashboard, Error, Ledger, Process, Proxy, Server, wait_until};

use crate::support::{
    Backup, DURABLE, KEYS, addresses, assert_keys, await_event, await_health, await_problem, await_stamp,
    durable, fill, lose_store, problems, set_keys, size, stamp, stranger,
};

fn recover(cluster: &Cluster) -> String {
    cluster.admin(format!("recover --yes {}", addresses(cluster.servers.iter().rev()))).success()
}

/// A job is done a moment before the stamps say so.
fn await_stamps_without_jobs(cluster: &Cluster) {
    let has_no_job = |server| await_stamp(server).contains(r#""jobs":[]"#);
    wait_until("the stamps to drop the job", || cluster.servers.iter().all(has_no_job));
}

fn layout(cluster: &Cluster) -> Vec<serde_json::Value> {
    let status = cluster.status();
    let fields = ["name", "primary", "replicas", "slots", "weight", "durability"];
    let groups = status["groups"].as_array().unwrap();
    groups.iter().flat_map(|group| fields.map(|field| group[field].clone())).collect()
}

fn a_lost_store_is_rebuilt(backend: Backend) {
    let cluster = Cluster::builder(backend).replicas(1).proxies(2).start();
    let mut client = cluster.client();
    client.ok("ACL SETUSER app on >secret ~key:* +get");
    client.ok("CONFIG SET maxmemory 77000000");
    for line in
        ["colocate add --prefix queue: --yes", "move --slots 0-999 --to g3 --yes", "group set g2 --weight 3"]
    {
        cluster.admin(line).success();
    }
    fill(&cluster, "key");
    fill(&cluster, "queue");
    cluster.admin("failover g2 --yes").success();
    await_health(&cluster);
    let (before, rules) = (layout(&cluster), cluster.admin("colocate list").success());
    let syncs = || Vec::from_iter(cluster.servers.iter().map(|it| it.client().info("sync_full")));
    let (synced, ledger) = (syncs(), Ledger::start(&cluster.proxies, &cluster.split_keys::<4>()));

    lose_store(&cluster.dashboard);
    await_problem(&cluster.dashboard, "store", "it was lost");
    assert_eq!(problems(&cluster.dashboard).len(), 1);
    assert!(cluster.status()["proxies"].as_array().unwrap().iter().all(|it| it["applied_epoch"] != 0));
    ledger.await_progress();
    let said = recover(&cluster);
    assert!(said.contains("accounts and tokens") && said.contains("cannot be brought back"), "{said}");
    await_event(&cluster.dashboard, "+recover", "3 groups");
    await_health(&cluster);
    ledger.await_progress();
    ledger.finish().assert_flawless();
    assert_eq!((layout(&cluster), cluster.admin("colocate list").success()), (before, rules));
    assert_eq!(syncs(), synced, "no replica copies its primary again");

    cluster.proxy().restart();
    let mut client = cluster.client();
    assert_keys(&mut client, "queue");
    client.expect("CONFIG GET maxmemory", ["maxmemory", "77000000"]);
    client.ok("AUTH app secret");
    client.expect("GET queue:0", Error("NOPERM"));
    cluster.primary(0).kill();
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_lost_store_is_rebuilt_while_proxies_serve() {
    a_lost_store_is_rebuilt(Backend::Redis);
}

#[test]
fn a_lost_store_is_rebuilt_on_redis_6() {
    a_lost_store_is_rebuilt(Backend::Redis6);
}

#[test]
fn a_lost_store_is_rebuilt_on_nodes() {
    a_lost_store_is_rebuilt(Backend::Node);
}

#[test]
fn everything_is_rebuilt_from_disks_at_new_addresses() {
    let old = durable(Backend::Redis, 1).start();
    fill(&old, "key");
    old.admin("failover g1 --yes").success();
    fill(&old, "later");
    let disks = Vec::from_iter(old.servers.iter().map(|server| Backup::of(server)));
    drop(old);
    let servers = Vec::from_iter(disks.iter().map(|disk| {
        let server = Server::unstarted(Backend::Redis);
        disk.put_on(&server);
        server.restart_with(DURABLE);
        server
    }));
    let dashboard = Dashboard::start(&[]);
    dashboard
        .admin(format!("recover --yes {}", addresses(&servers)))
        .expect(0, "users cannot be brought back");
    let proxy = Proxy::start(&dashboard.url(), &[]);
    assert_keys(&mut proxy.client(), "key");
    assert_keys(&mut proxy.client(), "later");
    wait_until("check to pass", || dashboard.admin("check").code == Some(0));
}

#[test]
fn an_old_store_changes_nothing_until_it_is_recovered() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(2).start();
    cluster.client().ok("CONFIG SET maxmemory 50000000");
    fill(&cluster, "key");
    let backup = Backup::of(&cluster.dashboard);
    cluster.client().ok("CONFIG SET maxmemory 90000000");
    cluster.add_group(0);
    cluster.admin("move --slots 0-4999 --to g3 --yes").success();
    let before = layout(&cluster);
    let state = || Vec::from_iter(cluster.servers.iter().map(|server| (size(server), stamp(server))));
    let ledger = Ledger::start(&cluster.proxies, &cluster.keys_in(2, "ledger", 1));
    await_stamps_without_jobs(&cluster);
    let held = state();

    backup.put_on(&cluster.dashboard);
    cluster.dashboard.restart();
    await_problem(
        &cluster.dashboard,
        "store",
        &format!("the proxy at {} is at epoch", cluster.proxy().address()),
    );
    let add = format!("group add g3 {}", cluster.servers[2].address());
    for line in ["move --slots 0-4999 --to g2 --yes", "fix --discard --yes", "group set g1 --weight 2", &add]
    {
        cluster.admin(line).expect(1, "the store is behind the cluster");
    }
    cluster.dashboard.restart();
    cluster.admin("check").expect(1, "the store is behind the cluster");
    ledger.await_progress();
    assert_eq!(state()[..2], held[..2]);

    let listed = addresses(&cluster.servers[..2]);
    cluster.admin(format!("recover --yes {listed}")).expect(1, "a group is missing");
    recover(&cluster);
    await_health(&cluster);
    ledger.finish().assert_flawless();
    assert_eq!(layout(&cluster), before);
    assert_keys(&mut cluster.client(), "key");
    cluster.servers[0].client().expect("CONFIG GET maxmemory", ["maxmemory", "90000000"]);
}

#[test]
fn an_old_store_does_not_bring_back_an_old_primary() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    fill(&cluster, "key");
    let backup = Backup::of(&cluster.dashboard);
    cluster.admin("failover g1 --yes").success();
    cluster.servers[0].freeze();
    set_keys(&mut cluster.client(), "later");
    cluster.proxy().kill();
    backup.put_on(&cluster.dashboard);
    cluster.servers[0].thaw();
    cluster.dashboard.restart();
    await_problem(&cluster.dashboard, "store", "does not know of");
    assert_eq!(cluster.servers[1].client().info("role").as_deref(), Some("master"));
    recover(&cluster);
    cluster.proxy().restart();
    assert_eq!(cluster.primary(0).port(), cluster.servers[1].port());
    assert_keys(&mut cluster.client(), "later");
}

#[test]
fn a_store_is_lost_in_the_middle_of_a_move() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    fill(&cluster, "key");
    let (sizes, target) = (Vec::from_iter(cluster.servers.iter().map(size)), &cluster.servers[1]);
    cluster.admin("move --slots 0-8191 --to g2 --yes --detach --key-rate-limit 5").success();
    wait_until("some copies", || size(target) > sizes[1] + 3);
    lose_store(&cluster.dashboard);
    let said = recover(&cluster);
    assert!(said.contains("is being cancelled"), "{said}");
    wait_until("the copies to go", || Vec::from_iter(cluster.servers.iter().map(size)) == sizes);
    await_health(&cluster);
    wait_until("the job to end", || cluster.admin("jobs").success().contains("cancelled"));
    cluster.admin("move --slots 0-8191 --to g2 --yes").success();
    assert_keys(&mut cluster.client(), "key");
    assert_eq!(size(target), KEYS as i64);
}

/// Each round loses the store after another of the job's commits, under writes that must all count once.
#[test]
fn a_store_is_lost_at_any_step_of_a_move() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    fill(&cluster, "key");
    let ledger = Ledger::start(&cluster.proxies, &cluster.keys_in(0, "ledger", 2));
    let epoch = || cluster.dashboard.get("/api/v1/topology").json()["epoch"].as_u64().unwrap();
    for commits in 2..8 {
        let owns_first = cluster.status()["groups"][0]["slots"][0][0] == 0;
        let (goal, to) = (epoch() + commits, if owns_first { "g2" } else { "g1" });
        let command = cluster.dashboard.admin_command(format!("move --slots 0-8191 --to {to} --yes"));
        let moving = Process::start("move", command);
        wait_until("the job's commits", || epoch() >= goal || !moving.is_running());
        lose_store(&cluster.dashboard);
        moving.kill();
        recover(&cluster);
        wait_until("the job to end", || {
            cluster.dashboard.get("/api/v1/topology").json()["is_moving_keys"] != true
        });
        await_health(&cluster);
        assert_keys(&mut cluster.client(), "key");
        ledger.await_progress();
    }
    ledger.finish().assert_flawless();
    cluster.client().expect("DBSIZE", KEYS + 2);
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let cluster = durable(Backend::Redis, 0).proxies(0).start();
    let (first, second) = (&cluster.servers[0], &cluster.servers[1]);
    await_stamp(first);
    let (outdated, disk) = (Server::unstarted(Backend::Redis), Backup::of(first));
    disk.put_on(&outdated);
    outdated.restart_with(DURABLE);
    cluster.admin("move --slots 0-99 --to g2 --yes").success();
    await_stamps_without_jobs(&cluster);
    let other = Cluster::builder(Backend::Redis).groups(1).proxies(0).start();
    await_stamp(&other.servers[0]);
    lose_store(&cluster.dashboard);
    first.kill();
    let refuses = |servers: &[&Server], cause: &str| {
        let before = stamp(second);
        let line = format!("recover --yes {}", addresses(servers.iter().copied()));
        cluster.admin(line).expect(1, cause);
        assert_eq!((cluster.status()["groups"].as_array().unwrap().len(), stamp(second)), (0, before));
    };
    refuses(&[first, second], &format!("{} is unreachable", first.address()));
    refuses(&[second], "a group is missing: none of these servers owns slots 100-8191");
    refuses(&[&outdated, second], "slots 0-99 have two owners");
    first.restart();
    refuses(&[first, second, &other.servers[0]], "servers of two clusters");
    let stranger = stranger(Backend::Redis);
    refuses(&[first, second, &stranger], &format!("{} holds data without a stamp", stranger.address()));
    refuses(&[&stranger], "nothing to recover from");
    refuses(&[&other.servers[0]], "dashboard that is still running");

    cluster.admin(format!("recover --dry-run {}", addresses([first, second]))).expect(0, "100-8191");
    cluster.admin(format!("recover {}", addresses([first, second]))).expect(1, "not confirmed");
    assert_eq!(cluster.status()["groups"].as_array().unwrap().len(), 0);
    let line = format!("recover --yes --accept-data-loss {}", second.address());
    cluster.admin(line).expect(0, "their keys are given up");
    assert_eq!(cluster.status()["groups"][0]["slots"], serde_json::json!([[0, 16383]]));
}

/// A proxy that took the others for gone would take their locks, and run their scripts a second time.
#[test]
fn a_script_across_groups_goes_on_through_a_recovery_and_runs_once() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(2).start();
    let mut writer = cluster.add_proxy(&["--script-timeout", "1m"]).client();
    let [first, second] = cluster.split_keys();
    let signal = format!("{{{first}}}:go");
    let script = "redis.call('INCR', KEYS[1]) while redis.call('EXISTS', KEYS[3]) == 0 do end \
                  return redis.call('INCR', KEYS[2])";
    lose_store(&cluster.dashboard);
    await_problem(&cluster.dashboard, "store", "it was lost");
    writer.send(["EVAL", script, "3", &first, &second, &signal]);
    cluster.servers[0].client().eventually(["GET", &first], "1");
    recover(&cluster);
    let mut reader = cluster.client();
    reader.send(["MGET", &first, &second]);
    cluster.servers[0].client().ok(["SET", &signal, "1"]);
    writer.expect_next(1);
    reader.expect_next(["1", "1"]);
    assert!(cluster.proxies.iter().all(|proxy| !proxy.log().contains("settled a transaction")));
}
