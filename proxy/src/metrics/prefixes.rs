//! Counts the commands across groups by the prefixes that one colocation rule would need, to keep them on one group.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use prometheus::IntCounterVec;
use prometheus::core::Collector;

/// Clients choose their keys, so this bounds the metric.
const MAX_LABELS: usize = 64;
/// For keys that have no prefix, too many, or ones that came after all labels were taken.
const OTHER: &str = "other";

pub struct Prefixes {
    counters: IntCounterVec,
    labels: Mutex<BTreeSet<String>>,
}

impl Prefixes {
    pub(super) fn new(counters: IntCounterVec) -> Self {
        Self { counters, labels: Mutex::default() }
    }

    pub fn counts(&self) -> BTreeMap<String, u64> {
        let families = self.counters.collect();
        let metrics = families.iter().flat_map(|family| family.get_metric());
        metrics
            .map(|it| (it.get_label()[0].value().to_owned(), it.get_counter().get_value() as u64))
            .collect()
    }

    pub fn count(&self, rule: Option<&str>) {
        let has_label = |rule: &&str| {
            let mut labels = self.labels.lock().unwrap_or_else(PoisonError::into_inner);
            labels.contains(*rule) || (labels.len() < MAX_LABELS && labels.insert((*rule).to_owned()))
        };
        self.counters.with_label_values(&[rule.filter(has_label).unwrap_or(OTHER)]).inc();
    }
}
