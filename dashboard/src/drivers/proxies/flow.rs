//! The rates and percentiles between two of a proxy's reports.

use std::collections::BTreeMap;

use slotway_topology::api::{FINE_LATENCY_BOUNDS_US, LATENCY_BOUNDS_US, Load, LoadDetails, Rates};

const BUCKETS: usize = FINE_LATENCY_BOUNDS_US.len() + 1;

/// A proxy's running counts.
#[derive(Clone)]
pub(super) struct Report {
    pub load: Load,
    pub details: LoadDetails,
    pub has_details: bool,
    /// In place of the counts of latencies in the other two.
    latencies: Vec<f64>,
}

/// Events a second.
#[derive(Clone, Default)]
pub(super) struct Flow {
    pub requests: f64,
    pub errors: f64,
    pub failures: f64,
    pub cache_hits: f64,
    pub cache_misses: f64,
    pub locking_commands: BTreeMap<String, f64>,
    latencies: Vec<f64>,
}

impl Report {
    pub(super) fn new(mut load: Load, details: Option<LoadDetails>) -> Self {
        let (has_details, mut details) = (details.is_some(), details.unwrap_or_default());
        let coarse = std::mem::take(&mut load.latency_counts);
        let mut latencies = if has_details { vec![0.0; BUCKETS] } else { spread(&coarse) };
        for (at, count) in std::mem::take(&mut details.latencies) {
            latencies[at.min(BUCKETS - 1)] = count as f64;
        }
        Self { load, details, has_details, latencies }
    }
}

/// Shares each of the wide buckets of release 0.1.0 out among the fine ones within it, by their widths.
fn spread(coarse: &[u64]) -> Vec<f64> {
    let width =
        |bounds: &[u64], at: usize| (bounds[at] - at.checked_sub(1).map_or(0, |it| bounds[it])) as f64;
    let mut fine = vec![0.0; BUCKETS];
    for (at, upper_us) in FINE_LATENCY_BOUNDS_US.iter().enumerate() {
        let wide = LATENCY_BOUNDS_US.partition_point(|bound| bound < upper_us);
        fine[at] = coarse.get(wide).map_or(0.0, |&count| count as f64);
        if wide == LATENCY_BOUNDS_US.len() {
            break;
        }
        fine[at] *= width(&FINE_LATENCY_BOUNDS_US, at) / width(&LATENCY_BOUNDS_US, wide);
    }
    fine
}

impl Flow {
    /// Timed by the proxy's own clock, so that delays on the way do not show as swings.
    pub(super) fn between(earlier: &Report, later: &Report) -> Self {
        let seconds = (later.load.uptime_ms - earlier.load.uptime_ms) as f64 / 1000.0;
        let rate =
            |count: &dyn Fn(&Report) -> u64| count(later).saturating_sub(count(earlier)) as f64 / seconds;
        let locking = |prefixes: &String| {
            (prefixes.clone(), rate(&|it| it.details.locking_commands.get(prefixes).copied().unwrap_or(0)))
        };
        let (errors, latencies) =
            (rate(&|it| it.load.errors), later.latencies.iter().zip(&earlier.latencies));
        Self {
            // Release 0.1.0 counts a request when it is read, and its error perhaps seconds later.
            requests: rate(&|it| it.load.requests).max(errors),
            errors,
            failures: rate(&|it| it.details.failures),
            cache_hits: rate(&|it| it.details.cache_hits),
            cache_misses: rate(&|it| it.details.cache_misses),
            locking_commands: later.details.locking_commands.keys().map(locking).collect(),
            latencies: latencies.map(|(later, earlier)| (later - earlier).max(0.0) / seconds).collect(),
        }
    }

    /// Adds up what [`Self::rates`] needs.
    pub(super) fn plus(mut self, other: &Self) -> Self {
        self.requests += other.requests;
        self.errors += other.errors;
        self.latencies.iter_mut().zip(&other.latencies).for_each(|(own, more)| *own += more);
        self
    }

    pub(super) fn rates(&self, clients: u64) -> Rates {
        let tenths = |rate: f64| (rate * 10.0).round() / 10.0;
        Rates {
            requests_per_second: tenths(self.requests),
            errors_per_second: tenths(self.errors),
            p50_us: self.quantile_us(0.5),
            p99_us: self.quantile_us(0.99),
            clients,
        }
    }

    /// As Prometheus's `histogram_quantile` has it, so that the page and Grafana agree.
    fn quantile_us(&self, quantile: f64) -> Option<u64> {
        let mut rank = Some(self.latencies.iter().sum::<f64>() * quantile).filter(|&rank| rank > 0.0)?;
        let mut lower_us = 0;
        for (&count, upper_us) in self.latencies.iter().zip(FINE_LATENCY_BOUNDS_US) {
            if rank <= count {
                return Some(lower_us + ((upper_us - lower_us) as f64 * rank / count).round() as u64);
            }
            (rank, lower_us) = (rank - count, upper_us);
        }
        Some(lower_us)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow_of(load: Load, details: Option<LoadDetails>) -> Flow {
        Flow::between(
            &Report::new(Load::default(), None),
            &Report::new(Load { uptime_ms: 1000, ..load }, details),
        )
    }

    #[test]
    fn a_steady_latency_is_read_to_within_a_tenth() {
        assert_eq!(Flow::default().quantile_us(0.5), None);
        for true_us in
            std::iter::successors(Some(20), |time| Some(time + time / 19)).take_while(|it| *it < 90_000_000)
        {
            let latencies = vec![(FINE_LATENCY_BOUNDS_US.partition_point(|&bound| bound < true_us), 100)];
            let flow = flow_of(Load::default(), Some(LoadDetails { latencies, ..LoadDetails::default() }));
            for quantile in [0.5, 0.99] {
                assert!(flow.quantile_us(quantile).unwrap().abs_diff(true_us) * 10 <= true_us, "{true_us}");
            }
        }
    }

    #[test]
    fn a_released_proxys_quantiles_are_interpolated_within_its_buckets() {
        let mut latency_counts = vec![0; LATENCY_BOUNDS_US.len() + 1];
        (latency_counts[1], latency_counts[4]) = (80, 20);
        let flow =
            flow_of(Load { latency_counts: latency_counts.clone(), errors: 7, ..Load::default() }, None);
        assert_eq!((flow.quantile_us(0.4), flow.quantile_us(0.9)), (Some(175), Some(1750)));
        assert_eq!((flow.requests, flow.errors), (7.0, 7.0));
        latency_counts[LATENCY_BOUNDS_US.len()] = 100;
        let slowest = flow_of(Load { latency_counts, ..Load::default() }, None).quantile_us(0.99);
        assert!(slowest >= LATENCY_BOUNDS_US.last().copied());
    }
}
