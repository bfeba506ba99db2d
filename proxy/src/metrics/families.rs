//! Turns the threads' tallies into Prometheus's counters and histograms.

use prometheus::proto::{Bucket, Counter, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use slotway_protocol::command;
use slotway_topology::api::LATENCY_BOUNDS_US;

use super::PREFIX;
use super::tally::{Series, Traffic};
use slotway_coordination::proxy::Routes;

const MICROSECONDS_PER_SECOND: f64 = 1e6;

/// The series that share a label.
struct Table<'a> {
    label: &'static str,
    rows: Vec<(&'a str, &'a Series)>,
}

pub(super) fn of(traffic: &Traffic, routes: &Routes) -> Vec<MetricFamily> {
    let names: Vec<_> = command::all().map(|command| command.name).collect();
    let commands =
        traffic.commands.iter().map(|(&row, series)| (*names.get(row).unwrap_or(&"other"), series));
    let commands = Table { label: "command", rows: commands.collect() };
    let groups =
        traffic.groups.iter().filter_map(|(&id, series)| Some((&*routes.group(id as u16)?.name, series)));
    let groups = Table { label: "group", rows: groups.collect() };
    let mut families = vec![
        commands.counter("requests_total", "Requests received.", |series| series.requests),
        commands.counter("errors_total", "Requests answered with an error.", |series| series.errors),
        commands.histogram("request_duration_seconds", "From reading a request until its reply is ready."),
        groups.counter("group_requests_total", "Requests that a group answered.", |series| series.requests),
        groups.counter("group_errors_total", "Error replies from a group.", |series| series.errors),
        groups.histogram("group_duration_seconds", "From sending a request to a group until it answers."),
    ];
    families.retain(|family| !family.get_metric().is_empty());
    families
}

impl Table<'_> {
    fn counter(&self, name: &str, help: &str, value: fn(&Series) -> u64) -> MetricFamily {
        self.family(name, help, MetricType::COUNTER, |metric, series| {
            let mut counter = Counter::default();
            counter.set_value(value(series) as f64);
            metric.set_counter(counter);
        })
    }

    fn histogram(&self, name: &str, help: &str) -> MetricFamily {
        self.family(name, help, MetricType::HISTOGRAM, |metric, series| {
            let (mut histogram, mut below) = (Histogram::default(), 0);
            let buckets = LATENCY_BOUNDS_US.iter().zip(series.buckets).map(|(&bound_us, count)| {
                let mut bucket = Bucket::default();
                below += count;
                bucket.set_cumulative_count(below);
                bucket.set_upper_bound(bound_us as f64 / MICROSECONDS_PER_SECOND);
                bucket
            });
            histogram.set_bucket(buckets.collect());
            histogram.set_sample_count(series.buckets.iter().sum());
            histogram.set_sample_sum(series.total_us as f64 / MICROSECONDS_PER_SECOND);
            metric.set_histogram(histogram);
        })
    }

    fn family(
        &self,
        name: &str,
        help: &str,
        kind: MetricType,
        fill: impl Fn(&mut Metric, &Series),
    ) -> MetricFamily {
        let metrics = self.rows.iter().map(|(value, series)| {
            let mut label = LabelPair::default();
            label.set_name(self.label.into());
            label.set_value((*value).into());
            let mut metric = Metric::from_label(vec![label]);
            fill(&mut metric, series);
            metric
        });
        let mut family = MetricFamily::default();
        family.set_name(format!("{PREFIX}_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(metrics.collect());
        family
    }
}
