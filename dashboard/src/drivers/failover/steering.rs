//! The task behind one group's failover machine: it shows the machine what there is to see and stores its decisions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::drain::Drain;
use slotway_coordination::failover::{Decision, DrainStatus, FailoverMachine, Notice, Record, View};
use slotway_coordination::state::State;
use slotway_topology::Group;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::{STORE_RETRY_DELAY, reports};
use crate::Dashboard;
use crate::error::ApiResult;

const STEP_INTERVAL: Duration = Duration::from_millis(100);
/// How often servers are probed while clients are waiting for them.
const HURRIED_INTERVAL: Duration = Duration::from_millis(3);

/// How draining went, and under which freeze. It says nothing about any other.
type Drained = (Option<u64>, DrainStatus);

/// Returns the group's id when the group has been removed.
pub(super) async fn run(dashboard: Arc<Dashboard>, id: u16, alarm: Arc<Notify>) -> u16 {
    let drained = watch::Sender::default();
    tokio::select! {
        () = steer(&dashboard, id, &alarm, &drained) => {}
        () = keep_draining(&dashboard, id, &drained) => {}
    }
    id
}

async fn steer(dashboard: &Dashboard, id: u16, alarm: &Notify, drained: &watch::Sender<Drained>) {
    let mut machine = FailoverMachine::new(Instant::now());
    let (mut probed_at, mut failing) = (Instant::now(), false);
    loop {
        let state = dashboard.cluster.state();
        let Some(group) = state.group_by_id(id) else { return };
        let (record, (freeze, drain)) = (state.record(id), drained.borrow().clone());
        let drain = if freeze == state.failover_freeze(id) { drain } else { DrainStatus::Pending };
        let mut decision = step(dashboard, &state, &mut machine, group, &record, drain);
        record_events(dashboard, std::mem::take(&mut decision.findings));
        if (&decision.group, &decision.record) != (group, &record) {
            let outcome = store(dashboard, group, &record, decision).await;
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
            dashboard.servers.probe_now(group);
        }
        let _ =
            timeout(if decision.hurry { HURRIED_INTERVAL } else { STEP_INTERVAL }, alarm.notified()).await;
    }
}

fn step(
    dashboard: &Dashboard,
    state: &State,
    machine: &mut FailoverMachine,
    group: &Group,
    record: &Record,
    drain: DrainStatus,
) -> Decision {
    let (live_proxies_follow, all_proxies_follow) = dashboard.proxies.presence().follow(state, group.id);
    let probe_results = super::probe_results(dashboard, group);
    let in_quarantine = group.servers().filter(|address| dashboard.servers.quarantined(address).is_some());
    let quarantined = in_quarantine.cloned().collect();
    machine.step(&View {
        now: Instant::now(),
        group,
        record,
        probe_results: &probe_results,
        quarantined: &quarantined,
        tally: reports::tally(dashboard, state, group),
        down_after: super::down_after(dashboard, group),
        resume_empty: dashboard.limits().resume_empty,
        drain,
        live_proxies_follow,
        all_proxies_follow,
    })
}

/// Stores a decision, unless what it was based on has changed meanwhile.
async fn store(dashboard: &Dashboard, group: &Group, record: &Record, decision: Decision) -> ApiResult<()> {
    let mut is_current = false;
    let stored = dashboard.cluster.commit(|state| {
        is_current = state.store_decision(group, record, &decision);
        Ok(())
    });
    stored.await?;
    if is_current {
        dashboard.servers.probe_now(group);
        record_events(dashboard, decision.changes);
    }
    Ok(())
}

fn record_events(dashboard: &Dashboard, notices: Vec<Notice>) {
    for Notice(kind, subject, text) in notices {
        dashboard.events.record(kind, subject, text);
    }
}

/// Does the part of draining that takes time, so that the machine keeps watching meanwhile.
async fn keep_draining(dashboard: &Dashboard, id: u16, drained: &watch::Sender<Drained>) {
    let (proxies, mut states) = (&dashboard.proxies, dashboard.cluster.subscribe());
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
        dashboard.failover.wake(id);
        let _ = states.wait_for(|state| !state.is_draining(id) || state.failover_freeze(id) != freeze).await;
        drained.send_replace(Drained::default());
    }
}
