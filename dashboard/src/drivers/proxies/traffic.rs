//! Turning the proxies' running counts into rates, and keeping an hour of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use slotway_topology::api::{
    CacheTraffic, CrossGroupTraffic, HotKey, Load, LoadDetails, MAX_HOT_KEY_BYTES, MAX_HOT_KEYS,
    MAX_LISTED_KEYS, ProxyTraffic, Rates, TrafficSample,
};
use slotway_topology::{Blob, INTERNAL_PREFIX};

use super::flow::{Flow, Report};

const MAX_SAMPLES: usize = 3600;
/// A proxy that has not reported for this long no longer counts.
const MAX_REPORT_AGE: Duration = Duration::from_secs(4);
/// After this long its counts are forgotten too.
const MAX_BASELINE_AGE: Duration = Duration::from_secs(60);
/// More than a proxy sends. They bound what the dashboard keeps.
const MAX_PREFIX_LABELS: usize = 128;
const MAX_TEXT_BYTES: usize = 300;

#[derive(Default)]
pub(crate) struct History {
    proxies: BTreeMap<String, Reporter>,
    samples: VecDeque<TrafficSample>,
}

/// Reports and samples both come about once a second, but not in step. So a sample takes all that a proxy
/// has counted since the last one, which loses no burst, and repeats the proxy's rates if there is no news.
struct Reporter {
    latest: Report,
    heard: Instant,
    /// The counts that the latest sample went up to.
    baseline: Report,
    flow: Option<Flow>,
}

/// A proxy on which requests fail for the cluster's sake.
pub(crate) struct Failing {
    pub proxy_id: String,
    pub failures_per_second: f64,
    /// Whether it answers nothing else.
    pub is_total: bool,
    pub last_error: String,
}

impl History {
    pub(crate) fn receive(&mut self, proxy_id: &str, load: Load, details: Option<LoadDetails>, now: Instant) {
        let report = bounded(Report::new(load, details));
        match self.proxies.get_mut(proxy_id) {
            // A request that was repeated may arrive after its successor.
            Some(reporter) if report.load.uptime_ms <= reporter.latest.load.uptime_ms => {}
            Some(reporter) => (reporter.latest, reporter.heard) = (report, now),
            None => {
                let reporter = Reporter { baseline: report.clone(), latest: report, heard: now, flow: None };
                self.proxies.insert(proxy_id.to_owned(), reporter);
            }
        }
    }

