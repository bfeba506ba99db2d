//! The task behind one group's failover machine: it shows the machine what there is to see and stores its decisions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::drain::Drain;
use slotway_coordination::failover::{Decision, DrainStatus, FailoverMachine, Notice, Record, View};
use slotway_coordination::state::State;
use slotway_topology::Group;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Failover, STORE_RETRY_DELAY, reports};
use crate::error::ApiResult;

const STEP_INTERVAL: Duration = Duration::from_millis(100);
/// How often servers are probed while clients are waiting for them.
const HURRIED_INTERVAL: Duration = Duration::from_millis(3);

/// How draining went, and under which freeze. It says nothing about any other.
type Drained = (Option<u64>, DrainStatus);

/// Returns the group's id when the group has been removed.
pub(super) async fn run(failover: Arc<Failover>, id: u16) -> u16 {
    let drained = watch::Sender::default();
    tokio::select! {
        () = steer(&failover, id, &drained) => {}
        () = keep_draining(&failover, id, &drained) => {}
    }
    id
}

async fn steer(failover: &Failover, id: u16, drained: &watch::Sender<Drained>) {
    let (mut machine, signal) = (FailoverMachine::new(Instant::now()), failover.servers.news_signal(id));
    let (mut probed_at, mut failing) = (Instant::now(), false);
    loop {
        let state = failover.cluster.state();
        let Some(group) = state.group_by_id(id) else { return };
        let (record, (freeze, drain)) = (state.record(id), drained.borrow().clone());
        let drain = if freeze == state.failover_freeze(id) { drain } else { DrainStatus::Pending };
        let mut decision = step(failover, &state, &mut machine, group, &record, drain);
        record_events(failover, std::mem::take(&mut decision.findings));
        let rest =
            failover.servers.allow_rest(id, decision.is_calm.then(|| failover.config.down_after(group)));
        if (&decision.group, &decision.record) != (group, &record) {
            let outcome = store(failover, group, &record, decision).await;
            if let (Err(error), false) = (&outcome, failing) {
                tracing::warn!(group = group.name, %error, "cannot store a decision about roles");
            }
            failing = outcome.is_err();
            if failing {
                sleep(STORE_RETRY_DELAY).await;
            }
            continue;
        }
        if decision.hurry && probed_at.elapsed() >= HURRIED_INTERVAL {
            probed_at = Instant::now();
            failover.servers.probe_now(group);
        }
        let max_wait = if decision.hurry { HURRIED_INTERVAL } else { STEP_INTERVAL + rest };
        let _ = timeout(max_wait, signal.notified()).await;
    }
}

fn step(
    failover: &Failover,
    state: &State,
    machine: &mut FailoverMachine,
    group: &Group,
    record: &Record,
    drain: DrainStatus,
) -> Decision {
    let (live_proxies_follow, all_proxies_follow) = failover.proxies.presence().follow(state, group.id);
    let probe_results = failover.servers.probe_results(group);
    let in_quarantine = group.servers().filter(|address| failover.servers.quarantined(address).is_some());
    let quarantined = in_quarantine.cloned().collect();
    machine.step(&View {
        now: Instant::now(),
        group,
        record,
        probe_results: &probe_results,
        quarantined: &quarantined,
        tally: reports::tally(&failover.proxies, state, group),
        zone_rank: &|address| state.zone_rank(&group.primary, address),
        down_after: failover.config.down_after(group),
        resume_empty: failover.config.limits().resume_empty,
        drain,
        live_proxies_follow,
        all_proxies_follow,
    })
}

/// Stores a decision, unless what it was based on has changed meanwhile.
async fn store(failover: &Failover, group: &Group, record: &Record, decision: Decision) -> ApiResult<()> {
    let mut is_current = false;
    failover.cluster.update(|state| is_current = state.store_decision(group, record, &decision)).await?;
    if is_current {
        failover.servers.probe_now(group);
        record_events(failover, decision.changes);
    }
    Ok(())
}

fn record_events(failover: &Failover, notices: Vec<Notice>) {
    for Notice(kind, subject, text) in notices {
        failover.events.record(kind, subject, text);
    }
}

/// Does the part of draining that takes time, so that the machine keeps watching meanwhile.
async fn keep_draining(failover: &Failover, id: u16, drained: &watch::Sender<Drained>) {
    let (proxies, mut states) = (&failover.proxies, failover.cluster.subscribe());
    loop {
        let _ = states.wait_for(|state| state.is_draining(id)).await;
        let placed = proxies.freeze(|state| state.freeze_for_failover(id)).await;
        let freeze = placed.as_ref().ok().copied();
        let status =
            match async { proxies.drain(&Drain::of_freeze(placed?, vec![id], Instant::now())).await }.await {
                Ok(_) => DrainStatus::QuietSince(Instant::now()),
                Err(error) => DrainStatus::Failed(error.to_string()),
            };
        drained.send_replace((freeze, status));
        failover.servers.news_signal(id).notify_one();
        let _ = states.wait_for(|state| !state.is_draining(id) || state.failover_freeze(id) != freeze).await;
        drained.send_replace(Drained::default());
    }
}
