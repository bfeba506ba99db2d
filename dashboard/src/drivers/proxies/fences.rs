//! Cutting off proxies that missed a change, and letting them back in.
//!
//! A fence is stored first. The monitors then take the proxy's users off the groups' servers and do not create
//! them again, so a fence outlives restarts of the dashboard and of the servers.

use futures_util::future::join_all;
use slotway_coordination::events::Kind;
use slotway_coordination::state::State;
use slotway_topology::api::Subject;

use crate::Dashboard;
use crate::error::{ApiError, ApiResult};

/// Fences, on `groups`, every proxy that has not applied `epoch`, and waits until their primaries confirm it.
///
/// That includes proxies that are no longer live: one that cannot reach the dashboard still serves clients.
pub(crate) async fn fence_those_behind(dashboard: &Dashboard, epoch: u64, groups: &[u16]) -> ApiResult<()> {
    let (before, mut behind) = (dashboard.cluster.state(), Vec::new());
    let fenced = dashboard.cluster.commit(|state| {
        let ids = state.registrations.keys();
        behind = ids.filter(|id| dashboard.presence.applied_epoch(id) < epoch).cloned().collect();
        for id in &behind {
            let fence = state.fences.entry(id.clone()).or_default();
            fence.epoch = fence.epoch.max(epoch);
            fence.groups.extend(groups);
        }
        Ok(())
    });
    let state = fenced.await?;
    for id in behind.iter().filter(|id| !before.fences.contains_key(*id)) {
        record(dashboard, &state, Kind::Fenced, id, format!("it has not acknowledged epoch {epoch}"));
    }
    if behind.is_empty() {
        return Ok(());
    }
    let groups = state.topology.groups.iter().filter(|group| groups.contains(&group.id));
    let confirmations = groups.map(async |group| {
        let seen = dashboard.servers.fresh_observation(&group.primary).await;
        // The address may lead the dashboard to another server than the one that the proxy writes to.
        let record = state.record(group.id);
        let is_primary =
            seen.probe_result.as_ref().is_some_and(|it| record.run_id.is_empty() || record.clears(it));
        // One that has acknowledged meanwhile may rightly have its users again.
        let is_harmless = |id: &String| {
            seen.admitted.as_ref().is_some_and(|admitted| is_primary && !admitted.contains(id))
                || dashboard.presence.applied_epoch(id) >= epoch
        };
        if behind.iter().all(is_harmless) {
            return Ok(());
        }
        let (primary, name) = (&group.primary, &group.name);
        Err(ApiError::Unavailable(format!("{primary}, primary of {name}, cannot fence a silent proxy")))
    });
    join_all(confirmations).await.into_iter().collect()
}

/// Ends a proxy's fence if it has caught up.
///
/// Having applied the epoch that it missed, it is in the same position as a proxy that was never late: it
/// starts nothing on the slots that were held until it learns who serves them now.
pub(crate) async fn readmit(dashboard: &Dashboard, proxy_id: &str) -> ApiResult<()> {
    let has_caught_up = |state: &State| {
        state
            .fences
            .get(proxy_id)
            .is_some_and(|fence| dashboard.presence.applied_epoch(proxy_id) >= fence.epoch)
    };
    if !has_caught_up(&dashboard.cluster.state()) {
        return Ok(());
    }
    let readmitted = dashboard.cluster.commit(|state| {
        if has_caught_up(state) {
            state.fences.remove(proxy_id);
        }
        Ok(())
    });
    record(dashboard, &*readmitted.await?, Kind::Readmitted, proxy_id, "it has caught up".into());
    dashboard.servers.probe_all_now();
    Ok(())
}

fn record(dashboard: &Dashboard, state: &State, kind: Kind, proxy_id: &str, text: String) {
    if let Some(registration) = state.registrations.get(proxy_id) {
        dashboard.events.record(kind, Subject::Proxy { address: registration.proxy.address.clone() }, text);
    }
}
