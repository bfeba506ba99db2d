//! Bringing in a Redis that is not part of the cluster.

use slotway_harness::{
    Backend, Client, Cluster, Contains, Dashboard, Error, Null, Port, Proxy, Server, args, on_both_backends,
    wait_until,
};
use slotway_protocol::slot::key_slot;
use slotway_workload::{Generator, Options, snapshot};

use crate::support::*;

fn start(cluster: &Cluster, source: &Server, flags: &str) -> u64 {
    cluster.admin(format!("import redis://{} --yes --detach {flags}", source.address())).success();
    await_job(cluster, "the import to follow", |job| job.parts[0].step == "follow").id
}

fn an_import_follows_its_source_and_finishes_when_both_are_the_same(backend: Backend) {
    let (cluster, source) = (pair(backend).start(), Server::start(Backend::Redis));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    let mut generator = Generator::writes(3, Options::default());
    generator.play(&mut theirs, 60);
    let id = start(&cluster, &source, "");
    generator.play(&mut theirs, 150);
    let mut theirs = source.client();
    repeat(&mut theirs, "large", 3000, "redis.call('HSET', k, n, n .. string.rep('x', 600))");
    repeat(&mut theirs, "unordered", 600, "redis.call('SADD', k, 'member' .. n)");
    let library = "#!lua name=mine\nredis.register_function('one', function() return 1 end)";
    theirs.pipeline([args!["FUNCTION", "LOAD", library], args!["PEXPIREAT", "large", "4102444800000"]]);
    ours.eventually("SCARD unordered", 600);
    cluster.admin("jobs").expect(0, "lag ");

    let before = snapshot(&mut theirs);
    cluster.admin(format!("jobs finish {id}")).expect(0, "is done");
    assert_holds(&cluster, &before);
    assert!(snapshot(&mut theirs) == before);
    if Backend::Redis.chosen() != Backend::Redis6 {
        ours.expect("FCALL one 0", 1);
    }
    assert_tidy(&cluster);
}
on_both_backends!(an_import_follows_its_source_and_finishes_when_both_are_the_same);

#[test]
fn an_import_does_not_finish_while_the_sides_differ() {
    let (cluster, source) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    fill(&mut theirs, 300);
    let id = start(&cluster, &source, "");
    ours.expect("DBSIZE", 300);
    ours.ok("SET key:7 tampered");
    cluster.admin(format!("jobs finish {id}")).expect(1, "in the key \"key:7\"");
    theirs.ok("SET key:7 newer");
    ours.eventually("GET key:7", "newer");
    cluster.admin(format!("jobs finish {id}")).success();
}

#[test]
fn existing_keys_are_conflicts_and_a_cancel_removes_only_what_was_imported() {
    let (cluster, source) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    ours.ok("MSET key:1 ours later ours");
    fill(&mut theirs, 100);
    cluster.admin(format!("import {} --yes", source.address())).expect(1, "has the key \"key:1\" already");
    theirs.expect("DEL key:1", 1);
    let id = start(&cluster, &source, "");
    theirs.ok("SET later theirs");
    cluster.admin(format!("jobs watch {id}")).expect(1, "\"later\" exists already");
    cluster.admin(format!("jobs cancel {id}")).success();
    ours.expect("MGET key:1 later key:2", ("ours", "ours", Null));
    ours.expect("DBSIZE", 2);

    cluster.admin(format!("import {} --yes --once --replace", source.address())).success();
    ours.expect("MGET key:1 later", ["ours", "theirs"]);
    assert_tidy(&cluster);
}

#[test]
fn an_import_survives_the_dashboard_and_drops_what_was_deleted_meanwhile() {
    let (cluster, source) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let mut theirs = source.client();
    fill(&mut theirs, 100);
    let id = start(&cluster, &source, "");
    cluster.dashboard.kill();
    theirs.pipeline(["DEL key:1", "SET key:2 changed"]);
    cluster.dashboard.restart();
    cluster.admin(format!("jobs finish {id}")).success();
    assert_holds(&cluster, &snapshot(&mut theirs));
}

fn replace_overwrites_no_more_than_its_plan_stated(backend: Backend) {
    let (cluster, source) = (pair(backend).start(), Server::start(Backend::Redis));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    let [stated, later] = <[String; 2]>::try_from(cluster.keys_in(0, "key", 2)).unwrap();
    ours.ok(["SET", &stated, "ours"]);
    theirs.ok(["SET", &stated, "theirs"]);
    let loss = format!("{} loses 1 key of group g1's data.", cluster.primary(0).address());
    cluster.admin(format!("import {} --replace --dry-run", source.address())).expect(0, &loss);
    let id = start(&cluster, &source, "--replace");
    ours.expect(["GET", &stated], "theirs");
    // The count of losses is of all databases, and outlives the dashboard.
    cluster.dashboard.restart();
    for (client, value) in [(&mut ours, "ours"), (&mut theirs, "theirs")] {
        client.ok("SELECT 2");
        client.ok(["SET", &later, value]);
    }
    cluster.admin(format!("jobs watch {id}")).expect(1, "more than the plan stated");
    ours.expect(["GET", &later], "ours");
}
on_both_backends!(replace_overwrites_no_more_than_its_plan_stated);

