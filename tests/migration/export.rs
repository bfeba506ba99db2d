//! Copying the cluster to one plain Redis.

use slotway_harness::{Backend, Cluster, Error, Null, Server, args, on_both_backends, wait_until};
use slotway_workload::{Generator, Options, differences, snapshot};

use crate::support::*;

fn start(cluster: &Cluster, target: &Server) -> u64 {
    cluster.admin(format!("export redis://{} --yes --detach", target.address())).success();
    await_job(cluster, "the export to follow", |job| job.parts[0].step == "follow").id
}

#[track_caller]
fn finish(cluster: &Cluster, id: u64, target: &Server) {
    cluster.admin(format!("jobs finish {id}")).expect(0, "is done");
    assert_holds(cluster, &snapshot(&mut target.client()));
    assert_no_own_keys(target);
}

fn what_was_imported_comes_out_equal_to_its_source(backend: Backend) {
    let (cluster, [oracle, target]) =
        (pair(backend).start(), [(); 2].map(|()| Server::start(Backend::Redis)));
    let mut client = oracle.client();
    repeat(&mut client, "large", 3000, "redis.call('HSET', k, n, n .. string.rep('x', 600))");
    client.expect("PEXPIREAT large 4102444800000", 1);
    Generator::writes(5, Options::default()).play(&mut client, 400);
    cluster.admin(format!("import {} --once --yes", oracle.address())).success();
    let id = start(&cluster, &target);
    cluster.admin("jobs").expect(0, "lag ");
    finish(&cluster, id, &target);
    assert_eq!(differences(&snapshot(&mut target.client()), &snapshot(&mut oracle.client())), [""; 0]);
    assert_tidy(&cluster);
}
on_both_backends!(what_was_imported_comes_out_equal_to_its_source);

fn it_follows_writes_through_moves_failovers_and_a_new_dashboard(backend: Backend) {
    let (mut cluster, target) = (pair(backend).replicas(1).start(), Server::start(Backend::Redis));
    let mut client = cluster.client();
    fill(&mut client, 2000);
    repeat(&mut client, "large", 3000, "redis.call('HSET', k, n, n .. string.rep('x', 600))");
    let id = start(&cluster, &target);
    let mut write = || {
        let [set, deleted] = [(); 2].map(|()| fastrand::usize(..2000));
        let lines = [
            format!("APPEND key:{set} y"),
            format!("DEL key:{deleted}"),
            format!("HSET large {set} {deleted}"),
        ];
        client.pipeline(lines).iter().for_each(|reply| assert_eq!(reply.as_error(), None));
    };
    // It is never begun again here, so a change that a move made it miss would stay missed.
    while_repeating(&mut write, || {
        for line in ["move --slots 4000-16383 --to g1 --yes", MOVE_ALL, "rebalance --yes"] {
            cluster.admin(line).success();
        }
    });
    let expected = snapshot(&mut cluster.client());
    wait_until("the target to catch up", || {
        differences(&snapshot(&mut target.client()), &expected).iter().all(|it| it.contains("__slotway__:"))
    });
    assert!(!cluster.dashboard.log().contains("job tries again"));

    cluster.add_group(0);
    while_repeating(&mut write, || {
        for line in ["rebalance --yes", "failover g1 --yes", "colocate add --prefix key:1 --yes"] {
            cluster.admin(line).success();
        }
        cluster.dashboard.restart();
    });
    finish(&cluster, id, &target);
}
on_both_backends!(it_follows_writes_through_moves_failovers_and_a_new_dashboard);

#[test]
fn a_write_that_a_failover_loses_leaves_the_target_too() {
    let (cluster, target) = (pair(Backend::Redis).replicas(1).start(), Server::start(Backend::Redis));
    let ([kept, lost], mut client) =
        (<[_; 2]>::try_from(cluster.keys_in(0, "key", 2)).unwrap(), cluster.client());
    client.ok(["SET", &kept, "1"]);
    client.expect("WAIT 1 0", 1);
    let (id, primary, replica) = (start(&cluster, &target), cluster.primary(0), cluster.replicas(0)[0]);
    replica.freeze();
    let list = primary.client().text("CLIENT LIST TYPE replica");
    let oldest = list
        .lines()
        .filter_map(|line| line.strip_prefix("id=")?.split(' ').next()?.parse::<u64>().ok())
        .min();
    primary.client().expect(args!["CLIENT", "KILL", "ID", oldest.unwrap()], 1);
    client.ok(["SET", &lost, "1"]);
    target.client().eventually(["GET", &lost], "1");
    primary.kill();
    replica.thaw();
    target.client().eventually(["MGET", &kept, &lost], ("1", Null));
    finish(&cluster, id, &target);
}