    pub(crate) fn sample(&mut self, now: Instant, time_unix_ms: u64) {
        self.proxies.retain(|_, reporter| now - reporter.heard < MAX_BASELINE_AGE);
        for reporter in self.proxies.values_mut() {
            if reporter.latest.load.uptime_ms > reporter.baseline.load.uptime_ms {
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
        let clients = self.flows(now).fold(0, |all: u64, (_, it, _)| all.saturating_add(it.load.clients));
        let mut flows = self.flows(now).map(|(.., flow)| flow);
        let first = flows.next()?.clone();
        Some(flows.fold(first, Flow::plus).rates(clients))
    }

    pub(crate) fn proxies(&self, now: Instant) -> Vec<ProxyTraffic> {
        let describe = |(id, report, flow): (&String, &Report, &Flow)| {
            let Load { clients, buffer_bytes, uptime_ms, .. } = report.load;
            ProxyTraffic { id: id.clone(), rates: flow.rates(clients), buffer_bytes, uptime_ms }
        };
        self.flows(now).map(describe).collect()
    }

    pub(crate) fn failing(&self, now: Instant) -> Vec<Failing> {
        let describe = |(id, report, flow): (&String, &Report, &Flow)| Failing {
            proxy_id: id.clone(),
            failures_per_second: flow.failures,
            is_total: flow.requests > 0.0 && flow.failures.min(flow.errors) >= flow.requests,
            last_error: report.details.last_failure.clone(),
        };
        self.flows(now).filter(|(.., flow)| flow.failures > 0.0).map(describe).collect()
    }

    pub(crate) fn cache(&self, now: Instant) -> Option<CacheTraffic> {
        self.flows(now).filter(|(_, report, _)| report.has_details).fold(None, |all, (_, report, flow)| {
            let CacheTraffic { hits_per_second, misses_per_second, bytes } = all.unwrap_or_default();
            Some(CacheTraffic {
                hits_per_second: hits_per_second + flow.cache_hits,
                misses_per_second: misses_per_second + flow.cache_misses,
                bytes: bytes.saturating_add(report.details.cache_bytes),
            })
        })
    }

    pub(crate) fn across_groups(&self, now: Instant) -> BTreeMap<String, CrossGroupTraffic> {
        let mut all = BTreeMap::<String, CrossGroupTraffic>::new();
        for (_, report, flow) in self.flows(now) {
            for (prefixes, &commands) in &report.details.locking_commands {
                let sum = all.entry(prefixes.clone()).or_default();
                sum.commands = sum.commands.saturating_add(commands);
                sum.commands_per_second += flow.locking_commands.get(prefixes).unwrap_or(&0.0);
            }
        }
        all
    }

    /// Each key's rate over all proxies, busiest first, with its slot if a proxy gave that.
    pub(crate) fn hot_keys(&self, now: Instant) -> Vec<(HotKey, Option<u16>)> {
        let mut rates = BTreeMap::<(u8, &Blob), (u64, Option<u16>)>::new();
        for Report { load, details, .. } in self.current(now).map(|(_, reporter)| &reporter.latest) {
            for (at, hot) in load.hot_keys.iter().enumerate() {
                let (rate, slot) = rates.entry((hot.database, &hot.key)).or_default();
                *rate = rate.saturating_add(hot.requests_per_second);
                *slot = slot.or(details.hot_key_slots.get(at).copied());
            }
        }
        rates.retain(|(_, key), _| !key.0.starts_with(INTERNAL_PREFIX));
        let mut rates = Vec::from_iter(rates);
        rates.sort_by_key(|(_, (rate, _))| Reverse(*rate));
        let busiest = rates.into_iter().take(MAX_LISTED_KEYS);
        busiest
            .map(|((database, key), (requests_per_second, slot))| {
                (HotKey { database, key: key.clone(), requests_per_second }, slot)
            })
            .collect()
    }

    fn current(&self, now: Instant) -> impl Iterator<Item = (&String, &Reporter)> {
        self.proxies.iter().filter(move |(_, reporter)| now - reporter.heard < MAX_REPORT_AGE)
    }

    fn flows(&self, now: Instant) -> impl Iterator<Item = (&String, &Report, &Flow)> {
        self.current(now).filter_map(|(id, reporter)| Some((id, &reporter.latest, reporter.flow.as_ref()?)))
    }
}

fn bounded(mut report: Report) -> Report {
    let Report { load, details, .. } = &mut report;
    let cut = |hot: &HotKey| HotKey { key: Blob::shortened(&hot.key.0, MAX_HOT_KEY_BYTES), ..*hot };
    load.hot_keys = load.hot_keys.iter().take(MAX_HOT_KEYS).map(cut).collect();
    details.hot_key_slots = details.hot_key_slots.iter().take(MAX_HOT_KEYS).copied().collect();
    details.last_failure =
        details.last_failure[..details.last_failure.floor_char_boundary(MAX_TEXT_BYTES)].into();
    let labels = std::mem::take(&mut details.locking_commands).into_iter();
    details.locking_commands =
        labels.filter(|(it, _)| it.len() <= MAX_TEXT_BYTES).take(MAX_PREFIX_LABELS).collect();
    report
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
        history.receive("a", load(9000, 70_000, 0), None, now);
        history.sample(now, 1);
        history.receive("a", load(10_000, 70_100, 50), None, now);
        history.receive("a", load(11_000, 70_200, 50), None, now);
        history.receive("a", load(10_000, 70_100, 50), None, now);
        history.receive("b", load(0, 0, 0), None, now);
        history.receive("b", load(500, 10, 0), None, now);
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
            history.receive("a", load(second * 1000, second, 0), None, now);
            history.sample(now, second);
        }
        assert_eq!(history.samples_after(0).len(), MAX_SAMPLES);
        history.sample(now, 5000);
        assert_eq!(history.samples_after(4998).len(), 2);
    }

    #[test]
    fn hot_keys_add_up_over_proxies_within_their_limits() {
        let hot = |database, key: &str, rate| HotKey { database, key: key.into(), requests_per_second: rate };
        let (mut history, now) = (History::default(), Instant::now());
        let mut report = |id, hot_keys| history.receive(id, Load { hot_keys, ..Load::default() }, None, now);
        report("a", vec![hot(0, "__slotway__:x", 99), hot(0, "x", 7), hot(0, "y", 5), hot(1, "y", 2)]);
        report("b", vec![hot(0, "y", 5)]);
        report("c", vec![hot(0, &"z".repeat(9999), 1); 1000]);
        let key = Blob::shortened(&[b'z'; 9999], MAX_HOT_KEY_BYTES);
        let long = HotKey { key, ..hot(0, "", MAX_HOT_KEYS as u64) };
        let expected = [long, hot(0, "y", 10), hot(0, "x", 7), hot(1, "y", 2)];
        assert_eq!(history.hot_keys(now), expected.map(|hot| (hot, None)));
        assert_eq!(history.hot_keys(now + MAX_REPORT_AGE), []);
    }
}
