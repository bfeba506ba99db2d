//! Sums a history up, and fails the test if it has anomalies.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;

use crate::checker::{Kind, Verdict, check};
use crate::history::{Action, History, Outcome};

const SHOWN_ANOMALIES: usize = 10;

/// Checks `history`, in which only the `tolerated` kinds of anomaly may occur.
pub fn judge(history: &History, tolerated: &[Kind]) -> Verdict {
    let verdict = check(history);
    let mut outcomes = BTreeMap::<&str, usize>::new();
    for operation in &history.operations {
        let label = match &operation.outcome {
            Outcome::Refused(error) => error.split(' ').next().unwrap_or_default(),
            Outcome::Unknown => "unknown",
            _ if matches!(operation.action, Action::ReadCounter | Action::ReadRegister) => "reads",
            _ => "acknowledged writes",
        };
        *outcomes.entry(label).or_default() += 1;
    }
    let reads = history
        .operations
        .iter()
        .filter(|it| matches!(it.action, Action::ReadCounter | Action::ReadRegister));
    let exempt =
        reads.filter(|it| it.is_acknowledged() && history.upheavals_of(it).any(|it| !it.is_planned)).count();
    eprintln!("operations: {outcomes:?}");
    let count = |outcome: Outcome| history.transactions.iter().filter(|it| it.outcome == outcome).count();
    let (all, done, unknown) = (history.transactions.len(), count(Outcome::Null), count(Outcome::Unknown));
    eprintln!("transactions: {done} acknowledged, {unknown} unknown, {} refused", all - done - unknown);
    eprintln!(
        "reads during an unplanned failover of their key: {exempt}, of which stale: {}",
        verdict.excused_reads
    );
    eprintln!("anomalies: {:?}", verdict.counts());

    let faults =
        Vec::from_iter(verdict.anomalies.iter().filter(|anomaly| !tolerated.contains(&anomaly.kind)));
    if !faults.is_empty() {
        let mut text = String::new();
        history.operations.iter().for_each(|operation| writeln!(text, "{operation:?}").unwrap());
        history.transactions.iter().for_each(|transaction| writeln!(text, "{transaction:?}").unwrap());
        history.upheavals.iter().for_each(|upheaval| writeln!(text, "{upheaval:?}").unwrap());
        history.lists.iter().for_each(|list| writeln!(text, "{list:?}").unwrap());
        fs::write(crate::evidence_folder().join("history"), text).unwrap();
        for anomaly in faults.iter().take(SHOWN_ANOMALIES) {
            eprintln!("{:?}: {:?}\n    {}", anomaly.kind, anomaly.operation, anomaly.evidence);
        }
        panic!("the history has {} anomalies", faults.len());
    }
    verdict
}
