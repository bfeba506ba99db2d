//! A crash of each kind of process at each step of a move.

use std::sync::{Arc, Mutex, mpsc};

use slotway_harness::{Backend, Cluster, Ledger, PATIENCE, wait_until};
use slotway_topology::Topology;

use crate::dashboard::{StandIn, topology};
use crate::support::*;

const KEYS: usize = 600;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Step {
    Idle,
    Prepare,
    Copy,
    CatchUp,
    CutOver,
    HandOver,
    Clean,
    Close,
}

/// The step that a topology announces, in a move of slot 0 and others to the group `target`.
fn announced(topology: &Topology, target: u16) -> Step {
    let is_moved = topology.group_of_slot(0).is_some_and(|owner| owner.id == target);
    match (is_moved, topology.holds.first(), topology.counted_jobs.is_empty()) {
        (false, None, true) => Step::Idle,
        (false, None, false) => Step::Prepare,
        (false, Some(hold), _) if hold.slots.is_empty() => Step::CatchUp,
        (false, Some(_), _) => Step::CutOver,
        (true, Some(_), _) => Step::HandOver,
        (true, None, false) => Step::Clean,
        (true, None, true) => Step::Close,
    }
}

/// The job waits for a proxy's acknowledgement in most steps, so a stand-in that withholds it parks the job.
fn crash_at_each_step(replicas: usize, crash: fn(&Cluster, usize, usize)) {
    let flags = ["--proxy-timeout", "2s", "--down-after", "2s"];
    let cluster = pair(Backend::Redis).replicas(replicas).proxies(2).dashboard_flags(&flags).start();
    for group in ["g1", "g2"].iter().filter(|_| replicas > 0) {
        cluster.admin(format!("group set {group} --durability replicated")).success();
    }
    fill(&mut cluster.client(), KEYS);
    let ledger = Ledger::start(&cluster.proxies[..1], &cluster.keys_in(0, "counter", 2));
    let trap = Arc::new(Mutex::new(None::<(Step, u16)>));
    let ((reached, arrival), (release, released)) = (mpsc::channel(), mpsc::channel());
    let armed = trap.clone();
    let _stand_in = StandIn::with(&cluster.dashboard, "trap", move |topology| {
        let sprung = armed.lock().unwrap().take_if(|(step, target)| announced(topology, *target) >= *step);
        sprung.is_none() || (reached.send(()).is_ok() && released.recv().is_ok())
    });
    let steps =
        [Step::Prepare, Step::Copy, Step::CatchUp, Step::CutOver, Step::HandOver, Step::Clean, Step::Close];
    for (id, step) in (1..).zip(steps) {
        let (target, command) = if id % 2 == 1 { (1, MOVE_ALL) } else { (0, MOVE_BACK) };
        if step == Step::Copy {
            start_slowly(&cluster, command);
        } else {
            // Cleaning waits for no proxy, so the job is paused on its way there.
            *trap.lock().unwrap() =
                Some((if step == Step::Clean { Step::HandOver } else { step }, target as u16));
            cluster.admin(format!("{command} --detach")).success();
            arrival.recv_timeout(PATIENCE).expect("the job reaches the step");
        }
        if step == Step::Clean {
            cluster.admin(format!("jobs pause {id}"));
            release.send(()).unwrap();
            await_job(&cluster, "the clean-up", |job| {
                ["clean", "done"].contains(&job.parts[0].step.as_str())
            });
        }
        crash(&cluster, 1 - target, target);
        match step {
            Step::Copy => {}
            Step::Clean => drop(cluster.admin(format!("jobs resume {id}"))),
            _ => release.send(()).unwrap(),
        }
        let_finish(&cluster, id);
        let after = topology(&cluster.dashboard);
        assert!(after.holds.is_empty() && after.slot_table().unowned().is_empty(), "{step:?}: {after:?}");
        assert_eq!(after.group_of_slot(8191).unwrap().id, target as u16, "{step:?}");
        wait_until("every server to be in sync", || {
            cluster.status()["servers"]
                .as_array()
                .unwrap()
                .iter()
                .all(|server| server["problems"][0].is_null())
        });
        ledger.await_progress();
        assert_eq!(cluster.client().call("KEYS *").as_array().unwrap().len(), KEYS + 2, "{step:?}");
    }
    let audit = ledger.finish();
    assert!(audit.lost == 0 && audit.repeated == 0, "{audit:?}");
    cluster.admin("check").success();
}

fn replace_primary(cluster: &Cluster, group: usize) {
    let victim = cluster.primary(group);
    victim.kill();
    wait_until("a failover", || cluster.primary(group).address() != victim.address());
    victim.restart();
}

#[test]
fn the_dashboard() {
    crash_at_each_step(0, |cluster, _, _| cluster.dashboard.restart());
}

#[test]
fn a_proxy() {
    crash_at_each_step(0, |cluster, _, _| cluster.proxies[1].restart());
}

#[test]
fn the_sources_primary() {
    crash_at_each_step(1, |cluster, source, _| replace_primary(cluster, source));
}

#[test]
fn the_targets_primary() {
    crash_at_each_step(1, |cluster, _, target| replace_primary(cluster, target));
}
