//! `/metrics`. The figures are read from the state at each scrape, so none outlives its group or server.

use std::sync::atomic::Ordering;

use prometheus::{IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use slotway_topology::api::{ServerState, Status};

use crate::admin::status::status;
use crate::{Dashboard, failover};

pub(super) fn encode(dashboard: &Dashboard) -> prometheus::Result<String> {
    let registry = Registry::new();
    let status = status(dashboard);
    let behind = status.proxies.iter().filter(|proxy| proxy.applied_epoch < status.epoch).count();
    let fenced = dashboard.cluster.state().fences.len();
    let scripts = dashboard.scripts.library().entries.len();
    for (name, help, value) in [
        ("slotway_dashboard_epoch", "The epoch of the stored topology.", status.epoch as usize),
        ("slotway_dashboard_proxies", "Live proxies.", status.proxies.len()),
        ("slotway_dashboard_proxies_behind", "Live proxies that have not applied the epoch.", behind),
        ("slotway_dashboard_proxies_fenced", "Proxies that some group does not admit.", fenced),
        ("slotway_dashboard_scripts", "Scripts kept for new and restarted servers.", scripts),
    ] {
        gauge(&registry, name, help, &[])?.with_label_values::<&str>(&[]).set(value as i64);
    }
    let returned = IntCounter::new(
        "slotway_dashboard_transits_returned_total",
        "Moves between groups that a proxy left unfinished and the dashboard closed.",
    )?;
    returned.inc_by(dashboard.fleet.transits_returned.load(Ordering::Relaxed));
    registry.register(Box::new(returned))?;
    record_groups(&registry, &status)?;
    record_failovers(&registry, dashboard)?;
    super::job_metrics::record(&registry, dashboard)?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

fn record_groups(registry: &Registry, status: &Status) -> prometheus::Result<()> {
    let slots = gauge(registry, "slotway_group_slots", "Slots that the group owns.", &["group"])?;
    for group in &status.groups {
        slots.with_label_values(&[&group.name]).set(group.slot_count() as i64);
    }
    let per_server = |name, help| gauge(registry, name, help, &["group", "server"]);
    let up = per_server("slotway_server_up", "1 if the server answers and, as a replica, is in sync.")?;
    let primary = per_server("slotway_server_primary", "1 for a primary and 0 for a replica.")?;
    let keys = per_server("slotway_server_keys", "Keys in all databases.")?;
    let memory = per_server("slotway_server_memory_bytes", "The server's used_memory.")?;
    for server in &status.servers {
        for (gauge, value) in [
            (&up, Some(u64::from(server.state == ServerState::Up))),
            (&primary, Some(u64::from(server.primary))),
            (&keys, server.keys),
            (&memory, server.used_memory_bytes),
        ] {
            if let Some(value) = value {
                gauge.with_label_values(&[&server.group, &server.address]).set(value as i64);
            }
        }
    }
    Ok(())
}

fn record_failovers(registry: &Registry, dashboard: &Dashboard) -> prometheus::Result<()> {
    let per_group = |name, help| gauge(registry, name, help, &["group"]);
    let down = per_group("slotway_group_down", "1 while the group has no working primary.")?;
    let in_sync =
        per_group("slotway_group_replicas_in_sync", "Replicas that are recent enough to be promoted.")?;
    let observers = per_group("slotway_group_observers", "Live dashboards and proxies.")?;
    let quorum = per_group("slotway_group_quorum", "Observers that must agree that the primary is down.")?;
    let accusers = per_group("slotway_group_accusers", "Observers that suspect the primary.")?;
    let help = "Changes and restarts of the primary: planned ones, and others, which may have lost writes.";
    let failovers = IntCounterVec::new(Opts::new("slotway_group_failovers_total", help), &["group", "kind"])?;
    registry.register(Box::new(failovers.clone()))?;
    let state = dashboard.cluster.state();
    for group in &state.topology.groups {
        let (health, record) = (failover::health(dashboard, &state, group), state.record(group.id));
        for (gauge, value) in [
            (&down, group.down.into()),
            (&in_sync, record.replicas_in_sync(group)),
            (&observers, health.observers),
            (&quorum, health.quorum),
            (&accusers, health.accusers),
        ] {
            gauge.with_label_values(&[&group.name]).set(value as i64);
        }
        failovers.with_label_values(&[&group.name, "planned"]).inc_by(record.switchovers);
        failovers.with_label_values(&[&group.name, "unplanned"]).inc_by(group.failovers);
    }
    Ok(())
}

pub(super) fn gauge(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: &[&str],
) -> prometheus::Result<IntGaugeVec> {
    let gauge = IntGaugeVec::new(Opts::new(name, help), labels)?;
    registry.register(Box::new(gauge.clone()))?;
    Ok(gauge)
}
