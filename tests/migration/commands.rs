//! Planning, consent, and steering jobs.

use serde_json::json;
use slotway_harness::{Backend, Cluster, Ledger, on_both_backends, run_with_input};
use slotway_topology::api::{self, JobState};
use slotway_workload::snapshot;

use crate::dashboard::{call, refusal, topology};
use crate::support::*;

fn slot_counts(cluster: &Cluster) -> Vec<usize> {
    topology(&cluster.dashboard).groups.iter().map(|group| group.slot_count()).collect()
}

fn a_rebalance_under_writes_fails_no_request(backend: Backend) {
    let mut cluster = Cluster::builder(backend).proxies(2).start();
    fill(&mut cluster.client(), 4000);
    cluster.add_group(1);
    let keys: Vec<_> = (0..12).map(|number| format!("counter:{number}")).collect();
    let ledger = Ledger::start(&cluster.proxies, &keys);
    cluster.admin("rebalance --yes").expect(0, "Job 1 is done");
    ledger.finish().assert_flawless();
    assert_eq!(slot_counts(&cluster), [4096; 4]);
    assert_eq!(latest_job(&cluster).parts.len(), 3);
    assert_eq!((0..4).map(|group| key_count(cluster.primary(group))).sum::<i64>(), 4012);
    cluster.replicas(3)[0].client().eventually("DBSIZE", key_count(cluster.primary(3)));
    assert_tidy(&cluster);
    cluster.admin("rebalance --yes").expect(0, "Nothing has to move");
}
on_both_backends!(a_rebalance_under_writes_fails_no_request);

#[test]
fn a_plan_is_shown_and_runs_only_when_agreed_to() {
    let cluster = pair(Backend::Redis).start();
    set_all(&mut cluster.client(), &cluster.keys_in(0, "key", 1234), "value");
    let before = topology(&cluster.dashboard);
    cluster.admin("move --slots 0-9000 --to g2 --dry-run").expect(0, "g1    g2  8192   1,234");
    cluster.admin("move --slots 0-9000 --to g2").expect(1, "not confirmed");
    assert_eq!(topology(&cluster.dashboard), before);
    cluster.admin("jobs").expect(0, "There are no jobs");

    let mut command = cluster.dashboard.admin_command("move --count 192 --from g1 --to g2");
    run_with_input(&mut command, b"y\n").expect(0, "8000-8191");
    assert_eq!(slot_counts(&cluster), [8000, 8384]);
    cluster.admin("rebalance --threshold 3 --yes").expect(0, "Nothing has to move");
    cluster.admin("group set g2 --weight 3").success();
    cluster.admin("rebalance --yes").success();
    assert_eq!(slot_counts(&cluster), [4096, 12288]);
    cluster.client().expect("DBSIZE", 1234);
}

#[test]
fn impossible_requests_name_their_cause() {
    let cluster = pair(Backend::Redis).proxies(0).start();
    for (command, code, cause) in [
        ("move --slots 9-1 --to g2", 2, "rising range"),
        ("move --slots 16384 --to g2", 2, "0-16383"),
        ("move --slots 1 --to g9", 1, "no group named"),
        ("move --count 9000 --to g2", 1, "that own 8192"),
        ("rebalance --threshold 101", 2, "0 to 100"),
        ("jobs pause 7", 1, "there is no job 7"),
        ("jobs limit 7", 2, "--rate-limit"),
        ("import http://host", 2, "must have the form"),
    ] {
        cluster.admin(command).expect(code, cause);
    }
    let stale = json!({"task": {"rebalance": {}}, "agreed_moves": [{"from": "g1", "to": "g2", "slots": [[0, 9000]]}]});
    assert!(
        refusal(&call(&cluster.dashboard, "POST", api::JOBS_ROUTE, stale), 409, "conflict")
            .contains("no longer owns")
    );
}

#[test]
fn by_memory_a_few_large_keys_outweigh_many_slots() {
    let cluster = pair(Backend::Redis).start();
    set_all(&mut cluster.client(), &cluster.keys_in(0, "heavy", 10), &"x".repeat(100_000));
    cluster.admin("rebalance --yes").expect(0, "Nothing has to move");
    cluster.admin("rebalance --by memory --yes").success();
    assert_eq!([0, 1].map(|group| key_count(cluster.primary(group))), [5, 5]);
}