#[test]
fn a_library_is_overwritten_only_by_consent_and_a_stamp_is_never_imported() {
    let backend = Backend::Redis.at_least_7();
    let (cluster, source) = (pair(backend).start(), Server::start(backend));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    let load = |client: &mut Client, name: &str, value: &str| {
        let code = format!("#!lua name={name}\nredis.register_function('{value}', function() return 1 end)");
        client.expect(["FUNCTION", "LOAD", "REPLACE", &code], name);
    };
    load(&mut ours, "shared", "ours");
    load(&mut theirs, "shared", "theirs");
    load(&mut theirs, slotway_topology::stamp::LIBRARY, "foreign");
    let command = format!("import {} --dry-run", source.address());
    cluster.admin(&command).expect(1, "has the function library \"shared\" already");
    cluster.admin(format!("{command} --replace")).expect(0, "loses the function library \"shared\".");
    let id = start(&cluster, &source, "--replace");
    ours.expect("FCALL theirs 0", 1);
    cluster.primary(0).client().expect("FCALL foreign 0", Error("ERR Function not found"));
    load(&mut ours, "shared", "newer");
    cluster.admin(format!("jobs finish {id}")).expect(1, "did not state its loss");
    ours.expect("FCALL newer 0", 1);
}

#[test]
fn a_source_that_comes_back_empty_costs_the_cluster_its_copies_only_by_consent() {
    let (cluster, source) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let (keys, mut ours) = (cluster.keys_in(0, "key", 20), cluster.client());
    for (ending, left) in [("resume", 0), ("cancel", 20)] {
        set_all(&mut source.client(), &keys, "1");
        let id = start(&cluster, &source, "");
        source.kill();
        source.restart();
        cluster.admin(format!("jobs watch {id}")).expect(1, "loses 20 keys of imported data");
        ours.expect("DBSIZE", 20);
        cluster.admin(format!("jobs {ending} {id}")).success();
        if ending == "resume" {
            cluster.admin(format!("jobs finish {id}")).success();
        }
        ours.expect("DBSIZE", left);
    }
    assert_tidy(&cluster);
}

#[test]
fn a_cancel_keeps_the_imported_keys_that_are_no_spare_copies() {
    let (cluster, source) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let mut ours = cluster.client();
    fill(&mut source.client(), 20);
    let id = start(&cluster, &source, "");
    ours.ok("SET key:3 ours");
    cluster.admin(format!("jobs cancel {id}")).expect(0, "it left the key \"key:3\"");
    ours.expect("KEYS *", ["key:3"]);

    let id = start(&cluster, &source, "--replace");
    source.kill();
    cluster.admin(format!("jobs cancel {id}")).expect(0, "it left 20 keys");
    ours.expect("DBSIZE", 20);
    assert_tidy(&cluster);
}

#[test]
fn without_psync_a_one_off_copy_is_offered() {
    let cluster = pair(Backend::Redis).start();
    let source = Server::start(Backend::Redis);
    let mut theirs = source.client();
    fill(&mut theirs, 100);
    theirs.ok("ACL SETUSER reader on >s3cr@t ~* &* +@all -psync -sync -@write");
    let command = format!("import redis://reader:s3cr%40t@{} --yes", source.address());
    cluster.admin(&command).expect(1, "--once");
    cluster.admin(format!("{command} --once")).success();
    assert_holds(&cluster, &snapshot(&mut theirs));
    assert!(
        !cluster.admin("jobs --json").success().contains("s3cr") && !cluster.dashboard.log().contains("s3cr")
    );
    cluster
        .admin(format!("import {} --yes", cluster.servers[0].address()))
        .expect(1, "is part of this cluster");
}

