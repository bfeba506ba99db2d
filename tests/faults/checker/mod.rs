//! Finds what a history shows to have gone wrong.
//!
//! An acknowledged write takes effect once, between its request and its reply, and stays. A refused one never
//! does. A read sees every write that was acknowledged before it began, unless a primary that has been replaced
//! without its knowledge answers it.

mod lists;
mod tests;
mod transactions;
mod values;

use std::collections::BTreeMap;
use std::fmt::Debug;

use crate::history::{Action, History, Operation, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// An acknowledged write is gone.
    Lost,
    /// A write took effect twice.
    Repeated,
    Reordered,
    /// A reply or an element belongs to another request or key.
    Misdelivered,
    /// A read missed a write that had been acknowledged.
    Stale,
    /// A write took effect though its client was told that it had not.
    RanThoughRefused,
    /// Only part of a transaction took effect.
    Torn,
    /// No order of the transactions explains what they read and left.
    Cycle,
}

impl Kind {
    /// What shows when one group loses writes, which may be its parts of transactions.
    pub const OF_LOSS: [Self; 4] = [Self::Lost, Self::Stale, Self::Torn, Self::Cycle];
}

#[derive(Debug)]
pub struct Anomaly {
    pub kind: Kind,
    /// The operation that shows it, if one does.
    pub operation: Option<Operation>,
    pub evidence: String,
}

#[derive(Default)]
pub struct Verdict {
    pub anomalies: Vec<Anomaly>,
    /// Stale reads that a deposed primary may have answered.
    pub excused_reads: usize,
}

impl Verdict {
    fn note(&mut self, kind: Kind, operation: &Operation, evidence: impl Debug) {
        self.anomalies.push(Anomaly {
            kind,
            operation: Some(operation.clone()),
            evidence: format!("{evidence:?}"),
        });
    }

    /// How many anomalies there are of each kind.
    pub fn counts(&self) -> BTreeMap<Kind, usize> {
        let mut counts = BTreeMap::new();
        self.anomalies.iter().for_each(|anomaly| *counts.entry(anomaly.kind).or_default() += 1);
        counts
    }
}

pub fn check(history: &History) -> Verdict {
    let mut by_key = BTreeMap::<&str, Vec<&Operation>>::new();
    history.operations.iter().for_each(|it| by_key.entry(&it.key).or_default().push(it));
    let mut verdict = Verdict::default();
    for operations in by_key.values() {
        let check = match operations[0].action {
            Action::Increment | Action::ReadCounter => values::check_counter,
            Action::Write(_) | Action::ReadRegister => values::check_register,
            Action::Append(_) => lists::check_log,
            Action::Push(_) | Action::Pop { .. } => lists::check_queue,
        };
        check(history, operations, &mut verdict);
    }
    lists::check_twins(history, &mut verdict);
    transactions::check(history, &mut verdict);
    verdict
}

/// Tells which of the operations that had ended by some time has the greatest value.
struct Frontier<'a, T>(Vec<(Time, T, &'a Operation)>);

impl<'a, T: Copy + Ord> Frontier<'a, T> {
    fn new(values: impl Iterator<Item = (&'a Operation, T)>) -> Self {
        let mut steps =
            Vec::from_iter(values.map(|(operation, value)| (operation.time.end, value, operation)));
        steps.sort_by_key(|(end, ..)| *end);
        steps.dedup_by(|later, kept| later.1 <= kept.1);
        Self(steps)
    }

    fn before(&self, time: Time) -> Option<(T, &'a Operation)> {
        let ended = &self.0[..self.0.partition_point(|(end, ..)| *end < time)];
        ended.last().map(|&(_, value, operation)| (value, operation))
    }
}
