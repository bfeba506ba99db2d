//! `/metrics`. The figures are read from the state at each scrape, so none outlives its group or server.

use std::sync::atomic::Ordering;

use prometheus::{Counter, GaugeVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use slotway_topology::api::{JobPart, JobState, Served, ServerState, Severity, Status, WithProblems};

use crate::drivers::failover;
use crate::drivers::jobs::Jobs;
use crate::drivers::proxies::Proxies;
use crate::operations::admin::status::status;
use crate::operations::insight;
use crate::operations::jobs::control;
use crate::operations::problems::{self, Problems};
use crate::wiring::Dashboard;

const SERVER_LABELS: &[&str] = &["group", "server"];

/// A metric's name, its help and the field of INFO that it repeats.
type InfoMetric = (&'static str, &'static str, &'static str);

const INFO_GAUGES: [InfoMetric; 2] = [
    ("slotway_server_max_memory_bytes", "The server's maxmemory, where 0 is no limit.", "maxmemory"),
    ("slotway_server_clients", "Connections to the server.", "connected_clients"),
];
const INFO_COUNTERS: [InfoMetric; 4] = [
    ("slotway_server_commands_total", "Commands that the server has run.", "total_commands_processed"),
    ("slotway_server_evicted_keys_total", "Keys that it evicted at maxmemory.", "evicted_keys"),
    ("slotway_server_keyspace_hits_total", "Look-ups that found their key.", "keyspace_hits"),
    ("slotway_server_keyspace_misses_total", "Look-ups that did not.", "keyspace_misses"),
];

pub(super) fn encode(dashboard: &Dashboard) -> prometheus::Result<String> {
    let registry = Registry::new();
    let status = status(&dashboard.proxies, &[]);
    let behind = status.proxies.iter().filter(|proxy| proxy.applied_epoch < status.epoch).count();
    let fenced = dashboard.cluster.state().fences.len();
    let scripts = dashboard.servers.scripts.library().entries.len();
    for (name, help, value) in [
        ("slotway_dashboard_epoch", "The epoch of the stored topology.", status.epoch as usize),
        ("slotway_dashboard_proxies", "Live proxies.", status.proxies.len()),
        ("slotway_dashboard_proxies_behind", "Live proxies that have not applied the epoch.", behind),
        ("slotway_dashboard_proxies_fenced", "Proxies that some group does not admit.", fenced),
        ("slotway_dashboard_scripts", "Scripts kept for new and restarted servers.", scripts),
        (
            "slotway_last_backup_timestamp_seconds",
            "The moment of the latest backup that was stored whole, or 0.",
            (dashboard.cluster.state().backups.last_unix_ms.unwrap_or(0) / 1000) as usize,
        ),
    ] {
        gauge(&registry, name, help, &[])?.with_label_values::<&str>(&[]).set(value as i64);
    }
    if let Some(keys) = insight::keys(&dashboard.insight).total {
        let help = "The applications' keys, without a job's copies. Missing while a group cannot be counted.";
        gauge(&registry, "slotway_keys", help, &[])?.with_label_values::<&str>(&[]).set(keys as i64);
    }
    let returned = IntCounter::new(
        "slotway_dashboard_transits_returned_total",
        "Moves between groups that a proxy left unfinished and the dashboard closed.",
    )?;
    returned.inc_by(dashboard.servers.transits_returned.load(Ordering::Relaxed));
    registry.register(Box::new(returned))?;
    let (name, updates) = ("slotway_dashboard_topologies_sent_total", &dashboard.proxies.updates);
    let sent =
        IntCounterVec::new(Opts::new(name, "Topologies sent to proxies, whole or as a change."), &["form"])?;
    for (form, count) in [("change", &updates.changes_sent), ("whole", &updates.wholes_sent)] {
        sent.with_label_values(&[form]).inc_by(count.load(Ordering::Relaxed));
    }
    registry.register(Box::new(sent))?;
    record_problems(&registry, &dashboard.problems)?;
    record_groups(&registry, &status)?;
    record_servers(&registry, dashboard, &status)?;
    record_failovers(&registry, &dashboard.proxies)?;
    record_jobs(&registry, &dashboard.jobs)?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

fn record_groups(registry: &Registry, status: &Status) -> prometheus::Result<()> {
    let slots = gauge(registry, "slotway_group_slots", "Slots that the group owns.", &["group"])?;
    let replicas = gauge(registry, "slotway_group_replicas", "Replicas that the group lists.", &["group"])?;
    for group in &status.groups {
        slots.with_label_values(&[&group.name]).set(group.slot_count() as i64);
        replicas.with_label_values(&[&group.name]).set(group.replicas.len() as i64);
    }
    let per_server = |name, help| gauge(registry, name, help, SERVER_LABELS);
    let up = per_server("slotway_server_up", "1 if the server answers and, as a replica, is in sync.")?;
    let primary = per_server("slotway_server_primary", "1 for a primary and 0 for a replica.")?;
    let keys = per_server("slotway_server_keys", "Keys in all databases.")?;
    let memory = per_server("slotway_server_memory_bytes", "The server's used_memory.")?;
    for server in &status.servers {
        let is_current = !matches!(server.state, ServerState::Silent | ServerState::Down);
        for (gauge, value) in [
            (&up, Some(u64::from(server.state == ServerState::Up))),
            (&primary, Some(u64::from(server.primary))),
            (&keys, server.keys.filter(|_| is_current)),
            (&memory, server.used_memory_bytes.filter(|_| is_current)),
        ] {
            if let Some(value) = value {
                gauge.with_label_values(&[&server.group, &server.address]).set(value as i64);
            }
        }
    }
    Ok(())
}

/// A server that does not answer has none of these, so that an old figure is not taken for a current one.
fn record_servers(registry: &Registry, dashboard: &Dashboard, status: &Status) -> prometheus::Result<()> {
    let servers = status.groups.iter().flat_map(|group| group.servers().map(move |address| (group, address)));
    let servers: Vec<_> =
        servers.map(|(group, address)| (group, address, dashboard.servers.observation(address))).collect();
    let values = |field| {
        servers.iter().filter_map(move |(group, address, seen)| {
            Some(([&group.name, *address], seen.ready_info()?.number(field)?))
        })
    };
    for (name, help, field) in INFO_GAUGES {
        let gauge = gauge(registry, name, help, SERVER_LABELS)?;
        values(field).for_each(|(labels, value)| gauge.with_label_values(&labels).set(value as i64));
    }
    for (name, help, field) in INFO_COUNTERS {
        let counter = IntCounterVec::new(Opts::new(name, help), SERVER_LABELS)?;
        values(field).for_each(|(labels, value)| counter.with_label_values(&labels).inc_by(value));
        registry.register(Box::new(counter))?;
    }
    let help = "How much of its primary's stream the replica lacks.";
    let lag_bytes = gauge(registry, "slotway_replica_lag_bytes", help, SERVER_LABELS)?;
    let help = "For how long its primary has had something that the replica lacks.";
    let lag_seconds = GaugeVec::new(Opts::new("slotway_replica_lag_seconds", help), SERVER_LABELS)?;
    for (group, address, _) in &servers {
        if let Some(lag) = insight::lag(&dashboard.insight, group, address) {
            lag_bytes.with_label_values(&[&group.name, address]).set(lag.bytes as i64);
            lag_seconds.with_label_values(&[&group.name, address]).set(lag.ms as f64 / 1000.0);
        }
    }
    registry.register(Box::new(lag_seconds))
}

fn record_problems(registry: &Registry, known: &Problems) -> prometheus::Result<()> {
    let help = "Entries in the list of problems, which `slotway status` shows.";
    let counts = gauge(registry, "slotway_problems", help, &["kind", "severity"])?;
    for kind in problems::Kind::ALL {
        for severity in [Severity::Critical, Severity::Error, Severity::Warning] {
            counts.with_label_values(&[kind.name(), severity.name()]).set(0);
        }
    }
    let WithProblems { problems, availability, .. } = known.attach((), known.list());
    for problem in problems {
        counts.with_label_values(&[&problem.kind, problem.severity.name()]).inc();
    }
    let help =
        "1 if all such requests are served, 0.5 if some are, and 0 if none. Missing if that is not known.";
    let shares = GaugeVec::new(Opts::new("slotway_served", help), &["requests"])?;
    for (requests, served) in availability.iter().flat_map(|it| [("reads", it.reads), ("writes", it.writes)])
    {
        let share = match served {
            Served::All => 1.0,
            Served::Some => 0.5,
            Served::None => 0.0,
            Served::Unknown => continue,
        };
        shares.with_label_values(&[requests]).set(share);
    }
    registry.register(Box::new(shares))?;
    Ok(())
}

fn record_failovers(registry: &Registry, proxies: &Proxies) -> prometheus::Result<()> {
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
    let state = proxies.cluster.state();
    for group in &state.topology.groups {
        let (health, record) = (failover::health(proxies, &state, group), state.record(group.id));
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

fn gauge(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> prometheus::Result<IntGaugeVec> {
    let gauge = IntGaugeVec::new(Opts::new(name, help), labels)?;
    registry.register(Box::new(gauge.clone()))?;
    Ok(gauge)
}

type PartGauge = (&'static str, &'static str, fn(&JobPart) -> u64);

const PART_GAUGES: [PartGauge; 4] = [
    ("slotway_job_keys_copied", "Keys that an unfinished job has copied.", |part| part.progress.keys_copied),
    ("slotway_job_keys_planned", "Keys that it was planned to copy.", |part| part.progress.keys_total),
    ("slotway_job_lag_keys", "Keys that have changed since it copied them.", |part| part.progress.lag_keys),
    ("slotway_job_slots_left", "Slots that it has yet to cut over.", |part| {
        (part.slots_total - part.slots_moved) as u64
    }),
];

fn record_jobs(registry: &Registry, running: &Jobs) -> prometheus::Result<()> {
    use JobState::{Cancelling, Finishing, Paused, Running, Stopped};
    let mut jobs = control::list(running);
    jobs.retain(|job| !job.state.is_over());
    let states = gauge(registry, "slotway_jobs", "Unfinished jobs.", &["state"])?;
    for state in [Running, Paused, Stopped, Finishing, Cancelling] {
        states
            .with_label_values(&[state.name()])
            .set(jobs.iter().filter(|job| job.state == state).count() as i64);
    }
    for (name, help, value) in PART_GAUGES {
        // Prometheus keeps the label `job` for itself.
        let gauge = gauge(registry, name, help, &["job_id", "source"])?;
        for (job, part) in jobs.iter().flat_map(|job| job.parts.iter().map(|part| (job.id.to_string(), part)))
        {
            gauge.with_label_values(&[&job, &part.source]).set(value(part) as i64);
        }
    }
    let totals = &running.totals;
    for (name, help, count, scale) in [
        ("slotway_migration_keys_total", "Keys copied, repeats included.", &totals.keys, 1.0),
        ("slotway_migration_bytes_total", "The memory that they take on their sources.", &totals.bytes, 1.0),
        ("slotway_migration_retries_total", "Attempts that failed and were repeated.", &totals.retries, 1.0),
        (
            "slotway_migration_cut_overs_total",
            "Times that slots were held for a cut-over.",
            &totals.cut_overs,
            1.0,
        ),
        (
            "slotway_migration_held_seconds_total",
            "For how long they were held.",
            &totals.frozen_microseconds,
            1e-6,
        ),
    ] {
        let counter = Counter::new(name, help)?;
        counter.inc_by(count.load(Ordering::Relaxed) as f64 * scale);
        registry.register(Box::new(counter))?;
    }
    Ok(())
}
