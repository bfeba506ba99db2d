//! The task behind one group's failover machine: it shows the failover machine what there is to see and stores its decisions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::failover::{Decision, Drain, FailoverMachine, Notice, Phase, Record, View};
use slotway_coordination::state::{Claim, Owner, State};
use slotway_topology::Group;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::{STORE_RETRY_DELAY, reports};
use crate::Dashboard;
use crate::drivers::proxies::holds;
use crate::error::{ApiError, ApiResult};

const STEP_INTERVAL: Duration = Duration::from_millis(100);
/// How often servers are probed while clients are waiting for them.
const HURRIED_INTERVAL: Duration = Duration::from_millis(3);

/// How draining went, and under which hold. It says nothing about any other.
type Drained = (Option<u64>, Drain);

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
        let (record, (hold, drain)) = (state.record(id), drained.borrow().clone());
        let drain = if hold == state.failover_freeze(id) { drain } else { Drain::Pending };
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
    drain: Drain,
) -> Decision {
    let follows = |id: &String| {
        dashboard.presence.applied_epoch(id) >= state.topology.epoch || state.is_fenced(id, group.id)
    };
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
        live_proxies_follow: state.topology.proxies.iter().all(|proxy| follows(&proxy.id)),
        all_proxies_follow: state.registrations.keys().all(follows),
    })
}

/// Stores a decision, unless what it was based on has changed meanwhile.
async fn store(dashboard: &Dashboard, group: &Group, record: &Record, decision: Decision) -> ApiResult<()> {
    let (id, mut is_current) = (group.id, false);
    let stored = dashboard.cluster.commit(|state| {
        let position = state.topology.groups.iter().position(|current| current == group);
        let Some(position) = position.filter(|_| state.record(id) == *record) else { return Ok(()) };
        is_current = true;
        if decision.record.phase == Phase::Settling && state.failover_freeze(id).is_none() {
            state.add_freeze(claim(id), group.slots.clone());
        }
        if decision.record.shortfall.is_some() && decision.record.shortfall != record.shortfall {
            state.note_loss(&group.name);
        }
        state.topology.groups[position] = decision.group;
        state.records.insert(id, decision.record);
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

fn claim(group: u16) -> Claim {
    Claim { owner: Owner::Switchover, groups: [group].into() }
}

/// Does the part of [`Phase::Draining`] that takes time, so that the failover machine keeps watching meanwhile.
async fn keep_draining(dashboard: &Dashboard, id: u16, drained: &watch::Sender<Drained>) {
    let is_draining = |state: &State| matches!(state.record(id).phase, Phase::Draining { .. });
    let mut states = dashboard.cluster.subscribe();
    loop {
        let _ = states.wait_for(|state| is_draining(state)).await;
        let placed = match dashboard.cluster.state().failover_freeze(id) {
            Some(hold) => Ok(hold),
            None => place_hold(dashboard, id, is_draining).await,
        };
        let hold = placed.as_ref().ok().copied();
        let quiet = async { holds::quiesce(dashboard, placed?, &[id]).await }.await;
        let drain = quiet
            .map_or_else(|error| Drain::Failed(error.to_string()), |()| Drain::QuietSince(Instant::now()));
        drained.send_replace((hold, drain));
        dashboard.failover.wake(id);
        let _ = states.wait_for(|state| !is_draining(state) || state.failover_freeze(id) != hold).await;
        drained.send_replace(Drained::default());
    }
}

async fn place_hold(dashboard: &Dashboard, id: u16, is_draining: impl Fn(&State) -> bool) -> ApiResult<u64> {
    let placed = holds::place(dashboard, claim(id), Vec::new(), |state, _| {
        // The slots are read here, since the wait for a turn may have been for a cut-over that changed them.
        let group = state.group_by_id(id).filter(|_| is_draining(state));
        let slots = group.ok_or_else(|| ApiError::Conflict("the failover has ended".into()))?.slots.clone();
        state.topology.holds.last_mut().expect("it was just placed").slots = slots;
        Ok(())
    });
    placed.await
}