#[test]
fn each_primary_of_a_redis_cluster_is_imported() {
    let buses = [Port::reserve(), Port::reserve()];
    let sources = buses.each_ref().map(|bus| {
        Server::with_flags(
            Backend::Redis.at_least_7(),
            &["--cluster-enabled", "yes", "--cluster-port", &bus.number().to_string()],
        )
    });
    let mut clients = sources.each_ref().map(Server::client);
    clients[0].ok("CLUSTER ADDSLOTSRANGE 0 4999");
    clients[1].ok("CLUSTER ADDSLOTSRANGE 5000 16383");
    clients[0].ok(args!["CLUSTER", "MEET", "127.0.0.1", sources[1].port(), buses[1].number()]);
    let cluster = pair(Backend::Redis.at_least_7()).start();
    clients.iter_mut().for_each(|client| client.eventually("CLUSTER INFO", Contains("cluster_state:ok")));
    let mut write = |numbers: std::ops::Range<usize>| {
        for key in numbers.map(|number| format!("key:{number}")) {
            clients[usize::from(key_slot(key.as_bytes()) >= 5000)].ok(["SET", &key, "1"]);
        }
    };
    write(0..100);
    let id = start(&cluster, &sources[0], "");
    write(100..200);
    cluster.admin(format!("jobs finish {id}")).success();
    cluster.client().expect("DBSIZE", 200);
}

#[test]
fn a_running_redis_is_adopted_with_its_replica_and_then_split() {
    let [old, replica, new] = [(); 3].map(|()| Server::start(Backend::Redis));
    replica.follow(&old);
    fill(&mut old.client(), 1000);
    wait_until("the replica", || key_count(&replica) == 1000);
    let dashboard = Dashboard::start(&[]);
    dashboard.admin(format!("create --yes {}", old.address())).expect(1, "--adopt");
    dashboard
        .admin(format!("create --adopt --yes {} {}", old.address(), new.address()))
        .expect(2, "the only group");
    dashboard
        .admin(format!("create --adopt --replicas 1 --yes {} {}", old.address(), replica.address()))
        .success();
    let proxy = Proxy::start(&dashboard.url(), &[]);
    dashboard.admin(format!("group add g2 {}", new.address())).success();
    dashboard.admin("rebalance --yes").success();
    proxy.client().expect("DBSIZE", 1000);
    assert!((400..600).contains(&key_count(&new)));
    dashboard.admin("check").success();
}

#[test]
fn one_dry_run_lists_every_right_that_an_import_needs() {
    let (cluster, source) = (pair(Backend::Redis7).start(), Server::start(Backend::Redis7));
    let mut theirs = source.client();
    write_large_keys(&mut theirs);
    theirs.ok("ACL SETUSER copier on >secret");
    let url = format!("redis://copier:secret@{}", source.address());
    grant_what_is_listed(&cluster, &format!("import {url} --dry-run"), &source);
    assert_eq!(theirs.info("total_forks").as_deref(), Some("0"));
    cluster.admin(format!("import {url} --yes --detach")).success();
    await_job(&cluster, "the import to follow", |job| job.parts[0].step == "follow");
    change_large_keys(&mut theirs);
    cluster.admin("jobs finish 1").success();
    assert_holds(&cluster, &snapshot(&mut theirs));
}

/// No package of Redis 3.2 is at hand, so a newer one has the commands that it lacks taken away.
#[test]
fn a_source_without_the_commands_of_redis_4_and_later_is_followed() {
    let lacking = ["MEMORY", "SMISMEMBER", "ZMSCORE", "PEXPIRETIME", "FUNCTION", "UNLINK"];
    let flags = Vec::from_iter(lacking.iter().flat_map(|name| ["--rename-command", name, ""]));
    let (cluster, [source, oracle]) = (
        pair(Backend::Redis7).start(),
        [&flags[..], &[]].map(|flags| Server::with_flags(Backend::Redis7, flags)),
    );
    [&source, &oracle].iter().for_each(|server| write_large_keys(&mut server.client()));
    let id = start(&cluster, &source, "");
    [&source, &oracle].iter().for_each(|server| change_large_keys(&mut server.client()));
    cluster.admin(format!("jobs finish {id}")).success();
    for line in ["DBSIZE", "SCARD set", "SISMEMBER set new", "ZRANGE scores 0 9", "HLEN hash", "LLEN list"] {
        cluster.client().expect(line, oracle.client().call(line));
    }
}

#[test]
fn every_database_of_a_valkey_cluster_is_followed() {
    let port = Port::reserve();
    let bus = port.number().to_string();
    let flags = ["--cluster-enabled", "yes", "--cluster-port", &bus, "--cluster-databases", "8"];
    let (cluster, source) = (pair(Backend::Redis).start(), Server::with_flags(Backend::Valkey, &flags));
    let (mut theirs, mut ours) = (source.client(), cluster.client());
    theirs.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    theirs.eventually("CLUSTER INFO", Contains("cluster_state:ok"));
    // The second import joins a stream that has selected its database already.
    for round in ["first", "second"] {
        let id = start(&cluster, &source, "--replace");
        [&mut theirs, &mut ours].into_iter().for_each(|client| client.ok("SELECT 5"));
        theirs.ok(["SET", "key", round]);
        ours.eventually("GET key", round);
        cluster.admin(format!("jobs finish {id}")).success();
    }
    cluster.client().expect("DBSIZE", 0);
}