#[test]
fn a_group_is_removed_only_once_it_is_drained() {
    let cluster = Cluster::start(Backend::Redis);
    fill(&mut cluster.client(), 500);
    let before = snapshot(&mut cluster.client());
    cluster.admin("group remove g2").expect(1, "owns 5462 slots");
    cluster.admin("group drain g2 --yes").success();
    assert_eq!(slot_counts(&cluster), [8192, 0, 8192]);
    cluster.admin("rebalance --yes").expect(0, "Nothing has to move");
    cluster.admin("group remove g2 --dry-run").expect(0, "Would remove");
    cluster.admin("group remove g2").success();
    cluster.servers[1].client().expect("ACL USERS", ["default"]);
    assert_eq!(key_count(&cluster.servers[1]), 0);
    cluster.servers[1].kill();
    assert_holds(&cluster, &before);
    cluster.admin("check").success();
}

#[test]
fn a_job_can_be_limited_paused_and_resumed_while_others_run() {
    let cluster = pair(Backend::Redis).start();
    fill(&mut cluster.client(), 1000);
    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.admin(format!("jobs pause {id}")).expect(0, "paused");
    cluster.admin(format!("jobs limit {id} --key-rate-limit 0 --rate-limit 10mb")).success();
    assert_eq!(cluster.dashboard.get("/metrics").metric(r#"slotway_jobs{state="paused"}"#), 1.0);
    cluster.admin("check").success();
    for clash in ["move --slots 5 --to g2 --yes", "rebalance --yes", "colocate add --db 1 --yes"] {
        cluster.admin(clash).expect(1, "job 1 (move 0-8191 to g2) is paused");
    }
    cluster.admin("move --slots 16000-16383 --to g1 --yes").success();
    assert_eq!(slot_counts(&cluster), [8576, 7808]);

    cluster.admin(format!("jobs resume {id}")).success();
    cluster.admin(format!("jobs watch {id}")).success();
    assert_eq!(slot_counts(&cluster), [384, 16000]);
    cluster.admin(format!("jobs cancel {id}")).expect(1, "is done already");
    assert!(cluster.dashboard.get("/metrics").metric("slotway_migration_keys_total") >= 500.0);
    cluster.client().expect("DBSIZE", 1000);
    assert_tidy(&cluster);
}

fn a_cancel_leaves_the_source_whole_and_the_target_clean(backend: Backend) {
    let cluster = pair(backend).start();
    fill(&mut cluster.client(), 1000);
    let (before, own) = (snapshot(&mut cluster.client()), key_count(cluster.primary(1)));
    let id = start_slowly(&cluster, MOVE_ALL);
    cluster.admin(format!("jobs cancel {id}")).expect(0, "is cancelled");
    assert_eq!(latest_job(&cluster).state, JobState::Cancelled);
    assert_eq!((slot_counts(&cluster), key_count(cluster.primary(1))), (vec![8192; 2], own));
    assert_holds(&cluster, &before);
    assert_tidy(&cluster);
}
on_both_backends!(a_cancel_leaves_the_source_whole_and_the_target_clean);

#[test]
fn a_job_that_could_not_keep_its_promise_is_refused() {
    let cluster = Cluster::start(Backend::Redis);
    fill(&mut cluster.client(), 300);
    let id = start_slowly(&cluster, "move --slots 0-5000 --to g2 --yes");
    cluster.admin("group drain g2 --yes").expect(1, "it brings slots to g2");
    cluster.admin("move --slots 7,16000 --to g1 --yes").expect(1, "it takes the slots 7 from g1");
    cluster.admin(format!("jobs cancel {id}")).success();

    let moves = json!([{"from": "g3", "to": "g1", "slots": [[16000, 16383]]}]);
    let stale = json!({"task": {"drain": {"group": "g3"}}, "agreed_moves": moves});
    let answer = call(&cluster.dashboard, "POST", api::JOBS_ROUTE, stale);
    assert!(refusal(&answer, 409, "conflict").contains("plan again"));
    start_slowly(&cluster, "group drain g3 --yes");
    cluster.admin("move --slots 7 --to g3 --yes").expect(1, "g3 must end up without slots");
}
