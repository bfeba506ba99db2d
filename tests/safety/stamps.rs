//! A group's data keeps its stamp, whatever happens to it.

use slotway_harness::{Backend, Cluster, Null, Server, args, wait_until};

use crate::support::{
    Backup, DURABLE, KEYS, assert_keys, await_health, await_problem, await_stamp, durable, fill, problems,
    stamp,
};

fn it_outlasts_flushes_eviction_and_restarts(backend: Backend) {
    let cluster = durable(backend, 1).groups(1).start();
    let (primary, replica) = (&cluster.servers[0], &cluster.servers[1]);
    let (first, mut client) = (await_stamp(primary), cluster.client());
    assert!(first.starts_with("slotway-stamp 1 ") && first.contains("[[0,16383]]"), "{first}");
    let await_both = || {
        wait_until("both stamps", || stamp(primary).is_some() && stamp(primary) == stamp(replica));
    };

    for command in ["FLUSHALL", "SWAPDB 0 15", "FUNCTION FLUSH"] {
        client.call(command);
        assert_eq!(stamp(primary).as_ref(), Some(&first), "after {command} through the proxy");
        primary.client().call(command);
        wait_until(command, || stamp(primary).as_ref() == Some(&first));
        await_both();
    }
    client.ok("SELECT 15");
    client.expect("DBSIZE", 0);
    client.expect("RANDOMKEY", Null);

    let used: usize = primary.client().info("used_memory").unwrap().parse().unwrap();
    primary.client().ok("CONFIG SET maxmemory-policy allkeys-random");
    primary.client().ok(args!["CONFIG", "SET", "maxmemory", used + 1_000_000]);
    for round in 0..40 {
        client.pipeline((0..20).map(|key| args!["SET", format!("{round}:{key}"), "x".repeat(10_000)]));
    }
    assert_ne!(primary.client().info("evicted_keys").as_deref(), Some("0"));
    primary.client().ok("CONFIG SET maxmemory 0");
    await_both();

    fill(&cluster, "key");
    cluster.dashboard.kill();
    cluster.servers.iter().for_each(Server::restart);
    assert_eq!((stamp(primary), stamp(replica)), (Some(first.clone()), Some(first)));
    cluster.dashboard.restart();
    await_health(&cluster);
    assert_keys(&mut cluster.client(), "key");
}

#[test]
fn a_stamp_lasts_on_redis_6() {
    it_outlasts_flushes_eviction_and_restarts(Backend::Redis6);
}

#[test]
fn a_stamp_lasts_on_redis_7() {
    it_outlasts_flushes_eviction_and_restarts(Backend::Redis7);
}

#[test]
fn a_stamp_lasts_on_redis_8() {
    it_outlasts_flushes_eviction_and_restarts(Backend::Redis8);
}

#[test]
fn a_stamp_lasts_on_valkey() {
    it_outlasts_flushes_eviction_and_restarts(Backend::Valkey);
}

#[test]
fn a_stamp_lasts_on_the_node() {
    it_outlasts_flushes_eviction_and_restarts(Backend::Node);
}

#[test]
fn a_full_server_is_stamped_and_keeps_its_limit_from_redis_6_on() {
    for backend in [Backend::Redis6, Backend::Redis7, Backend::Node] {
        let cluster = Cluster::builder(backend).groups(1).start();
        let primary = &cluster.servers[0];
        fill(&cluster, "key");
        primary.client().ok("CONFIG SET maxmemory 1000");
        cluster.admin("group set g1 --weight 7").success();
        wait_until("the new stamp", || stamp(primary).unwrap().contains(r#""weight":7"#));
        primary.client().eventually("CONFIG GET maxmemory", ["maxmemory", "1000"]);
        cluster.client().expect("DBSIZE", KEYS);
    }
}

#[test]
fn a_stamp_that_is_damaged_or_newer_means_quarantine() {
    let cluster = durable(Backend::Redis7, 1).groups(1).start();
    let replica = &cluster.servers[1];
    fill(&cluster, "key");
    let intact = await_stamp(replica);
    for (text, cause) in [
        (intact.replace("16383", "16000"), "stamp is damaged"),
        (intact.replace("slotway-stamp 1", "slotway-stamp 2"), "stamp has format 2"),
    ] {
        cluster.dashboard.kill();
        replica.restart();
        let code = format!("#!lua name=__slotway__\n-- {text}\nredis.register_function('f', function() end)");
        replica.client().expect(["FUNCTION", "LOAD", "REPLACE", &code], "__slotway__");
        cluster.dashboard.restart();
        await_problem(&cluster.dashboard, "quarantine", cause);
        cluster.admin("fix --yes").expect(1, cause);
        assert_eq!(replica.client().info("role").as_deref(), Some("master"));
        assert_eq!(stamp(replica), Some(text));
    }
    cluster.admin(format!("server wipe {} --yes", replica.address())).success();
    assert_eq!(stamp(replica), stamp(&cluster.servers[0]));
    assert!(problems(&cluster.dashboard).iter().all(|it| it.kind != "quarantine"));
}

#[test]
fn a_server_that_is_upgraded_from_redis_6_moves_its_stamp() {
    let cluster = durable(Backend::Redis6, 0).groups(1).start();
    let old = &cluster.servers[0];
    fill(&cluster, "key");
    await_stamp(old);
    old.kill();
    let new = Server::unstarted(Backend::Redis7);
    Backup::of(old).put_on(&new);
    new.restart_with(DURABLE);
    cluster.admin(format!("server move {} {} --yes", old.address(), new.address())).success();
    await_stamp(&new);
    wait_until("the key to go", || new.client().info("db15").is_none());
    assert_keys(&mut cluster.client(), "key");
    cluster.client().expect("DBSIZE", KEYS);
}