#[test]
fn flushes_swaps_functions_and_scripts_arrive() {
    let (cluster, target) = (pair(Backend::Redis7).start(), Server::start(Backend::Redis7));
    let (mut ours, mut theirs) = (cluster.client(), target.client());
    let library =
        |name| format!("#!lua name={name}\nredis.register_function('{name}', function() return 1 end)");
    ours.expect(["FUNCTION", "LOAD", &library("old")], "old");
    fill(&mut ours, 100);
    let id = start(&cluster, &target);
    ours.ok("SWAPDB 0 4");
    theirs.eventually("EXISTS key:1", 0);
    // The target loses everything behind the job's back.
    theirs.ok("FLUSHALL");
    ours.pipeline(["SET a 1", "FUNCTION DELETE old"]);
    ours.expect(["FUNCTION", "LOAD", &library("new")], "new");
    let digest = ours.text("SCRIPT LOAD 'return 7'");
    finish(&cluster, id, &target);
    theirs.expect("FCALL new 0", 1);
    theirs.expect("FCALL old 0", Error("not found"));
    theirs.expect(["EVALSHA", &digest, "0"], 7);
    theirs.ok("SELECT 4");
    theirs.expect("DBSIZE", 100);
}

#[test]
fn it_does_not_finish_while_the_sides_differ_or_the_cluster_is_written() {
    let (cluster, target) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let (mut ours, mut theirs) = (cluster.client(), target.client());
    fill(&mut ours, 3000);
    let (id, finish_it) = (start(&cluster, &target), "jobs finish 1");
    for (harm, key) in [("SET key:7 other", "key:7"), ("DEL key:8", "key:8"), ("SET extra 1", "extra")] {
        theirs.call(harm);
        cluster.admin(finish_it).expect(1, &format!("differs from the cluster in the key \"{key}\""));
        if key == "extra" {
            theirs.call("DEL extra");
        }
        ours.ok(["SET", key, "again"]);
    }
    let write = || assert!(ours.integer("INCR counter") > 0);
    while_repeating(write, || {
        cluster.admin(finish_it).expect(1, "still being written, for example \"counter\"")
    });
    finish(&cluster, id, &target);
}

#[test]
fn no_key_that_it_did_not_write_is_touched() {
    let (cluster, target) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    let (mut ours, mut theirs) = (cluster.client(), target.client());
    fill(&mut ours, 50);
    let export = |address: &str| cluster.admin(format!("export {address} --yes --detach"));
    theirs.pipeline(["SELECT 9", "SET precious 1"]);
    export(&target.address()).expect(1, "has keys in database 9");
    theirs.pipeline(["DEL precious", "SELECT 0"]);
    export(&cluster.servers[0].address()).expect(1, "is part of this cluster");
    export(&format!("redis://{}/2", target.address())).expect(2, "every database");
    export(&Server::with_flags(Backend::Redis, &["--databases", "2"]).address()).expect(1, "fewer databases");
    let small = Server::with_flags(Backend::Redis, &["--maxmemory", "1"]);
    export(&small.address()).expect(1, "memory");

    let id = start(&cluster, &target);
    export(&small.address()).expect(1, "one export runs at a time");
    theirs.ok("SET shared theirs");
    ours.ok("SET shared ours");
    cluster.admin(format!("jobs watch {id}")).expect(1, "something else has made the key \"shared\"");
    cluster.admin("check").expect(1, "job 1 has stopped");

    // Another server, with data of its own, has the address now.
    theirs.pipeline(["FLUSHALL", "MSET key:1 theirs other theirs"]);
    cluster.admin(format!("jobs resume {id}")).success();
    cluster.admin(format!("jobs watch {id}")).expect(1, "that are not this export's");
    cluster.admin(format!("jobs cancel {id}")).success();
    theirs.expect("MGET key:1 other key:2", ("theirs", "theirs", Null));

    theirs.ok("FLUSHALL");
    let id = start(&cluster, &target);
    cluster.admin(format!("jobs cancel {id}")).expect(0, "not a whole copy");
    theirs.expect("DBSIZE", 51);
    ours.expect("DBSIZE", 51);
}

#[test]
fn the_rights_that_a_dry_run_lists_are_all_that_it_needs() {
    let (cluster, target) = (pair(Backend::Redis7).start(), Server::start(Backend::Redis7));
    write_large_keys(&mut cluster.client());
    target.client().ok("ACL SETUSER copier on >secret +multi +discard");
    let url = format!("redis://copier:secret@{}", target.address());
    grant_what_is_listed(&cluster, &format!("export {url} --dry-run"), &target);
    cluster.admin(format!("export {url} --yes --detach")).success();
    await_job(&cluster, "the export to follow", |job| job.parts[0].step == "follow");
    change_large_keys(&mut cluster.client());
    finish(&cluster, 1, &target);
    assert!(!cluster.admin("jobs --json").success().contains("secret"));
}

#[test]
fn a_released_dashboard_opens_a_store_that_has_an_export() {
    let (cluster, target) = (pair(Backend::Redis).start(), Server::start(Backend::Redis));
    cluster.client().ok("SET a 1");
    start(&cluster, &target);
    cluster.dashboard.downgrade();
    cluster.admin("group set g1 --weight 2").success();
    cluster.client().expect("GET a", "1");
}
