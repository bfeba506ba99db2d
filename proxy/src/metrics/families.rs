//! Turns the threads' tallies into Prometheus's counters and histograms.

use std::collections::BTreeMap;

use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use slotway_protocol::command;
use slotway_topology::api::{FINE_LATENCY_BOUNDS_US, LATENCY_BOUNDS_US, Usage};

use super::PREFIX;
use super::tally::{Series, Traffic};
use slotway_coordination::proxy::Routes;

const MICROSECONDS_PER_SECOND: f64 = 1e6;

/// The series that share a label.
struct Table<'a, Row> {
    label: &'static str,
    rows: Vec<(&'a str, &'a Row)>,
}

pub(super) fn of(traffic: &Traffic, users: &BTreeMap<String, Usage>, routes: &Routes) -> Vec<MetricFamily> {
    let names: Vec<_> = command::all().map(|command| command.name).collect();
    let commands =
        traffic.commands.iter().map(|(&row, series)| (*names.get(row).unwrap_or(&"other"), series));
    let commands = Table { label: "command", rows: commands.collect() };
    let groups =
        traffic.groups.iter().filter_map(|(&id, series)| Some((&*routes.group(id as u16)?.name, series)));
    let groups = Table { label: "group", rows: groups.collect() };
    let users =
        Table { label: "user", rows: users.iter().map(|(name, usage)| (name.as_str(), usage)).collect() };
    fn latency(series: &Series) -> (&[u64], u64) {
        (&series.buckets, series.total_us)
    }
    let mut families = vec![
        commands.counter("requests_total", "Requests answered.", |series| series.requests),
        commands.counter("errors_total", "Requests answered with an error.", |series| series.errors),
        commands.histogram(
            "request_duration_seconds",
            "From reading a request until its reply is ready, apart from any time that it was blocked.",
            latency,
        ),
        fine_latency(traffic),
        groups.counter("group_requests_total", "Requests that a group answered.", |series| series.requests),
        groups.counter("group_errors_total", "Error replies from a group.", |series| series.errors),
        groups.histogram(
            "group_duration_seconds",
            "From sending a request to a group until it answers.",
            latency,
        ),
        users.counter("user_requests_total", "A user's requests.", |it| it.requests),
        users.counter("user_errors_total", "The errors among its replies.", |it| it.errors),
        users.counter("user_slowed_requests_total", "Its requests that waited for a limit.", |it| {
            it.slowed_requests
        }),
        users.counter("user_received_bytes_total", "The bytes of its requests.", |it| it.received_bytes),
        users.counter("user_sent_bytes_total", "The bytes of its replies and messages.", |it| it.sent_bytes),
        users.histogram(
            "user_duration_seconds",
            "From starting its request until the reply is ready.",
            |it| (&it.latency_counts, it.latency_us),
        ),
        users.gauge("user_connections", "Its connections.", |it| it.connections),
        users.gauge("user_buffer_bytes", "What waits in its connections' buffers.", |it| it.memory_bytes),
    ];
    families.retain(|family| !family.get_metric().is_empty());
    families
}

impl<Row> Table<'_, Row> {
    fn counter(&self, name: &str, help: &str, value: fn(&Row) -> u64) -> MetricFamily {
        self.family(name, help, MetricType::COUNTER, |metric, series| {
            let mut counter = Counter::default();
            counter.set_value(value(series) as f64);
            metric.set_counter(counter);
        })
    }

    fn gauge(&self, name: &str, help: &str, value: fn(&Row) -> u64) -> MetricFamily {
        self.family(name, help, MetricType::GAUGE, |metric, row| {
            let mut gauge = Gauge::default();
            gauge.set_value(value(row) as f64);
            metric.set_gauge(gauge);
        })
    }

    /// `latency` gives the count in each bucket, and the sum.
    fn histogram(&self, name: &str, help: &str, latency: fn(&Row) -> (&[u64], u64)) -> MetricFamily {
        self.family(name, help, MetricType::HISTOGRAM, |metric, row| {
            let (counts, total_us) = latency(row);
            metric.set_histogram(histogram(&LATENCY_BOUNDS_US, counts, total_us));
        })
    }

    fn family(
        &self,
        name: &str,
        help: &str,
        kind: MetricType,
        fill: impl Fn(&mut Metric, &Row),
    ) -> MetricFamily {
        let metrics = self.rows.iter().map(|(value, series)| {
            let mut label = LabelPair::default();
            label.set_name(self.label.into());
            label.set_value((*value).into());
            let mut metric = Metric::from_label(vec![label]);
            fill(&mut metric, series);
            metric
        });
        family(name, help, kind, metrics.collect())
    }
}

/// It has no labels, since it has so many buckets.
fn fine_latency(traffic: &Traffic) -> MetricFamily {
    let mut metric = Metric::default();
    metric.set_histogram(histogram(&FINE_LATENCY_BOUNDS_US, &traffic.latencies, traffic.total().total_us));
    let help = "The duration of all requests, in buckets that give percentiles to within a tenth.";
    family("latency_seconds", help, MetricType::HISTOGRAM, vec![metric])
}

fn histogram(bounds_us: &[u64], counts: &[u64], total_us: u64) -> Histogram {
    let (mut histogram, mut below) = (Histogram::default(), 0);
    let buckets = bounds_us.iter().zip(counts).map(|(&bound_us, count)| {
        let mut bucket = Bucket::default();
        below += count;
        bucket.set_cumulative_count(below);
        bucket.set_upper_bound(bound_us as f64 / MICROSECONDS_PER_SECOND);
        bucket
    });
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(total_us as f64 / MICROSECONDS_PER_SECOND);
    histogram
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("{PREFIX}_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}
