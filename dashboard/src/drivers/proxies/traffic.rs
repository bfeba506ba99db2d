//! Turning the proxies' running counts into rates, and keeping an hour of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use slotway_topology::api::{
    HotKey, LATENCY_BOUNDS_US, Load, MAX_HOT_KEY_BYTES, MAX_HOT_KEYS, MAX_LISTED_KEYS, ProxyTraffic, Rates,
    TrafficSample,
};
use slotway_topology::{Blob, INTERNAL_PREFIX};

const MAX_SAMPLES: usize = 3600;
/// A proxy that has not reported for this long no longer counts.
const MAX_REPORT_AGE: Duration = Duration::from_secs(4);
/// After this long its counts are forgotten too.
const MAX_BASELINE_AGE: Duration = Duration::from_secs(60);
const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;

#[derive(Default)]
pub(crate) struct History {
    proxies: BTreeMap<String, Reporter>,
    samples: VecDeque<TrafficSample>,
}

/// Reports and samples both come about once a second, but not in step. So a sample takes all that a proxy
/// has counted since the last one, which loses no burst, and repeats the proxy's rates if there is no news.
struct Reporter {
    latest: Load,
    heard: Instant,
    /// The counts that the latest sample went up to.
    baseline: Load,
    flow: Option<Flow>,
}

/// Events a second.
#[derive(Clone, Copy, Default)]
struct Flow {
    requests: f64,
    errors: f64,
    latencies: [f64; BUCKETS],
}

impl History {
    pub(crate) fn receive(&mut self, proxy_id: &str, mut load: Load, now: Instant) {
        load.latency_counts.resize(BUCKETS, 0);
        load.latency_counts.shrink_to_fit();
        let named = load.hot_keys.iter().filter(|hot| !hot.key.0.starts_with(INTERNAL_PREFIX));
        let cut =
            |hot: &HotKey| HotKey { key: hot.key.0[..hot.key.0.len().min(MAX_HOT_KEY_BYTES)].into(), ..*hot };
        load.hot_keys = named.take(MAX_HOT_KEYS).map(cut).collect();
        match self.proxies.get_mut(proxy_id) {
            // A request that was repeated may arrive after its successor.
            Some(reporter) if load.uptime_ms <= reporter.latest.uptime_ms => {}
            Some(reporter) => (reporter.latest, reporter.heard) = (load, now),
            None => {
                let reporter = Reporter { baseline: load.clone(), latest: load, heard: now, flow: None };
                self.proxies.insert(proxy_id.to_owned(), reporter);
            }
        }
    }

    pub(crate) fn sample(&mut self, now: Instant, time_unix_ms: u64) {
        self.proxies.retain(|_, reporter| now - reporter.heard < MAX_BASELINE_AGE);
        for reporter in self.proxies.values_mut() {
            if reporter.latest.uptime_ms > reporter.baseline.uptime_ms {
                reporter.flow = Some(Flow::between(&reporter.baseline, &reporter.latest));
                reporter.baseline = reporter.latest.clone();
            }
        }
        // Samples stay in order even if the clock is set back.
        while self.samples.pop_back_if(|last| last.time_unix_ms >= time_unix_ms).is_some() {}
        self.samples.extend(self.total(now).map(|rates| TrafficSample { time_unix_ms, rates }));
        if self.samples.len() > MAX_SAMPLES {
            self.samples.pop_front();
        }
    }

    pub(crate) fn samples_after(&self, unix_ms: u64) -> Vec<TrafficSample> {
        let first = self.samples.partition_point(|sample| sample.time_unix_ms <= unix_ms);
        self.samples.range(first..).copied().collect()
    }

    /// `None` if no proxy has reported lately.
    pub(crate) fn total(&self, now: Instant) -> Option<Rates> {
        let flows = self.current(now).filter_map(|(_, one)| Some((one.flow?, one.latest.clients)));
        let (flow, clients) = flows.reduce(|all, one| (all.0.plus(one.0), all.1.saturating_add(one.1)))?;
        Some(flow.rates(clients))
    }

    pub(crate) fn proxies(&self, now: Instant) -> Vec<ProxyTraffic> {
        let describe = |(id, Reporter { latest, flow, .. }): (&String, &Reporter)| {
            let Load { clients, buffer_bytes, uptime_ms, .. } = *latest;
            Some(ProxyTraffic {
                id: id.clone(),
                rates: flow.as_ref()?.rates(clients),
                buffer_bytes,
                uptime_ms,
            })
        };
        self.current(now).filter_map(describe).collect()
    }

