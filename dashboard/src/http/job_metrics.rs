//! The metrics of the jobs that move data.

use std::sync::atomic::Ordering;

use prometheus::{Counter, Registry};
use slotway_topology::api::{JobPart, JobState};

use super::metrics::gauge;
use crate::Dashboard;
use crate::operations::jobs::control;

type PartGauge = (&'static str, &'static str, fn(&JobPart) -> u64);

const PART_GAUGES: [PartGauge; 4] = [
    ("slotway_job_keys_copied", "Keys that an unfinished job has copied.", |part| part.progress.keys_copied),
    ("slotway_job_keys_planned", "Keys that it was planned to copy.", |part| part.progress.keys_total),
    ("slotway_job_lag_keys", "Keys that have changed since it copied them.", |part| part.progress.lag_keys),
    ("slotway_job_slots_left", "Slots that it has yet to cut over.", |part| {
        (part.slots_total - part.slots_moved) as u64
    }),
];

pub(super) fn record(registry: &Registry, dashboard: &Dashboard) -> prometheus::Result<()> {
    use JobState::{Cancelling, Finishing, Paused, Running, Stopped};
    let mut jobs = control::list(dashboard);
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
    let totals = &dashboard.jobs.totals;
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
            &totals.held_microseconds,
            1e-6,
        ),
    ] {
        let counter = Counter::new(name, help)?;
        counter.inc_by(count.load(Ordering::Relaxed) as f64 * scale);
        registry.register(Box::new(counter))?;
    }
    Ok(())
}