    /// Each key's rate over all proxies, busiest first.
    pub(crate) fn hot_keys(&self, now: Instant) -> Vec<HotKey> {
        let mut rates = BTreeMap::<(u8, &Blob), u64>::new();
        for hot in self.current(now).flat_map(|(_, reporter)| &reporter.latest.hot_keys) {
            let rate = rates.entry((hot.database, &hot.key)).or_default();
            *rate = rate.saturating_add(hot.requests_per_second);
        }
        let mut rates = Vec::from_iter(rates);
        rates.sort_by_key(|(_, rate)| Reverse(*rate));
        let busiest = rates.into_iter().take(MAX_LISTED_KEYS);
        busiest
            .map(|((database, key), rate)| HotKey { database, key: key.clone(), requests_per_second: rate })
            .collect()
    }

    fn current(&self, now: Instant) -> impl Iterator<Item = (&String, &Reporter)> {
        self.proxies.iter().filter(move |(_, reporter)| now - reporter.heard < MAX_REPORT_AGE)
    }
}

impl Flow {
    /// Timed by the proxy's own clock, so that delays on the way do not show as swings.
    fn between(earlier: &Load, later: &Load) -> Self {
        let seconds = (later.uptime_ms - earlier.uptime_ms) as f64 / 1000.0;
        let rate = |earlier: u64, later: u64| later.saturating_sub(earlier) as f64 / seconds;
        Self {
            requests: rate(earlier.requests, later.requests),
            errors: rate(earlier.errors, later.errors),
            latencies: std::array::from_fn(|at| rate(earlier.latency_counts[at], later.latency_counts[at])),
        }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            errors: self.errors + other.errors,
            latencies: std::array::from_fn(|at| self.latencies[at] + other.latencies[at]),
        }
    }

    fn rates(&self, clients: u64) -> Rates {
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
        for (&count, upper_us) in self.latencies.iter().zip(LATENCY_BOUNDS_US) {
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

    fn load(uptime_ms: u64, requests: u64, errors: u64) -> Load {
        Load { uptime_ms, requests, errors, clients: 1, ..Load::default() }
    }

    #[test]
    fn a_burst_between_samples_is_kept_and_a_silent_proxy_leaves_a_gap() {
        let (mut history, now) = (History::default(), Instant::now());
        // The first report only says where the counts stand.
        history.receive("a", load(9000, 70_000, 0), now);
        history.sample(now, 1);
        history.receive("a", load(10_000, 70_100, 50), now);
        history.receive("a", load(11_000, 70_200, 50), now);
        history.receive("a", load(10_000, 70_100, 50), now);
        history.receive("b", load(0, 0, 0), now);
        history.receive("b", load(500, 10, 0), now);
        history.sample(now, 2);
        history.sample(now, 3);
        history.sample(now + MAX_REPORT_AGE, 4);
        let rates =
            Rates { requests_per_second: 120.0, errors_per_second: 25.0, clients: 2, ..Rates::default() };
        let samples: Vec<_> =
            history.samples_after(0).iter().map(|one| (one.time_unix_ms, one.rates)).collect();
        assert_eq!(samples, [(2, rates), (3, rates)]);
        history.sample(now + MAX_BASELINE_AGE, 5);
        assert!(history.proxies.is_empty());
    }

    #[test]
    fn the_history_is_bounded_and_in_order() {
        let (mut history, now) = (History::default(), Instant::now());
        for second in 1..=2 * MAX_SAMPLES as u64 {
            history.receive("a", load(second * 1000, second, 0), now);
            history.sample(now, second);
        }
        assert_eq!(history.samples_after(0).len(), MAX_SAMPLES);
        history.sample(now, 5000);
        assert_eq!(history.samples_after(4998).len(), 2);
    }

    #[test]
    fn quantiles_are_interpolated_within_their_bucket() {
        let mut flow = Flow::default();
        assert_eq!(flow.quantile_us(0.5), None);
        (flow.latencies[1], flow.latencies[4]) = (80.0, 20.0);
        assert_eq!((flow.quantile_us(0.4), flow.quantile_us(0.9)), (Some(175), Some(1750)));
        flow.latencies[BUCKETS - 1] = 100.0;
        assert_eq!(flow.quantile_us(0.99), LATENCY_BOUNDS_US.last().copied());
    }

    #[test]
    fn hot_keys_add_up_over_proxies_within_their_limits() {
        let hot = |database, key: &str, rate| HotKey { database, key: key.into(), requests_per_second: rate };
        let (mut history, now) = (History::default(), Instant::now());
        let mut report = |id, hot_keys| history.receive(id, Load { hot_keys, ..Load::default() }, now);
        report("a", vec![hot(0, "__slotway__:x", 99), hot(0, "x", 7), hot(0, "y", 5), hot(1, "y", 2)]);
        report("b", vec![hot(0, "y", 5)]);
        report("c", vec![hot(0, &"z".repeat(9999), 1); 1000]);
        let long = hot(0, &"z".repeat(MAX_HOT_KEY_BYTES), MAX_HOT_KEYS as u64);
        assert_eq!(history.hot_keys(now), [long, hot(0, "y", 10), hot(0, "x", 7), hot(1, "y", 2)]);
        assert_eq!(history.hot_keys(now + MAX_REPORT_AGE), []);
    }
}
